"""Read the parts of the user's problem, and tell whether cvxpy can solve it as a convex one."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.modeling import internals, signs
from cvxpop.modeling.graph import Graph, arguments, constant_value, leaf_value
from cvxpop.modeling.limits import Size, size_of

# The deepest nesting for plain solve(). Beyond it, cvxpy would pass Python's recursion limit.
CVXPY_DEPTH = 200


class Source:
    """This holds the problem's parts but not the problem, which must stay free to be collected."""

    def __init__(self, problem: cp.Problem) -> None:
        self.objective = problem.objective.expr
        self.sense = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
        self.constraints: list[cp.Constraint] = []
        found = problem.constraints
        while True:  # an indicator or a partial problem brings constraints of its own
            self.constraints += found
            sides = [arg for constraint in self.constraints for arg in constraint.args]
            self.graph = Graph([self.objective, *sides])
            known = set(map(id, self.constraints))
            inner = (c for node in self.graph.nodes for c in internals.inner_constraints(node))
            found = [c for c in inner if id(c) not in known]
            if not found:
                break
        self.variables = self.graph.variables
        ends = (end for variable in self.variables for end in variable.bounds or ())
        self.bounds = [end for end in ends if isinstance(end, cp.Expression)]
        in_cones = [p for c in self.constraints for p in internals.hidden_parameters(c)]
        self.parameters = self.graph.parameters + Graph(self.bounds).parameters + in_cones
        self.rigid_parameters = self.graph.rigid_parameters + in_cones
        self._definiteness: dict[int, int] = {}  # of the quadratic forms without Parameters
        internals.reserve_ids([*self.variables, *self.parameters, *self.constraints])

    @cached_property
    def size(self) -> Size:
        """Return the size, at the values that any Parameters in exponents first had."""
        return size_of(self.graph)

    def parameter_values(self, parameters: list[cp.Parameter] | None = None) -> list[Any]:
        """Return a copy of the value of each of the given Parameters, or else of all."""
        chosen = self.parameters if parameters is None else parameters
        return [np.array(leaf_value(parameter)) for parameter in chosen]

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
        """Tell whether plain `solve()` takes the problem and, if `forms_are_definite`, is right."""
        if self.graph.depth > CVXPY_DEPTH or any(map(_loses_an_attribute, self.variables)):
            return False
        if any(isinstance(each, cp.PSD) and not each.size for each in self.constraints):
            return False
        for node in self.graph.nodes:
            if isinstance(node, internals.MulExpression) and all(map(self.graph.varies, node.args)):
                return False
            if isinstance(node, internals.Power) and _narrows_domain(node):
                return False
            if isinstance(node, internals.QuadForm) and self._is_indefinite(node):
                return False
        if not (problem.is_dcp() and self._is_dcp_by_true_signs()):
            return False
        if problem.is_mixed_integer():
            return internals.has_mip_solver(problem)
        # cvxpy picks its solver before it sees the booleans of a FiniteSet, and so relaxes them.
        return not any(isinstance(each, cp.FiniteSet) for each in self.constraints)

    def _is_indefinite(self, form: Any) -> bool:
        """Tell whether a form's matrix is fixed and indefinite. cvxpy's test is slow or fails."""
        is_fixed = self.graph.varies(form) and not self.graph.is_parametric(form.args[1])
        return is_fixed and not self._definiteness_of(form)

    def _is_dcp_by_true_signs(self) -> bool:
        if not any(map(signs.has_doubtful_sign, self.graph.nodes)):
            return True
        new: dict[int, Any] = {}
        for node in self.graph.nodes:
            args = [new[id(arg)] for arg in arguments(node)]
            copy = internals.with_arguments(node, args) if args else node
            new[id(node)] = signs.Unsigned(copy) if signs.has_doubtful_sign(copy) else copy
        constraints = [c.copy([new[id(arg)] for arg in c.args]) for c in self.constraints]
        objective = self.sense * new[id(self.objective)]
        return objective.is_convex() and all(constraint.is_dcp() for constraint in constraints)

    def forms_are_definite(self) -> bool:
        """Tell whether each quadratic form now has the curvature that cvxpy assumes."""
        forms = (node for node in self.graph.nodes if isinstance(node, internals.QuadForm))
        if any(leaf_value(parameter) is None for parameter in self.parameters):
            return True  # `check_data` reports it
        return all(
            self._definiteness_of(form) == (1 if form.is_atom_convex() else -1)
            for form in filter(self.graph.varies, forms)
        )

    def _definiteness_of(self, form: Any) -> int:
        if self.graph.is_parametric(form.args[1]) or id(form) not in self._definiteness:
            self._definiteness[id(form)] = signs.definiteness(constant_value(form.args[1]))
        return self._definiteness[id(form)]


def _loses_an_attribute(variable: cp.Variable) -> bool:
    """Tell whether cvxpy drops an attribute of this variable, misplaces it or fails on it."""
    flags = variable.attributes
    integers = [flags[name] for name in ("boolean", "integer") if flags[name] is not False]
    is_hermitian = any(map(flags.get, ("hermitian", "PSD", "NSD")))
    if not variable.size:
        return bool(integers or is_hermitian)
    if variable.is_complex():
        return bool(integers or flags["symmetric"] or (flags["imag"] and is_hermitian))
    is_packed = any(map(flags.get, ("symmetric", "PSD", "NSD", "diag", "sparsity")))
    return is_packed and any(entries is not True for entries in integers)


def _narrows_domain(power: Any) -> bool:
    """Tell whether cvxpy, unlike cvxpop, confines an integer power to a nonnegative base."""
    p, base = power.p.value, power.args[0]
    if p is None or p % 1 or base.is_nonneg():
        return False
    return base.is_nonpos() if p < 0 else p > 1 and power.is_incr(0)
