"""The function that each Newton step must lower: a barrier plus an augmented Lagrangian."""

import math
from typing import Any

import numpy as np

from cvxpop.jit import Floats, inner
from cvxpop.model.tape import Tape, forward
from cvxpop.polish.newton import DRIFT_SLOPE

FRACTION_TO_BOUNDARY = 1e-2  # of its distance from a bound that a step must leave


@inner
def _barrier(node: Any, v: float) -> float:
    """With a faint slope away from a lone bound, so that no variable drifts off for free."""
    below, above = v - node.lower, node.upper - v
    room = min(below, above)
    if not room > 0:
        return np.inf
    if below + above < np.inf:
        return -math.log(below * above)
    return DRIFT_SLOPE * room / node.extent - math.log(room) if room < np.inf else 0.0


@inner
def try_step(
    tape: Tape, cost: Floats, nodes: Any, x: Floats, state: Any, alpha: float, bend: float
) -> tuple[float, float, float, float]:
    """Move along the arc, holding each entry inside its own bounds.

    Returns the cost with the barrier, the augmented Lagrangian's terms, and the 2-norm and the
    largest of the outputs' scaled distances from their slacks.
    """
    mu, keep = state.mu * state.unit, min(FRACTION_TO_BOUNDARY, state.mu)
    for j in range(x.size):
        node = nodes[j]
        v = node.v
        if node.is_free and alpha > 0:
            v += alpha * node.dv + bend * node.bend
            if node.lower > -np.inf:
                v = max(v, node.lower + max(keep * (node.v - node.lower), 4e-16 * abs(node.lower)))
            if node.upper < np.inf:
                v = min(v, node.upper - max(keep * (node.upper - node.v), 4e-16 * abs(node.upper)))
        x[j] = node.trial = v
    forward(tape, x, state.first_inner)

    plain, penalty, squares, largest = 0.0, 0.0, 0.0, 0.0
    for j in range(1, x.size):
        node = nodes[j]
        barrier = mu * _barrier(node, node.trial) if node.is_free else 0.0
        if state.first_output <= j < x.size - 1:
            c = x[j] - node.trial
            price = c * (node.y_ref + c / (2 * node.delta))
            if node.is_free and alpha > 0:  # the slack may do better by following its output
                near = node.delta * (node.y + alpha * node.dy - node.y_ref)
                other_barrier = mu * _barrier(node, x[j] - near)
                other_price = near * (node.y_ref + near / (2 * node.delta))
                if other_barrier + other_price < barrier + price:
                    node.trial, c, barrier, price = x[j] - near, near, other_barrier, other_price
            gap = abs(c) / node.size
            penalty, squares, largest = penalty + price, squares + gap * gap, max(largest, gap)
        plain += cost[j] * x[j] + barrier
    return plain, penalty, math.sqrt(squares), largest
