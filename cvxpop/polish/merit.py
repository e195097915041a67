"""The function that each Newton step must lower: a barrier plus an augmented Lagrangian."""

import math
from typing import Any

import numpy as np

from cvxpop import tuning
from cvxpop.jit import Floats, inlined, inner
from cvxpop.qop.tape import Tape, forward


@inner
def barrier(node: Any, v: float, mu: float) -> float:
    """With a faint slope away from a lone limit, so that no variable drifts off for free."""
    below, above = v - node.lower, node.upper - v
    if not (below > 0 and above > 0):
        return np.inf
    if max(below, above) < np.inf:
        return -mu * math.log(below * above)
    room = min(below, above)
    return (
        mu * (tuning.DRIFT_DAMPING * room / node.reach - math.log(room)) if room < np.inf else 0.0
    )


@inlined
def barrier_slope(node: Any, mu: float) -> float:
    lone = (node.upper == np.inf) - 1.0 * (node.lower == -np.inf)
    pushes = 1 / (node.upper - node.v) - 1 / (node.v - node.lower)
    return mu * (pushes + lone * tuning.DRIFT_DAMPING / node.reach)


@inner
def try_step(
    tape: Tape, cost: Floats, nodes: Any, x: Floats, state: Any, alpha: float, bend: float
) -> float:
    """Move along the arc, holding each entry inside its own limits, and give the merit there."""
    first, mu = state.first_inner, state.mu * state.unit
    keep, merit = min(tuning.BOUNDARY_SHARE, state.mu), 0.0
    for j in range(x.size):
        node = nodes[j]
        node.trial = node.v
        if node.moves and alpha > 0:
            v = node.v + alpha * node.dv + bend * node.bend
            if node.lower > -np.inf:
                v = max(v, node.lower + max(keep * (node.v - node.lower), 4e-16 * abs(node.lower)))
            if node.upper < np.inf:
                v = min(v, node.upper - max(keep * (node.upper - node.v), 4e-16 * abs(node.upper)))
            node.trial = v
        x[j] = node.trial
    forward(tape, x, first)
    state.trial_infeasibility = state.trial_norm = penalty = 0.0
    for j in range(1, x.size):
        node = nodes[j]
        term = barrier(node, node.trial, mu) if node.moves else 0.0
        if state.first_output <= j < x.size - 1:
            c = x[j] - node.trial
            term += c * (node.y_ref + c / (2 * node.delta))
            if node.moves and alpha > 0:  # the slack may simply follow its output
                c = -node.delta * (node.y + alpha * node.dy - node.y_ref)
                followed = barrier(node, x[j] + c, mu) - c * (node.y_ref - c / (2 * node.delta))
                if followed < term:
                    node.trial, term = x[j] + c, followed
            c = x[j] - node.trial
            penalty += c * (node.y_ref + c / (2 * node.delta))
            gap = abs(c) / node.size
            state.trial_norm += gap * gap
            state.trial_infeasibility = max(state.trial_infeasibility, gap)
        merit += cost[j] * x[j] + term
    state.trial_plain, state.trial_norm = merit - penalty, math.sqrt(state.trial_norm)
    return merit
