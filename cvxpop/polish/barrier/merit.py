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
from cvxpop.polish.barrier.newton import outer_count, outer_node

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
    """Put the point at `alpha` on the arc into x, within the bounds, and return its merit.

    If `alpha` is 0, then x must be the present point.
    """
    mu, keep = state.mu * state.unit, min(FRACTION_TO_BOUNDARY, state.mu)
    for k in range(outer_count(nodes, state)):
        node = nodes[outer_node(k, state)]
        v = node.v
        if node.is_free and alpha > 0:
            v += alpha * node.dv + bend * node.bend
            if node.lower > -np.inf:
                v = max(v, node.lower + max(keep * (node.v - node.lower), 4e-16 * abs(node.lower)))
            if node.upper < np.inf:
                v = min(v, node.upper - max(keep * (node.upper - node.v), 4e-16 * abs(node.upper)))
        node.trial = v
        if k < state.first_inner:
            x[k] = v
    if alpha > 0:
        forward(tape, x, state.first_inner)

    plain = cost[x.size - 1] * x[x.size - 1]
    penalty, penalty_of_r, residual, largest = 0.0, 0.0, 0.0, 0.0
    for k in range(1, outer_count(nodes, state)):
        j = outer_node(k, state)
        node = nodes[j]
        barrier = mu * _barrier(node, node.trial) if node.is_free else 0.0
        if j >= state.first_output:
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
