"""Turn the end of a search into what cvxpy users find on their problem."""

import time
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpop.api import verdict
from cvxpop.api.compiled import Compiled
from cvxpop.bounds.farkas import farkas_certificate
from cvxpop.bounds.gap import gap_scale, relative_gap
from cvxpop.jit import Floats
from cvxpop.model.model import Duals
from cvxpop.model.tape import ONE
from cvxpop.modeling.internals import store_result
from cvxpop.modeling.parametric import ParametricModel, stored_form
from cvxpop.modeling.source import Source
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import STATIONARY, Point
from cvxpop.report import BoundStep, Report
from cvxpop.runtime.deadline import Deadline
from cvxpop.search.multistart import Multistart
from cvxpop.settings import Settings
from cvxpop.solver.instance import Instance

FOLLOWED = 1e-3  # of a lifted objective that is unbounded: so far out, terms may cancel inexactly
LAST_DIGITS = 1e-13  # of a variable's size, which no Newton step can settle
SNAP = 1e-7  # how far short of an active bound the barrier stops


class GlobalBound(NamedTuple):
    value: float  # a lower bound on the lifted model, which minimizes
    nodes: int = 0
    history: tuple[BoundStep, ...] = ()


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


def from_multistart(
    compiled: Compiled,
    instance: Instance,
    multistart: Multistart,
    stopped_by: str | None,
    bound: GlobalBound | None,
    settings: Settings,
    seconds: dict[str, float],
) -> Answer:
    began, source, incumbent = time.perf_counter(), compiled.source, multistart.incumbent
    parametric, presolved, nlp = instance.parametric, instance.presolved, multistart.job.stages.nlp
    facts: dict[str, Any] = {
        "primal_residual": incumbent.primal_residual,
        "dual_residual": incumbent.dual_residual,
        "iterations": multistart.iterations,
        "starts": tuple(multistart.starts),
        "objectives": tuple(
            start.objective if start.violation <= settings.feas_tol else source.sense * np.inf
            for start in multistart.starts
        ),
        "history": incumbent.history,
        "time": seconds,
    }
    if multistart.is_unbounded and _falls_as_far(compiled, instance, incumbent.point):
        return _without_point(
            source, verdict.UNBOUNDED, -np.inf, settings, facts, multistart.deadline
        )
    for point in _candidates(nlp, incumbent.point) if settings.polish else [incumbent.point]:
        x = presolved.restore(nlp.variables(point))
        values = parametric.values(x, presolved.aliases)
        if nlp.is_feasible(point):
            values = parametric.in_domains(values, compiled.judge.is_defined)
        objective, violation = compiled.judge(values)
        if violation <= settings.feas_tol:
            break
    incumbent = incumbent._replace(
        point=point._replace(violation=max(point.violation, instance.conflict))
    )
    compiled.solution = instance.solution(values, x, incumbent.point.duals)
    readout, lifted_duals = parametric.readout, compiled.solution.lifted_duals
    if readout.squared:  # by the chain rule; where the norm vanishes, zeros are valid
        vanishes = point.objective <= STATIONARY * point.scale
        factor = 0.0 if vanishes else 0.5 / readout.root(point.objective)
        lifted_duals = Duals(*(factor * each for each in lifted_duals))
    duals = parametric.duals(lifted_duals)
    check = verdict.Check(
        _mismatch(compiled, instance, point, readout.minimized(objective)),
        violation,
        compiled.judge.undefined(values),
        lambda: compiled.judge.violations(values),
    )
    status, message = verdict.judge(incumbent, check, stopped_by, settings)
    if bound is not None:
        feasible = verdict.is_feasible(incumbent.point, violation, settings)
        value = readout.minimized(objective) if feasible else np.inf
        flat, sizes = nlp.flat, nlp.tolerances.size
        scale = gap_scale(flat.model, sizes, incumbent.point.x, value)
        value, lower, scale = map(readout.root, (value, bound.value, scale))
        facts |= _gap(source.sense, value, lower, scale, settings.gap_tol)
        facts |= {"nodes": bound.nodes, "bound_history": bound.history}
        if facts["certified"] and status == cp.OPTIMAL:
            message = "Found a global optimum, certified by a bound."
    variables = [(v, stored_form(v, value)) for v, value in zip(source.variables, values)]
    seconds["check"] = time.perf_counter() - began
    report = Report(message, violation, **facts)
    return Answer(
        status, np.float64(objective), variables, duals, report, multistart.deadline.elapsed()
    )


def evaluate(compiled: Compiled, instance: Instance, x: Floats) -> tuple[float, float]:
    """Return the user's own objective, as minimized, and violation at ONE and the variables."""
    parametric, presolved = instance.parametric, instance.presolved
    values = parametric.values(presolved.restore(x), presolved.aliases)
    objective, violation = compiled.judge(parametric.in_domains(values, compiled.judge.is_defined))
    return parametric.readout.minimized(objective), violation


def _falls_as_far(compiled: Compiled, instance: Instance, point: Point) -> bool:
    """Whether the user's own objective has followed the lifted one down, or has overflowed."""
    objective, _ = evaluate(compiled, instance, instance.stages.nlp.variables(point))
    return not FOLLOWED * point.objective < objective < np.inf


def _mismatch(compiled: Compiled, instance: Instance, point: Point, objective: float) -> float:
    """Return by how much the user's objective differs from the lifted one, beyond its rounding.

    Under a root, the last digits of the variables may decide many of the objective's.
    """
    nlp = instance.stages.nlp
    mismatch, x = nlp.mismatch(point, objective), nlp.variables(point)
    if mismatch <= STATIONARY:
        return mismatch
    step = LAST_DIGITS * np.maximum(abs(x), nlp.tolerances.balanced)
    step[ONE] = 0.0
    rounding = max(abs(evaluate(compiled, instance, x + s)[0] - objective) for s in (step, -step))
    return 0.0 if abs(objective - point.objective) <= rounding < np.inf else mismatch


def _candidates(nlp: Nlp, point: Point) -> list[Point]:
    """A barrier stops just short of the bounds. First try variables on them, if harmless."""
    if not nlp.flat.model.has_bounds:
        return [point]
    count, tolerances = nlp.flat.first_inner, nlp.tolerances
    x, lower, upper = point.x[:count], tolerances.lower[:count], tolerances.upper[:count]
    gap = SNAP * tolerances.size
    moved = np.where(x - lower < gap, lower, np.where(upper - x < gap, upper, x))
    if (moved == x).all():
        return [point]
    snapped = nlp.measure(moved, point.duals)
    harmless = snapped.violation <= max(point.violation, 0.1 * nlp.feas_tol)
    harmless &= snapped.error <= max(point.error, 0.1 * STATIONARY)
    return [snapped, point] if harmless else [point]


def _gap(sense: float, value: float, bound: float, scale: float, gap_tol: float) -> dict[str, Any]:
    """`value` is as minimized, and infinite without a feasible point."""
    bound = min(bound, value)  # a point may beat it by using the tolerance
    gap = relative_gap(value, bound, scale) if value < np.inf else np.inf
    return {"bound": sense * bound, "gap": gap, "certified": bool(gap <= gap_tol)}


def infeasible(
    parametric: ParametricModel,
    proof: Exception,
    settings: Settings,
    seconds: dict[str, float],
    deadline: Deadline,
) -> Answer:
    found = verdict.infeasible(proof)
    certificate = farkas_certificate(parametric.model(), deadline)
    result = _without_point(parametric.source, found, np.inf, settings, {"time": seconds}, deadline)
    return result._replace(duals=parametric.duals(certificate)) if certificate else result


def not_begun(
    source: Source, settings: Settings, seconds: dict[str, float], deadline: Deadline
) -> Answer:
    """The solve was stopped in its set-up. The variables keep their values."""
    seconds["presolve" if seconds["lift"] else "lift"] = deadline.elapsed() - seconds["lift"]
    message = (
        f"Stopped by {deadline.reason} while the model was still being set up, so there is no new "
        "point. Allow more time."
    )
    facts: dict[str, Any] = (
        {"bound": -source.sense * np.inf, "gap": np.inf} if settings.bound else {}
    )
    report = Report(message, np.inf, time=seconds, **facts)
    duals = [(constraint, None) for constraint in source.constraints]
    return Answer(cp.USER_LIMIT, source.sense * np.inf, [], duals, report, deadline.elapsed())


def _without_point(
    source: Source,
    found: verdict.Verdict,
    value: float,
    settings: Settings,
    facts: dict[str, Any],
    deadline: Deadline,
) -> Answer:
    value *= source.sense
    if settings.bound:
        facts |= {"bound": value, "gap": np.inf}
    report = Report(found.message, np.inf if found.status == cp.INFEASIBLE else 0.0, **facts)
    variables = [(variable, None) for variable in source.variables]
    duals = [(constraint, None) for constraint in source.constraints]
    return Answer(found.status, value, variables, duals, report, deadline.elapsed())
