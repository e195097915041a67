"""Solve a problem without products by the solver that cvxpy's own `solve()` would choose.

That solver's tolerances are absolute. Where the data are so scaled that they may mislead, ADMM4POP
solves the problem too, and its answer is taken if it is the better one.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.api.answer import Answer, without_point
from cvxpop.api.compiled import Compiled
from cvxpop.api.options import chosen
from cvxpop.api.solver_call import SolverCall
from cvxpop.convex import solver_options
from cvxpop.modeling.source import Source
from cvxpop.report import Iteration, LocalOptimum, Report
from cvxpop.runtime.deadline import INTERRUPT, Deadline
from cvxpop.runtime.monitor import Listeners
from cvxpop.settings import Settings
from cvxpop.solver.status import Evidence, Status, classify

# The relative difference within which two answers are equally good.
SAME_VALUE = 1e-6
PLAINLY_BETTER = 1e-2  # A feasible point that gains this share refutes a claim of optimality.
# The most entries of data at which ADMM4POP checks an answer unasked. That takes about a second.
MOST_ENTRIES = 200_000
# An objective in this range is more than a solver's zero, but near its absolute tolerances.
TINY = 1e-7, 1e-4

_OF_THE_SEARCH = ("best_of", "seed", "threads", "executor", "order")
_OF_ADMM = ("rho", "gamma", "max_iter", "eps_abs", "eps_rel", "scaling", "polish", "history")
_INACCURATE = {cp.INFEASIBLE: cp.INFEASIBLE_INACCURATE, cp.UNBOUNDED: cp.UNBOUNDED_INACCURATE}


def by_convex_solver(
    problem: cp.Problem,
    compiled: Compiled,
    settings: Settings,
    deadline: Deadline,
    admm4pop: Callable[[Settings], Answer],
) -> Answer:
    """Return the convex solver's answer, or a better one from `admm4pop`."""
    compiled.source.check_data()
    try:
        call, sense = SolverCall(problem, compiled, settings, deadline), compiled.source.sense
    except cp.SolverError:  # a named solver that takes no integers can still take the x-steps
        if not problem.is_mixed_integer():
            raise
        return admm4pop(settings)
    call.run(tight=False)
    try:
        if call.status == cp.OPTIMAL and call.error > settings.feas_tol:
            call.run(tight=True)
    except KeyboardInterrupt:
        deadline.stop(INTERRUPT)
    failed = call.status not in cp.settings.SOLUTION_PRESENT + cp.settings.INF_OR_UNB
    if not failed:
        call.solution.status = _classified(call, settings, deadline).in_cvxpy
    facts = _bound(problem, call, sense, settings) if settings.bound else {}
    if deadline.stopped() and (failed or call.status in _INACCURATE.values()):
        if deadline.reason == INTERRUPT or settings.solver or not compiled.can_lift(problem):
            words = {"stopped_by": deadline.reason, "solver": call.name}
            return without_point(compiled.source, Status.SOLVER_STOPPED, settings, facts, **words)
        return _with_bound(admm4pop(settings), facts, sense)

    doubted = not deadline.stopped() and _is_in_doubt(problem, call, settings, facts)
    if settings.solver is None and (failed or doubted) and compiled.can_lift(problem):
        one_will_do = not (failed or problem.is_mixed_integer())
        own = admm4pop(settings._replace(best_of=1) if one_will_do else settings)
        if failed or _is_better(own, call, sense):
            return own
        is_confirmed = call.is_well_scaled or own.status.in_cvxpy.startswith(call.status)
        if call.status in _INACCURATE and not is_confirmed:
            call.solution.status = _INACCURATE[call.status]
        elif settings.bound and call.status == cp.INFEASIBLE:
            facts["bound"] = sense * math.inf
    if failed:
        raise cp.SolverError(f"{call.name} failed. Try another solver, or verbose=True.")
    return _answer(compiled.source, call, settings, deadline, facts)


def _classified(call: SolverCall, settings: Settings, deadline: Deadline) -> Status:
    stopped_by = deadline.reason if deadline.stopped() else None
    evidence = Evidence(call.violation, call.error, stopped_by=stopped_by, claim=call.status)
    return classify(evidence, settings)


def _with_bound(own: Answer, facts: dict[str, Any], sense: float) -> Answer:
    """Return an answer with the solver's bound, if it has none of its own."""
    if own.report.bound != -sense * math.inf:
        return own
    return own._replace(report=replace(own.report, **facts))


def _is_in_doubt(
    problem: cp.Problem, call: SolverCall, settings: Settings, facts: dict[str, Any]
) -> bool:
    """Tell whether ADMM4POP is to check the convex solver's result."""
    if call.violation <= settings.feas_tol < call.error:  # a small constraint got lost
        return True
    is_cheap = call.entries <= MOST_ENTRIES and not problem.is_mixed_integer()
    if is_cheap and call.status == cp.USER_LIMIT and not settings.solver_opts:
        return True  # the limit is the solver's own, and not the user's
    if is_cheap and call.status == cp.UNBOUNDED:  # a minimum that is far out can pass for that
        return True
    if is_cheap and call.status == cp.INFEASIBLE and call.name in (cp.OSQP, cp.SCS):
        return True  # their certificates hold only roughly
    if is_cheap and call.status == cp.OPTIMAL and TINY[0] < abs(call.objective) < TINY[1]:
        return True
    if settings.bound:
        return not call.is_well_scaled or (call.status == cp.OPTIMAL and not facts["certified"])
    return is_cheap and (call.status == cp.OPTIMAL_INACCURATE or not call.is_well_scaled)


def _is_better(own: Answer, call: SolverCall, sense: float) -> bool:
    """Tell whether ADMM4POP's answer is to be taken in place of the convex solver's."""
    if own.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        is_refuted = own.status is Status.INFEASIBLE and call.status.startswith(cp.UNBOUNDED)
        return is_refuted or call.status in cp.settings.SOLUTION_PRESENT
    if own.status is Status.NOT_STATIONARY and call.status == cp.OPTIMAL:  # it is feasible
        return sense * (call.objective - own.value) > PLAINLY_BETTER * abs(own.value)
    if own.status.in_cvxpy != cp.OPTIMAL or call.status != cp.OPTIMAL:
        return own.status.in_cvxpy == cp.OPTIMAL
    gain, margin = sense * (call.objective - own.value), SAME_VALUE * abs(own.value)
    return (
        gain > margin or own.report.certified or (own.report.bound is not None and gain >= -margin)
    )


def _bound(
    problem: cp.Problem, call: SolverCall, sense: float, settings: Settings
) -> dict[str, Any]:
    """Return the solver's own dual bound, where its tolerances make that a proof."""
    none, size = (
        {"bound": -sense * math.inf, "gap": math.inf, "certified": False},
        abs(call.objective),
    )
    if call.is_well_scaled and call.status == cp.INFEASIBLE:
        return none | {"bound": sense * math.inf}
    is_unfinished = call.status not in (cp.OPTIMAL, *cp.settings.INF_OR_UNB)
    if call.is_well_scaled and is_unfinished and problem.is_mixed_integer():
        bound = call.dual_bound()
        if call.error > settings.feas_tol:
            return none | {"bound": bound}
        if call.is_finer_than(size):
            gap = max(sense * (call.objective - bound), 0.0) / size
            return {"bound": bound, "gap": gap, "certified": bool(gap <= settings.gap_tol)}
        return none | {"bound": bound} if call.is_finer_than(abs(bound)) else none
    if not (call.is_well_scaled and call.status == cp.OPTIMAL and call.is_finer_than(size)):
        return none
    bound, gap = call.objective - sense * call.duality_gap(), call.duality_gap() / size
    return {"bound": bound, "gap": gap, "certified": bool(gap <= settings.gap_tol)}


def _answer(
    source: Source, call: SolverCall, settings: Settings, deadline: Deadline, facts: dict[str, Any]
) -> Answer:
    classified, violation, found = (
        _classified(call, settings, deadline),
        call.violation,
        call.solution,
    )
    status, message = classified.in_cvxpy, classified.message(solver=call.name)
    if status == cp.USER_LIMIT and deadline.stopped():
        message += f" It was stopped by {deadline.reason}."
    if status in cp.settings.SOLUTION_PRESENT and violation > settings.feas_tol:
        message += f" The point violates the constraints by {violation:.1e}, above feas_tol."
    elif status in cp.settings.SOLUTION_PRESENT and call.error == math.inf:
        message += " The point lies just outside the domain of an atom."
    elif status in cp.settings.SOLUTION_PRESENT and call.error > settings.feas_tol:
        message += f" The point violates a constraint by {call.error:.1e} of its terms."
    if not call.is_well_scaled:
        message += " The data are far from 1 in size, where that solver's tolerances may mislead."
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
    has_point = status in cp.settings.SOLUTION_PRESENT
    value = np.float64(call.objective) if has_point else found.opt_val
    stats = {key: found.attr.get(key) for key in ("solve_time", "setup_time", "num_iters")}
    variables = [(v, found.primal_vars[v.id] if has_point else None) for v in source.variables]
    if status == cp.OPTIMAL:
        only = LocalOptimum(value, [(v, copy.copy(x)) for v, x in variables])
        facts = facts | {"solutions": (only,)}
    return Answer(
        classified,
        value,
        variables,
        [(c, found.dual_vars.get(c.id)) for c in source.constraints],
        Report(message, violation, iterations=iterations, objectives=(value,), **facts),
        solver_stats=stats | {"solver_name": call.name},
        has_warning=bool(unused or untimed),
    )
