"""Turn the end of a search into what cvxpy users find on their problem."""

import time
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpop import tuning, verdict
from cvxpop.bounds.farkas import farkas_certificate
from cvxpop.bounds.gap import gap_scale, relative_gap
from cvxpop.compiled import Compiled
from cvxpop.modeling.internals import store_result
from cvxpop.modeling.parametric import stored_form
from cvxpop.modeling.source import Source
from cvxpop.qop.optimality import Point
from cvxpop.report import Report
from cvxpop.search.multistart import Search
from cvxpop.search.prepared import Prepared
from cvxpop.search.watch import Watch
from cvxpop.settings import Settings


class Answer(NamedTuple):
    status: str
    value: float
    variables: list[tuple[cp.Variable, Any]]
    duals: list[tuple[cp.Constraint, Any]]
    report: Report
    seconds: float

    def store(self, problem: cp.Problem) -> None:
        setup = self.report.time["lift"] + self.report.time["presolve"]
        stats = {
            "solver_name": "ADMM4POP",
            "solve_time": self.seconds - setup,
            "setup_time": setup,
            "num_iters": self.report.iterations,
            "extra_stats": self.report,
        }
        store_result(problem, self.status, self.value, self.variables, self.duals, stats)


def from_search(
    compiled: Compiled,
    search: Search,
    stopped_by: str | None,
    bound: float | None,
    settings: Settings,
    seconds: dict[str, float],
) -> Answer:
    """`bound` is a lower bound on the lifted model, which minimizes."""
    began, source, best = time.perf_counter(), compiled.source, search.best
    facts: dict[str, Any] = {
        "primal_residual": best.primal_residual,
        "dual_residual": best.dual_residual,
        "iterations": sum(start.iterations for start in search.starts),
        "starts": tuple(search.starts),
        "history": best.history,
        "time": seconds,
    }
    if search.has_escaped:
        return _without_point(source, verdict.UNBOUNDED, -np.inf, settings, facts, search.watch)
    for point in _candidates(compiled.prepared, best.point, settings):
        x = compiled.presolved.restore(point.x[: compiled.prepared.flat.first_inner])
        values = compiled.parametric.values(x, compiled.presolved.aliases)
        objective, violation = compiled.judge(values)
        if violation <= settings.feas_tol:
            break
    best = best._replace(point=point._replace(violation=max(point.violation, compiled.conflict)))
    duals = compiled.parametric.duals(compiled.presolved.restore_duals(x, best.point.duals))
    compiled.remember(values, x, best.point.duals)
    check = verdict.Check(
        source.sense * objective, violation, lambda: compiled.judge.violations(values)
    )
    usual = compiled.prepared.stick.usual_objective
    status, message = verdict.judge(best, check, usual, stopped_by, settings)
    if bound is not None:
        feasible = verdict.is_feasible(best.point, violation, settings)
        value = source.sense * objective if feasible else np.inf
        flat, sizes = compiled.prepared.flat, compiled.prepared.stick.size
        scale = gap_scale(flat.model, sizes, best.point.x, value)
        facts |= _gap(source.sense, value, bound, scale, settings.gap_tol)
        if facts["certified"] and status == cp.OPTIMAL:
            message = "Found a global optimum, certified by a relaxation."
    variables = [(v, stored_form(v, value)) for v, value in zip(source.variables, values)]
    seconds["check"] = time.perf_counter() - began
    report = Report(message, violation, **facts)
    return Answer(status, np.float64(objective), variables, duals, report, search.watch.elapsed())


def _candidates(prepared: Prepared, point: Point, settings: Settings) -> list[Point]:
    """A barrier stops just short of the bounds. First try variables on them, if harmless."""
    if not (settings.polish and prepared.model.has_bounds):
        return [point]
    count, stick = prepared.flat.first_inner, prepared.stick
    x, lower, upper = point.x[:count], stick.lower[:count], stick.upper[:count]
    gap = tuning.SNAP * stick.size
    moved = np.where(x - lower < gap, lower, np.where(upper - x < gap, upper, x))
    if (moved == x).all():
        return [point]
    snapped = prepared.measure(moved, point.duals)
    harmless = snapped.violation <= max(point.violation, 0.1 * settings.feas_tol)
    harmless &= snapped.error <= max(point.error, 0.1 * tuning.STATIONARY)
    return [snapped, point] if harmless else [point]


def _gap(sense: float, value: float, bound: float, scale: float, gap_tol: float) -> dict[str, Any]:
    """`value` is as minimized, and infinite without a feasible point."""
    bound = min(bound, value)  # a point may beat it by using the tolerance
    gap = relative_gap(value, bound, scale) if value < np.inf else np.inf
    return {"bound": sense * bound, "gap": gap, "certified": bool(gap <= gap_tol)}


def infeasible(
    compiled: Compiled,
    proof: Exception,
    settings: Settings,
    seconds: dict[str, float],
    watch: Watch,
) -> Answer:
    found = verdict.infeasible(proof)
    certificate = farkas_certificate(compiled.parametric.model(), watch)
    result = _without_point(compiled.source, found, np.inf, settings, {"time": seconds}, watch)
    return result._replace(duals=compiled.parametric.duals(certificate)) if certificate else result


def _without_point(
    source: Source,
    found: verdict.Verdict,
    value: float,
    settings: Settings,
    facts: dict[str, Any],
    watch: Watch,
) -> Answer:
    value *= source.sense
    if settings.bound:
        facts |= {"bound": value, "gap": np.inf}
    report = Report(found.message, np.inf if found.status == cp.INFEASIBLE else 0.0, **facts)
    variables = [(variable, None) for variable in source.variables]
    duals = [(constraint, None) for constraint in source.constraints]
    return Answer(found.status, value, variables, duals, report, watch.elapsed())
