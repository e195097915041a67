"""How each atom is lifted. A rule gets affine arguments and returns an affine stand-in."""

from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpop.jit import Floats, Ints
from cvxpop.modeling import internals, signs
from cvxpop.modeling.builder import Need, Rule, TapeBuilder, fits
from cvxpop.modeling.constraints import require
from cvxpop.modeling.normalize import integer_power
from cvxpop.modeling.refusals import UnliftableError

MAX_ROOT = 64  # a root of degree n costs log n products, and loses n-fold accuracy


def _leaf(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    return node


def _variable(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    builder.declare(node)
    if node.attributes["PSD"] or node.attributes["NSD"]:
        require(builder, [node >> 0 if node.attributes["PSD"] else node << 0])
    return node


def _affine(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    if internals.cone_rule(node):
        return _convex(builder, node, args, need)
    return node if all(new is old for new, old in zip(args, node.args)) else node.copy(args)


def _convex(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Leave an atom to cvxpy's own canonicalizer."""
    rule = internals.cone_rule(node)
    if rule is None:
        raise UnliftableError(node, "is neither polynomial nor a convex atom")
    if not fits(node, need):
        raise UnliftableError(node, "is not polynomial, and not convex where it stands")
    stand_in, constraints = rule(node, args)
    is_new = isinstance(stand_in, cp.Variable) and stand_in.id not in builder.offsets
    inputs = [builder.nodes(arg) for arg in args] if is_new else []
    require(builder, constraints)
    (result,) = builder.lift([stand_in], [need])
    if is_new:
        builder.guess(
            stand_in, lambda x: _value(node, [x[each] for each in inputs], stand_in.shape)
        )
    return _keep_sign(builder, node, result, need)


def _value(atom: Any, args: list[Floats], shape: tuple[int, ...]) -> Floats:
    if not all(np.isfinite(arg).all() for arg in args):
        return np.full(shape, np.nan)
    return np.reshape(internals.numeric(atom)(args), shape, order="F")


def _keep_sign(builder: TapeBuilder, node: Any, result: Any, need: int) -> Any:
    """The atoms above a stand-in are monotone in it only while it has the sign of the original."""
    if need == Need.LOWER and node.is_nonneg():
        builder.bound(builder.nodes(result), 0.0, np.inf)
    if need == Need.UPPER and node.is_nonpos():
        builder.bound(builder.nodes(result), -np.inf, 0.0)
    return result


def _indicator(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Its constraints are lifted among the problem's own."""
    if need != Need.UPPER:
        raise UnliftableError(node, "is not convex where it stands")
    return cp.Constant(0.0)


def _times(builder: TapeBuilder, a: Any, b: Any) -> Any:
    left, right = builder.nodes(a)[..., None], builder.nodes(b)[..., None]
    return builder.products(left, right, np.broadcast_shapes(a.shape, b.shape))


def _product(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    a, b = args
    if a.is_constant() or b.is_constant():
        if builder.is_parametric(a) and builder.is_parametric(b):  # not DPP as it stands
            args = [a, builder.name(b)] if a.is_constant() else [builder.name(a), b]
        return _affine(builder, node, args, need)
    if isinstance(node, cp.multiply) or not (a.ndim and b.ndim):
        return _times(builder, a, b)
    rows, columns = np.atleast_2d(builder.nodes(a)), builder.nodes(b)
    columns = columns[None, :] if b.ndim == 1 else columns.swapaxes(-1, -2)
    return builder.products(rows[..., :, None, :], columns[..., None, :, :], node.shape)


def _reciprocal(builder: TapeBuilder, denominator: Any) -> Any:
    """A variable r with r * denominator == 1, which rules out a zero denominator and so 0/0."""
    nodes = builder.nodes(denominator)
    r = builder.variable(denominator.shape)
    builder.guess(r, lambda x: 1 / x[nodes])
    builder.bound(builder.nodes(_times(builder, r, denominator)), 1.0, 1.0)
    return r


def _positive_reciprocal(builder: TapeBuilder, denominator: Any) -> Any:
    r = _reciprocal(builder, denominator)
    builder.bound(builder.nodes(denominator), 0.0, np.inf)
    builder.bound(builder.nodes(r), 0.0, np.inf)
    return r


def _ratio(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    numerator, denominator = args
    if isinstance(denominator, internals.Promote):
        denominator = denominator.args[0]
    if node.args[1].is_nonneg():
        r = _positive_reciprocal(builder, denominator)
    else:
        r = _reciprocal(builder, denominator)
    return builder.exact(cp.multiply(numerator, r))


def _root(builder: TapeBuilder, radicand: Any, degree: int, need: int) -> Any:
    """A variable t >= 0 with t**degree == radicand, or only <= if t may be too low."""
    if degree == 1:
        return radicand
    nodes = builder.nodes(radicand)
    t = builder.variable(radicand.shape)
    builder.guess(t, lambda x: abs(x[nodes]) ** (1 / degree))
    builder.bound(builder.nodes(t), 0.0, np.inf)
    power = integer_power(t, degree)
    require(builder, [power <= radicand if need == Need.LOWER else power == radicand])
    return t


def _power(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    (base,), exponent = args, float(node.p.value)
    if exponent == 2:
        return _times(builder, base, base)
    ratio = Fraction(exponent).limit_denominator(MAX_ROOT)
    rational = abs(ratio - exponent) <= 1e-12
    if fits(node, need) and not (rational and (ratio.denominator == 1 or ratio == 0.5)):
        return _convex(builder, node, args, need)
    if not rational:
        reason = f"is not convex where it stands, and needs a root beyond the {MAX_ROOT}th"
        raise UnliftableError(node, reason)
    builder.bound(builder.nodes(base), 0.0, np.inf)
    root = _root(builder, base, ratio.denominator, need if ratio > 0 else Need.EXACT)
    if ratio < 0:
        root = _positive_reciprocal(builder, root)
    return builder.exact(integer_power(root, abs(ratio.numerator)))


def _gather(nodes: Ints, axis: Any) -> Ints:
    """Make the axes that an atom reduces one last axis."""
    axes = range(nodes.ndim) if axis is None else np.atleast_1d(axis)
    moved = np.moveaxis(nodes, list(axes), range(-len(axes), 0))
    return moved.reshape(*moved.shape[: nodes.ndim - len(axes)], -1)


def _sum_squares(builder: TapeBuilder, node: Any, base: Any) -> Any:
    nodes = _gather(builder.nodes(base), node.axis)
    return builder.products(nodes, nodes, node.shape)


def _quad_over_lin(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    squares, divisor = _sum_squares(builder, node, args[0]), args[1]
    if not isinstance(divisor, cp.Constant):
        divisor = cp.reshape(divisor, (), order="F")
        return _times(builder, squares, _positive_reciprocal(builder, divisor))
    if not divisor.value > 0:
        raise ValueError(f"quad_over_lin needs a positive divisor, and has {divisor.value}.")
    return squares if divisor.value == 1 else squares / divisor.value.item()


def _quad_form(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """A definite form in the cost keeps its terms, for the x-step. Any other is x @ (P @ x)."""
    x, P = cp.vec(args[0], order="F"), args[1]
    if builder.in_objective and isinstance(P, cp.Constant) and signs.definiteness(P.value):
        Q, nodes = sp.coo_array(P.value), builder.nodes(x)
        Q = sp.triu(Q + Q.T)
        coef = np.where(Q.row == Q.col, 0.5, 1.0) * Q.data
        return builder.products(nodes[Q.row], nodes[Q.col], node.shape, coef)
    return builder.products(builder.nodes(x), builder.nodes(builder.exact(P @ x)), node.shape)


def _prod(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Multiply in pairs, so that n factors take log n rounds."""
    factors = _gather(builder.nodes(args[0]), node.axis)
    while factors.shape[-1] > 2:
        half = factors.shape[-1] // 2
        left, right = factors[..., :half, None], factors[..., half : 2 * half, None]
        pairs = builder.nodes(builder.products(left, right, left.shape[:-1]))
        factors = np.concatenate([pairs, factors[..., 2 * half :]], axis=-1)
    last = factors[..., 1:] if factors.shape[-1] == 2 else np.zeros_like(factors)
    return builder.products(factors[..., :1], last, node.shape)


def _cumprod(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Each round doubles how many earlier entries every entry has taken in."""
    nodes, axis = builder.nodes(args[0]), node.axis or 0
    nodes = nodes.ravel() if node.axis is None else nodes
    for span in 1 << np.arange(max(1, (nodes.shape[axis] - 1).bit_length())):
        earlier = np.zeros_like(nodes)  # ONE
        earlier.swapaxes(0, axis)[span:] = nodes.swapaxes(0, axis)[:-span]
        result = builder.products(nodes[..., None], earlier[..., None], node.shape)
        nodes = builder.nodes(result).reshape(nodes.shape)
    return result


def _cumsum(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Each entry is defined from the last, where cvxpy would add variables and equalities."""
    summands, result = builder.nodes(args[0]), builder.variable(node.shape)
    nodes, axis = builder.nodes(result), node.axis or 0
    builder.define(nodes.ravel(), summands.ravel(), 1.0)
    along = np.atleast_1d(nodes).swapaxes(0, axis)
    builder.define(along[1:].ravel(), along[:-1].ravel(), 1.0)
    return result


def _pnorm(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    if fits(node, need):
        return _convex(builder, node, args, need)
    if node.p == 2:
        return _root(builder, _sum_squares(builder, node, args[0]), 2, need)
    if node.p % 1 or not 2 < node.p <= MAX_ROOT:
        raise UnliftableError(node, "is not convex where it stands, and not of an integer order")
    powers = integer_power(cp.abs(args[0]), int(node.p))
    (total,) = builder.lift([cp.sum(powers, axis=node.axis, keepdims=node.keepdims)], [need])
    return _root(builder, total, int(node.p), need)


def _extreme(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """A maximum is the largest convex combination of its candidates, a minimum the smallest."""
    if fits(node, need):
        return _convex(builder, node, args, need)
    if isinstance(node, (cp.abs, cp.norm_inf)):
        args = [args[0], -args[0]]
    shape = np.broadcast_shapes(*(arg.shape for arg in args))
    candidates = [np.broadcast_to(builder.nodes(arg), shape) for arg in args]
    if isinstance(node, (cp.max, cp.min, cp.norm_inf)):
        nodes = np.concatenate([_gather(each, node.axis) for each in candidates], axis=-1)
    else:
        nodes = np.stack(candidates, axis=-1)
    sign = 1.0 if node.is_atom_convex() else -1.0
    count = nodes.shape[-1]

    def choice(x: Floats) -> Floats:
        return np.arange(count) == np.argmax(sign * x[nodes], axis=-1)[..., None]

    share = builder.variable((nodes.size,))
    shares = builder.nodes(share).reshape(nodes.shape)
    builder.guess(share, lambda x: choice(x).ravel())
    builder.bound(shares, 0.0, np.inf)
    builder.bound(
        builder.nodes(builder.products(np.zeros_like(shares), shares, node.shape)), 1.0, 1.0
    )
    result = builder.products(shares, nodes, node.shape)
    if need == Need.EXACT:
        chosen = np.broadcast_to(builder.nodes(result).reshape(*nodes.shape[:-1], 1), nodes.shape)
        pairs = np.stack([chosen, nodes], axis=-1).reshape(-1, 2)
        coef = np.tile([sign, -sign], nodes.size)
        lead = builder.products(np.zeros_like(pairs), pairs, (nodes.size,), coef)
        builder.bound(builder.nodes(lead), 0.0, np.inf)
    return _keep_sign(builder, node, result, need)


def _sum_largest(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """The linear program max {w @ x : 0 <= w <= 1, sum(w) == k} from below, its dual from above."""
    nodes = _gather(builder.nodes(args[0]), node.axis)
    nodes = nodes.reshape(-1, nodes.shape[-1])
    k, x, sides = min(node.k, nodes.shape[1]), builder.expression(nodes), []

    def ranks(point: Floats) -> Ints:
        return np.argsort(np.argsort(-point[nodes], axis=1), axis=1)

    def kth(point: Floats) -> Floats:
        return point[nodes][ranks(point) == int(np.ceil(k)) - 1][:, None]

    if need & Need.LOWER:
        w = builder.variable(nodes.shape)
        builder.guess(w, lambda point: np.clip(k - ranks(point), 0, 1))
        require(builder, [w >= 0, w <= 1, cp.sum(w, axis=1) == k])
        sides.append(builder.products(builder.nodes(w), nodes, nodes.shape[:1]))
    if need & Need.UPPER:
        level = builder.variable((len(nodes), 1))
        builder.guess(level, kth)
        sides += builder.lift([k * level[:, 0] + cp.sum(cp.pos(x - level), axis=1)], [Need.UPPER])
    if need == Need.EXACT:
        require(builder, [sides[1] <= sides[0]])
    return _keep_sign(builder, node, cp.reshape(sides[0], node.shape, order="C"), need)


def _norm1(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    total = cp.sum(cp.abs(args[0]), axis=node.axis, keepdims=node.keepdims)
    return builder.lift([total], [need])[0]


def _huber(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Written with a square rather than cvxpy's cone, so that it stays a quadratic program."""
    (x,), M = args, float(node.M.value)
    if need == Need.UPPER:
        nodes, inlier = builder.nodes(x), builder.variable(x.shape)
        builder.guess(inlier, lambda point: np.clip(point[nodes], -M, M))
        stand_in = cp.square(inlier) + 2 * M * cp.abs(x - inlier)
    else:
        stand_in = cp.square(x) - cp.square(builder.exact(cp.pos(cp.abs(x) - M)))
    return builder.lift([stand_in], [need])[0]


def _unknown(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    raise UnliftableError(node, "is a kind of expression that cvxpop cannot lift")


RULES: dict[type, Rule] = {
    cp.Variable: _variable,
    cp.Constant: _leaf,
    cp.Parameter: _leaf,
    internals.MulExpression: _product,
    internals.DivExpression: _ratio,
    internals.Power: _power,
    internals.QuadForm: _quad_form,
    internals.Prod: _prod,
    internals.Pnorm: _pnorm,
    cp.cumprod: _cumprod,
    cp.cumsum: _cumsum,
    cp.quad_over_lin: _quad_over_lin,
    cp.norm1: _norm1,
    cp.sum_largest: _sum_largest,
    internals.Huber: _huber,
    **dict.fromkeys([cp.abs, cp.maximum, cp.minimum, cp.max, cp.min, cp.norm_inf], _extreme),
    internals.indicator: _indicator,
    internals.AffAtom: _affine,
    internals.Atom: _convex,
    object: _unknown,
}
