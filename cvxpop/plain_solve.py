"""A problem without products goes to the solver that cvxpy's own `solve()` would give it to."""

import math
import warnings
import weakref
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.compiled import Compiled
from cvxpop.convex import solver_options
from cvxpop.convex.interrupts import keeping_ctrl_c
from cvxpop.deadline import Deadline
from cvxpop.errors import NotPolynomialError, TooLargeError
from cvxpop.listeners import Listeners
from cvxpop.modeling.graph import dense
from cvxpop.modeling.internals import store_stats
from cvxpop.report import Iteration, Report
from cvxpop.settings import Settings, chosen

# Below 1 the solvers' tolerances are absolute, near 1e-6, so they prove little of a smaller value.
SMALL_OBJECTIVE = 1e-2
INTEGER_NOISE = 1e-9  # what arithmetic leaves on an integer; to remove more could break a row

_OF_THE_SEARCH = ("best_of", "seed", "threads", "executor", "order")
_OF_ADMM = ("rho", "gamma", "max_iter", "eps_abs", "eps_rel", "scaling", "polish", "history")

# A warm-started solver keeps its settings, so one with a time limit stays apart from cvxpy's own.
_TIMED_SOLVERS: "weakref.WeakKeyDictionary[cp.Problem, dict]" = weakref.WeakKeyDictionary()


def by_convex_solver(
    problem: cp.Problem, compiled: Compiled, settings: Settings, deadline: Deadline
) -> bool:
    """Solve the problem and store the result, or return False to leave it to ADMM4POP."""
    compiled.source.check_data()

    def may_hand_over() -> bool:
        return settings.solver is None and _can_lift(problem, compiled)

    call = _SolverCall(problem, compiled, settings, deadline)
    call.run(tight=False)
    if call.solution.status == cp.OPTIMAL and call.error > settings.feas_tol:
        call.run(tight=True)
    too_coarse = call.violation <= settings.feas_tol < call.error  # its tolerances are absolute
    if call.solution.status == cp.OPTIMAL and too_coarse and may_hand_over():
        return False
    solution = call.solution
    if solution.status not in cp.settings.SOLUTION_PRESENT + cp.settings.INF_OR_UNB:
        if deadline.stopped() and may_hand_over():
            return False
        cause = "found no point within time_limit" if deadline.stopped() else "failed"
        raise cp.SolverError(f"{call.name} {cause}. Try another solver, or verbose=True.")
    if solution.status == cp.OPTIMAL and call.error > settings.feas_tol:
        solution.status = cp.OPTIMAL_INACCURATE
    elif solution.status == cp.OPTIMAL_INACCURATE and deadline.stopped():
        solution.status = cp.USER_LIMIT
    facts = _bound(call, compiled.source.sense, settings) if settings.bound else {}
    unproven = solution.status == cp.OPTIMAL and facts.get("certified") is False
    if unproven and not deadline.stopped() and may_hand_over():
        return False
    _store(problem, compiled, call, settings, deadline, facts)
    return True


class _SolverCall:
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
            error = max([violation, *(v.excess / v.terms for v in missed if v.has_constant)])
        if not tight or (solution.status == cp.OPTIMAL and error < self.error):
            self.solution, self.objective, self.violation = solution, objective, violation
            self._raw, self.error = raw, error

    def duality_gap(self) -> float:
        has_integers = self._problem.is_mixed_integer()
        return solver_options.duality_gap(self.name, self._raw, has_integers, self.objective)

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


def _can_lift(problem: cp.Problem, compiled: Compiled) -> bool:
    try:
        with np.errstate(all="ignore"):
            compiled.lift(problem).model()
    except (NotPolynomialError, TooLargeError):
        return False
    return True


def _bound(call: _SolverCall, sense: float, settings: Settings) -> dict[str, Any]:
    status, size = call.solution.status, abs(call.objective)
    if status == cp.INFEASIBLE:
        return {"bound": sense * math.inf, "gap": math.inf}
    if status != cp.OPTIMAL or size < SMALL_OBJECTIVE:
        return {"bound": -sense * math.inf, "gap": math.inf, "certified": False}
    bound, gap = call.objective - sense * call.duality_gap(), call.duality_gap() / size
    return {"bound": bound, "gap": gap, "certified": bool(gap <= settings.gap_tol)}


def _store(
    problem: cp.Problem,
    compiled: Compiled,
    call: _SolverCall,
    settings: Settings,
    deadline: Deadline,
    facts: dict[str, Any],
) -> None:
    status, violation = call.solution.status, call.violation
    message = f"The problem has no products, so {call.name} solved it: {status}."
    if status == cp.USER_LIMIT and deadline.stopped():
        message += " It was stopped by the time limit."
    if status in cp.settings.SOLUTION_PRESENT and violation > settings.feas_tol:
        message += f" The point violates the constraints by {violation:.1e}, above feas_tol."
    elif status in cp.settings.SOLUTION_PRESENT and call.error > settings.feas_tol:
        message += f" The point violates a constraint by {call.error:.1e} of its terms."
    if needless := chosen(settings, _OF_THE_SEARCH):
        message += f" That needs no {', '.join(needless)}."
    if unused := chosen(settings, _OF_ADMM):
        message += f" ADMM did not run, so these had no effect: {', '.join(unused)}."
    untimed = settings.time_limit is not None and not solver_options.can_be_timed(call.name)
    if untimed:
        message += f" time_limit did not reach {call.name}: give its own option in solver_opts."

    iterations = call.solution.attr.get(cp.settings.NUM_ITERS) or 0
    if settings.callback:
        record = Iteration("start", iterations, call.objective, violation, math.nan, math.nan)
        Listeners(deadline, settings.callback).tell(0, record)
    problem.unpack(call.solution)
    report = Report(message, violation, iterations=iterations, objectives=(problem.value,), **facts)
    store_stats(problem, call.solution.attr | {cp.settings.EXTRA_STATS: report}, call.name)
    compiled.record(report, None)
    if unused or untimed or status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        warnings.warn(message, UserWarning, stacklevel=5)
