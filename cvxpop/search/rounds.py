"""This module runs a round of small starts in one compiled call.

On a small model the Python between ADMM and the barrier method takes as long as they do. A round
calls the same kernels in the same order as `start.py`, so a start ends at the same point either
way. It takes only the usual course, and leaves a start that diverges, say, to `start.py`.
"""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxpop.admm import anderson, run
from cvxpop.admm.iteration import CONVERGED, FAILED, AdmmIterate
from cvxpop.admm.kkt_step import KktStep
from cvxpop.admm.layout import Embedding, Slots
from cvxpop.jit import Floats, inner, int64, kernel, link
from cvxpop.model.model import Box, Duals
from cvxpop.model.tape import Tape, forward
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import Point, Tolerances, assess
from cvxpop.polish.barrier import method as barrier
from cvxpop.polish.barrier import newton, subproblem
from cvxpop.search.job import Job, Workspace
from cvxpop.search.plan import THROUGH_ADMM, AdmmSummary, Plan

# A round cannot look at the clock or at Ctrl-C. Within these limits it takes a few tenths of a
# second at the very most, and beyond them Python's share is small.
MOST_STARTS = 8
MOST_STEP_WORK, MOST_ADMM_WORK = 1e5, 4e6

_MEASURES = 7  # `assess` gives this many fields of a `Point`.
_forward, _assess = link(forward), link(assess)
_begin_admm, _iterate_admm = link(run.begin), link(run.iterate)
_begin_barrier, _iterate_barrier = link(subproblem.begin), link(barrier.iterate)


class Polished(NamedTuple):
    """This is a start after ADMM and the polish, with the better of their two points."""

    point: Point
    admm: AdmmSummary
    polish_work: float
    polish_seconds: float


class _RoundBuffers(NamedTuple):
    """A thread's rounds write to these. The last barrier state and node stay blank."""

    it: AdmmIterate
    admm_state: Any
    admm_nodes: Floats
    barrier_states: Any
    barrier_nodes: Any
    work: Floats


def run_round(job: Job, workspace: Workspace, plans: Sequence[Plan]) -> list[Polished | None]:
    """Run as many of the first plans as make a round. A start of unusual course gives None."""
    count, most = 0, min(len(plans), MOST_STARTS) if _is_small(job) else 0
    while count < most and _is_plain(job, plans[count]):
        count += 1
    if not count:
        return []
    began, (nlp, admm, polish, _), step = time.perf_counter(), job.stages, workspace.x_step
    assert admm and polish and workspace.buffers and isinstance(step, KktStep)
    layout, model = admm.layout, nlp.flat.model
    workspace.scratch = workspace.scratch or _new_buffers(job)
    initials = [plan.initial for plan in plans[:count]]
    points, measures = np.empty((count, 2, 2, model.size)), np.empty((count, 2, _MEASURES))
    runs = np.zeros((count, 5))
    _run(
        layout.splitting.model.tape,
        layout.slots,
        layout.embedding,
        step,
        admm.q,
        admm.rho is None,
        job.criteria,
        anderson.Plain(),
        model.tape,
        model.box,
        nlp.tolerances,
        polish.choice.system,
        workspace.buffers,
        workspace.scratch,
        np.array([nlp.tamed(each.x) for each in initials]),
        np.array([(admm.rho or each.rho, *each.path) for each in initials]),
        points,
        measures,
        runs,
    )
    seconds, results = (time.perf_counter() - began) / count, []
    for k, (measured, numbers) in enumerate(zip(measures.tolist(), runs.tolist())):
        converged, iterations, primal, dual, steps = numbers
        point = _better(nlp, points[k], measured) if iterations else None
        admm_work, polish_work = admm.iteration_work * iterations, polish.choice.step_work * steps
        of_admm = seconds * admm_work / (admm_work + polish_work or 1)
        summary = AdmmSummary(bool(converged), int(iterations), primal, dual, of_admm)
        results.append(point and Polished(point, summary, polish_work, seconds - of_admm))
    return results


def _is_small(job: Job) -> bool:
    """Tell whether the model is small, and needs no more than the compiled x-step and barrier."""
    nlp, admm, polish, _ = job.stages
    if not (admm and admm.kkt and polish) or polish.choice.sweeps is not None or job.history:
        return False
    model, iterations = nlp.flat.model, job.criteria.max_iter
    return (
        not (model.cones.cones or model.integer.size or polish.corners)
        and polish.choice.step_work <= MOST_STEP_WORK
        and iterations * admm.iteration_work <= MOST_ADMM_WORK
        and iterations < anderson.LEAST_ITERATIONS
    )


def _is_plain(job: Job, plan: Plan) -> bool:
    """Tell whether a start is only ADMM and the polish, with no multipliers to begin from."""
    initial = plan.initial
    return plan.move in THROUGH_ADMM and initial.duals is None and not job.stages.searches(initial)


def _new_buffers(job: Job) -> _RoundBuffers:
    assert job.stages.admm
    nlp, layout = job.stages.nlp, job.stages.admm.layout
    size, states = nlp.flat.model.size, np.zeros(2, dtype=barrier.STATE)
    states[1] = barrier.new_state(nlp.flat, nlp.feas_tol)
    return _RoundBuffers(
        it=run.new_iterate(layout.slots),
        admm_state=run.new_state(),
        admm_nodes=np.empty(layout.splitting.model.size),
        barrier_states=states,
        barrier_nodes=np.zeros(size + 1, dtype=newton.NODE),
        work=np.empty((barrier.WORK_ROWS, size)),
    )


def _better(nlp: Nlp, points: Any, measures: list[Any]) -> Point | None:
    """Return the better of ADMM's point and the polished one, or None if ADMM's is unbounded."""
    # Until one is chosen, each holds the multipliers of its nodes in place of its duals.
    handed_over, polished = (Point(points[k, 0], points[k, 1], *measures[k]) for k in (0, 1))
    if nlp.is_unbounded(handed_over):
        return None
    model = nlp.flat.model
    best = nlp.better(polished, handed_over)
    x, y = points[int(best is polished)]
    return Point(x, Duals(model.row_duals(y), model.cones.gain), *best[2:-1], bool(best.is_flat))


@kernel
def _run(
    admm_tape: Tape,
    slots: Slots,
    embedding: Embedding,
    step: KktStep,
    q: Floats,
    adaptive: bool,
    criteria: run.StoppingCriteria,
    past: anderson.Plain,
    tape: Tape,
    box: Box,
    tolerances: Tolerances,
    system: newton.NewtonSystem,
    buffer: newton.Buffers,
    own: _RoundBuffers,
    initial: Floats,
    plans: Floats,
    points: Floats,
    measures: Floats,
    runs: Floats,
) -> None:
    """Run a start from each row of `initial`, with the rho and the path in that row of `plans`.

    Each start leaves x and y in `points`, and their `measures`, first after ADMM and then after the
    polish. It fills its row of `runs` only if it takes the usual course.
    """
    it, admm, work, count = own.it, own.admm_state, own.work, initial.shape[1]
    nodes, state = own.barrier_nodes[:-1], own.barrier_states[0]
    barrier_x, barrier_y = work[barrier.X], work[barrier.Y]
    for k in range(len(plans)):
        for j in range(count):
            own.admm_nodes[j] = initial[k, j]
        _forward(admm_tape, own.admm_nodes, count)
        _begin_admm(slots, embedding, q, own.admm_nodes, plans[k, 0], adaptive, criteria, it, admm)
        _iterate_admm(slots, step, q, it, past, admm, criteria.max_iter)

        x, y = points[k, 0, 0], points[k, 0, 1]
        for j in range(x.size):
            x[j] = y[j] = 0.0
        run.read_variables(embedding, it, admm, True, x[:count])
        _measure(tape, box, tolerances, x, y, work, measures[k, 0])
        if admm.status == FAILED or not measures[k, 0, 1] < np.inf:
            continue

        own.barrier_states[0] = own.barrier_states[1]
        state.mu, state.delta, state.least_factor = plans[k, 1], plans[k, 2], plans[k, 4]
        for j in range(x.size):
            nodes[j], barrier_x[j], barrier_y[j] = own.barrier_nodes[x.size], x[j], 0.0
        _begin_barrier(tape, tolerances, nodes, barrier_x, barrier_y, state)
        steps = int64(barrier.MOST_NEWTON_STEPS + 1)
        _iterate_barrier(tape, tolerances, system, buffer, nodes, work, state, steps)
        if state.status != barrier.DONE:
            continue

        x, y = points[k, 1, 0], points[k, 1, 1]
        for j in range(x.size):
            x[j], y[j] = nodes[j].kept_x, nodes[j].kept_y
        _measure(tape, box, tolerances, x, y, work, measures[k, 1])
        runs[k, 0], runs[k, 1] = admm.status == CONVERGED, admm.iteration
        runs[k, 2], runs[k, 3], runs[k, 4] = admm.primal, admm.dual, state.iteration


@inner
def _measure(
    tape: Tape, box: Box, tolerances: Tolerances, x: Floats, y: Floats, work: Floats, m: Floats
) -> None:
    """Clip the variables of x, compute its other nodes, and write its measures to m."""
    for j in range(x.size):
        x[j], work[0, j] = min(max(x[j], box.lower[j]), box.upper[j]), tolerances.cost[j]
    _forward(tape, x, tolerances.size.size)
    m[0], m[1], m[2], m[3], m[4], m[5], m[6] = _assess(tape, tolerances, x, y, work)
