"""Judge a point by the user's own expressions, which trusts nothing of the lifting."""

from functools import reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg
from cvxpy import constraints as kinds

from cvxpop.jit import Floats
from cvxpop.modeling import internals
from cvxpop.modeling.builder import attribute_bounds, integer_masks, structural_zeros
from cvxpop.modeling.constraints import cone_layout
from cvxpop.modeling.domains import NONNEGATIVE_DOMAIN
from cvxpop.modeling.evaluation import Evaluation, Values, aligned, of_case
from cvxpop.modeling.function_atoms import CurvedAtom
from cvxpop.modeling.graph import dense, has_structure
from cvxpop.modeling.refusals import describe
from cvxpop.modeling.source import Source
from cvxpop.modeling.user_atom import UserAtom
from cvxpop.solver.status import Violation

# These atoms are no sums of terms, although cvxpy files them with the affine atoms.
_NO_SUMS = (internals.DivExpression, cp.cumprod)
# Atoms that are infinite at the edge of their domain, which an atom above them could hide.
_WITH_POLES = (cp.log, internals.DivExpression, internals.Power)
_COMPARISONS = (kinds.Equality, kinds.Inequality)


class Judgement(NamedTuple):
    objective: float
    violation: float  # the largest, which counts the distance from a domain too
    is_defined: bool  # whether every expression has a value


class Judge:
    """This class evaluates a problem at points, each of which has a value for each variable."""

    def __init__(self, source: Source) -> None:
        self._source, variables = source, [v for v in source.variables if v.size]
        self._keys = list(map(id, source.variables))
        self._constraints = [constraint for constraint in source.constraints if constraint.size]
        self._structured = [v for v in variables if has_structure(v)]
        cast = cp.Expression.cast_to_const
        self._bounds = [(v, *map(cast, ends)) for v in variables for ends in attribute_bounds(v)]
        sides = [arg for constraint in source.constraints for arg in constraint.args]
        ends = [end for _, *both in self._bounds for end in both]
        self._evaluation = Evaluation([source.objective, *sides, *ends])
        self._pairs, self._others = _pairs_of_sides(source, self._constraints, self._bounds)
        self._poles = [key for node, key, _ in self._evaluation.steps if _has_pole(node, source)]
        self._user_atoms = [node for node in source.graph.nodes if isinstance(node, UserAtom)]

    def __call__(self, point: list[Any]) -> Judgement:
        objective, violation = self._measure(values := self._values(point), 0.0)
        if violation < np.inf:
            for atom in self._user_atoms:
                atom.check_slopes(dense(values[id(atom.args[0])]))
            return Judgement(objective, violation, True)
        return Judgement(*self._measure(*self._at_edges(point)), False)

    def is_defined(self, point: list[Any]) -> bool:
        return self._measure(self._values(point), 0.0)[1] < np.inf

    def many(self, points: list[Any], parameters: Values, cases: int) -> tuple[Floats, Floats]:
        """Return the objectives and the violations of several cases, by their first axis.

        The violation is infinite where an expression has no value.
        """
        values = self._evaluation.run(parameters | dict(zip(self._keys, points)), cases)

        def largest(errors: Any, ndim: int) -> Floats:
            errors = np.asarray(errors)
            return errors.reshape(cases if errors.ndim > ndim else 1, -1).max(axis=1)

        errors = [np.zeros(cases)]
        for v, *ends in self._bounds:
            lower, upper = (aligned(end, values, v.ndim) for end in ends)
            errors.append(largest(np.maximum(lower - values[id(v)], values[id(v)] - upper), v.ndim))
        for v in self._structured:
            errors.append(np.array([_structure_violation(v, value) for value in values[id(v)]]))
        for c in self._constraints:
            if isinstance(c, _COMPARISONS):
                errors.append(
                    largest(_excess(c, [aligned(a, values, c.ndim) for a in c.args]), c.ndim)
                )
            else:
                each = (of_case(c.args, values, case) for case in range(cases))
                errors.append(np.array([_violation(c, _sides(c, own)) for own in each]))
        objective = np.real(np.ravel(values[id(self._source.objective)])) + errors[0]
        total = (
            objective
            + sum(errors)
            + sum(values[key].reshape(cases, -1).sum(1) for key in self._poles)
        )
        return objective, np.where(np.isfinite(total), reduce(np.maximum, errors), np.inf)

    def undefined(self, point: list[Any]) -> str:
        """Return the text of the first expression that has no finite value at a point."""
        values, varies = self._values(point), self._source.graph.varies
        steps = self._evaluation.steps
        nodes = (n for n, key, _ in steps if varies(n) and not np.isfinite(values[key]).all())
        return next(map(describe, nodes), "a constraint")

    def violations(self, point: list[Any]) -> list[Violation]:
        """Return, of each constraint, the entries that miss by most and by most for their terms."""
        values = self._at_edges(point)[0]
        terms, at_zero = self._terms(values), self._values([0 * value for value in point])
        found = []
        for place, constraint in enumerate(self._source.constraints):
            args, sizes, constants = (_sides(constraint, each) for each in (values, terms, at_zero))
            if isinstance(constraint, _COMPARISONS) and constraint.size:
                excess, size, constant = (
                    _excess(constraint, args),
                    sum(sizes),
                    np.subtract(*constants),
                )
            elif constraint.size:
                excess = _violation(constraint, args)
                size, constant = (max(np.max(abs(a)) for a in each) for each in (sizes, constants))
            else:
                continue
            excess, size, constant = map(np.ravel, np.broadcast_arrays(excess, size, constant != 0))
            share = np.nan_to_num(excess / size)
            for i in {excess.argmax(), share.argmax(), (share * constant).argmax()}:
                if excess[i] > 0:
                    found.append(Violation(place, float(excess[i]), float(size[i]), constant[i]))
        return found

    def _values(self, point: list[Any]) -> Values:
        return self._evaluation.run(dict(zip(self._keys, point)))

    def _at_edges(self, point: list[Any]) -> tuple[Values, float]:
        """Return the values with each argument moved into its domain, and the longest such move."""
        values, distance = self._evaluation.constants | dict(zip(self._keys, point)), 0.0
        for node, key, value_of in self._evaluation.steps:
            values[key] = values[key] if key in values else value_of(values)
            if isinstance(node, NONNEGATIVE_DOMAIN) and not np.isfinite(values[key]).all():
                args = {id(arg): dense(values[id(arg)]) for arg in node.args}
                distance = np.max([distance, *(np.max(-arg) for arg in args.values())])
                values[key] = value_of({key: np.maximum(a, 0) for key, a in args.items()})
            elif isinstance(node, CurvedAtom) and not np.isfinite(values[key]).all():
                first = dense(values[id(node.args[0])])
                inside = np.clip(first, *node.ends())
                distance = np.max([distance, np.max(abs(first - inside))])
                values[key] = value_of(values | {id(node.args[0]): inside})
        return values, distance

    def _terms(self, values: Values) -> Values:
        """Return the value that each node would have if nothing cancelled in its sums."""
        terms = {key: abs(value) for key, value in values.items()}
        for node, key, value_of in self._evaluation.steps:
            if isinstance(node, internals.AffAtom) and not isinstance(node, _NO_SUMS):
                terms[key] = np.fmax(abs(value_of(terms)), terms[key])
        return terms

    def _measure(self, values: Values, least_violation: float) -> tuple[float, float]:
        """Return the objective and the largest violation, which is infinite without a value."""
        errors = [least_violation, *(_violation(c, _sides(c, values)) for c in self._others)]
        errors += [_structure_violation(v, values[id(v)]) for v in self._structured]
        for pairs, is_equality in zip(self._pairs, (True, False)):
            if differences := [dense(values[a]) - dense(values[b]) for a, b in pairs]:
                excess = np.concatenate(differences, axis=None)
                errors.append((abs(excess) if is_equality else excess.real).max(initial=0.0))
        objective = float(np.real(dense(values[id(self._source.objective)])).item())
        total = objective + sum(errors) + sum([values[key].sum() for key in self._poles])
        return objective, float(max(errors)) if abs(total) < np.inf else np.inf


def _pairs_of_sides(
    source: Source, constraints: list[Any], bounds: list[Any]
) -> tuple[list[list[Any]], list[Any]]:
    """Return the keys of the sides that are to be equal or in order, and the other constraints.

    The pairs are judged by their differences, so they leave out what could be infinite twice.
    """
    equal: list[Any] = []
    at_most: list[Any] = []
    others = []
    for v, lower, upper in bounds:
        at_most += [(id(lower), id(v)), (id(v), id(upper))]
    for c in constraints:
        if isinstance(c, _COMPARISONS) and any(map(source.graph.varies, c.args)):
            (equal if isinstance(c, kinds.Equality) else at_most).append(tuple(map(id, c.args)))
        else:
            others.append(c)
    return [equal, at_most], others


def _sides(constraint: Any, values: Values) -> list[Any]:
    return [dense(values[id(arg)]) for arg in constraint.args]


def _has_pole(node: Any, source: Source) -> bool:
    is_positive_power = isinstance(node, internals.Power) and (node.p.value or 0) > 0
    is_candidate = isinstance(node, _WITH_POLES) and not is_positive_power and node.size > 0
    return is_candidate and source.graph.varies(node.args[-1])


def _excess(constraint: Any, args: list[Any]) -> Any:
    if isinstance(constraint, kinds.Equality):
        return abs(args[0] - args[1])
    return np.where(args[0] <= args[1], 0.0, np.real(args[0] - args[1]))


def _violation(constraint: Any, args: list[Any]) -> float:
    if isinstance(constraint, _COMPARISONS):
        return np.maximum.reduce(_excess(constraint, args), axis=None)
    if isinstance(constraint, (kinds.NonNeg, kinds.NonPos)):
        return np.max(args[0] if isinstance(constraint, kinds.NonPos) else -args[0], initial=0.0)
    if isinstance(constraint, kinds.OpRelEntrConeQuad):
        return _negative_part(args[2] - _operator_relative_entropy(args[0], args[1], constraint))
    if isinstance(constraint, kinds.PSD):
        return _negative_part(args[0])
    if isinstance(constraint, (kinds.ExpCone, kinds.PowCone3D, kinds.PowConeND)):
        # cvxpy would solve a problem for these, to less than the accuracy that is wanted.
        return max(cone.distance(row) for row, cone in zip(*cone_layout(constraint, args)))
    args = [cp.Constant(abs(a) if np.iscomplexobj(a) else a) for a in args]
    return np.max(constraint.copy(args).violation())


def _operator_relative_entropy(X: Any, Y: Any, cone: Any) -> Any:
    """Return -X^(1/2) log(X^(-1/2) Y X^(-1/2)) X^(1/2), with the cone's quadrature for the log."""
    try:
        ratios, vectors = scipy.linalg.eigh(Y, X)
    except (ValueError, np.linalg.LinAlgError):  # X is not definite
        return np.full(X.shape, np.inf)
    nodes, weights = np.polynomial.legendre.leggauss(cone.m)
    excess = ratios[:, None] ** (0.5**cone.k) - 1
    logs = 2**cone.k * (excess / (1 + excess * (nodes + 1) / 2)) @ weights / 2
    return -(X @ vectors * logs) @ (X @ vectors).conj().T


def _negative_part(matrix: Any) -> float:
    if not np.isfinite(matrix).all():
        return np.inf
    return -np.linalg.eigvalsh(matrix + matrix.conj().swapaxes(-1, -2)).min() / 2


def _definiteness(variable: cp.Variable) -> int:
    return variable.attributes["PSD"] - variable.attributes["NSD"]


def _structure_violation(variable: cp.Variable, value: Any) -> float:
    """Return the most by which a value misses any attribute that is no bound."""
    flags, sign = variable.attributes, _definiteness(variable)
    errors = [_negative_part(sign * value) if sign else 0.0]
    if flags["symmetric"]:
        errors.append(abs(value - value.swapaxes(-1, -2)).max())
    if flags["hermitian"] or sign:
        errors.append(abs(value - value.conj().swapaxes(-1, -2)).max())
    if flags["imag"]:
        errors.append(abs(value.real).max())
    if (zero := structural_zeros(variable)) is not None:
        errors.append(abs(value[zero]).max(initial=0.0))
    for chosen, boolean in integer_masks(variable):
        entries = np.asarray(value)[chosen]
        for part in entries.real, entries.imag:
            nearest = part.round().clip(0, 1) if boolean else part.round()
            errors.append(abs(part - nearest).max(initial=0.0))
    return max(errors)
