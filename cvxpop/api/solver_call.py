"""Call the convex solver that cvxpy chooses, and judge its point on the user's own expressions."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.api.compiled import Compiled
from cvxpop.api.interruptible import Request, solve
from cvxpop.convex import solver_options
from cvxpop.convex.data_scale import (
    entry_count,
    is_far_out,
    is_well_scaled,
    normalize_cost,
    without_cost,
)
from cvxpop.modeling import internals
from cvxpop.modeling.graph import dense, walk
from cvxpop.modeling.parametric import stored_form
from cvxpop.runtime.deadline import Deadline
from cvxpop.settings import Settings

# The least objective that a solver's gap can certify. Below 1, its tolerances are absolute.
SMALL_OBJECTIVE = 1e-2
# The largest error that is rounded off an integer variable. Removing more could violate a row.
INTEGER_NOISE = 1e-9


class SolverCall:
    """This class does the steps of plain `solve()` singly, to suit the options to the solver."""

    solution: Any
    objective: float
    violation: float
    error: float  # the violation, or that of a constraint over its terms if that is more

    def __init__(
        self, problem: cp.Problem, compiled: Compiled, settings: Settings, deadline: Deadline
    ) -> None:
        self._problem, self._compiled = problem, compiled
        self._settings, self._deadline = settings, deadline
        self._options = dict(settings.solver_opts or {})
        self._verbose = self._options.pop("verbose", settings.verbose)
        if not compiled.solvers:
            source = compiled.source
            internals.forget_stale_forms(problem, source.graph.nodes + walk(source.bounds))
        self._data, self._chain, self._inverse = problem.get_problem_data(
            settings.solver,
            ignore_dpp=settings.ignore_dpp,
            verbose=settings.verbose,
            solver_opts=self._options,
        )
        internals.check_solver_data(self._data)
        self.name: str = self._chain.solver.name()
        numbers = self._data if isinstance(self._data, dict) else {}  # none without variables
        # With integers there are no duals, so nothing but the value would have to be scaled back.
        self._cost_factor = normalize_cost(numbers) if problem.is_mixed_integer() else 1.0
        self.is_well_scaled, self.entries = is_well_scaled(numbers), entry_count(numbers)

    @property
    def status(self) -> str:
        return self.solution.status

    def run(self, tight: bool) -> None:
        """Run the solver. With `tight`, keep the last result unless this one is more accurate."""
        options = solver_options.tightened(self.name, self._options) if tight else self._options
        if tight and (options == self._options or self._deadline.stopped()):
            return
        raw = self._solve(self._data, options, apart=tight)
        solution = self._chain.invert(raw, self._inverse)
        if solution.status == cp.settings.INFEASIBLE_OR_UNBOUNDED:
            solution.status = self._infeasible_or_unbounded()
        objective, violation, error = math.nan, math.inf, math.inf
        if solution.status in cp.settings.SOLUTION_PRESENT:
            variables, found = self._compiled.source.variables, solution.primal_vars
            found |= {v.id: _rounded(found[v.id]) for v in variables if _has_integers(v)}
            values = [dense(found[v.id]) for v in variables]
            self.is_well_scaled &= not is_far_out(values)
            with np.errstate(all="ignore"):
                values = self._in_domains(values, found)
                objective, violation, is_defined = self._compiled.judge(values)
                missed = self._compiled.judge.violations(values) if violation > 0 else []
            if self._cost_factor != 1:
                solution.opt_val = objective
            error = max([violation, *(v.excess / v.terms for v in missed if v.has_constant)])
            error = error if is_defined else math.inf
        elif solution.status == cp.INFEASIBLE:  # without variables, cvxpy would leave it None
            solution.opt_val = self._compiled.source.sense * math.inf
        elif solution.status == cp.UNBOUNDED:
            solution.opt_val = -self._compiled.source.sense * math.inf
        if not tight or (solution.status == cp.OPTIMAL and error < self.error):
            self.solution, self.objective, self.violation = solution, objective, violation
            self._raw, self.error = raw, error

    def _in_domains(self, values: list[Any], found: dict[int, Any]) -> list[Any]:
        """Return the values, moved slightly if an atom is undefined at them, and store them."""
        compiled = self._compiled
        if compiled.judge.is_defined(values) or not compiled.can_lift(self._problem):
            return values
        moved = compiled.lift(self._problem).in_domains(values, compiled.judge.is_defined)
        if moved is not values:
            found |= {v.id: stored_form(v, x) for v, x in zip(compiled.source.variables, moved)}
        return moved

    def duality_gap(self) -> float:
        has_integers = self._problem.is_mixed_integer()
        objective = self._cost_factor * self.objective
        gap = solver_options.duality_gap(self.name, self._raw, has_integers, objective)
        return gap / self._cost_factor

    def dual_bound(self) -> float:
        """Return the bound on the objective that an unfinished search over integers has reached."""
        lower = solver_options.dual_bound(self.name, self._raw) / self._cost_factor
        offset = internals.objective_offset(self._inverse) if math.isfinite(lower) else 0.0
        return self._compiled.source.sense * (lower + offset)

    def is_finer_than(self, size: float) -> bool:
        """Tell whether the solver's tolerances are small beside an objective of this size."""
        return self._cost_factor * size >= SMALL_OBJECTIVE

    def _solve(self, data: Any, options: dict[str, Any], apart: bool) -> Any:
        settings, deadline = self._settings, self._deadline
        if settings.bound and self._problem.is_mixed_integer():
            options = solver_options.with_gap(self.name, options, settings.gap_tol)
        if is_timed := deadline.remaining() < math.inf:
            options = solver_options.with_time_limit(self.name, options, deadline.remaining())
        # A warm-started solver keeps its settings, so one with a time limit is kept apart.
        key = self.name, settings.ignore_dpp, options.get("use_quad_obj"), is_timed
        cache = {} if apart else self._compiled.solvers.setdefault(key, {})
        return solve(
            Request(self._chain, data, settings.warm_start, self._verbose, options, cache, deadline)
        )

    def _infeasible_or_unbounded(self) -> str:
        """Return which of the two the problem is, by solving it without its cost."""
        raw = self._solve(without_cost(self._data), self._options, apart=True)
        status = self._chain.invert(raw, self._inverse).status
        if status in (cp.INFEASIBLE, cp.settings.INFEASIBLE_OR_UNBOUNDED):
            return cp.INFEASIBLE
        return cp.UNBOUNDED if status == cp.OPTIMAL else cp.SOLVER_ERROR


def _has_integers(variable: cp.Variable) -> bool:
    is_dense = variable.sparse_idx is None and not variable.attributes["diag"]
    return is_dense and bool(len(variable.boolean_idx) or len(variable.integer_idx))


def _rounded(value: Any) -> Any:
    return np.where(abs(value - np.round(value)) <= INTEGER_NOISE, np.round(value) + 0.0, value)
