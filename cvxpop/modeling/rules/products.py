"""These rules lift ratios, and the atoms that are sums of products."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpop.modeling import internals, signs
from cvxpop.modeling.builder import InnerProducts, Rule, TapeBuilder
from cvxpop.modeling.rules.basic import affine, gather


def times(builder: TapeBuilder, a: Any, b: Any) -> Any:
    """Return new nodes for the elementwise product of two affine expressions."""
    left, right = builder.nodes(a)[..., None], builder.nodes(b)[..., None]
    nonneg = a is b or builder.is_nonneg(a) and builder.is_nonneg(b)
    return builder.products(left, right, np.broadcast_shapes(a.shape, b.shape), nonneg=nonneg)


def _product(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    a, b = args
    if a.is_constant() or b.is_constant():
        if builder.is_parametric(a) and builder.is_parametric(b):  # not DPP as it stands
            args = [a, builder.name(b)] if a.is_constant() else [builder.name(a), b]
        return affine(builder, node, args, need)
    if isinstance(node, cp.multiply) or not (a.ndim and b.ndim):
        return times(builder, a, b)
    rows, columns = np.atleast_2d(builder.nodes(a)), builder.nodes(b)
    columns = columns[None, :] if b.ndim == 1 else columns.swapaxes(-1, -2)
    return builder.products(rows[..., :, None, :], columns[..., None, :, :], node.shape)


def _inner_products(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    factors = np.broadcast_arrays(*map(builder.nodes, args))
    left, right = (gather(nodes, node.axis) for nodes in factors)
    return builder.products(left, right, node.shape, nonneg=all(map(builder.is_nonneg, args)))


def _reciprocal(builder: TapeBuilder, denominator: Any, nonneg: bool = False) -> Any:
    """Return a variable r with r * denominator == 1. That rules out a zero denominator, and 0/0."""
    nodes = builder.nodes(denominator)
    r = builder.variable(denominator.shape, nonneg)
    builder.guess(r, lambda x: 1 / x[nodes])
    builder.bound(builder.nodes(times(builder, r, denominator)), 1.0, 1.0)
    return r


def positive_reciprocal(builder: TapeBuilder, denominator: Any) -> Any:
    """Return the reciprocal of a denominator, and constrain both to be positive."""
    r = _reciprocal(builder, denominator, nonneg=True)
    builder.bound(builder.nodes(denominator), 0.0, np.inf)
    builder.bound(builder.nodes(r), 0.0, np.inf)
    return r


def _ratio(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    numerator, denominator = args
    if isinstance(denominator, internals.Promote):
        denominator = denominator.args[0]
    if node.args[1].is_nonneg():
        r = positive_reciprocal(builder, denominator)
    else:
        r = _reciprocal(builder, denominator)
    return builder.exact(cp.multiply(numerator, r))


def sum_squares(builder: TapeBuilder, node: Any, base: Any) -> Any:
    nodes = gather(builder.nodes(base), node.axis)
    return builder.products(nodes, nodes, node.shape, nonneg=True)


def _quad_over_lin(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    squares, divisor = sum_squares(builder, node, args[0]), args[1]
    if not isinstance(divisor, cp.Constant):
        divisor = cp.reshape(divisor, (), order="F")
        return times(builder, squares, positive_reciprocal(builder, divisor))
    if not divisor.value > 0:
        raise ValueError(f"quad_over_lin needs a positive divisor, and has {divisor.value}.")
    return squares if divisor.value == 1 else squares / divisor.value.item()


def _quad_form(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift a quadratic form as x @ (P @ x), or by its terms if it is definite and in the cost.

    ADMM can then keep it whole in the x-step.
    """
    x, P = cp.vec(args[0], order="F"), args[1]
    if builder.in_objective and isinstance(P, cp.Constant) and signs.definiteness(P.value):
        Q, nodes = sp.coo_array(P.value), builder.nodes(x)
        Q = sp.triu(Q + Q.T)
        coef = np.where(Q.row == Q.col, 0.5, 1.0) * Q.data
        return builder.products(nodes[Q.row], nodes[Q.col], node.shape, coef)
    return builder.products(builder.nodes(x), builder.nodes(builder.exact(P @ x)), node.shape)


def _prod(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift a product by multiplying in pairs, so that n factors take log n rounds."""
    factors = gather(builder.nodes(args[0]), node.axis)
    while factors.shape[-1] > 2:
        half = factors.shape[-1] // 2
        left, right = factors[..., :half, None], factors[..., half : 2 * half, None]
        pairs = builder.nodes(builder.products(left, right, left.shape[:-1]))
        factors = np.concatenate([pairs, factors[..., 2 * half :]], axis=-1)
    last = factors[..., 1:] if factors.shape[-1] == 2 else np.zeros_like(factors)
    return builder.products(factors[..., :1], last, node.shape)


def _cumprod(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift a cumulative product in log n rounds, each of which doubles the factors in an entry."""
    nodes, axis = builder.nodes(args[0]), node.axis or 0
    nodes = nodes.ravel() if node.axis is None else nodes
    for span in 1 << np.arange(max(1, (nodes.shape[axis] - 1).bit_length())):
        earlier = np.zeros_like(nodes)  # ONE
        earlier.swapaxes(0, axis)[span:] = nodes.swapaxes(0, axis)[:-span]
        result = builder.products(nodes[..., None], earlier[..., None], node.shape)
        nodes = builder.nodes(result).reshape(nodes.shape)
    return result


RULES: dict[type, Rule] = {
    internals.MulExpression: _product,
    InnerProducts: _inner_products,
    internals.DivExpression: _ratio,
    internals.QuadForm: _quad_form,
    internals.Prod: _prod,
    cp.cumprod: _cumprod,
    cp.quad_over_lin: _quad_over_lin,
}
