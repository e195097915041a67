"""These rules lift powers, roots and norms.

A root t of x is a variable with t^n == x, since that equation has finite slopes where x is zero.
"""

from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.model import functions
from cvxpop.modeling import internals
from cvxpop.modeling.builder import Rule, TapeBuilder
from cvxpop.modeling.constraints import require
from cvxpop.modeling.needs import Need, fits
from cvxpop.modeling.normalize import integer_power
from cvxpop.modeling.rules.basic import convex
from cvxpop.modeling.rules.products import positive_reciprocal, sum_squares, times
from cvxpop.modeling.rules.smooth import applied


def _power(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift a power. A simple fraction becomes products, so that the moment relaxations apply."""
    (base,), exponent = args, float(node.p.value)
    if exponent == 2:
        return times(builder, base, base)
    ratio = Fraction(exponent).limit_denominator(builder.largest_root)
    is_simple = ratio != 0 and abs(ratio - exponent) <= 1e-12
    if not is_simple or fits(node, need) and not (ratio.denominator == 1 or ratio == 0.5):
        return _real_power(builder, base, exponent, need)
    builder.bound(builder.nodes(base), 0.0, np.inf)
    root = _root(builder, base, ratio.denominator, need if ratio > 0 else Need.EXACT)
    if ratio < 0:
        root = positive_reciprocal(builder, root)
    return builder.exact(integer_power(root, abs(ratio.numerator)))


def _real_power(builder: TapeBuilder, base: Any, exponent: float, need: int) -> Any:
    """Lift a power as a function, or as a root if it is concave and may be pushed down to zero."""
    if 0 < exponent < 1 and need & Need.UPPER:
        return _root(builder, base, 1 / exponent, need)
    return applied(builder, functions.power(exponent), base, nonneg=True)


def _root(builder: TapeBuilder, radicand: Any, degree: float, need: int) -> Any:
    """Return a variable t >= 0 with t**degree == radicand, or only <= if t may be too low."""
    if degree == 1:
        return radicand
    nodes = builder.nodes(radicand)
    t = builder.variable(radicand.shape, nonneg=True)
    builder.guess(t, lambda x: abs(x[nodes]) ** (1 / degree))
    builder.bound(builder.nodes(t), 0.0, np.inf)
    power = _raised(t, degree)
    require(builder, [power <= radicand if need == Need.LOWER else power == radicand])
    return t


def _raised(base: Any, exponent: float) -> Any:
    """Return a power that is still to be lifted, of a base that is known to be in its domain."""
    is_polynomial = exponent > 0 and exponent % 1 == 0
    return integer_power(base, int(exponent)) if is_polynomial else internals.Power(base, exponent)


def _pnorm(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    if fits(node, need):
        return convex(builder, node, args, need)
    if node.p == 2:
        return _root(builder, sum_squares(builder, node, args[0]), 2, need)
    p = float(node.p)
    powers = _raised(cp.abs(args[0]) if p > 1 and p % 2 else args[0], p)
    total = cp.sum(powers, axis=node.axis, keepdims=node.keepdims)
    if p < 1:
        return builder.lift([_raised(total, 1 / p)], [need])[0]
    return _root(builder, builder.lift([total], [need])[0], p, need)


def _geo_mean(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    if fits(node, need):
        return convex(builder, node, args, need)
    rows, weights = internals.geo_mean_factors(node, args[0])
    builder.bound(builder.nodes(builder.exact(rows)), 0.0, np.inf)
    factors = [_raised(rows[i], weight) for i, weight in enumerate(weights)]
    product = cp.prod(cp.vstack([cp.vec(factor, order="F") for factor in factors]), axis=0)
    return builder.exact(cp.reshape(product, node.shape, order="F"))


RULES: dict[type, Rule] = {
    internals.Power: _power,
    internals.Pnorm: _pnorm,
    internals.GeoMean: _geo_mean,
}
