"""These rules lift leaves, affine atoms, and the convex atoms that are left to cvxpy."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.modeling import internals
from cvxpop.modeling.builder import Rule, TapeBuilder
from cvxpop.modeling.constraints import require
from cvxpop.modeling.needs import Need, fits
from cvxpop.modeling.refusals import UnliftableError


def _leaf(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    return node


def _variable(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    builder.declare(node)
    if node.attributes["PSD"] or node.attributes["NSD"]:
        require(builder, [node >> 0 if node.attributes["PSD"] else node << 0])
    return node


def affine(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift an affine atom, by applying it to the stand-ins of its arguments."""
    if internals.cone_rule(node):
        return convex(builder, node, args, need)
    return node if all(new is old for new, old in zip(args, node.args)) else node.copy(args)


def convex(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift a convex or concave atom on its DCP side, by cvxpy's own canonicalizer."""
    rule = internals.cone_rule(node)
    if rule is None:
        raise UnliftableError(node, "is neither smooth nor a convex atom")
    if not fits(node, need):
        raise UnliftableError(node, "is accepted only on the side where it is convex")
    stand_in, constraints = rule(node, args)
    is_new = isinstance(stand_in, cp.Variable) and stand_in.id not in builder.offsets
    inputs = [builder.nodes(arg) for arg in args] if is_new else []
    require(builder, constraints)
    (result,) = builder.lift([stand_in], [need])
    if is_new and builder.in_product and need == Need.UPPER and node.is_nonneg():
        # That follows from the constraints, but a huge factor could gain by their tolerance.
        builder.bound(builder.nodes(stand_in), 0.0, np.inf)
    if is_new:
        builder.guess(
            stand_in,
            lambda x: value_of(node, [x[each] for each in inputs], stand_in.shape),
            has_kink=builder.in_product,
        )
    return keep_sign(builder, node, result, need)


def value_of(atom: Any, args: list[Floats], shape: tuple[int, ...]) -> Floats:
    if not all(np.isfinite(arg).all() for arg in args):
        return np.full(shape, np.nan)
    return np.reshape(internals.numeric(atom)(args), shape, order="F")


def keep_sign(builder: TapeBuilder, node: Any, result: Any, need: int) -> Any:
    """Return a one-sided stand-in, bounded to the sign of its atom where that matters.

    A curved atom above it is monotone only while it has that sign. Under affine atoms alone the
    bound is left out, since it would block the way at every kink.
    """
    if not builder.sign_matters:
        return result
    if need == Need.LOWER and node.is_nonneg():
        builder.bound(builder.nodes(result), 0.0, np.inf)
    if need == Need.UPPER and node.is_nonpos():
        builder.bound(builder.nodes(result), -np.inf, 0.0)
    return result


def gather(nodes: Ints, axis: Any) -> Ints:
    """Return the nodes with the axes that an atom reduces merged into one last axis."""
    axes = range(nodes.ndim) if axis is None else np.atleast_1d(axis)
    moved = np.moveaxis(nodes, list(axes), range(-len(axes), 0))
    return moved.reshape(*moved.shape[: nodes.ndim - len(axes)], -1)


def _indicator(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift an indicator to zero, since its constraints are lifted among the problem's own."""
    if need != Need.UPPER:
        raise UnliftableError(node, "is not convex where it stands")
    return cp.Constant(0.0)


def _cumsum(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Define each partial sum from the last, where cvxpy would add variables and equalities."""
    summands, result = builder.nodes(args[0]), builder.variable(node.shape)
    nodes, axis = builder.nodes(result), node.axis or 0
    builder.define(nodes.ravel(), summands.ravel(), 1.0)
    along = np.atleast_1d(nodes).swapaxes(0, axis)
    builder.define(along[1:].ravel(), along[:-1].ravel(), 1.0)
    return result


def _unknown(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    raise UnliftableError(node, "is a kind of expression that cvxpop cannot lift")


RULES: dict[type, Rule] = {
    cp.Variable: _variable,
    cp.Constant: _leaf,
    cp.Parameter: _leaf,
    cp.cumsum: _cumsum,
    internals.indicator: _indicator,
    internals.AffAtom: affine,
    internals.Atom: convex,
    object: _unknown,
}
