"""These kernels do a re-solve, from theta and the last primal-dual point to an assessed point.

They update the numbers of a flat model, enter the barrier method near the end of its path, and
judge the point as any other is judged. Two things could make that verdict too lenient.

- The sizes were found for an earlier theta. They enter the verdict through the floors, so these
  are lowered by the square of the largest factor by which a number has changed.
- The last minimum may have become a saddle, from which no slope leads away. So at least one step
  is taken, and the last must need no inertia correction. A slight one may come of rounding, but
  also of a light part of the cost. Then the run counts only if it began beside the last point.
"""

from typing import Any, NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, inner, kernel, link
from cvxpop.model.tape import ONE, Tape, forward
from cvxpop.nlp.optimality import STATIONARY, Tolerances, assess, set_floors
from cvxpop.polish.barrier import method as barrier
from cvxpop.polish.barrier import newton, subproblem
from cvxpop.presolve.folding import FIRST_ENTRY, Folded, largest_change, work_out
from cvxpop.solver.open_forms import CROSSING
from cvxpop.solver.pipeline import SNAP, SNAP_SHARE

# The most Newton steps. A re-solve that takes more has lost the use of its start.
MOST_STEPS = 50
# The factor by which a number may change before the floors fall. The barrier has that much margin.
SMALL_CHANGE = 30.0
# The least share of the floors that is left after a change, at which they are as good as gone.
LEAST_FLOOR_SHARE = 1e-12
# The relative inertia correction above which a point is a saddle. It is far above the rounding.
SADDLE_CORRECTION = 1e-6
# The share of the objective's scale up to which a slight correction hides no descent that matters.
HARMLESS_CURVATURE = 1e-3
# The first inertia correction to try. It is large, since negative curvature near a minimum comes
# from a change in the active set.
FIRST_CORRECTION = 0.3
# The share of the objective's scale above which a multiplier times its row's floor has blown up.
DEGENERATE = 1e-2
# A case looks for its start among so many before it, and compares so many entries of their theta.
# That costs less than a Newton step, and more would find a start that is hardly nearer.
NEIGHBOURS = 128
SAMPLED_ENTRIES = 64

NEW, RUNNING, SOLVED, FAILED = range(4)
# The entries of `measures`. Those of `assess` come first.
UNIT, INFIMUM, IS_DEGENERATE, MAY_BE_SADDLE, PHASE, MEASURES = range(7, 13)

_forward, _assess, _set_floors = link(forward), link(assess), link(set_floors)
_begin, _iterate = link(subproblem.begin), link(barrier.iterate)
_largest_change, _work_out = link(largest_change), link(work_out)


class WarmSetup(NamedTuple):
    """This holds what all re-solves of a model share."""

    folded: Folded
    reference: Floats  # the numbers for which the sizes were found
    open_numbers: Ints  # the numbers that theta changes, its own entries first
    zeros: Ints  # the entries of theta that were taken for zero
    row_node: Ints
    row_gain: Floats
    system: newton.NewtonSystem
    first_state: Any  # of the barrier method, in an array
    first_node: Any
    most_steps: int = MOST_STEPS


class WarmWork(NamedTuple):
    """This holds what one thread's re-solves write to. The tape and tolerances hold theta."""

    numbers: Floats
    tape: Tape
    tolerances: Tolerances
    row_bounds: Floats
    buffers: newton.Buffers
    nodes: Any
    state: Any
    work: Floats
    x: Floats
    y: Floats
    measures: Floats


@inner
def _update(setup: WarmSetup, w: WarmWork, theta: Floats) -> bool:
    """Fill in the model for theta. Tell whether its numbers are finite and its bounds in order."""
    folded, numbers = setup.folded, w.numbers
    cost, lower, upper = w.tolerances.cost, w.tolerances.lower, w.tolerances.upper
    for k in range(theta.size):
        numbers[FIRST_ENTRY + k] = theta[k]
    _work_out(folded.numbers, numbers, FIRST_ENTRY + theta.size)
    total, is_sound = 0.0, True
    for k in range(setup.zeros.size):
        is_sound &= theta[setup.zeros[k]] == 0
    for t in range(folded.coef.size):
        w.tape.coef[t] = numbers[folded.coef[t]]
        total += w.tape.coef[t]
    for j in range(cost.size):
        cost[j], lower[j], upper[j] = numbers[folded.cost[j]], -np.inf, np.inf
        total += cost[j]
    for r in range(setup.row_node.size):
        j, gain = setup.row_node[r], setup.row_gain[r]
        low = w.row_bounds[0, r] = numbers[folded.lower[r]]
        high = w.row_bounds[1, r] = numbers[folded.upper[r]]
        is_sound &= low < np.inf and high > -np.inf
        if j == ONE:
            is_sound &= max(low - gain, gain - high) <= CROSSING * abs(gain)
        else:
            lower[j] = max(lower[j], (low if gain > 0 else high) / gain)
            upper[j] = min(upper[j], (high if gain > 0 else low) / gain)
    lower[ONE] = upper[ONE] = 1.0
    for j in range(cost.size):
        is_sound &= lower[j] <= upper[j] + CROSSING * abs(upper[j])
        lower[j] = min(lower[j], upper[j])

    floor, first_output = w.tolerances.floor, setup.first_state[0].first_output
    unit, infimum = _set_floors(w.tape, cost, w.tolerances.balanced, first_output, floor, w.work[0])
    change = _largest_change(setup.reference, numbers, setup.open_numbers, theta.size)
    share = max(min(SMALL_CHANGE / change, 1.0) ** 2, LEAST_FLOOR_SHARE)
    for j in range(floor.size):
        floor[j] *= share
    w.measures[UNIT], w.measures[INFIMUM] = share * unit, infimum
    return is_sound and abs(total) < np.inf


@kernel
def advance(setup: WarmSetup, w: WarmWork, theta: Floats, x: Floats, y: Floats, count: int) -> None:
    """Take up to `count` steps. In the phase NEW, begin at the variables x and multipliers y."""
    measures, state, is_new = w.measures, w.state[0], w.measures[PHASE] == NEW
    if is_new and not _update(setup, w, theta):
        measures[PHASE] = FAILED
        return
    t = w.tolerances
    unit, infimum = measures[UNIT], measures[INFIMUM]
    tolerances = Tolerances(
        t.cost, t.lower, t.upper, t.gain, t.floor, t.size, t.balanced, unit, infimum, t.gap_weight
    )
    if is_new:
        w.state[0], measures[PHASE], measures[MAY_BE_SADDLE] = setup.first_state[0], RUNNING, 0.0
        start, multipliers = w.work[barrier.X], w.work[barrier.Y]
        for j in range(y.size):
            w.nodes[j] = setup.first_node[0]
            start[j], multipliers[j] = x[j] if j < x.size else 0.0, y[j]
        _begin(w.tape, tolerances, w.nodes, start, multipliers, state)
        state.last_correction = FIRST_CORRECTION
    count = min(count, setup.most_steps - state.iteration)
    _iterate(w.tape, tolerances, setup.system, w.buffers, w.nodes, w.work, state, count)
    if state.status == barrier.DONE and state.correction <= SADDLE_CORRECTION:
        is_solved = _conclude(w, tolerances, SNAP, SNAP_SHARE) or _conclude(w, tolerances, 0.0, 1.0)
        is_corrected = state.correction > subproblem.LEAST_CORRECTION
        is_harmless = state.correction * state.unit <= HARMLESS_CURVATURE * measures[3]
        measures[MAY_BE_SADDLE] = is_corrected and not is_harmless
        measures[PHASE] = SOLVED if is_solved else FAILED
    elif state.status != barrier.RUNNING or state.iteration >= setup.most_steps:
        measures[PHASE] = FAILED


@inner
def _conclude(w: WarmWork, tolerances: Tolerances, snap: float, share: float) -> bool:
    """Assess the barrier's best point, with the variables within `snap` of a bound put on it.

    Tell whether it meets that share of the verdict's tolerances.
    """
    x, y, m, count = w.x, w.y, w.measures, tolerances.size.size
    for j in range(x.size):
        x[j], y[j], w.work[0, j] = w.nodes[j].kept_x, w.nodes[j].kept_y, tolerances.cost[j]
        if j < count and x[j] - tolerances.lower[j] < snap * tolerances.size[j]:
            x[j] = tolerances.lower[j]
        elif j < count and tolerances.upper[j] - x[j] < snap * tolerances.size[j]:
            x[j] = tolerances.upper[j]
    _forward(w.tape, x, count)
    m[0], m[1], m[2], m[3], m[4], m[5], m[6] = _assess(w.tape, tolerances, x, y, w.work)
    m[IS_DEGENERATE], terms = 0.0, w.work[4]
    for j in range(w.state[0].first_output, x.size):  # a row without a gradient, as in `kinks.py`
        if terms[j] < tolerances.floor[j] and abs(y[j]) * tolerances.floor[j] > DEGENERATE * m[3]:
            m[IS_DEGENERATE] = 1.0
    return m[1] <= share * w.state[0].feas_tol and m[2] <= share * STATIONARY


_advance = link(advance)


@kernel
def solve_cases(
    setup: WarmSetup, w: WarmWork, thetas: Floats, xs: Floats, ys: Floats, ends: Floats
) -> None:
    """Solve for each row of `thetas` after the first, whose solution is given.

    Each case starts from the nearest that is solved. Its rows of `xs`, `ys` and `ends` get its
    variables, its multipliers, and its measures followed by the constant of the cost.
    """
    for k in range(1, len(thetas)):
        start, least = 0, _distance(thetas[0], thetas[k])
        for other in range(max(1, k - NEIGHBOURS), k):
            distance = _distance(thetas[other], thetas[k])
            if distance < least and ends[other, PHASE] == SOLVED:
                start, least = other, distance
        w.measures[PHASE] = NEW
        _advance(setup, w, thetas[k], xs[start], ys[start], setup.most_steps + 1)
        _store(w, xs[k], ys[k], ends[k])


@kernel
def polish_each(
    setup: WarmSetup, w: WarmWork, thetas: Floats, xs: Floats, ys: Floats, ends: Floats
) -> None:
    """Do as `solve_cases` does, but start each case from its own rows of `xs` and `ys`.

    A case that fails leaves the best point of its run, which may still be feasible.
    """
    for k in range(len(thetas)):
        w.measures[PHASE] = NEW
        _advance(setup, w, thetas[k], xs[k], ys[k], setup.most_steps + 1)
        if w.measures[PHASE] != SOLVED:
            _conclude(w, w.tolerances, 0.0, 1.0)
        _store(w, xs[k], ys[k], ends[k])


@inner
def _store(w: WarmWork, x: Floats, y: Floats, end: Floats) -> None:
    for j in range(x.size):
        x[j] = w.x[j]
    for j in range(y.size):
        y[j] = w.y[j]
    for i in range(MEASURES):
        end[i] = w.measures[i]
    end[MEASURES] = w.tolerances.cost[ONE]


@inner
def _distance(a: Floats, b: Floats) -> float:
    """Return the squared distance, by a sample of the entries if there are many."""
    total = 0.0
    for i in range(0, a.size, 1 + a.size // SAMPLED_ENTRIES):
        total += (a[i] - b[i]) ** 2 if a[i] != b[i] else 0.0  # both may be infinite
    return total
