"""The Newton direction, and how far to follow it.

A step must meet Armijo's condition on the merit function, or lower the exact penalty function
f + barrier + price |c - s|. After the first step that fails, a second-order correction bends the
search into an arc along the constraints (Nocedal and Wright, section 15.6).
"""

import math
from typing import Any

import numpy as np

from cvxpop.jit import Floats, inner
from cvxpop.model.tape import Tape
from cvxpop.polish.merit import FRACTION_TO_BOUNDARY, try_step
from cvxpop.polish.newton import Buffers, System, solve

ARMIJO = 1e-4  # the usual value
EXACT_PENALTY = 1.5  # times the multipliers' norm, which it must exceed
HELD_BACKTRACK = 0.16  # steps past a bound work at once or hardly, so give up on them quickly
MOST_BACKTRACKS = 30  # a step of 1e-9 is none
WIDEST_INFEASIBILITY = 10.0  # in the outputs' sizes; a polynomial can outgrow any penalty beyond


@inner
def line_search(
    tape: Tape,
    cost: Floats,
    system: System,
    nodes: Any,
    buffer: Buffers,
    x: Floats,
    trial: Floats,
    slope: Floats,
    state: Any,
) -> float:
    """Leave the next point in `trial` and return the step's length, which is 0 if there is none.

    Steps beyond the nearest bound are tried first, with each entry held at its own bound.
    """
    _right_side(nodes, x, slope, buffer.rhs, state)
    solve(system, nodes, buffer, state)
    descent, longest, price = _direction(nodes, x, slope, buffer.step, state)
    plain, penalty, norm, largest = try_step(tape, cost, nodes, trial, state, 0.0, 0.0)
    merit = plain + penalty + 1e-14 * (abs(plain) + state.unit)
    widest = max(WIDEST_INFEASIBILITY, 2 * largest)
    alpha, bent_at = 1.0, 0.0
    for _ in range(MOST_BACKTRACKS):
        bend = (alpha / bent_at) * (alpha / bent_at) if bent_at > 0 else 0.0
        new_plain, penalty, new_norm, largest = try_step(
            tape, cost, nodes, trial, state, alpha, bend
        )
        lowered = new_plain + penalty <= merit + ARMIJO * min(alpha, longest) * descent
        # A stiff quadratic penalty creeps along curved constraints, where an exact one strides.
        lowered |= alpha <= longest and new_plain - plain + price * (new_norm - norm) < 0
        if lowered and new_plain > -np.inf and largest <= widest:
            return alpha
        if alpha > longest:
            alpha = max(longest, alpha * HELD_BACKTRACK) if alpha > 0.01 else longest
        elif bent_at == 0 and state.first_output < x.size - 1:
            _curvature_side(nodes, x, trial, alpha, buffer.rhs, state)
            solve(system, nodes, buffer, state)
            bent_at = alpha if _bend(nodes, alpha, buffer.step, state) else -1.0
            alpha *= 1.0 if bent_at > 0 else 0.5
        else:
            alpha *= 0.5
    return 0.0


@inner
def _right_side(nodes: Any, x: Floats, slope: Floats, rhs: Floats, state: Any) -> None:
    shift = state.first_output - state.first_inner
    for i in range(state.first_output + shift):
        rhs[i] = (
            -slope[i] - nodes[i].barrier_slope
            if i < state.first_inner and nodes[i].is_free
            else 0.0
        )
    for j in range(state.first_output, x.size - 1):
        node = nodes[j]
        slack = (node.y - node.barrier_slope) / node.curvature if node.is_free else 0.0
        rhs[j + shift] = node.v - x[j] + node.delta * (node.y - node.y_ref) + slack


@inner
def _direction(
    nodes: Any, x: Floats, slope: Floats, step: Floats, state: Any
) -> tuple[float, float, float]:
    """Fill in `dv` and `dy`. Return the merit's slope, the longest step within the bounds, and a
    price on infeasibility that is above the new multipliers."""
    shift = state.first_output - state.first_inner
    descent, longest, squares = 0.0, np.inf, 0.0
    for j in range(x.size - 1):
        node = nodes[j]
        node.dv = node.bend = 0.0
        if j >= state.first_output:
            node.dy = step[j + shift]
            gap = x[j] - node.v - node.delta * (node.y - node.y_ref)
            descent += gap * (node.dy - gap / node.delta)
            multiplier = (node.y + node.dy) * node.size
            squares += multiplier * multiplier
            if node.is_free:
                node.dv = (node.dy + node.y - node.barrier_slope) / node.curvature
                descent += (node.barrier_slope - node.y) * node.dv
        elif node.is_free:
            node.dv = step[j]
            descent += (slope[j] + node.barrier_slope) * node.dv
        if node.dv != 0:
            longest = min(longest, ((node.lower if node.dv < 0 else node.upper) - node.v) / node.dv)
    longest = min(1.0, longest * (1 - min(FRACTION_TO_BOUNDARY, state.mu)))
    return min(descent, 0.0), longest, EXACT_PENALTY * max(math.sqrt(squares), state.unit)


@inner
def _curvature_side(
    nodes: Any, x: Floats, trial: Floats, alpha: float, rhs: Floats, state: Any
) -> None:
    """By how much the outputs at the trial point miss their linear prediction."""
    shift = state.first_output - state.first_inner
    for i in range(state.first_inner):
        rhs[i] = 0.0
    for j in range(state.first_output, x.size - 1):
        node = nodes[j]
        change = node.v - x[j] + node.delta * (node.y + node.dy - node.y_ref) + node.dv
        rhs[j + shift] = x[j] + alpha * change - trial[j]


@inner
def _bend(nodes: Any, alpha: float, step: Floats, state: Any) -> bool:
    """Take a second-order correction, which bends the step along the constraints. Is it small?"""
    shift, straight, bent = state.first_output - state.first_inner, 0.0, 0.0
    for j in range(nodes.size - 1):
        node = nodes[j]
        if node.is_free and j < state.first_inner:
            node.bend = step[j]
            along, across = alpha * node.dv / node.size, node.bend / node.size
            straight, bent = straight + along * along, bent + across * across
        elif node.is_free:
            node.bend = step[j + shift] / node.curvature
    return 0 < bent < straight
