"""The sequence of subproblems that the barrier method solves, and the units that it works in."""

from typing import Any

import numpy as np

from cvxpop.jit import Floats, inner, kernel
from cvxpop.model.functions import movement
from cvxpop.model.tape import ONE, Tape, forward, is_function
from cvxpop.nlp.optimality import TERM_SHARE, Tolerances

MARGIN = 1e-2  # the first distance from a bound, as in Ipopt
MARGIN_PER_MU = 10.0  # and less on a warm start
LEAST_VALUE = 0.15  # a factor near zero will not stay there
SUBPROBLEM_SLACK = 15.0  # a subproblem is solved once its error is this many mu
FEASIBILITY_SLACK = 40.0  # and mu falls only if the infeasibility is within this many
SUBPROBLEM_STEPS = 35  # after which the next subproblem is a better bet
MU_CUT = 0.25  # linear at first
MU_POWER = 1.3  # then superlinear
LEAST_MU = 1e-16  # rounding
DELTA_PER_MU = 0.06  # delta follows mu, so that the multipliers converge fast
DELTA_POWER = 0.65  # but more slowly, since a stiff penalty shortens the steps
SAFE_DELTA = 1e-7  # below it the pivots' signs suffer, so delta goes on only if it must
LEAST_DELTA = 1e-11  # below it they mean nothing
DELTA_CUT = 0.1  # the usual factor for a penalty
FEASIBILITY_PROGRESS = 0.6  # leaving more of the infeasibility than this asks for a stiffer penalty
LEAST_CORRECTION = 1e-10  # keeps a pivot from being exactly zero
FIRST_CORRECTION = 1e-3  # the first guess at the negative curvature


def begin(tape: Tape, tolerances: Tolerances, nodes: Any, x: Floats, y: Floats, state: Any) -> None:
    """Step inside the bounds, and give each its multiplier."""
    first, outputs = int(state["first_inner"]), int(state["first_output"])
    nodes["lower"], nodes["upper"], nodes["kept_x"] = tolerances.lower, tolerances.upper, x
    nodes["extent"][:first] = tolerances.size
    # Wide bounds say little of a variable's size, so they count only in part.
    nodes["least"][:first] = np.sqrt(tolerances.size * tolerances.balanced)
    _enter(nodes, x, state, 0, first)
    forward(tape, x, first)
    rescale(tape, tolerances.cost, tolerances.unit, nodes, x, state)
    _enter(nodes, x, state, outputs, x.size - 1)
    _first_multipliers(nodes, y, state)


@kernel
def _enter(nodes: Any, x: Floats, state: Any, start: int, end: int) -> None:
    margin = min(MARGIN, state.mu * MARGIN_PER_MU)
    for j in range(start, end):
        node = nodes[j]
        if j < state.first_inner:
            node.size = max(abs(x[j]), node.least)
        node.extent, width = max(node.extent, node.size), node.upper - node.lower
        node.is_free = width > 1e-12 * node.size
        gap = margin * min(node.size, width) if node.is_free else 0.0
        gap = min(max(gap, 1e-14 * abs(x[j])), width / 2)
        node.v = min(max(x[j], node.lower + gap), node.upper - gap)
        if j < state.first_inner:
            x[j] = node.v


@kernel
def _first_multipliers(nodes: Any, y: Floats, state: Any) -> None:
    state.least_correction, state.last_correction = LEAST_CORRECTION, FIRST_CORRECTION
    state.last_infeasibility, state.kept_error = 1.0, np.inf
    mu = state.mu * state.unit
    for j in range(y.size):
        node = nodes[j]
        if node.is_free and node.lower > -np.inf:
            node.z_lower = max(mu / (node.v - node.lower), -y[j])
        if node.is_free and node.upper < np.inf:
            node.z_upper = max(mu / (node.upper - node.v), y[j])
        if j >= state.first_output:
            node.y = node.y_ref = node.z_upper - node.z_lower if node.is_free else y[j]


@kernel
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
                moved = movement(tape.function[t], x[tape.right[t]], b.size)
            size = max(size, abs(tape.coef[t]) * moved)
        state.unit = max(state.unit, abs(cost[j]) * size)
        node.size = min(size, 1e100) if size > 1e-100 else 1.0
        node.value = max(abs(x[j]), LEAST_VALUE * node.size)
    nodes[ONE].size = 1.0


@inner
def tighten(nodes: Any, x: Floats, slope: Floats, state: Any) -> bool:
    """If this subproblem is solved well enough, pose the next. Tell whether to rescale."""
    dual, primal, infeasibility, multiplier, resized = 0.0, 0.0, 0.0, 0.0, False
    most_gap = 0.0
    for j in range(x.size - 1):
        node = nodes[j]
        if j >= state.first_output:
            c = x[j] - node.v
            primal = max(primal, abs(c - node.delta * (node.y - node.y_ref)) / node.size)
            infeasibility = max(infeasibility, abs(c) / node.size)
            multiplier = max(multiplier, abs(node.y) * node.size)
        elif node.is_free:
            dual = max(dual, abs(slope[j] - node.z_lower + node.z_upper) * node.size)
            resized |= not 0.1 * node.size < max(abs(node.v), node.least) < 10 * node.size
        if node.z_lower > 0:
            most_gap = max(most_gap, node.z_lower * (node.v - node.lower))
        if node.z_upper > 0:
            most_gap = max(most_gap, node.z_upper * (node.upper - node.v))
    dual /= max(state.unit, TERM_SHARE * multiplier)
    error = max(max(dual, primal), most_gap / state.unit)

    stuck = state.since_update >= SUBPROBLEM_STEPS
    solved = error <= SUBPROBLEM_SLACK * state.mu or stuck
    if solved and infeasibility <= FEASIBILITY_SLACK * state.mu:
        state.idle += state.mu <= LEAST_MU
        state.mu = _next_mu(state.mu)
        while state.mu > LEAST_MU and max(error, infeasibility) <= SUBPROBLEM_SLACK * state.mu:
            state.mu = _next_mu(state.mu)
        tied = DELTA_PER_MU * state.mu**DELTA_POWER
        state.delta = min(state.delta, max(tied, SAFE_DELTA))
    elif state.since_update > 0 and (solved or error <= infeasibility):
        if infeasibility > FEASIBILITY_PROGRESS * state.last_infeasibility:
            state.idle += state.delta <= LEAST_DELTA
            state.delta = max(state.delta * DELTA_CUT, LEAST_DELTA)
    elif state.since_update >= 3 and infeasibility > max(1.0, state.last_infeasibility):
        state.delta = max(state.delta * DELTA_CUT, LEAST_DELTA)  # it is running off
    else:
        return resized
    state.last_infeasibility, state.since_update = infeasibility, 0
    for j in range(state.first_output, x.size - 1):
        nodes[j].y_ref = nodes[j].y
    return True


@inner
def _next_mu(mu: float) -> float:
    return max(min(MU_CUT * mu, mu**MU_POWER), LEAST_MU)
