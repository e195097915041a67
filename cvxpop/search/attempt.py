"""One start: ADMM, the polish and the local search. It keeps the best point of any of them."""

import time
from typing import NamedTuple

import numpy as np

from cvxpop.admm.iteration import CONVERGED, FAILED
from cvxpop.admm.run import Helpers, Run, XStep
from cvxpop.jit import Floats
from cvxpop.local_search.tabu import local_search
from cvxpop.nlp.optimality import STATIONARY, Point
from cvxpop.polish.paths import CLOSE_PATH, LOW_PATH
from cvxpop.polish.polisher import Polisher
from cvxpop.recorder import Recorder
from cvxpop.report import Iteration
from cvxpop.search.job import Job, Stages, Workspace
from cvxpop.search.starts import InitialPoint, beside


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


def resume(
    job: Job, workspace: Workspace, recorder: Recorder, earlier: Outcome, x: Floats
) -> Outcome:
    """Go on with a start from x. If there is a polish, ADMM is left out, since it would stray."""
    began, stages, initial = time.perf_counter(), job.stages, beside(x)
    recorder.history += earlier.history
    if stages.polish is None:
        return attempt(job, workspace, recorder, initial)
    point = _improve(stages, workspace, recorder, stages.nlp.measure(x), initial)
    seconds, history = time.perf_counter() - began, tuple(recorder.history)
    return earlier._replace(point=point, admm_seconds=0.0, polish_seconds=seconds, history=history)


def _admm(
    job: Job, x_step: XStep, recorder: Recorder, initial: InitialPoint, helpers: Helpers | None
) -> tuple[Run, Point]:
    """The run, and the point that it hands over."""
    nlp, admm = job.stages.nlp, job.stages.admm
    run = Run(
        admm.layout,
        x_step,
        admm.q,
        admm.layout.splitting.model.at(initial.x),
        initial.duals,
        rho=initial.rho if admm.rho is None else admm.rho,
        adaptive=admm.rho is None,
        criteria=job.criteria,
        helpers=helpers,
    )

    def record() -> tuple[float, ...]:
        point, state = nlp.measure(run.variables(best=False)), run.state
        return point.objective, state["primal"], state["dual"], state["rho"] / state["unit"]

    recorder.run(run, admm.iteration_work, "admm", record)
    if run.state["status"] == FAILED:  # a run that diverged may show that the problem is unbounded
        last = nlp.measure(run.variables(best=False))
        if nlp.has_escaped(last):
            return run, last
    point = nlp.measure(run.variables(best=True), run.duals())
    return run, point if point.violation < np.inf else nlp.measure(initial.x)


def _improve(
    stages: Stages, workspace: Workspace, recorder: Recorder, point: Point, initial: InitialPoint
) -> Point:
    nlp, moves = stages.nlp, stages.moves
    if stages.polish is None:
        return point
    polisher = Polisher(nlp, stages.polish, workspace.buffers, recorder)
    if initial.relax_integers:
        point = polisher.polish_within(point, initial.path, nlp.tolerances)
    best = polisher.polish(point, initial.path)
    for parts in (1,) if nlp.flat.model.integer.size else initial.grids:
        if moves is not None and not recorder.deadline.stopped():
            x, work = local_search(nlp, moves.divided(parts), best.x, initial.seed)
            recorder.work += work
            if x is not None:
                best = nlp.better(polisher.polish(nlp.measure(x, best.duals), LOW_PATH), best)
    if initial.is_candidate and initial.duals is None:  # with multipliers ADMM has stayed there
        best = nlp.better(best, nlp.measure(initial.x, best.duals))
    if nlp.is_feasible(best) and best.error > STATIONARY:
        # The barrier led away from a better point, or gave up on it. Stay close this time.
        best = polisher.polish(best, CLOSE_PATH)
    return best
