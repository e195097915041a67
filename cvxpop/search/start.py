"""This module carries out one start, and keeps the best point that any of its stages finds.

A start runs ADMM from its initial point, and hands the result over to the polish or to the search
over integers. A few moves skip ADMM. On a small model `rounds.py` runs the first two stages.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxpop.admm.iteration import CONVERGED, FAILED
from cvxpop.admm.run import Helpers, Run
from cvxpop.jit import Floats, Ints
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import STATIONARY, Point, Tolerances
from cvxpop.polish.paths import CLOSE_PATH, LOW_PATH, NEWTON_PATH, WARM_PATH, Path
from cvxpop.polish.polisher import Polisher
from cvxpop.report import Iteration
from cvxpop.runtime.deadline import Deadline
from cvxpop.runtime.monitor import Recorder
from cvxpop.search.complementarity import loosened
from cvxpop.search.discrete.search import DiscreteSearch
from cvxpop.search.fitting.screening import Screening
from cvxpop.search.job import Job, Stages, Workspace
from cvxpop.search.plan import ON_FIT, THROUGH_ADMM, AdmmSummary, Move, Plan
from cvxpop.search.rounds import Polished, run_round
from cvxpop.search.sampler import InitialPoint

# The room that a failed start gives in turn to each row a * b == 0, as shares of its size.
ROOMS = 1.0, 1e-3, 0.0
INWARD = 1e-2  # A point on a domain's edge moves this share of the way back to the initial point.


class Outcome(NamedTuple):
    """This is where a start ended, and what it cost."""

    point: Point
    converged: bool  # This and the next four are the fields of its `AdmmSummary`.
    iterations: int
    primal_residual: float
    dual_residual: float
    admm_seconds: float
    polish_seconds: float
    work: float
    history: tuple[Iteration, ...]
    complete: bool | None = None  # whether its mixed-integer program was solved to the end
    on_plateau: bool = False  # whether an unknown of a regression has no effect there

    @property
    def seconds(self) -> float:
        return self.admm_seconds + self.polish_seconds


def run_starts(
    job: Job, workspace: Workspace, deadline: Deadline, plans: Sequence[Plan]
) -> list[Outcome]:
    """Return the outcome of the first plan, and of any after it that ran in the same round."""
    heads = [] if deadline.stopped() else run_round(job, workspace, plans)
    return [
        run_start(job, workspace, job.recorder(deadline), plan, polished=polished)
        for plan, polished in zip(plans, heads or [None])
    ]


def run_start(
    job: Job,
    workspace: Workspace,
    recorder: Recorder,
    plan: Plan,
    helpers: Helpers | None = None,
    polished: Polished | None = None,
) -> Outcome:
    """Carry out a plan, or what is left of it if a round has `polished` its point."""
    began, stages, nlp, initial = time.perf_counter(), job.stages, job.stages.nlp, plan.initial
    if plan.move in ON_FIT:
        return _on_fit(job, workspace, recorder, plan)
    if polished is not None and stages.admm:
        point, admm, polish_work, polish_seconds = polished
        recorder.work = recorder.work + stages.admm.iteration_work * admm.iterations + polish_work
        began -= admm.seconds + polish_seconds
    elif plan.move in THROUGH_ADMM:
        point, admm = _admm(job, workspace, recorder, initial, helpers)
    else:
        point, admm = nlp.measure(initial.x), AdmmSummary()

    complete = None
    if stages.polish is not None:
        polisher = stages.polisher(workspace, recorder)
        if plan.sides is not None:
            point = polish_on_sides(nlp, polisher, point, initial.path, plan.sides)
        elif plan.move not in THROUGH_ADMM:
            search = DiscreteSearch(stages, workspace, recorder, initial.seed)
            point, complete = search.move(plan, point)
        elif stages.searches(initial):
            search = DiscreteSearch(stages, workspace, recorder, initial.seed)
            point = search.first(point, initial.path, initial.relax_integers)
        elif polished is None:
            point = polisher.polish(point, initial.path)
        if initial.is_candidate:
            point = _or_initial(nlp, polisher, point, initial)
        point = settled(nlp, polisher, point)
        if plan.move in THROUGH_ADMM and not (is_minimum(nlp, point) or stages.searches(initial)):
            point = nlp.better(point, _with_room(stages, workspace, recorder, point))

    history = (
        tuple(recorder.history) if plan.move in THROUGH_ADMM else _history(job, recorder, point)
    )
    on_plateau = bool(job.fit and Screening(nlp, job.fit, recorder).without_effect(point))
    polish_seconds = time.perf_counter() - began - admm.seconds
    return Outcome(point, *admm, polish_seconds, recorder.work, history, complete, on_plateau)


def _on_fit(job: Job, workspace: Workspace, recorder: Recorder, plan: Plan) -> Outcome:
    """Carry out a start on a regression. A good end is polished if it violates an inequality.

    If that fails before any feasible point is known, the start takes the usual course as well.
    """
    assert job.fit is not None
    began, nlp, admm = time.perf_counter(), job.stages.nlp, AdmmSummary()
    screening, initial = Screening(nlp, job.fit, recorder, plan.target), plan.initial
    x = initial.x if initial.given is None else initial.given
    share = None if plan.move is Move.SPLIT else plan.strength
    point, is_promising = screening.run(x, share, initial.seed)
    if is_promising and not nlp.is_feasible(point):
        polisher = job.stages.polisher(workspace, recorder)
        point = settled(nlp, polisher, polisher.polish(point, WARM_PATH))
    if plan.target == np.inf and not nlp.is_feasible(point):
        usual = run_start(job, workspace, recorder, Plan(Move.FRESH, initial))
        point, admm = nlp.better(point, usual.point), AdmmSummary(*usual[1:6])
    on_plateau = bool(screening.without_effect(point))
    seconds, history = time.perf_counter() - began - admm.seconds, _history(job, recorder, point)
    return Outcome(point, *admm, seconds, recorder.work, history, on_plateau=on_plateau)


def _history(job: Job, recorder: Recorder, end: Point) -> tuple[Iteration, ...]:
    """Return the iterations of a start. If it has recorded none, its end stands for them."""
    if recorder.history or not job.history:
        return tuple(recorder.history)
    return (
        Iteration("polish", 1, job.readout.shown(end.objective), end.violation, end.error, np.nan),
    )


def _admm(
    job: Job,
    workspace: Workspace,
    recorder: Recorder,
    initial: InitialPoint,
    helpers: Helpers | None,
) -> tuple[Point, AdmmSummary]:
    """Run ADMM, and return the point that it hands over and how it ended."""
    began, nlp, admm = time.perf_counter(), job.stages.nlp, job.stages.admm
    x = nlp.tamed(initial.x) if initial.duals is None else initial.x
    if admm is None or workspace.x_step is None:
        return nlp.measure(x, initial.duals), AdmmSummary()
    run = Run(
        admm.layout,
        workspace.x_step,
        admm.q,
        admm.layout.splitting.model.at(x),
        initial.duals,
        rho=initial.rho if admm.rho is None else admm.rho,
        adaptive=admm.rho is None,
        criteria=job.criteria,
        helpers=helpers,
    )
    state = run.state

    def record() -> tuple[float, ...]:
        point = nlp.measure(run.variables(best=False))
        return point.objective, state["primal"], state["dual"], state["rho"] / state["unit"]

    recorder.run(run, admm.iteration_work, "admm", record, run.halt)
    point = _handed_over(nlp, run, initial, job.stages.polish is not None)
    converged = bool(state["status"] == CONVERGED)
    residuals = float(state["primal"]), float(state["dual"])
    return point, AdmmSummary(converged, run.steps, *residuals, time.perf_counter() - began)


def _handed_over(nlp: Nlp, run: Run, initial: InitialPoint, to_polish: bool) -> Point:
    """Return a run's best point, or its last if that shows that the problem is unbounded."""
    if run.state["status"] == FAILED:
        last = nlp.measure(run.variables(best=False))
        if nlp.is_unbounded(last):
            return last
    # A polish that is not warm finds its own multipliers, unless they choose the roots of cones.
    unused = to_polish and not initial.path.warm and nlp.smooth is None
    point = nlp.measure(run.variables(best=True), None if unused else run.duals())
    if point.violation == np.inf:  # It may be on the edge of a function's domain.
        point = nlp.measure(nlp.variables(point) * (1 - INWARD) + INWARD * initial.x, point.duals)
    return point if point.violation < np.inf else nlp.measure(initial.x)


def _or_initial(nlp: Nlp, polisher: Polisher, best: Point, initial: InitialPoint) -> Point:
    """Return `best`, unless the initial point is better, as it is or polished by itself."""
    if initial.given is not None and not is_minimum(nlp, best):
        best = nlp.better(best, _in_given_sizes(nlp, polisher, initial, initial.given))
    return nlp.better(best, nlp.measure(initial.x, initial.duals or best.duals))


def _with_room(stages: Stages, workspace: Workspace, recorder: Recorder, point: Point) -> Point:
    """Polish with less and less room in the rows a * b == 0, if there are any."""
    nlp, path = stages.nlp, LOW_PATH
    if nlp.smooth or loosened(nlp, ROOMS[0]) is nlp:
        return point
    for loose in (loosened(nlp, share) for share in ROOMS):
        polisher = stages._replace(nlp=loose).polisher(workspace, recorder)
        held = loose.tolerances.holding(nlp.flat.model.integer, point.x)
        point, path = polisher.follow(point, path, held), WARM_PATH
    return settled(nlp, polisher, point)


def _in_given_sizes(nlp: Nlp, polisher: Polisher, initial: InitialPoint, given: Floats) -> Point:
    """Polish from the user's values, and take them for the sizes in place of the fitted ones.

    The fit is far off where little in the model sets a level, as for the prices of an economy.
    """
    point, tolerances = nlp.measure(initial.x), nlp.tolerances
    size = np.where(given == 0, tolerances.size, abs(given))
    own = tolerances._replace(size=size, balanced=size).holding(nlp.flat.model.integer, point.x)
    found = polisher.polish_within(point, initial.path, own)
    if not nlp.is_feasible(found):
        found = nlp.better(found, polisher.polish_within(point, NEWTON_PATH, own))
    return nlp.better(found, nlp.measure(given))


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


def settled(nlp: Nlp, polisher: Polisher, point: Point) -> Point:
    """Polish a feasible point that is not stationary again, with a small barrier parameter."""
    if nlp.is_feasible(point) and point.error > STATIONARY:
        return polisher.polish(point, CLOSE_PATH)
    return point


def is_minimum(nlp: Nlp, point: Point) -> bool:
    """Tell whether a point is feasible and stationary."""
    return nlp.is_feasible(point) and point.error <= STATIONARY
