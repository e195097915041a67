"""A round of small starts in one compiled call: for each, ADMM, the polish and their measures.

On a small model the Python between those steps takes longer than they do. The steps are the kernels
that `attempt` calls, so a start ends at the same point either way. One that takes an unusual turn,
such as divergence, is left to `attempt`.
"""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxpop.admm import anderson, kkt_step, run
from cvxpop.admm.iteration import CONVERGED, FAILED, AdmmIterate
from cvxpop.admm.layout import Slots
from cvxpop.jit import Floats, Ints, inner, int64, kernel, link
from cvxpop.model.model import Box, Duals, Rows
from cvxpop.model.tape import Tape, forward
from cvxpop.nlp.optimality import Point, Tolerances, assess
from cvxpop.polish.barrier import method as barrier
from cvxpop.polish.barrier import newton, subproblem
from cvxpop.runtime.deadline import Deadline
from cvxpop.search.attempt import Outcome, finish
from cvxpop.search.job import Job, Workspace
from cvxpop.search.plan import THROUGH_ADMM, Plan
from cvxpop.search.starts import InitialPoint

# A round cannot look at the clock or at Ctrl-C. With these it takes a few tenths of a second at the
# very most, and beyond them Python's share is small.
MOST_STARTS = 8
MOST_STEP_WORK, MOST_ADMM_WORK = 1e5, 4e6

_MEASURES = 7  # the fields of a `Point` that `assess` gives
_NO_INTS, _NO_FLOATS, _NO_SHARES = np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros((2, 0))
_forward, _assess = link(forward), link(assess)
_begin_admm, _iterate_admm = link(run.begin), link(kkt_step.iterate)
_begin_barrier, _iterate_barrier = link(subproblem.begin), link(barrier.iterate)


class _RoundBuffers(NamedTuple):
    """What a thread's rounds write to. The last barrier state and node stay as at a beginning."""

    it: AdmmIterate
    admm_state: Any
    admm_nodes: Floats
    barrier_states: Any
    barrier_nodes: Any
    work: Floats


class _Warm(NamedTuple):
    """ADMM's first multipliers, and how each row takes its last ones to the polish."""

    multipliers: Floats
    slot: Ints
    factor: Floats
    shares: Floats  # as in ADMM's model
    rows: Rows  # of the flat one


def run_round(
    job: Job, workspace: Workspace, deadline: Deadline, plans: Sequence[Plan]
) -> list[Outcome | None]:
    """The outcomes of as many of the first plans as make a round, or None for an unusual one."""
    initials = _round_of(job, plans) if _is_small(job) and not deadline.stopped() else []
    if not initials:
        return []
    began = time.perf_counter()
    ends = _ends(job, workspace, initials)
    seconds = (time.perf_counter() - began) / len(initials)
    return [_outcome(job, workspace, deadline, *each, seconds) for each in zip(initials, *ends)]


def _is_small(job: Job) -> bool:
    nlp, admm, polish, _ = job.stages
    if polish is None or admm.kkt is None or polish.choice.sweeps is not None or job.history:
        return False
    model, iterations = nlp.flat.model, job.criteria.max_iter
    return (
        not (model.cones.cones or model.integer.size)
        and polish.choice.step_work <= MOST_STEP_WORK
        and iterations * admm.iteration_work <= MOST_ADMM_WORK
        and iterations < anderson.LEAST_ITERATIONS
    )


def _round_of(job: Job, plans: Sequence[Plan]) -> list[InitialPoint]:
    """Starts that need nothing but ADMM and the polish. A warm one makes a round by itself."""
    initials: list[InitialPoint] = []
    for move, initial, *_ in plans[:MOST_STARTS]:
        anneals = job.stages.incidence and initial.local_search and not initial.is_candidate
        if move not in THROUGH_ADMM or anneals:
            break
        if initial.duals is not None:
            return initials or [initial]
        initials.append(initial)
    return initials


def _ends(job: Job, workspace: Workspace, initials: list[InitialPoint]) -> tuple[Any, Any]:
    """Run the starts, and return the points and the numbers of each."""
    (nlp, admm, polish, _), step, first = job.stages, workspace.x_step, initials[0]
    assert polish and workspace.buffers and isinstance(step, kkt_step.KktStep)
    layout, model, is_cold = admm.layout, nlp.flat.model, first.duals is None
    workspace.scratch = workspace.scratch or _new_scratch(job)
    x = np.array([nlp.tamed(each.x) if is_cold else each.x for each in initials])
    plans = np.array([(admm.rho or each.rho, *each.path) for each in initials])
    points, numbers = np.empty((len(x), 4, model.size)), np.zeros((len(x), 2 * _MEASURES + 5))
    _run(
        layout.splitting.model.tape,
        layout.slots,
        layout.embedding,
        step.kkt,
        step.factors,
        admm.q,
        run.Penalty(0.0, layout.cost_unit(admm.q), admm.rho is None),
        job.criteria,
        anderson.Plain(),
        _warm(job, first),
        model.tape,
        model.box,
        nlp.tolerances,
        polish.choice.system,
        workspace.buffers,
        workspace.scratch,
        x,
        plans,
        points,
        numbers,
    )
    return points, numbers.tolist()


def _new_scratch(job: Job) -> _RoundBuffers:
    nlp, layout = job.stages.nlp, job.stages.admm.layout
    size, states = nlp.flat.model.size, np.array([barrier.new_state(nlp.flat, nlp.feas_tol)] * 2)
    return _RoundBuffers(
        it=run.new_iterate(layout.slots),
        admm_state=run.new_state(),
        admm_nodes=np.empty(layout.splitting.model.size),
        barrier_states=states,
        barrier_nodes=np.zeros(size + 1, dtype=newton.NODE),
        work=np.empty((barrier.WORK_ROWS, size)),
    )


def _warm(job: Job, initial: InitialPoint) -> _Warm:
    layout, rows = job.stages.admm.layout, job.stages.nlp.flat.model.rows
    if initial.duals is None:
        return _Warm(_NO_FLOATS, _NO_INTS, _NO_FLOATS, _NO_SHARES, rows)
    own = layout.splitting.model
    multipliers = layout.multipliers(own.at(initial.x), initial.duals)
    return _Warm(multipliers, *layout.rows_from_slots, own.shares, rows)


def _outcome(
    job: Job,
    workspace: Workspace,
    deadline: Deadline,
    initial: InitialPoint,
    points: Floats,
    numbers: list[Any],
    seconds: float,
) -> Outcome | None:
    began, (nlp, admm, polish, _) = time.perf_counter(), job.stages
    iterations, converged, primal, dual, steps = numbers[2 * _MEASURES :]
    handed_over = Point(points[0], points[1], *numbers[:_MEASURES])  # type: ignore[arg-type]
    polished = Point(points[2], points[3], *numbers[_MEASURES : 2 * _MEASURES])  # type: ignore[arg-type]
    if not iterations or nlp.is_unbounded(handed_over):
        return None
    best, model = nlp.better(polished, handed_over), nlp.flat.model
    x, y = points[2:] if best is polished else points[:2]
    best = Point(x, Duals(model.row_duals(y), model.cones.gain), *best[2:-1], bool(best.is_flat))

    assert polish is not None
    recorder = job.recorder(deadline)
    admm_work, polish_work = admm.iteration_work * iterations, polish.choice.step_work * steps
    recorder.work = recorder.work + admm_work + polish_work
    point = finish(nlp, job.stages.polisher(workspace, recorder), best, initial)
    admm_seconds = seconds * admm_work / (admm_work + polish_work)
    polish_seconds = seconds - admm_seconds + time.perf_counter() - began
    of_admm = bool(converged), int(iterations), primal, dual
    return Outcome(point, *of_admm, recorder.work, admm_seconds, polish_seconds, ())


@kernel
def _run(
    admm_tape: Tape,
    slots: Slots,
    embedding: Any,
    kkt: kkt_step.Kkt,
    factors: kkt_step.KktFactors,
    q: Floats,
    penalty: run.Penalty,
    criteria: run.StoppingCriteria,
    past: anderson.Plain,
    warm: _Warm,
    tape: Tape,
    box: Box,
    tolerances: Tolerances,
    system: newton.NewtonSystem,
    buffer: newton.Buffers,
    scratch: _RoundBuffers,
    initial: Floats,
    plans: Floats,
    points: Floats,
    numbers: Floats,
) -> None:
    """A row of `plans` holds rho and a path. A start's `points` are x and y after ADMM and after
    the polish. Its `numbers` are their measures, then five of the runs, which an unusual start
    leaves at zero."""
    it, admm, work, count = scratch.it, scratch.admm_state, scratch.work, initial.shape[1]
    nodes, state = scratch.barrier_nodes[:-1], scratch.barrier_states[0]
    barrier_x, barrier_y = work[barrier.X], work[barrier.Y]
    for k in range(len(plans)):
        x, y, ends = points[k, 0], points[k, 1], numbers[k]
        for j in range(count):
            scratch.admm_nodes[j] = initial[k, j]
        _forward(admm_tape, scratch.admm_nodes, count)
        first = run.Penalty(plans[k, 0], penalty.unit, penalty.adaptive)
        _begin_admm(slots, embedding, scratch.admm_nodes, first, criteria, it, admm)
        for s in range(warm.multipliers.size):
            it.u[s] = warm.multipliers[s] / admm.rho
        _iterate_admm(slots, kkt, factors, q, it, past, admm, criteria.max_iter)

        z = it.z if admm.status == CONVERGED else it.best_z
        for j in range(x.size):
            x[j], y[j] = z[j - 1] * embedding.d[j - 1] if 0 < j < count else 1.0, 0.0
        for r in range(warm.slot.size):
            value = admm.rho * it.u[warm.slot[r]] * warm.factor[r]
            y[warm.rows.node[r]] += value * warm.shares[int64(value >= 0), r] * warm.rows.gain[r]
        _measure(tape, box, tolerances, x, y, work, ends)
        if admm.status == FAILED or not ends[1] < np.inf:
            continue

        scratch.barrier_states[0] = scratch.barrier_states[1]
        state.mu, state.delta, state.least_factor = plans[k, 1], plans[k, 2], plans[k, 4]
        for j in range(x.size):
            nodes[j] = scratch.barrier_nodes[x.size]
            barrier_x[j], barrier_y[j] = x[j], y[j] if warm.multipliers.size else 0.0
        _begin_barrier(tape, tolerances, nodes, barrier_x, barrier_y, state)
        steps = int64(barrier.MOST_NEWTON_STEPS + 1)
        _iterate_barrier(tape, tolerances, system, buffer, nodes, work, state, steps)
        if state.status != barrier.DONE:
            continue

        x, y, ends = points[k, 2], points[k, 3], ends[_MEASURES:]
        for j in range(x.size):
            x[j], y[j] = nodes[j].kept_x, nodes[j].kept_y
        _measure(tape, box, tolerances, x, y, work, ends)
        ends = ends[_MEASURES:]
        ends[0], ends[1], ends[2] = admm.iteration, admm.status == CONVERGED, admm.primal
        ends[3], ends[4] = admm.dual, state.iteration


@inner
def _measure(
    tape: Tape,
    box: Box,
    tolerances: Tolerances,
    x: Floats,
    y: Floats,
    work: Floats,
    measures: Floats,
) -> None:
    count = tolerances.size.size
    for j in range(x.size):
        x[j], work[0, j] = min(max(x[j], box.lower[j]), box.upper[j]), tolerances.cost[j]
    _forward(tape, x, count)
    m = measures
    m[0], m[1], m[2], m[3], m[4], m[5], m[6] = _assess(tape, tolerances, x, y, work)
