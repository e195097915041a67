"""This module finds the Newton direction, and how far to follow it.

A step must meet Armijo's condition on the merit function, or pass a filter: lower either the cost
or the residual of `merit.py`, against this point and the subproblem's earlier ones (Wächter and
Biegler, Math. Program. 106, 2006). After the first step that fails, a second-order correction bends
the search into an arc along the constraints (Nocedal and Wright, section 15.6).
"""

import math
from typing import Any

import numpy as np

from cvxpop.jit import Floats, inner
from cvxpop.model.tape import Tape
from cvxpop.polish.barrier.merit import FRACTION_TO_BOUNDARY, Merit, try_step
from cvxpop.polish.barrier.newton import Buffers, NewtonSystem, outer_count, outer_node, solve

ARMIJO = 1e-4  # A step must gain this share of what its slope predicts, as is usual.
# To pass the filter, a step must gain this share of the residual, as in Ipopt.
FILTER_MARGIN = 1e-5
NEARLY_MET = 1e-4  # Below this residual, a step that lowers the cost adds nothing to the filter.
WIDEST_RESIDUAL = 1.0  # The filter lets the residual grow to this at once, and beyond it double.
# A step past a bound shrinks by this factor, since it works at once or hardly at all.
HELD_BACKTRACK = 0.16
MOST_BACKTRACKS = 30  # So many halvings leave a step of 1e-9, which is as good as none.
# No step may violate an output by more than this many times its size. Farther out, a polynomial can
# outgrow any penalty.
WIDEST_INFEASIBILITY = 10.0


@inner
def line_search(
    tape: Tape,
    cost: Floats,
    system: NewtonSystem,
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
    _right_side(nodes, x, slope, buffer.rhs, system.shift, state)
    solve(system, nodes, buffer, state)
    descent, longest = _direction(nodes, x, slope, buffer.step, system.shift, state)
    here = try_step(tape, cost, nodes, x, state, 0.0, 0.0)
    merit = here.merit + 1e-14 * (abs(here.merit) + state.unit)
    widest = max(WIDEST_INFEASIBILITY, 2 * here.infeasibility)
    alpha, bent_at = 1.0, 0.0
    for _ in range(MOST_BACKTRACKS):
        bend = (alpha / bent_at) * (alpha / bent_at) if bent_at > 0 else 0.0
        new = try_step(tape, cost, nodes, trial, state, alpha, bend)
        lowered = new.merit <= merit + ARMIJO * min(alpha, longest) * descent
        # A stiff quadratic penalty creeps along curved constraints, where a filter strides.
        lowered |= alpha <= longest and _passes_filter(buffer.filter, here, new, state)
        if lowered and abs(new.merit) < np.inf and new.infeasibility <= widest:
            if new.cost >= here.cost or here.residual > NEARLY_MET:
                last = min(state.filter_size, len(buffer.filter) - 1)
                buffer.filter[last, 0], buffer.filter[last, 1] = here.residual, here.cost
                state.filter_size = last + 1
            return alpha
        if alpha > longest:
            alpha = max(longest, alpha * HELD_BACKTRACK) if alpha > 0.01 else longest
        elif bent_at == 0 and state.first_output < x.size - 1:
            _curvature_side(nodes, x, trial, alpha, buffer.rhs, system.shift, state)
            solve(system, nodes, buffer, state)
            bent_at = alpha if _bend(nodes, alpha, buffer.step, system.shift, state) else -1.0
            alpha *= 1.0 if bent_at > 0 else 0.5
        else:
            alpha *= 0.5
    return 0.0


@inner
def _passes_filter(earlier: Floats, here: Merit, new: Merit, state: Any) -> bool:
    """Tell whether `new` lowers the cost or the residual against `here` and each earlier pair."""
    margin = FILTER_MARGIN * here.residual
    passes = new.residual < here.residual - margin or new.cost < here.cost - margin * state.unit
    for k in range(state.filter_size):
        passes &= new.residual < earlier[k, 0] or new.cost < earlier[k, 1]
    return passes and new.residual <= max(WIDEST_RESIDUAL, 2 * here.residual)


@inner
def _right_side(nodes: Any, x: Floats, slope: Floats, rhs: Floats, shift: int, state: Any) -> None:
    """Fill in the right-hand side of the Newton system that `method.py` states."""
    for i in range(state.first_inner):
        rhs[i] = -slope[i] - nodes[i].barrier_slope if nodes[i].is_free else 0.0
    for i in range(state.first_inner, state.first_output + shift):
        rhs[i] = 0.0
    for j in range(state.first_output, x.size - 1):
        node = nodes[j]
        slack = (node.y - node.barrier_slope) / node.curvature if node.is_free else 0.0
        rhs[j + shift] = node.v - x[j] + node.delta * (node.y - node.y_ref) + slack


@inner
def _direction(
    nodes: Any, x: Floats, slope: Floats, step: Floats, shift: int, state: Any
) -> tuple[float, float]:
    """Fill in `dv` and `dy`. Return the merit's slope, and the longest step within the bounds."""
    descent, longest, before, after = 0.0, np.inf, 1e-300, 0.0
    for k in range(outer_count(nodes, state)):
        j = outer_node(k, state)
        node = nodes[j]
        node.dv = node.bend = 0.0
        if j >= state.first_output:
            node.dy = step[j + shift]
            gap = x[j] - node.v - node.delta * (node.y - node.y_ref)
            descent += gap * (node.dy - gap / node.delta)
            c, r = x[j] - node.v, node.delta * (node.y + node.dy - node.y_ref)
            before, after = before + (c / node.size) ** 2, after + (r / node.size) ** 2
            if node.is_free:
                node.dv = (node.dy + node.y - node.barrier_slope) / node.curvature
                descent += (node.barrier_slope - node.y) * node.dv
        elif node.is_free:
            node.dv = step[j]
            descent += (slope[j] + node.barrier_slope) * node.dv
        if node.dv != 0:
            longest = min(longest, ((node.lower if node.dv < 0 else node.upper) - node.v) / node.dv)
    longest = min(1.0, longest * (1 - min(FRACTION_TO_BOUNDARY, state.mu)))
    state.contraction = math.sqrt(after / before)
    return min(descent, 0.0), longest


@inner
def _curvature_side(
    nodes: Any, x: Floats, trial: Floats, alpha: float, rhs: Floats, shift: int, state: Any
) -> None:
    """Fill `rhs` with how far the outputs at the trial point miss their linear prediction."""
    for i in range(state.first_inner):
        rhs[i] = 0.0
    for j in range(state.first_output, x.size - 1):
        node = nodes[j]
        change = node.v - x[j] + node.delta * (node.y + node.dy - node.y_ref) + node.dv
        rhs[j + shift] = x[j] + alpha * change - trial[j]


@inner
def _bend(nodes: Any, alpha: float, step: Floats, shift: int, state: Any) -> bool:
    """Store the second-order correction, and tell whether it is shorter than the step."""
    straight, bent = 0.0, 0.0
    for k in range(outer_count(nodes, state)):
        j = outer_node(k, state)
        node = nodes[j]
        if node.is_free and j < state.first_inner:
            node.bend = step[j]
            along, across = alpha * node.dv / node.size, node.bend / node.size
            straight, bent = straight + along * along, bent + across * across
        elif node.is_free:
            node.bend = step[j + shift] / node.curvature
    return 0 < bent < straight
