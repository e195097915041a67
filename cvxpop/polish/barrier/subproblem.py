"""This module poses the barrier method's subproblems, and chooses the units that it works in.

A penalty 1 / delta only acts on the directions in which the Jacobian's singular value is above the
root of delta. In a network or a chain the least of them is tiny, and the multipliers are huge. Then
a violation that looks small buys much of the cost, and if mu falls meanwhile, the point is stuck at
its bounds far from the solution. So:

- The more equalities there are, the smaller is the first delta.
- A violation counts by its worth at its multiplier, if that is more than its share of its row.
- Once the penalty is meant to be stiff, each Newton step must aim at halving the infeasibility.
  If it does not, even with a new y_ref, delta falls at once, and mu rises toward that worth.
  This is the steering of Byrd, Nocedal and Waltz (Optim. Methods Softw. 23, 2008). At a degenerate
  constraint the steps fall short of their aim, so delta also falls after some that gain little.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cvxpop.jit import Floats, inner, kernel
from cvxpop.model.functions import movement
from cvxpop.model.tape import ONE, Tape, forward, is_function
from cvxpop.nlp.optimality import ROUNDING, TERM_SHARE, VANISHED_ROW, Tolerances

MARGIN = 1e-2  # A variable begins at least this share of its size inside its bounds, as in Ipopt.
MARGIN_PER_MU = 10.0  # The margin is at most this times mu, so that a warm start stays close.
# With one finite bound, the log barrier drives a node to infinity. A linear damping term, Ipopt's
# kappa_d, stops it at its size divided by the drift. A variable must stop short of the flat tail of
# an exponential, from which nothing brings it back.
VARIABLE_DRIFT = 0.2
SLACK_DRIFT = 5e-5  # More damping of the slacks would press on the inequalities.
LONG_RUN = 35  # After this many steps the sizes are in doubt, since most runs have ended.
FAR_BELOW = 0.1  # A variable below this share of its size is small. Few guesses are nearer.
SIZE_CUT = 0.3  # One update shrinks a size by this factor, which stiffens the penalty tenfold.
OUTGROWN = 100.0  # A node that grows this much, as an exponential's tail does, needs a new size.
SUBPROBLEM_SLACK = 15.0  # A subproblem is solved once its error is within this many times mu.
FEASIBILITY_SLACK = 40.0  # mu falls only if the infeasibility is within this many times mu.
SUBPROBLEM_STEPS = 35  # After this many steps on one subproblem, the next is a better bet.
MU_CUT = 0.25  # mu falls by this factor or to this power, so first linearly and then superlinearly.
MU_POWER = 1.3
LEAST_MU = 1e-16  # A smaller mu is lost in rounding.
# delta is at most this factor times mu to this power. It follows mu so that the multipliers
# converge fast, but more slowly, since a stiff penalty shortens the steps.
DELTA_PER_MU = 0.06
DELTA_POWER = 0.65
SAFE_DELTA = 1e-7  # delta goes below this only if it must, since the pivots' signs suffer there.
LEAST_DELTA = 1e-15  # This is delta's floor. Second differences on 1,000 links need 1e-13.
# Up to this many equalities the first delta is the path's own. There a soft penalty finds better
# minima, and its error is soon undone.
FEW_EQUALITIES = 100
# With more, delta shrinks as this power of their number, as does the square of the least singular
# value of a chain.
CHAIN_POWER = 4
LEAST_FIRST_DELTA = 1e-9  # It shrinks no further than this, which suits most networks.
# A first delta this large is kept at a point far from feasible, where a stiff penalty would end at
# a local infeasibility.
SOFT_DELTA = 1e-2
STIFF_DELTA = 1e-5  # Steering begins at this delta. A larger one is meant to allow infeasibility.
CONTRACTION = 0.5  # A steered step must aim to leave at most this share of the infeasibility.
MOST_STALLS = 4  # delta also falls after this many updates in a row that miss their aim.
# mu rises to this share of what a violation is worth, so that the barrier can push back.
MU_PER_WORTH = 0.3
MOST_RELAPSES = 5  # mu may rise and fall this often. Without an interior it would cycle.
LARGEST_MU = 3e-2  # mu rises no higher than this, which is the highest start of any path.
DELTA_CUT = 0.1  # A stiffer penalty multiplies delta by this, the usual factor.
# An update that leaves more than this share of the infeasibility has stalled.
FEASIBILITY_PROGRESS = 0.6
LEAST_CORRECTION = 1e-10  # This least inertia correction keeps a pivot from being exactly zero.
FIRST_CORRECTION = 1e-3  # This is the first guess at the negative curvature.
# In a re-solve, a full step lowers mu to this share of the error, but only as far as the end needs.
MU_PER_ERROR = 1e-6
FINAL_MU = 1e-12
# Below this error, a re-solve puts a wrong inertia down to rounding, and tries a tiny correction.
NEARLY_SOLVED = 1e-4
ROUNDING_CORRECTION = 3e-8


class Residuals(NamedTuple):
    """These tell how well a subproblem is solved, relative to the nodes' sizes."""

    error: float  # the largest of the primal and dual residuals and the gaps at the bounds
    primal: float  # the largest |c - s - r|
    allowed: float  # the largest |r|, which is the infeasibility that the penalty allows
    infeasibility: float  # the largest |c - s|
    worth: float  # the most that one violation is worth at its multiplier
    resized: bool  # whether a node has left its size behind


@kernel
def begin(tape: Tape, tolerances: Tolerances, nodes: Any, x: Floats, y: Floats, state: Any) -> None:
    """Begin a run: move x inside its bounds, size the nodes, and set the first multipliers.

    `nodes` must be zero, and `state` must be new but for its path.
    """
    for j in range(x.size):
        node = nodes[j]
        node.lower, node.upper, node.kept_x = tolerances.lower[j], tolerances.upper[j], x[j]
        if j < state.first_inner:
            # Wide bounds say little of a variable's size, so they count only in part.
            node.extent = tolerances.size[j]
            node.least = math.sqrt(node.extent * tolerances.balanced[j])
            node.size = max(abs(x[j]), node.least)
            x[j] = _enter(node, x[j], state.mu, VARIABLE_DRIFT)
    forward(tape, x, state.first_inner)
    rescale(tape, tolerances.cost, tolerances.unit, nodes, x, state)
    for j in range(state.first_output, x.size - 1):
        _enter(nodes[j], x[j], state.mu, SLACK_DRIFT)
    _first_multipliers(nodes, x, y, state)


@inner
def _enter(node: Any, value: float, mu: float, drift: float) -> float:
    """Give a node a value strictly inside its bounds and its damping, and return that value."""
    margin = min(MARGIN, mu * MARGIN_PER_MU)
    node.extent, width = max(node.extent, node.size), node.upper - node.lower
    lone = 1.0 * (node.upper == np.inf) - 1.0 * (node.lower == -np.inf)
    node.is_free, node.drift = width > 1e-12 * node.size, lone * drift / node.extent
    gap = margin * min(node.size, width) if node.is_free else 0.0
    gap = min(max(gap, 1e-14 * abs(value)), width / 2)
    node.v = min(max(value, node.lower + gap), node.upper - gap)
    return node.v


@inner
def _first_multipliers(nodes: Any, x: Floats, y: Floats, state: Any) -> None:
    """Set the multipliers from y and the central path, and lower delta for many equalities."""
    state.least_correction, state.last_correction = LEAST_CORRECTION, FIRST_CORRECTION
    state.last_infeasibility, state.kept_error = 1.0, np.inf
    mu, equalities, is_far = state.mu * state.unit, 0, False
    for j in range(y.size):
        node = nodes[j]
        if state.first_output <= j < y.size - 1:
            equalities += not node.is_free
            is_far |= abs(x[j] - node.v) > node.size
        if node.is_free and node.lower > -np.inf:
            node.z_lower = max(mu / (node.v - node.lower), -y[j])
        if node.is_free and node.upper < np.inf:
            node.z_upper = max(mu / (node.upper - node.v), y[j])
        if j >= state.first_output:
            node.y = node.y_ref = node.z_upper - node.z_lower if node.is_free else y[j]
    for_length = state.delta * (FEW_EQUALITIES / max(equalities, FEW_EQUALITIES)) ** CHAIN_POWER
    if not (is_far and state.delta >= SOFT_DELTA):
        state.delta = min(state.delta, max(for_length, LEAST_FIRST_DELTA))


@inner
def rescale(tape: Tape, cost: Floats, least_unit: float, nodes: Any, x: Floats, state: Any) -> None:
    """Size each node by how far it moves when the variables move by their own sizes."""
    state.unit = least_unit
    nodes[ONE].size, nodes[ONE].value = 0.0, 1.0
    for j in range(1, x.size):
        node = nodes[j]
        size = max(abs(x[j]), node.least) if j < state.first_inner else 0.0
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            a, b = nodes[tape.left[t]], nodes[tape.right[t]]
            moved = max(a.value * b.size, a.size * b.value)
            if is_function(tape, t):
                moved = movement(tape.table[tape.function[t] :], x[tape.right[t]], b.size)
            size = max(size, abs(tape.coef[t]) * moved)
        state.unit = max(state.unit, abs(cost[j]) * size)
        node.size = min(max(size, 1e-100), 1e100) if size > 0 else 1.0
        node.value = max(abs(x[j]), state.least_factor * node.size)
    nodes[ONE].size = 1.0


@inner
def shrink_sizes(balanced: Floats, nodes: Any, x: Floats, state: Any) -> None:
    """Lower the variables' least sizes, if the run is long and most are far below theirs.

    Sizes that are too large make the barrier too strong and the penalty too soft. A few small
    variables are no sign of that, since they may be on their way to zero.
    """
    if state.iteration < LONG_RUN:
        return
    small, free = 0, 0
    for j in range(1, state.first_inner):
        free += nodes[j].is_free
        small += nodes[j].is_free and abs(x[j]) < FAR_BELOW * nodes[j].least
    if 2 * small > free:
        for j in range(1, state.first_inner):
            wanted = max(abs(x[j]), VANISHED_ROW * balanced[j])
            nodes[j].least = min(nodes[j].least, max(wanted, SIZE_CUT * nodes[j].least))


@inner
def residuals_of(nodes: Any, x: Floats, slope: Floats, state: Any) -> Residuals:
    """Measure how far x is from the solution of the present subproblem."""
    dual, primal, infeasibility, multiplier, resized = 0.0, 0.0, 0.0, 0.0, False
    most_gap, worth, allowed = 0.0, 0.0, 0.0
    for j in range(x.size - 1):
        node = nodes[j]
        if j >= state.first_output:
            c, r = x[j] - node.v, node.delta * (node.y - node.y_ref)
            primal, allowed = max(primal, abs(c - r) / node.size), max(allowed, abs(r) / node.size)
            worth = max(worth, (abs(c) - ROUNDING * node.size) * abs(node.y) / state.unit)
            infeasibility = max(infeasibility, abs(c) / node.size)
            multiplier = max(multiplier, abs(node.y) * node.size)
        elif node.is_free:
            drift = state.mu * state.unit * node.drift
            dual = max(dual, abs(slope[j] + drift - node.z_lower + node.z_upper) * node.size)
            resized |= not 0.1 * node.size < max(abs(node.v), node.least) < 10 * node.size
        elif j >= state.first_inner:
            resized |= abs(x[j]) > OUTGROWN * node.value
        if node.z_lower > 0:
            most_gap = max(most_gap, node.z_lower * (node.v - node.lower))
        if node.z_upper > 0:
            most_gap = max(most_gap, node.z_upper * (node.upper - node.v))
    dual /= max(state.unit, TERM_SHARE * multiplier)
    error = max(max(dual, primal), most_gap / state.unit)
    return Residuals(error, primal, allowed, infeasibility, worth, resized)


@inner
def tighten(nodes: Any, residuals: Residuals, state: Any) -> bool:
    """If this subproblem is solved well enough, pose the next. Tell whether to rescale."""
    error, primal, allowed, infeasibility, worth, resized = residuals
    stuck = state.since_update >= SUBPROBLEM_STEPS
    solved = error <= SUBPROBLEM_SLACK * state.mu or stuck
    if state.kept_error < 1:  # it has been feasible, so a growing multiplier shows a degeneracy
        worth = 0.0
    violation, steered = max(infeasibility, worth), state.delta <= STIFF_DELTA
    nearly_feasible = violation <= FEASIBILITY_SLACK * state.mu
    # What is left of the infeasibility is mostly what the penalty allows.
    settled = error <= infeasibility and primal <= infeasibility / 2
    lagging = steered and state.contraction > CONTRACTION and not nearly_feasible
    if solved and nearly_feasible:
        state.idle += state.mu <= LEAST_MU
        state.relapses, state.has_risen = state.relapses + state.has_risen, 0
        state.mu = _next_mu(state.mu)
        while state.mu > LEAST_MU and max(error, violation) <= SUBPROBLEM_SLACK * state.mu:
            state.mu = _next_mu(state.mu)
        tied = DELTA_PER_MU * state.mu**DELTA_POWER
        state.delta = min(state.delta, max(tied, SAFE_DELTA))
    elif lagging and state.since_update == 1:
        _stiffen(state)
        wanted = min(MU_PER_WORTH * worth, LARGEST_MU)
        if wanted > state.mu and state.relapses < MOST_RELAPSES:
            state.mu, state.has_risen = wanted, 1
    elif state.since_update > 0 and (solved or settled or lagging):
        slow = min(allowed, infeasibility) > FEASIBILITY_PROGRESS * state.last_infeasibility
        state.stalls = state.stalls + 1 if slow else 0
        if slow and (stuck or not steered or state.stalls % MOST_STALLS == 0):
            _stiffen(state)
    elif state.since_update >= 3 and infeasibility > max(1.0, state.last_infeasibility):
        _stiffen(state)  # The infeasibility is growing.
    else:
        state.filter_size = 0 if resized else state.filter_size
        return resized
    state.last_infeasibility, state.since_update, state.filter_size = infeasibility, 0, 0
    for j in range(state.first_output, nodes.size - 1):
        nodes[j].y_ref = nodes[j].y
    return resized or not state.is_resolve


@inner
def follow_error(error: float, state: Any) -> None:
    """Let a re-solve's mu and inertia correction fall with its error, so that it ends sooner."""
    if state.alpha == 1:
        state.mu = min(state.mu, max(MU_PER_ERROR * error, FINAL_MU))
    if error < NEARLY_SOLVED:
        state.last_correction = min(state.last_correction, ROUNDING_CORRECTION)


@inner
def _stiffen(state: Any) -> None:
    """Lower delta. At its floor, count the update as idle."""
    state.idle += state.delta <= LEAST_DELTA
    state.delta = max(state.delta * DELTA_CUT, LEAST_DELTA)


@inner
def _next_mu(mu: float) -> float:
    return max(min(MU_CUT * mu, mu**MU_POWER), LEAST_MU)
