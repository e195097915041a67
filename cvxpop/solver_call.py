"""One call of the convex solver that cvxpy chooses, judged on the user's own expressions."""

import math
import weakref
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.compiled import Compiled
from cvxpop.convex import solver_options
from cvxpop.convex.data_scale import entry_count, is_well_scaled, normalize_cost
from cvxpop.convex.interrupts import keeping_ctrl_c
from cvxpop.deadline import Deadline
from cvxpop.modeling.graph import dense
from cvxpop.settings import Settings

# Below 1 the solvers' tolerances are absolute, near 1e-6, so they prove little of a smaller value.
SMALL_OBJECTIVE = 1e-2
INTEGER_NOISE = 1e-9  # what arithmetic leaves on an integer; to remove more could break a row

# A warm-started solver keeps its settings, so one with a time limit stays apart from cvxpy's own.
_TIMED_SOLVERS: "weakref.WeakKeyDictionary[cp.Problem, dict]" = weakref.WeakKeyDictionary()


class SolverCall:
    """The steps of plain `solve()` one by one, since the options depend on who is chosen."""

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
        self._data, self._chain, self._inverse = problem.get_problem_data(
            settings.solver,
            ignore_dpp=settings.ignore_dpp,
            verbose=settings.verbose,
            solver_opts=self._options,
        )
        self.name: str = self._chain.solver.name()
        numbers = self._data if isinstance(self._data, dict) else {}  # none without variables
        # With integers there are no duals, so nothing but the value would have to be scaled back.
        self._cost_factor = normalize_cost(numbers) if problem.is_mixed_integer() else 1.0
        self.is_well_scaled, self.entries = is_well_scaled(numbers), entry_count(numbers)

    @property
    def status(self) -> str:
        return self.solution.status

    def run(self, tight: bool) -> None:
        """With `tight`, try for more accuracy, and keep the last result if that fails."""
        options = solver_options.tightened(self.name, self._options) if tight else self._options
        if tight and (options == self._options or self._deadline.stopped()):
            return
        raw = self._solve(options, tight)
        solution = self._chain.invert(raw, self._inverse)
        objective, violation, error = math.nan, math.inf, math.inf
        if solution.status in cp.settings.SOLUTION_PRESENT:
            variables, found = self._compiled.source.variables, solution.primal_vars
            found |= {v.id: _rounded(found[v.id]) for v in variables if _has_integers(v)}
            values = [dense(found[v.id]) for v in variables]
            with np.errstate(all="ignore"):
                objective, violation = self._compiled.judge(values)
                missed = self._compiled.judge.violations(values) if violation > 0 else []
            if self._cost_factor != 1:
                solution.opt_val = objective
            error = max([violation, *(v.excess / v.terms for v in missed if v.has_constant)])
        elif solution.status == cp.INFEASIBLE:  # without variables, cvxpy would leave it None
            solution.opt_val = self._compiled.source.sense * math.inf
        if not tight or (solution.status == cp.OPTIMAL and error < self.error):
            self.solution, self.objective, self.violation = solution, objective, violation
            self._raw, self.error = raw, error

    def duality_gap(self) -> float:
        has_integers = self._problem.is_mixed_integer()
        objective = self._cost_factor * self.objective
        gap = solver_options.duality_gap(self.name, self._raw, has_integers, objective)
        return gap / self._cost_factor

    def is_finer_than(self, size: float) -> bool:
        """Whether the solver's absolute tolerances are small beside an objective of this size."""
        return self._cost_factor * size >= SMALL_OBJECTIVE

    def _solve(self, options: dict[str, Any], apart: bool) -> Any:
        problem, settings = self._problem, self._settings
        cache: dict | None = {} if apart else None
        if settings.bound and problem.is_mixed_integer():
            options = solver_options.with_gap(self.name, options, settings.gap_tol)
        if self._deadline.remaining() < math.inf:
            options = solver_options.with_time_limit(self.name, options, self._deadline.remaining())
            if not apart:
                cache = _TIMED_SOLVERS.setdefault(problem, {}).setdefault(settings.ignore_dpp, {})
        arguments = self._data, settings.warm_start, self._verbose, dict(options)
        with keeping_ctrl_c:
            if cache is None:
                return self._chain.solve_via_data(problem, *arguments)
            return self._chain.solver.solve_via_data(*arguments, cache)


def _has_integers(variable: cp.Variable) -> bool:
    is_dense = variable.sparse_idx is None and not variable.attributes["diag"]
    return is_dense and bool(len(variable.boolean_idx) or len(variable.integer_idx))


def _rounded(value: Any) -> Any:
    return np.where(abs(value - np.round(value)) <= INTEGER_NOISE, np.round(value) + 0.0, value)
