"""The automatic penalty. It only ever doubles or halves rho, so that factors can be reused."""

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
    if state.status == CONVERGED:
        return
    diverged = not state.primal + state.primal_size < state.ceiling
    state.worst = max(state.worst, state.primal)
    if not (diverged or state.status == EXHAUSTED or state.iteration % tuning.PENALTY_PERIOD == 0):
        return
    residual = max(state.primal, state.dual * tuning.BEST_DUAL)
    if residual <= state.best and not diverged:
        state.best = residual
        for s in range(it.z.size):
            it.best_z[s], it.best_u[s] = it.z[s], it.u[s] * state.rho
    if not state.adaptive:
        state.status = FAILED if diverged else state.status
        return

    factor = 1.0
    primal = state.worst / max(state.primal_size, 1e-10)
    dual = state.dual / max(state.dual_size, 1.0)
    if diverged:
        factor, state.worst = tuning.RECOVERY_FACTOR, np.inf
        for s in range(it.z.size):
            it.z[s], it.u[s] = it.best_z[s], 0.0
    elif _strain(slots, it) > tuning.STRAIN and state.worst > tuning.STALL * state.last_worst:
        factor = 2.0
    elif (
        dual > tuning.IMBALANCE * primal
        and state.reliefs > 0
        and _strain(slots, it) < tuning.STRAIN / 3
    ):
        factor, state.reliefs = 0.5, state.reliefs - 1
    elif state.worst > tuning.STALL * state.last_worst and primal > tuning.RAISE_BALANCE * dual:
        factor = 2.0
    if state.status == RUNNING and state.rho * factor <= tuning.LARGEST_RHO * state.unit:
        state.rho *= factor
        factor *= tuning.FORGET if factor > 1 and _strain(slots, it) > tuning.FORGET_AT else 1.0
        for s in range(it.z.size):
            it.u[s] /= factor
    state.last_worst, state.worst = state.worst, 0.0


@inner
def _strain(slots: Slots, it: Iterate) -> float:
    """The largest multiplier of a projection. As it nears 1, the nearest point starts to jump."""
    results = it.u[slots.weight.size + 2 * slots.ptr[-1] :]
    strain = 0.0
    for k in range(results.size):
        both_ways = k < slots.triples or slots.kind[k - slots.triples] == PRODUCT
        strain = max(strain, abs(results[k]) if both_ways else results[k])
    for k in range(slots.integer.size):
        strain = max(strain, 2 * abs(it.u[slots.integer[k]]) / slots.spacing[k])
    return strain
