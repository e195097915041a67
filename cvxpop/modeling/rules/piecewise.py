"""These rules lift atoms that choose among pieces. On the nonconvex side, variables choose."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.modeling import internals
from cvxpop.modeling.builder import Rule, TapeBuilder
from cvxpop.modeling.constraints import require
from cvxpop.modeling.needs import Need, fits
from cvxpop.modeling.rules.basic import convex, gather, keep_sign


def _extreme(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift a maximum or a minimum as a convex combination of its candidates, with free weights.

    If it must be exact, rows keep it from falling short of any candidate.
    """
    if fits(node, need):
        return convex(builder, node, args, need)
    if isinstance(node, (cp.abs, cp.norm_inf)):
        args = [args[0], -args[0]]
    shape = np.broadcast_shapes(*(arg.shape for arg in args))
    candidates = [np.broadcast_to(builder.nodes(arg), shape) for arg in args]
    if isinstance(node, (cp.max, cp.min, cp.norm_inf)):
        nodes = np.concatenate([gather(each, node.axis) for each in candidates], axis=-1)
    else:
        nodes = np.stack(candidates, axis=-1)
    sign = 1.0 if node.is_atom_convex() else -1.0
    count = nodes.shape[-1]

    def choice(x: Floats) -> Floats:
        return np.arange(count) == np.argmax(sign * x[nodes], axis=-1)[..., None]

    share = builder.variable((nodes.size,))
    shares = builder.nodes(share).reshape(nodes.shape)
    builder.guess(share, lambda x: choice(x).ravel(), has_kink=True)
    builder.bound(shares, 0.0, np.inf)
    total = builder.products(np.zeros_like(shares), shares, node.shape)
    builder.bound(builder.nodes(total), 1.0, 1.0)
    result = builder.products(shares, nodes, node.shape)
    if need == Need.EXACT:
        chosen = np.broadcast_to(builder.nodes(result).reshape(*nodes.shape[:-1], 1), nodes.shape)
        pairs = np.stack([chosen, nodes], axis=-1).reshape(-1, 2)
        lead = builder.products(np.zeros_like(pairs), pairs, (nodes.size,), [sign, -sign])
        builder.bound(builder.nodes(lead), 0.0, np.inf)
    return keep_sign(builder, node, result, need)


def _sum_largest(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Bound the sum of the k largest by w @ x from below, and by the dual program from above.

    The sum is the maximum of w @ x subject to 0 <= w <= 1 and sum(w) == k.
    """
    nodes = gather(builder.nodes(args[0]), node.axis)
    nodes = nodes.reshape(-1, nodes.shape[-1])
    k, x, sides = min(node.k, nodes.shape[1]), builder.expression(nodes), []

    def ranks(point: Floats) -> Ints:
        return np.argsort(np.argsort(-point[nodes], axis=1), axis=1)

    def kth(point: Floats) -> Floats:
        return point[nodes][ranks(point) == int(np.ceil(k)) - 1][:, None]

    if need & Need.LOWER:
        w = builder.variable(nodes.shape)
        builder.guess(w, lambda point: np.clip(k - ranks(point), 0, 1), has_kink=True)
        require(builder, [w >= 0, w <= 1, cp.sum(w, axis=1) == k])
        sides.append(builder.products(builder.nodes(w), nodes, nodes.shape[:1]))
    if need & Need.UPPER:
        level = builder.variable((len(nodes), 1))
        builder.guess(level, kth)
        sides += builder.lift([k * level[:, 0] + cp.sum(cp.pos(x - level), axis=1)], [Need.UPPER])
    if need == Need.EXACT:
        require(builder, [sides[1] <= sides[0]])
    return keep_sign(builder, node, cp.reshape(sides[0], node.shape, order="C"), need)


def _norm1(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    total = cp.sum(cp.abs(args[0]), axis=node.axis, keepdims=node.keepdims)
    return builder.lift([total], [need])[0]


def _huber(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift `huber` with squares rather than cvxpy's cone, so that a quadratic program stays one."""
    (x,), M = args, float(node.M.value)
    if need == Need.UPPER:
        nodes, inlier = builder.nodes(x), builder.variable(x.shape)
        builder.guess(inlier, lambda point: np.clip(point[nodes], -M, M))
        stand_in = cp.square(inlier) + 2 * M * cp.abs(x - inlier)
    else:
        stand_in = cp.square(x) - cp.square(builder.exact(cp.pos(cp.abs(x) - M)))
    return builder.lift([stand_in], [need])[0]


RULES: dict[type, Rule] = {
    cp.norm1: _norm1,
    cp.sum_largest: _sum_largest,
    internals.Huber: _huber,
    **dict.fromkeys([cp.abs, cp.maximum, cp.minimum, cp.max, cp.min, cp.norm_inf], _extreme),
}
