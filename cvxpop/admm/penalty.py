"""The automatic penalty. It only scales rho by powers of two, so that factors can be reused."""

from typing import Any

import numpy as np

from cvxpop import tuning
from cvxpop.admm.iteration import CONVERGED, EXHAUSTED, FAILED, RUNNING, Iterate
from cvxpop.admm.layout import Slots
from cvxpop.jit import inner
from cvxpop.qop.splitting import PRODUCT


@inner
def adapt(slots: Slots, it: Iterate, state: Any) -> None:
    """Keep the best iterate, and change rho where the iteration diverges, cycles or crawls."""
    state.worst = max(state.worst, state.primal)
    diverged = not state.primal + state.primal_size < state.ceiling
    due = state.status == EXHAUSTED or state.iteration % tuning.PENALTY_PERIOD == 0
    if state.status == CONVERGED or not (due or diverged):
        return
    residual = max(state.primal, tuning.DUAL_RESIDUAL_SHARE * state.dual)
    if residual <= state.best and not diverged:
        state.best = residual
        for s in range(it.z.size):
            it.best_z[s] = it.z[s]
    if not state.adaptive:
        state.status = FAILED if diverged else state.status
        return

    factor, strain = 1.0, _strain(slots, it)
    stalled = state.worst > tuning.STALL * state.last_worst
    primal = state.worst / max(state.primal_size, 1e-10)
    dual = state.dual / max(state.dual_size, 1.0)
    if diverged:
        factor, state.worst = tuning.RECOVERY_FACTOR, np.inf
        for s in range(it.z.size):
            it.z[s], it.u[s] = it.best_z[s], 0.0
    elif stalled and (strain > tuning.STRAIN or primal > tuning.PRIMAL_IMBALANCE * dual):
        factor = 2.0
    elif dual > primal and strain < tuning.SLACK_STRAIN and state.reliefs > 0:
        factor, state.reliefs = 0.5, state.reliefs - 1
    if state.status == RUNNING and state.rho * factor <= tuning.LARGEST_RHO * state.unit:
        state.rho *= factor
        for s in range(it.z.size):
            it.u[s] /= factor
    state.last_worst, state.worst = state.worst, 0.0


@inner
def _strain(slots: Slots, it: Iterate) -> float:
    """The largest multiplier of a projection. As it nears 1, the nearest point starts to jump."""
    first, strain = it.u.size - slots.triples - slots.kind.size, 0.0
    for k in range(it.u.size - first):
        both_ways = k < slots.triples or slots.kind[k - slots.triples] == PRODUCT
        strain = max(strain, abs(it.u[first + k]) if both_ways else it.u[first + k])
    for k in range(slots.integer.size):
        strain = max(strain, 2 * abs(it.u[slots.integer[k]]) / slots.spacing[k])
    return strain
