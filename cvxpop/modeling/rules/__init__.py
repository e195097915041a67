"""How each atom is lifted. A rule gets affine arguments and returns an affine stand-in."""

from cvxpop.modeling.rules import basic, piecewise, powers, products, smooth, spectral

RULES = (
    basic.RULES | products.RULES | piecewise.RULES | powers.RULES | smooth.RULES | spectral.RULES
)
