"""These rules lift the atoms of `compound_atoms.py`."""

from itertools import combinations
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.errors import TooLargeError
from cvxpop.model import functions
from cvxpop.modeling.builder import Rule, TapeBuilder
from cvxpop.modeling.compound_atoms import ArrayPower, OpenPower, atan2, det, inv
from cvxpop.modeling.constraints import require
from cvxpop.modeling.graph import dense
from cvxpop.modeling.normalize import integer_power
from cvxpop.modeling.rules.basic import value_of
from cvxpop.modeling.rules.smooth import watch_domain, within

# The largest order of a determinant. Its minors double with each row, and then take seconds.
MAX_DET_ORDER = 12


def _atan2(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift an angle by cos(angle) == s x and sin(angle) == s y, where s >= 0.

    With the radius in place of its reciprocal s, the angle would be free at the origin.
    """
    y, x = (np.broadcast_to(builder.nodes(arg), node.shape) for arg in args)
    angle, s = builder.variable(node.shape), builder.variable(node.shape, nonneg=True)
    builder.guess(angle, lambda at: np.arctan2(at[y], at[x]))
    builder.guess(s, lambda at: 1 / np.hypot(at[y], at[x]))
    builder.bound(builder.nodes(angle), -np.pi, np.pi)
    builder.bound(builder.nodes(s), 0.0, np.inf)
    for wave, side in (cp.nlp.sin, y), (cp.nlp.cos, x):
        require(builder, [wave(angle) == cp.multiply(s, builder.expression(side))])
    return angle


def _open_power(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift a power as exp(p log x). A base that is a constant zero needs a positive exponent."""
    x, p = args
    if not isinstance(x, cp.Constant):
        return builder.exact(cp.exp(cp.multiply(p, cp.log(x))))
    base = np.broadcast_to(dense(x.value), node.shape)
    builder.bound(np.broadcast_to(builder.nodes(p), node.shape)[base == 0], 0.0, np.inf)
    power = cp.exp(cp.multiply(p, np.log(np.where(base == 0, 1.0, base))))
    return builder.exact(cp.multiply(1.0 * (base != 0), power))


def _array_power(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift the powers of each integer exponent as products, and all the others as functions."""
    exponents = np.broadcast_to(node.exponents, node.shape)
    if not np.isfinite(exponents).all():
        raise ValueError("An exponent is NaN or infinite. Check the model's data.")
    bases = np.broadcast_to(builder.nodes(args[0]), node.shape)
    result, is_real = np.zeros(node.shape, dtype=np.int64), exponents % 1 != 0  # of ONE at first
    for p in np.unique(exponents[~is_real & (exponents != 0)]):
        product = integer_power(builder.expression(bases[exponents == p]), int(abs(p)))
        result[exponents == p] = builder.nodes(builder.exact(product if p > 0 else 1 / product))
    is_root = (exponents > 0) & (exponents < 1)
    for at, lifted in (is_root, _roots), (is_real & ~is_root, _real_powers):
        if at.any():
            base = builder.expression(bases[at])
            watch_domain(builder, base, 0.0, np.inf)
            result[at] = builder.nodes(lifted(builder, base, exponents[at]))
    return builder.expression(result)


def _real_powers(builder: TapeBuilder, base: Any, exponents: Any) -> Any:
    places = builder.functions.add_each(functions.power, exponents)
    return builder.function(places, within(builder, base, 0.0, np.inf))


def _roots(builder: TapeBuilder, base: Any, exponents: Any) -> Any:
    """Return variables t with t**(1 / p) == base, whose slopes are finite at a base of zero."""
    nodes, t = builder.nodes(base), builder.variable(base.shape, nonneg=True)
    builder.guess(t, lambda x: abs(x[nodes]) ** exponents)
    builder.bound(builder.nodes(t), 0.0, np.inf)
    require(builder, [_real_powers(builder, t, 1 / exponents) == base])
    return t


def _det(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift a determinant by Laplace's expansion, in which each minor is formed once.

    Unlike an elimination it divides by nothing, so it holds at every matrix.
    """
    X = builder.nodes(args[0])
    order = X.shape[-1]
    if order > MAX_DET_ORDER:
        raise TooLargeError(
            f"det has a matrix of order {order}, and the limit is {MAX_DET_ORDER}. Use cp.log_det "
            "if it is positive definite, or write it as a product of triangular matrices."
        )
    minors = X[..., 0, :]  # of the rows so far, with a place for each set of columns
    place: dict[tuple[int, ...], int] = {(j,): j for j in range(order)}
    for row in range(1, order):
        subsets = list(combinations(range(order), row + 1))
        rest = [[place[each[:k] + each[k + 1 :]] for k in range(row + 1)] for each in subsets]
        entries, signs = X[..., row, :][..., subsets], (-1.0) ** (row + np.arange(row + 1))
        sums = builder.products(entries, minors[..., rest], entries.shape[:-1], signs)
        minors, place = builder.nodes(sums), {each: k for k, each in enumerate(subsets)}
    return builder.expression(minors[..., 0])


def _inv(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift an inverse as a variable Y with X @ Y == I."""
    X, Y = builder.nodes(args[0]), builder.variable(node.shape)
    builder.guess(Y, lambda x: value_of(node, [x[X]], node.shape))
    columns, identity = builder.nodes(Y).swapaxes(-1, -2), np.eye(node.shape[-1])
    product = builder.products(X[..., :, None, :], columns[..., None, :, :], node.shape)
    builder.bound(builder.nodes(product), identity, identity)
    return Y


RULES: dict[type, Rule] = {
    atan2: _atan2,
    OpenPower: _open_power,
    ArrayPower: _array_power,
    det: _det,
    inv: _inv,
}
