"""The Newton direction, and how far to follow it."""

from typing import Any

import numpy as np

from cvxpop import tuning
from cvxpop.jit import Floats, inner
from cvxpop.polish.merit import try_step
from cvxpop.polish.newton import Buffers, System, solve
from cvxpop.qop.tape import Tape


@inner
def _direction(
    system: System, nodes: Any, buffer: Buffers, x: Floats, slope: Floats, unit: float
) -> tuple[float, float]:
    """Fill in `dv` and `dy`. Return the merit's slope, and the longest step within the limits."""
    shift = system.first_output - system.first_inner
    for i in range(buffer.rhs.size):
        buffer.rhs[i] = 0.0
    for j in range(system.first_inner):
        if nodes[j].moves:
            buffer.rhs[j] = -slope[j] - nodes[j].push
    for j in range(system.first_output, x.size - 1):
        node = nodes[j]
        slack = (node.y - node.push) / node.curvature if node.moves else 0.0
        buffer.rhs[j + shift] = node.v - x[j] + node.delta * (node.y - node.y_ref) + slack
    solve(system, nodes, buffer, unit)

    descent, longest = 0.0, 1.0
    for j in range(x.size - 1):
        node = nodes[j]
        node.dv = node.bend = 0.0
        if j >= system.first_output:
            node.dy = buffer.step[j + shift]
            gap = x[j] - node.v - node.delta * (node.y - node.y_ref)
            descent += gap / node.delta * (node.delta * node.dy - gap)
            if node.moves:
                node.dv = (node.dy + node.y - node.push) / node.curvature
                descent += (node.push - node.y) * node.dv
        elif node.moves:
            node.dv = buffer.step[j]
            descent += (slope[j] + node.push) * node.dv
        if node.dv != 0:
            longest = min(longest, ((node.lower if node.dv < 0 else node.upper) - node.v) / node.dv)
    return descent, longest


@inner
def _bend(
    system: System, nodes: Any, buffer: Buffers, x: Floats, trial: Floats, unit: float, alpha: float
) -> bool:
    """A second-order correction, which bends the step along the constraints. Is it a small one?"""
    shift = system.first_output - system.first_inner
    for i in range(buffer.rhs.size):
        buffer.rhs[i] = 0.0
    for j in range(system.first_output, x.size - 1):
        node = nodes[j]
        change = node.v - x[j] + node.delta * (node.y + node.dy - node.y_ref) + node.dv
        buffer.rhs[j + shift] = x[j] + alpha * change - trial[j]
    solve(system, nodes, buffer, unit)
    straight, bent = 0.0, 0.0
    for j in range(x.size - 1):
        node = nodes[j]
        if node.moves and j < system.first_inner:
            node.bend = buffer.step[j]
            straight += (alpha * node.dv / node.size) ** 2
            bent += (node.bend / node.size) ** 2
        elif node.moves:
            node.bend = buffer.step[j + shift] / node.curvature
    return 0 < bent < straight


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
    """Leave the next point in `trial` and return the step's length, which is 0 if there is none."""
    descent, longest = _direction(system, nodes, buffer, x, slope, state.unit)
    longest = longest if longest == 1 else longest * (1 - min(tuning.BOUNDARY_SHARE, state.mu))
    merit = try_step(tape, cost, nodes, trial, state, 0.0, 0.0)
    merit += 1e-14 * (abs(merit) + state.unit)
    widest = max(tuning.WIDEST_INFEASIBILITY, 2 * state.trial_infeasibility)
    alpha, bent_at = 1.0, 0.0
    plain, norm, nu = state.trial_plain, state.trial_norm, 0.0
    for j in range(system.first_output, x.size - 1):
        nu += ((nodes[j].y + nodes[j].dy) * nodes[j].size) ** 2
    nu = tuning.EXACT_PENALTY * max(np.sqrt(nu), state.unit * tuning.LEAST_NU)
    state.newton_like = 0.0
    for _ in range(tuning.MOST_BACKTRACKS):
        bend = (alpha / bent_at) ** 2 if bent_at > 0 else 0.0
        reached = try_step(tape, cost, nodes, trial, state, alpha, bend)
        enough = merit + tuning.ARMIJO * min(alpha, longest) * min(descent, 0.0)
        if -np.inf < reached <= enough and state.trial_infeasibility <= widest:
            return alpha
        if (
            nu > 0
            and state.trial_infeasibility <= widest
            and state.trial_plain - plain + nu * (state.trial_norm - norm) < 0
            and alpha <= longest
        ):
            state.newton_like = tuning.NEWTON_LIKE
            return alpha
        state.trials += 1
        if alpha > longest:
            alpha = max(longest, alpha * tuning.PROJECTED_BACKTRACK) if alpha > 0.01 else longest
        elif bent_at == 0 and system.first_output < x.size - 1:
            bent_at = alpha if _bend(system, nodes, buffer, x, trial, state.unit, alpha) else -1.0
            alpha *= 1.0 if bent_at > 0 else 0.5
        else:
            alpha *= 0.5
    return 0.0
