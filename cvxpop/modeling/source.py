"""The user's problem as cvxpop reads it."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop import tuning
from cvxpop.modeling import internals
from cvxpop.modeling.graph import Graph, leaf_value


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


def _narrows_domain(power: Any) -> bool:
    """Whether cvxpy confines a whole power to a nonnegative base where cvxpop does not."""
    p, base = power.p.value, power.args[0]
    if p is None or p % 1 or base.is_nonneg():
        return False
    return base.is_nonpos() if p < 0 else p > 1 and power.is_incr(0)
