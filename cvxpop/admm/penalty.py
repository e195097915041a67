"""This module adapts the penalty rho, only by powers of two so that factors can be reused.

The projection on a product is continuous while its multiplier, an entry of u, stays below 1 in
size. So rho doubles if the primal residual stalls with a large multiplier, and halves if the dual
residual lags with small ones. After divergence the run returns to its best iterate.
"""

import math
from typing import Any

import numpy as np

from cvxpop.admm.iteration import CONVERGED, EXHAUSTED, FAILED, RUNNING, AdmmIterate
from cvxpop.admm.layout import Slots
from cvxpop.admm.splitting.splitting import PRODUCT
from cvxpop.jit import Floats, inner

PENALTY_PERIOD = 5  # rho may change every so many iterations, which shows a short cycle whole.
STALL = 0.7  # A period that leaves more than this share of the residual has stalled.
LARGE_MULTIPLIER = 0.25  # Above this, the projection expands distances enough to sustain a cycle.
# The scaled multiplier below which rho may halve, since its double is still not large.
SMALL_MULTIPLIER = 0.12
# rho also rises if the primal residual is this many times the dual. At a smaller ratio it would
# rise too often and freeze the iterate.
PRIMAL_IMBALANCE = 100.0
LARGEST_RHO = 1e6  # Beyond this rho, the cost is lost in rounding.
RECOVERY_FACTOR = 8.0  # After divergence rho grows by this, since doubling would be too slow.
# The dual residual has this weight, so the best iterate is nearly feasible.
DUAL_RESIDUAL_SHARE = 0.01
MOST_DECREASES = 20  # rho falls only this often, so that it ends up fixed or rising.


@inner
def cost_unit(curvature: float, q: Floats) -> float:
    """Return what rho is relative to: a power of two, so that a new q finds its factors cached."""
    largest = curvature
    for value in q:
        largest = max(largest, abs(value))
    return 2.0 ** np.rint(math.log2(largest)) if largest > 0 else 1.0


@inner
def adapt(slots: Slots, it: AdmmIterate, state: Any) -> None:
    """Keep the best iterate, and change rho where the iteration diverges, cycles or crawls."""
    state.worst = max(state.worst, state.primal)
    diverged = not state.primal + state.primal_size < state.ceiling
    due = state.status == EXHAUSTED or state.iteration % PENALTY_PERIOD == 0
    if state.status == CONVERGED or not (due or diverged):
        return
    residual = max(state.primal, DUAL_RESIDUAL_SHARE * state.dual)
    if residual <= state.best and not diverged:
        state.best = residual
        for s in range(it.z.size):
            it.best_z[s] = it.z[s]
    if not state.adaptive:
        state.status = FAILED if diverged else state.status
        return

    factor, largest_multiplier = 1.0, _largest_multiplier(slots, it)
    stalled = state.worst > STALL * state.last_worst
    primal = state.worst / max(state.primal_size, 1e-10)
    dual = state.dual / max(state.dual_size, 1.0)
    if diverged:
        factor, state.worst = RECOVERY_FACTOR, np.inf
        for s in range(it.z.size):
            it.z[s], it.u[s] = it.best_z[s], 0.0
    elif stalled and (largest_multiplier > LARGE_MULTIPLIER or primal > PRIMAL_IMBALANCE * dual):
        factor = 2.0
    elif dual > primal and largest_multiplier < SMALL_MULTIPLIER and state.decreases_left > 0:
        factor, state.decreases_left = 0.5, state.decreases_left - 1
    if state.status == RUNNING and state.rho * factor <= LARGEST_RHO * state.unit:
        state.rho *= factor
        for s in range(it.z.size):
            it.u[s] /= factor
    state.last_worst, state.worst = state.worst, 0.0


@inner
def _largest_multiplier(slots: Slots, it: AdmmIterate) -> float:
    """Return the largest multiplier of a projection. Near 1, the nearest point starts to jump."""
    first, largest_multiplier = it.u.size - slots.triples - slots.kind.size, 0.0
    for k in range(it.u.size - first):
        both_ways = k < slots.triples or slots.kind[k - slots.triples] == PRODUCT
        largest_multiplier = max(
            largest_multiplier, abs(it.u[first + k]) if both_ways else it.u[first + k]
        )
    for k in range(slots.integer.size):
        largest_multiplier = max(
            largest_multiplier, 2 * abs(it.u[slots.integer[k]]) / slots.spacing[k]
        )
    return largest_multiplier
