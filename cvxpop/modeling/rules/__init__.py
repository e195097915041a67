"""Each atom has a rule, which takes affine arguments and returns an affine stand-in for it."""

from cvxpop.modeling.rules import basic, compound, piecewise, powers, products, smooth, spectral

RULES = basic.RULES | products.RULES | piecewise.RULES | powers.RULES | smooth.RULES
RULES |= spectral.RULES | compound.RULES
