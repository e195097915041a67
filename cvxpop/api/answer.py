"""Turn the end of a solve into what cvxpy users find on their problem."""

import time
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpop.api.translation import Solution, Translation
from cvxpop.bounds.farkas import farkas_certificate
from cvxpop.bounds.gap import gap_scale, relative_gap
from cvxpop.model.model import Duals
from cvxpop.model.tape import ONE
from cvxpop.modeling.internals import store_result
from cvxpop.modeling.parametric import ParametricModel, stored_form
from cvxpop.modeling.source import Source
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import STATIONARY, Point
from cvxpop.report import LocalOptimum, Report
from cvxpop.runtime.deadline import Deadline
from cvxpop.runtime.readout import Readout
from cvxpop.settings import Settings
from cvxpop.solver.pipeline import GlobalBound, Result
from cvxpop.solver.status import Evidence, Status, classify, explain

STAGES = "lift", "presolve", "admm", "polish", "bound", "check"
# The share of an unbounded lifted objective that the user's must reach. Far out, terms may cancel.
FOLLOWED = 1e-3
# The relative error that rounding leaves in a variable, however many Newton steps are taken.
LAST_DIGITS = 1e-13


class Answer(NamedTuple):
    """This holds all that a solve stores in a problem."""

    status: Status
    value: float
    variables: list[tuple[cp.Variable, Any]]
    duals: list[tuple[cp.Constraint, Any]]
    report: Report
    solution: Solution | None = None  # in the lifted model, if there is a point there
    solver_stats: dict[str, Any] | None = None  # those of a convex solver
    has_warning: bool = False  # even if the status calls for none

    def store(self, problem: cp.Problem, seconds: float) -> None:
        setup = self.report.time.get("lift", 0.0) + self.report.time.get("presolve", 0.0)
        stats = self.solver_stats or {
            "solver_name": "ADMM4POP",
            "solve_time": seconds - setup,
            "setup_time": setup,
            "num_iters": self.report.iterations,
        }
        stats = stats | {"extra_stats": self.report}
        store_result(problem, self.status.in_cvxpy, self.value, self.variables, self.duals, stats)


def from_result(
    result: Result, translation: Translation, settings: Settings, seconds: dict[str, float]
) -> Answer:
    """Judge the best point on the user's own expressions, and return the answer."""
    began, nlp, (parametric, judge, presolved) = time.perf_counter(), result.nlp, translation
    source, readout, seconds = parametric.source, parametric.readout, seconds | result.seconds
    facts = _facts_of_search(result, source.sense, settings.feas_tol)
    facts["time"] = seconds
    if result.is_unbounded and _falls_as_far(translation, nlp, result.points[-1]):
        return without_point(source, Status.UNBOUNDED, settings, facts)
    for point in result.points:
        x = nlp.variables(point)
        values, (objective, violation, is_defined) = translation.judged(x, nlp.is_feasible(point))
        mismatch = _mismatch(translation, nlp, point, readout.minimized(objective))
        if violation <= settings.feas_tol and is_defined and mismatch <= STATIONARY:
            break
    evidence = Evidence(
        violation,
        max(point.violation, result.conflict),
        max(point.error, mismatch),  # stationarity is measured on the lifted model
        None if is_defined else judge.undefined(values),
        result.stopped_by,
        result.admm_converged,
        violations=lambda: judge.violations(values),
        without_effect=translation.names(result.without_effect) if result.without_effect else "",
    )
    if result.bound is not None:
        value = readout.minimized(objective) if evidence.is_feasible(settings.feas_tol) else np.inf
        facts |= _facts_of_bound(result.bound, nlp, point, value, readout, settings.gap_tol)
        evidence = evidence._replace(is_certified=facts["certified"])
    status, duals = classify(evidence, settings), presolved.restore_duals(x, point.duals)
    solution = Solution(
        [value.copy() for value in values],
        presolved.restore(x),
        duals,
        nlp.tolerances.size,
        presolved.aliases,
    )
    variables = [(v, stored_form(v, value)) for v, value in zip(source.variables, values)]
    by_constraint = parametric.duals(_of_root(duals, point, readout) if readout.squared else duals)
    optima = _other_optima(result, translation, settings.feas_tol)
    if evidence.is_minimum(settings.feas_tol):
        own = [(v, stored_form(v, value)) for v, value in zip(source.variables, solution.values)]
        optima.insert(0, LocalOptimum(np.float64(objective), own))
    facts["solutions"] = tuple(optima)
    report = Report(explain(status, evidence, settings), violation, **facts)
    seconds["check"] = time.perf_counter() - began
    return Answer(status, np.float64(objective), variables, by_constraint, report, solution)


def infeasible(
    parametric: ParametricModel,
    proof: Exception,
    settings: Settings,
    seconds: dict[str, float],
    deadline: Deadline,
) -> Answer:
    """Return the answer to a problem that is proven infeasible, with any dual ray as its duals."""
    ray = farkas_certificate(parametric.model(), deadline)
    facts = {"time": seconds}
    answer = without_point(parametric.source, Status.INFEASIBLE, settings, facts, proof=proof)
    return answer._replace(duals=parametric.duals(ray)) if ray else answer


def stopped_in_set_up(
    source: Source, settings: Settings, seconds: dict[str, float], deadline: Deadline
) -> Answer:
    seconds = dict.fromkeys(STAGES, 0.0) | seconds
    seconds["presolve" if seconds["lift"] else "lift"] = deadline.elapsed() - seconds["lift"]
    status = Status.STOPPED_IN_SET_UP
    return without_point(source, status, settings, {"time": seconds}, stopped_by=deadline.reason)


def without_point(
    source: Source, status: Status, settings: Settings, facts: dict[str, Any], **words: object
) -> Answer:
    """Return an answer with an infinite value. After a stop, the variables keep their values."""
    is_stop, is_unbounded = status.in_cvxpy == cp.USER_LIMIT, status is Status.UNBOUNDED
    value = source.sense * (-np.inf if is_unbounded else np.inf)
    if settings.bound:
        facts = {"bound": -value if is_stop else value, "gap": np.inf} | facts
    report = Report(status.message(**words), 0.0 if is_unbounded else np.inf, **facts)
    variables = [] if is_stop else [(variable, None) for variable in source.variables]
    return Answer(status, value, variables, [(c, None) for c in source.constraints], report)


def _facts_of_search(result: Result, sense: float, feas_tol: float) -> dict[str, Any]:
    worst, starts = sense * np.inf, result.starts
    return {
        "primal_residual": result.residuals[0],
        "dual_residual": result.residuals[1],
        "iterations": result.iterations,
        "starts": starts,
        "objectives": tuple(s.objective if s.violation <= feas_tol else worst for s in starts),
        "history": result.history,
        "subproblems": result.subproblems,
    }


def _other_optima(result: Result, translation: Translation, feas_tol: float) -> list[LocalOptimum]:
    """Return those of the other minima that hold on the user's own expressions."""
    nlp, source, optima = result.nlp, translation.parametric.source, []
    for point in result.other_optima() if result.conflict <= feas_tol else ():
        values, (objective, violation, is_defined) = translation.judged(nlp.variables(point))
        minimized = translation.parametric.readout.minimized(objective)
        is_feasible = violation <= feas_tol and is_defined
        if is_feasible and _mismatch(translation, nlp, point, minimized) <= STATIONARY:
            own = [(v, stored_form(v, value)) for v, value in zip(source.variables, values)]
            optima.append(LocalOptimum(np.float64(objective), own))
    return optima


def _facts_of_bound(
    bound: GlobalBound, nlp: Nlp, point: Point, value: float, readout: Readout, gap_tol: float
) -> dict[str, Any]:
    """Return the report's fields on a bound. `value` is as minimized, or infinite if infeasible."""
    scale = gap_scale(nlp.flat.model, nlp.tolerances.size, point.x, value)
    value, lower, scale = map(readout.root, (value, bound.value, scale))
    lower = min(lower, value)  # a point may beat it by using the tolerance
    gap = relative_gap(value, lower, scale) if value < np.inf else np.inf
    facts = {"bound": readout.sense * lower, "gap": gap, "certified": bool(gap <= gap_tol)}
    return facts | {"nodes": bound.nodes, "bound_history": bound.history}


def _falls_as_far(translation: Translation, nlp: Nlp, point: Point) -> bool:
    """Tell whether the user's objective has followed the lifted one down, or has overflowed."""
    objective, _ = translation.evaluate(nlp.variables(point))
    return not FOLLOWED * point.objective < objective < np.inf


def _mismatch(translation: Translation, nlp: Nlp, point: Point, objective: float) -> float:
    """Return by how much the user's objective differs from the lifted one, beyond its rounding.

    Under a root, the last digits of the variables may decide many of the objective's.
    """
    mismatch, x = nlp.mismatch(point, objective), nlp.variables(point)
    if mismatch <= STATIONARY:
        return mismatch
    step = LAST_DIGITS * np.maximum(abs(x), nlp.tolerances.balanced)
    step[ONE] = 0.0
    rounding = max(abs(translation.evaluate(x + s)[0] - objective) for s in (step, -step))
    return 0.0 if abs(objective - point.objective) <= rounding < np.inf else mismatch


def _of_root(duals: Duals, point: Point, readout: Readout) -> Duals:
    """Return the duals for a norm from those for its square. Where it vanishes, zeros are valid."""
    vanishes = point.objective <= STATIONARY * point.scale
    factor = 0.0 if vanishes else 0.5 / readout.root(point.objective)
    return Duals(factor * duals.rows, factor * duals.cones)
