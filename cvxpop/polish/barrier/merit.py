"""This module evaluates a trial point of the barrier method.

With r = delta (y - y_ref) as an unknown, the subproblem is also: minimize the cost
f + barrier + y_ref'r + |r|^2 / (2 delta), subject to c - s = r. The merit function is that cost
with c - s for r.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cvxpop.jit import Floats, inner
from cvxpop.model.tape import Tape, forward

FRACTION_TO_BOUNDARY = 1e-2  # A step must leave this share of the distance to each bound.


class Merit(NamedTuple):
    """This holds the values by which the line search judges a point."""

    merit: float
    cost: float
    residual: float  # the sum of |c - s - r|, in the outputs' sizes
    infeasibility: float  # the largest |c - s|, in the outputs' sizes


@inner
def _barrier(node: Any, v: float) -> float:
    """Return a node's log barrier at v, with the damping term if it has only one bound."""
    below, above = v - node.lower, node.upper - v
    room = min(below, above)
    if not room > 0:
        return np.inf
    if below + above < np.inf:
        return -math.log(below * above)
    return abs(node.drift) * room - math.log(room) if room < np.inf else 0.0


@inner
def try_step(
    tape: Tape, cost: Floats, nodes: Any, x: Floats, state: Any, alpha: float, bend: float
) -> Merit:
    """Put the point at `alpha` on the arc into x, within the bounds, and return its merit."""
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

    plain, penalty, penalty_of_r, residual, largest = 0.0, 0.0, 0.0, 0.0, 0.0
    for j in range(1, x.size):
        node = nodes[j]
        barrier = mu * _barrier(node, node.trial) if node.is_free else 0.0
        if state.first_output <= j < x.size - 1:
            c, r = x[j] - node.trial, node.delta * (node.y + alpha * node.dy - node.y_ref)
            price = c * (node.y_ref + c / (2 * node.delta))
            price_of_r = r * (node.y_ref + r / (2 * node.delta))
            if node.is_free and alpha > 0:  # the slack may do better by following its output
                other_barrier = mu * _barrier(node, x[j] - r)
                if other_barrier + price_of_r < barrier + price:
                    node.trial, c, barrier, price = x[j] - r, r, other_barrier, price_of_r
            penalty, penalty_of_r = penalty + price, penalty_of_r + price_of_r
            residual, largest = residual + abs(c - r) / node.size, max(largest, abs(c) / node.size)
        plain += cost[j] * x[j] + barrier
    return Merit(plain + penalty, plain + penalty_of_r, residual, largest)
