"""This module turns each kind of constraint into rows or cones, and reads its dual back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

from cvxpop.jit import Floats, Ints
from cvxpop.model.cones import EXP, POWER, PSD, SOC, Cone, triangle, unpack_triangle
from cvxpop.model.model import Duals
from cvxpop.modeling import internals
from cvxpop.modeling.builder import TapeBuilder
from cvxpop.modeling.needs import Need
from cvxpop.modeling.refusals import UnliftableError

ReadDual = Callable[[Duals], Any]  # returns what the constraint's `save_dual_value` takes


class _Kind(NamedTuple):
    """A kind of constraint has a need for each argument, and a function that adds it."""

    needs: tuple[Need, ...]
    state: Callable[[TapeBuilder, Any, list[Any]], ReadDual]


def needs(constraint: cp.Constraint) -> tuple[Need, ...]:
    """Return which way the stand-in for each argument of a constraint may err."""
    return _kind(constraint).needs[: len(constraint.args)]


def state(builder: TapeBuilder, constraint: cp.Constraint, args: list[Any]) -> ReadDual:
    """Add a constraint, given stand-ins for its arguments, and return the reader of its dual."""
    return _kind(constraint).state(builder, constraint, args)


def require(builder: TapeBuilder, constraints: list[cp.Constraint]) -> None:
    """Lift and add the constraints that a rule needs."""
    for constraint in constraints:
        state(builder, constraint, builder.lift(constraint.args, needs(constraint)))


def _kind(constraint: cp.Constraint) -> _Kind:
    for kind in type(constraint).__mro__:
        if kind in _KINDS:
            return _KINDS[kind]
    raise UnliftableError(constraint, "is a kind of constraint that cvxpop does not know")


def _compare(builder: TapeBuilder, constraint: Any, args: list[Any]) -> ReadDual:
    """Add an equality or an inequality as rows.

    A constant side becomes their bound, which may then be infinite and needs no canonicalization.
    """
    lhs, rhs = args if len(args) == 2 else (args[0], cp.Constant(0.0))
    if isinstance(constraint, kinds.NonNeg):
        lhs, rhs = rhs, lhs
    if rhs.is_constant():
        side, bound, sign = lhs, rhs, 1.0
    elif lhs.is_constant():
        side, bound, sign = rhs, lhs, -1.0
    else:
        side, bound, sign = lhs - rhs, 0.0, 1.0
    equal = isinstance(constraint, (kinds.Equality, kinds.Zero))
    lower = bound if equal or sign < 0 else -np.inf
    upper = bound if equal or sign > 0 else np.inf
    nodes, shape = builder.nodes(side), constraint.shape
    rows = builder.bound(
        nodes if nodes.shape == shape else np.broadcast_to(nodes, shape), lower, upper
    )
    return lambda duals: (sign * duals.rows[rows] + 0.0).reshape(shape)[()]


def cone_layout(constraint: Any, args: list[Any]) -> tuple[Any, list[Cone]]:
    """Arrange the entries of a cone constraint's arguments as one row for each cone."""
    if isinstance(constraint, kinds.SOC):
        t, X = np.ravel(args[0], order="F"), args[1]
        X = np.moveaxis(X, constraint.axis, -1) if np.ndim(X) > 1 else X
        X = np.reshape(X, (t.size, -1), order="F")
        return np.column_stack([t, X]), [Cone(SOC, 1 + X.shape[1])] * t.size
    if isinstance(constraint, kinds.PowConeND):
        W, alpha = (np.reshape(a, (len(a), -1)) for a in (args[0], constraint.alpha.value))
        W, alpha = (W.T, alpha.T) if constraint.axis == 0 else (W, alpha)
        cones = [Cone(POWER, a.size + 1, tuple(a / a.sum())) for a in alpha]
        return np.column_stack([W, np.ravel(args[1])]), cones
    entries = np.column_stack([np.ravel(arg, order="F") for arg in args])
    if isinstance(constraint, kinds.ExpCone):
        return entries, [Cone(EXP, 3)] * len(entries)
    return entries, [Cone(POWER, 3, (a, 1 - a)) for a in np.ravel(constraint.alpha.value, "F")]


def _cone(builder: TapeBuilder, constraint: Any, args: list[Any]) -> ReadDual:
    nodes, cones = cone_layout(constraint, [builder.nodes(arg) for arg in args])
    rows = builder.cone(nodes, cones)
    by_column = isinstance(constraint, (kinds.PowCone3D, kinds.PowConeND))

    def read(duals: Duals) -> Floats:
        dual = duals.cones[rows].reshape(nodes.shape).copy()
        return dual.T if by_column else dual

    return read


def _semidefinite(builder: TapeBuilder, constraint: Any, args: list[Any]) -> ReadDual:
    """Add a semidefinite cone on the symmetric part of a matrix, which is cvxpy's meaning."""
    shape, order = args[0].shape, args[0].shape[-1]
    matrices: Ints = builder.nodes(args[0]).reshape(-1 if order else 0, order, order)
    row, column, weight = triangle(order)
    pairs = np.stack([matrices[:, row, column], matrices[:, column, row]], axis=-1)
    mean = builder.nodes(builder.products(np.zeros_like(pairs), pairs, pairs.shape[:-1], 0.5))
    rows = builder.cone(mean, [Cone(PSD, row.size)] * len(mean), weight)

    def read(duals: Duals) -> Floats:
        parts = duals.cones[rows].reshape(mean.shape)
        return np.reshape([unpack_triangle(part, order) for part in parts], shape)

    return read


def _finite_set(builder: TapeBuilder, constraint: Any, args: list[Any]) -> ReadDual:
    """Add booleans that pick one member of the set for each entry."""
    pick = cp.Variable((args[0].size, args[1].size), boolean=True)
    require(builder, [cp.sum(pick, axis=1) == 1, pick @ args[1] == cp.vec(args[0], order="F")])
    return lambda duals: None


def _approximated(builder: TapeBuilder, constraint: Any, args: list[Any]) -> ReadDual:
    """Add the simpler cones by which cvxpy approximates a relative entropy cone."""
    rule: Any = internals.cone_rule(constraint)
    first, rest = rule(constraint.copy(args), args)
    require(builder, [first, *rest])
    return lambda duals: None


_EXACT = (Need.EXACT,) * 3
_KINDS = {
    kinds.Equality: _Kind(_EXACT, _compare),
    kinds.Zero: _Kind(_EXACT, _compare),
    kinds.Inequality: _Kind((Need.UPPER, Need.LOWER), _compare),
    kinds.NonPos: _Kind((Need.UPPER,), _compare),
    kinds.NonNeg: _Kind((Need.LOWER,), _compare),
    kinds.SOC: _Kind((Need.LOWER, Need.EXACT), _cone),
    kinds.ExpCone: _Kind(_EXACT, _cone),
    kinds.PowCone3D: _Kind(_EXACT, _cone),
    kinds.PowConeND: _Kind(_EXACT, _cone),
    kinds.PSD: _Kind(_EXACT, _semidefinite),
    kinds.FiniteSet: _Kind(_EXACT, _finite_set),
    kinds.RelEntrConeQuad: _Kind(_EXACT, _approximated),
    kinds.OpRelEntrConeQuad: _Kind(_EXACT, _approximated),
}
