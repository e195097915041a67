"""The verdict of the user's own expressions on a point."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg
from cvxpy import constraints as kinds

from cvxpop.modeling import internals
from cvxpop.modeling.builder import attribute_bounds, integer_masks, structural_zeros
from cvxpop.modeling.constraints import cone_layout
from cvxpop.modeling.domains import NONNEGATIVE_DOMAIN
from cvxpop.modeling.graph import constant_value, dense, evaluator
from cvxpop.modeling.refusals import describe
from cvxpop.modeling.source import Source

_NO_SUMS = (internals.DivExpression, cp.cumprod)  # cvxpy files them with the affine atoms


class Violation(NamedTuple):
    """Of one entry of a constraint."""

    constraint: int  # its place among the problem's
    excess: float
    terms: float  # the sum of their absolute values
    has_constant: bool  # so that its terms cannot all vanish


class Judge:
    def __init__(self, source: Source) -> None:
        self._source = source
        nodes = [node for node in source.graph.nodes if not isinstance(node, cp.Variable)]
        self._constants = {id(node): node.value for node in nodes if _is_plain_constant(node)}
        self._steps = [(node, evaluator(node)) for node in nodes if id(node) not in self._constants]
        self._constraints = [constraint for constraint in source.constraints if constraint.size]
        self._with_attributes = [v for v in source.variables if v.size and v.num_attributes]

    def __call__(self, point: list[Any]) -> tuple[float, float]:
        """The objective and the largest violation, at one value for each variable."""
        objective, violation = self._evaluate(self._named(point), at_edges=False)
        if violation < np.inf:
            return objective, violation
        return self._evaluate(self._named(point), at_edges=True)

    def is_defined(self, point: list[Any]) -> bool:
        return self._evaluate(self._named(point), at_edges=False)[1] < np.inf

    def undefined(self, point: list[Any]) -> str | None:
        """Return the text of the first expression that has no finite value at a point, if any."""
        values = self._named(point)
        if self._evaluate(values, at_edges=False)[1] < np.inf:
            return None
        nodes = (node for node, _ in self._steps if self._source.graph.varies(node))
        return next((describe(n) for n in nodes if not np.isfinite(values[id(n)]).all()), None)

    def violations(self, point: list[Any]) -> list[Violation]:
        """Of each constraint: the entries that miss by most, and by most for their terms."""
        values = self._named(point)
        self._evaluate(values, at_edges=True)
        terms = self._terms(values)
        at_zero = self._named([np.zeros_like(value) for value in point])
        for node, value_of in self._steps:
            at_zero[id(node)] = value_of(at_zero)
        found = []
        for place, constraint in enumerate(self._source.constraints):
            args, sizes, constants = (
                [dense(each[id(arg)]) for arg in constraint.args]
                for each in (values, terms, at_zero)
            )
            if isinstance(constraint, (kinds.Equality, kinds.Inequality)) and constraint.size:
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

    def _named(self, point: list[Any]) -> dict[int, Any]:
        return self._constants | dict(zip(map(id, self._source.variables), point))

    def _terms(self, values: dict[int, Any]) -> dict[int, Any]:
        """The value that each node would have if nothing cancelled in its sums."""
        terms = {key: abs(value) for key, value in values.items()}
        for node, value_of in self._steps:
            is_sum = isinstance(node, internals.AffAtom) and not isinstance(node, _NO_SUMS)
            if is_sum:
                terms[id(node)] = np.fmax(abs(value_of(terms)), terms[id(node)])
        return terms

    def _evaluate(self, values: dict[int, Any], at_edges: bool) -> tuple[float, float]:
        errors = [0.0, *(_attribute_violation(v, values[id(v)]) for v in self._with_attributes)]
        for node, value_of in self._steps:
            value = values[id(node)] = value_of(values)
            has_domain = at_edges and isinstance(node, NONNEGATIVE_DOMAIN)
            if has_domain and not np.isfinite(value).all():  # rounding may put an answer outside
                args = {id(arg): dense(values[id(arg)]) for arg in node.args}
                errors += [np.max(-arg) for arg in args.values()]
                values[id(node)] = value_of({key: np.maximum(a, 0) for key, a in args.items()})
        for constraint in self._constraints:
            errors.append(_violation(constraint, [dense(values[id(a)]) for a in constraint.args]))
        objective = float(dense(values[id(self._source.objective)]).real.item())
        return objective, float(max(errors)) if abs(sum(errors) + objective) < np.inf else np.inf


def _is_plain_constant(node: Any) -> bool:
    return type(node) is cp.Constant and node.size > 0


def _excess(constraint: Any, args: list[Any]) -> Any:
    if isinstance(constraint, kinds.Equality):
        return abs(args[0] - args[1])
    return np.where(args[0] <= args[1], 0.0, np.real(args[0] - args[1]))


def _violation(constraint: Any, args: list[Any]) -> float:
    if isinstance(constraint, (kinds.Equality, kinds.Inequality)):
        return _excess(constraint, args).max()
    if isinstance(constraint, (kinds.NonNeg, kinds.NonPos)):
        return np.max(args[0] if isinstance(constraint, kinds.NonPos) else -args[0])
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
    """-X^(1/2) log(X^(-1/2) Y X^(-1/2)) X^(1/2), with the cone's own quadrature for the log."""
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


def _attribute_violation(variable: cp.Variable, value: Any) -> float:
    """Return the most by which a value misses any attribute of its variable."""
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
    for bounds in attribute_bounds(variable):
        lower, upper = (
            dense(constant_value(e) if isinstance(e, cp.Expression) else e) for e in bounds
        )
        errors.append(np.maximum(lower - value, value - upper).max(initial=0.0))
    return max(errors)
