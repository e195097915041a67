"""One start: ADMM, the polish and the local search. It keeps the best point of any of them."""

import time
from typing import NamedTuple

import numpy as np

from cvxpop.admm.iteration import CONVERGED, FAILED
from cvxpop.admm.run import Helpers, Run, XStep
from cvxpop.jit import Floats, Ints
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import STATIONARY, Point, Tolerances
from cvxpop.polish.paths import CLOSE_PATH, NEWTON_PATH, WARM_PATH, Path
from cvxpop.polish.polisher import Polisher
from cvxpop.report import Iteration
from cvxpop.runtime.monitor import Recorder
from cvxpop.search.discrete.search import DiscreteSearch
from cvxpop.search.job import Job, Stages, Workspace
from cvxpop.search.plan import THROUGH_ADMM, Plan
from cvxpop.search.starts import InitialPoint

INWARD = 1e-2  # of the way back to the initial point, which is inside the bounds


class Outcome(NamedTuple):
    point: Point
    converged: bool  # of ADMM, as are the iterations and the residuals
    iterations: int
    primal_residual: float
    dual_residual: float
    work: float
    admm_seconds: float
    polish_seconds: float
    history: tuple[Iteration, ...]
    complete: bool | None = None  # whether its mixed-integer program was solved to the end

    @property
    def seconds(self) -> float:
        return self.admm_seconds + self.polish_seconds


def carry_out(job: Job, workspace: Workspace, recorder: Recorder, plan: Plan) -> Outcome:
    if plan.move in THROUGH_ADMM:
        return attempt(job, workspace, recorder, plan.initial)
    began, stages, nlp, initial = time.perf_counter(), job.stages, job.stages.nlp, plan.initial
    polisher, point, complete = stages.polisher(workspace, recorder), nlp.measure(initial.x), None
    if plan.sides is None:
        search = DiscreteSearch(stages, workspace, recorder, initial.seed)
        point, complete = search.move(plan, point)
    else:
        point = polish_on_sides(nlp, polisher, point, initial.path, plan.sides)
    point = settled(nlp, polisher, point)
    if job.history and not recorder.history:  # a search over integers alone has no iterations
        objective = job.readout.shown(point.objective)
        recorder.history.append(
            Iteration("polish", 1, objective, point.violation, point.error, np.nan)
        )
    return Outcome(
        point=point,
        converged=False,
        iterations=0,
        primal_residual=0.0,
        dual_residual=0.0,
        work=recorder.work,
        admm_seconds=0.0,
        polish_seconds=time.perf_counter() - began,
        history=tuple(recorder.history),
        complete=complete,
    )


def attempt(
    job: Job,
    workspace: Workspace,
    recorder: Recorder,
    initial: InitialPoint,
    helpers: Helpers | None = None,
) -> Outcome:
    began = time.perf_counter()
    run, point = _admm(job, workspace.x_step, recorder, initial, helpers)
    between = time.perf_counter()
    point = _improve(job.stages, workspace, recorder, point, initial)
    return Outcome(
        point=point,
        converged=bool(run.state["status"] == CONVERGED),
        iterations=run.steps,
        primal_residual=float(run.state["primal"]),
        dual_residual=float(run.state["dual"]),
        work=recorder.work,
        admm_seconds=between - began,
        polish_seconds=time.perf_counter() - between,
        history=tuple(recorder.history),
    )


def on_present_sides(nlp: Nlp, point: Point, added: Ints) -> Tolerances:
    """Return bounds that hold the integers, and the `added` variables that are at a lower bound.

    Those are the weights of the other sides of kinks, by which the barrier would draw the point
    back to a tie.
    """
    held = added[point.x[added] == nlp.tolerances.lower[added]]
    return nlp.tolerances.holding(np.append(held, nlp.flat.model.integer), point.x)


def polish_on_sides(nlp: Nlp, polisher: Polisher, point: Point, path: Path, added: Ints) -> Point:
    """Polish on the present side of each kink, and then without that restriction."""
    point = polisher.polish_within(point, path, on_present_sides(nlp, point, added))
    return polisher.polish(point, WARM_PATH)


def _admm(
    job: Job, x_step: XStep, recorder: Recorder, initial: InitialPoint, helpers: Helpers | None
) -> tuple[Run, Point]:
    """The run, and the point that it hands over."""
    nlp, admm = job.stages.nlp, job.stages.admm
    run = Run(
        admm.layout,
        x_step,
        admm.q,
        admm.layout.splitting.model.at(
            nlp.tamed(initial.x) if initial.duals is None else initial.x
        ),
        initial.duals,
        rho=initial.rho if admm.rho is None else admm.rho,
        adaptive=admm.rho is None,
        criteria=job.criteria,
        helpers=helpers,
    )

    def record() -> tuple[float, ...]:
        point, state = nlp.measure(run.variables(best=False)), run.state
        return point.objective, state["primal"], state["dual"], state["rho"] / state["unit"]

    recorder.run(run, admm.iteration_work, "admm", record, run.halt)
    if run.state["status"] == FAILED:  # a run that diverged may show that the problem is unbounded
        last = nlp.measure(run.variables(best=False))
        if nlp.is_unbounded(last):
            return run, last
    # A polish that is not warm finds its own multipliers, unless they choose the roots of cones.
    unused = job.stages.polish is not None and not initial.path.warm and nlp.smooth is None
    point = nlp.measure(run.variables(best=True), None if unused else run.duals())
    if point.violation == np.inf:  # it may be on the edge of a function's domain
        point = nlp.measure(nlp.variables(point) * (1 - INWARD) + INWARD * initial.x, point.duals)
    return run, point if point.violation < np.inf else nlp.measure(initial.x)


def _improve(
    stages: Stages, workspace: Workspace, recorder: Recorder, point: Point, initial: InitialPoint
) -> Point:
    if stages.polish is None:
        return point
    nlp, polisher = stages.nlp, stages.polisher(workspace, recorder)
    corners = stages.incidence is not None and not initial.is_candidate  # the user's point stays
    if initial.local_search and (nlp.flat.model.integer.size or corners):
        search = DiscreteSearch(stages, workspace, recorder, initial.seed)
        best = search.first(point, initial.path, initial.relax_integers)
    else:
        best = polisher.polish(point, initial.path)
    return finish(nlp, polisher, best, initial)


def finish(nlp: Nlp, polisher: Polisher, best: Point, initial: InitialPoint) -> Point:
    """The end of a start, from the best point of ADMM, the polish and the local search."""
    if initial.is_candidate and initial.duals is None:  # with multipliers ADMM has stayed there
        if initial.given is not None and not (nlp.is_feasible(best) and best.error <= STATIONARY):
            best = nlp.better(best, _in_given_sizes(nlp, polisher, initial, initial.given))
        best = nlp.better(best, nlp.measure(initial.x, best.duals))
    return settled(nlp, polisher, best)


def _in_given_sizes(nlp: Nlp, polisher: Polisher, initial: InitialPoint, given: Floats) -> Point:
    """Polish the user's values with those for sizes, since the fitted ones may be at fault.

    The fit is far off where little in the model sets a level, as for the prices of an economy.
    """
    point, tolerances = nlp.measure(initial.x), nlp.tolerances
    size = np.where(given == 0, tolerances.size, abs(given))
    own = tolerances._replace(size=size, balanced=size).holding(nlp.flat.model.integer, point.x)
    found = polisher.polish_within(point, initial.path, own)
    if not nlp.is_feasible(found):
        found = nlp.better(found, polisher.polish_within(point, NEWTON_PATH, own))
    return nlp.better(found, nlp.measure(given))


def settled(nlp: Nlp, polisher: Polisher, point: Point) -> Point:
    """Polish a feasible point that is not stationary again, with a small barrier parameter."""
    if nlp.is_feasible(point) and point.error > STATIONARY:
        return polisher.polish(point, CLOSE_PATH)
    return point
