"""The user's problem as cvxpop reads it, and the verdict of its own expressions on a point."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

from cvxpop import tuning
from cvxpop.modeling import internals
from cvxpop.modeling.constraints import cone_layout
from cvxpop.modeling.graph import Graph, constant_value, dense, leaf_value, node_value
from cvxpop.modeling.lifter import attribute_limits

# Atoms that are undefined below zero, where rounding may put an answer on the domain's edge.
_NONNEGATIVE_DOMAIN = (internals.Power, internals.GeoMean, cp.entr, cp.rel_entr, cp.kl_div)


class Source:
    """It holds the problem's parts but not the problem, which must stay free to be collected."""

    def __init__(self, problem: cp.Problem) -> None:
        self.objective = problem.objective.expr
        self.sense = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
        self.constraints: list[cp.Constraint] = []
        found = problem.constraints
        while True:  # an indicator brings constraints of its own
            self.constraints += found
            sides = [arg for constraint in self.constraints for arg in constraint.args]
            self.graph = Graph([self.objective, *sides])
            known = set(map(id, self.constraints))
            indicators = [n for n in self.graph.nodes if type(n) is internals.indicator]
            found = [c for node in indicators for c in node.args if id(c) not in known]
            if not found:
                break
        self.variables = self.graph.variables
        limits = [e for v in self.variables for e in v.bounds or () if isinstance(e, cp.Expression)]
        self.parameters = self.graph.parameters + Graph(limits).parameters

    def check_data(self) -> None:
        """Refuse unset Parameters and NaN, before anything is changed."""
        for parameter in self.parameters:
            value = leaf_value(parameter)
            if value is None:
                raise cp.error.ParameterError(
                    f"The Parameter {parameter.name()} has no value. Set its .value before solving."
                )
            if np.isnan(value).any():
                raise ValueError(f"The Parameter {parameter.name()} holds NaN. Check its value.")

    def is_convex(self, problem: cp.Problem) -> bool:
        """Whether plain `solve()` takes the problem, and means the same by it."""
        if self.graph.depth > tuning.CVXPY_DEPTH:
            return False
        for node in self.graph.nodes:
            if isinstance(node, internals.MulExpression) and all(map(self.graph.varies, node.args)):
                return False
            if isinstance(node, internals.Power) and _narrows_domain(node):
                return False
        if not problem.is_dcp():
            return False
        return not problem.is_mixed_integer() or problem.is_lp() or internals.has_conic_mip_solver()

    def judge(self, point: list[Any]) -> tuple[float, float]:
        """The objective and the largest violation, at one value for each variable."""
        values = {id(variable): value for variable, value in zip(self.variables, point)}
        errors = [_attribute_violation(*pair) for pair in zip(self.variables, point)]
        for node in self.graph.nodes:
            if id(node) in values:
                continue
            value = values[id(node)] = node_value(node, values)
            if isinstance(node, _NONNEGATIVE_DOMAIN) and not np.isfinite(value).all():
                args = {id(arg): dense(values[id(arg)]) for arg in node.args}
                errors += [np.max(-arg) for arg in args.values()]
                values[id(node)] = node_value(node, {k: np.maximum(a, 0) for k, a in args.items()})
        for constraint in self.constraints:
            if constraint.size:
                errors.append(
                    _violation(constraint, [dense(values[id(a)]) for a in constraint.args])
                )
        objective = float(np.real(dense(values[id(self.objective)])).item())
        violation = float(np.max(errors, initial=0.0))
        return objective, violation if np.isfinite(violation + objective) else np.inf


def _narrows_domain(power: Any) -> bool:
    """Whether cvxpy confines a whole power to a nonnegative base where cvxpop does not."""
    p, base = power.p.value, power.args[0]
    if p is None or p % 1 or base.is_nonneg():
        return False
    return base.is_nonpos() if p < 0 else int(p).bit_count() > 1


def _violation(constraint: Any, args: list[Any]) -> float:
    if isinstance(constraint, kinds.Equality):
        return abs(args[0] - args[1]).max()
    if isinstance(constraint, kinds.Inequality):
        return np.where(args[0] <= args[1], 0.0, np.real(args[0] - args[1])).max()
    if isinstance(constraint, kinds.PSD):
        return _negative_part(args[0])
    if isinstance(constraint, (kinds.ExpCone, kinds.PowCone3D, kinds.PowConeND)):
        # cvxpy would solve a problem for these, to less than the accuracy that is wanted.
        return max(cone.distance(row) for row, cone in zip(*cone_layout(constraint, args)))
    args = [cp.Constant(abs(a) if np.iscomplexobj(a) else a) for a in args]
    return np.max(constraint.copy(args).violation())


def _negative_part(matrix: Any) -> float:
    if not np.isfinite(matrix).all():
        return np.inf
    return -np.linalg.eigvalsh(matrix + matrix.conj().swapaxes(-1, -2)).min() / 2


def _attribute_violation(variable: cp.Variable, value: Any) -> float:
    errors = [0.0]
    for limits in attribute_limits(variable):
        lower, upper = (
            dense(constant_value(e) if isinstance(e, cp.Expression) else e) for e in limits
        )
        errors.append(np.maximum(lower - value, value - upper).max(initial=0.0))
    if variable.attributes["PSD"] or variable.attributes["NSD"]:
        errors.append(_negative_part(value if variable.attributes["PSD"] else -value))
    return max(errors)
