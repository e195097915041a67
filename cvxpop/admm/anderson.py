"""This module is Anderson acceleration, for runs of ADMM that no polish follows.

ADMM is a fixed-point iteration t -> g(t) on the point t = z + u that is projected. In place of g(t)
it takes the affine combination of the last few values of g whose residuals g(t) - t combine to the
least norm (Walker and Ni, SIAM J. Numer. Anal. 49, 2011). It forgets them when the residual grows
or rho changes. Over the few iterations before a polish it gains nothing, so there it is left out.
"""

from typing import Any, NamedTuple

import numpy as np

from cvxpop.admm.iteration import AdmmIterate
from cvxpop.admm.layout import Slots
from cvxpop.jit import Floats, by_type, inner, record

LEAST_ITERATIONS = 200  # A run is accelerated only if it may take this many iterations.
MOST_SLOTS = 10_000_000  # With this many slots, the remembered iterates take 1 GB.
MEMORY = 6  # This many iterates are remembered. Older ones are nearly dependent on them.
REGULARIZATION = 1e-12  # This share is added to the diagonal of the nearly singular Gram matrix.
# The weights' sum of squares stays below this, since g is only locally affine.
LARGEST_WEIGHTS = 1e4
# A squared step below this share of the squared residual would pass for convergence.
LEAST_STEP = 1e-2

_STATE = record("rho", "count")


class Plain(NamedTuple):
    """This stands for no acceleration, so that none is compiled."""

    memory: int = 0


class Anderson(NamedTuple):
    """This holds the last few iterates, and the least-squares problem on their residuals."""

    images: Floats  # the last values of g, in a ring
    residuals: Floats
    gram: Floats
    system: Floats  # the Gram matrix beside a column of ones, as it is eliminated
    state: Any


def past_for(slots: Slots, iterations: int) -> Plain | Anderson:
    """Return the memory for a run of so many iterations, which is none unless it would pay."""
    size = slots.weight.size + slots.source.size
    if iterations < LEAST_ITERATIONS or size > MOST_SLOTS or slots.integer.size:
        return Plain()
    images, residuals = np.empty((2, MEMORY, size))
    gram, system = np.empty((2, MEMORY, MEMORY + 1))
    return Anderson(images, residuals, gram, system, np.zeros(1, dtype=_STATE))


@inner
def _keep(past: Plain, slots: Slots, it: AdmmIterate, rho: float) -> None:
    pass


@inner
def extrapolate(past: Anderson, slots: Slots, it: AdmmIterate, rho: float) -> None:
    """Replace `it.target` with the best combination, and project that on the bounds."""
    state, gram, norm = past.state[0], past.gram, 0.0
    for s in range(it.z.size):
        norm += (it.target[s] - it.z[s] - it.u[s]) ** 2
    last = (state.count - 1) % MEMORY
    if state.rho != rho or not norm < gram[last, last]:
        state.rho, state.count = rho, 0
    new, count = state.count % MEMORY, min(state.count + 1, MEMORY)
    state.count += 1
    residual = past.residuals[new]
    for s in range(it.z.size):
        past.images[new, s], residual[s] = it.target[s], it.target[s] - it.z[s] - it.u[s]
    for k in range(count):
        total = 0.0
        for s in range(it.z.size):
            total += residual[s] * past.residuals[k, s]
        gram[new, k] = gram[k, new] = total
    if count == 1 or not _weigh(gram, past.system, count):
        return
    step = 0.0
    for s in range(it.z.size):
        total = 0.0
        for k in range(count):
            total += past.system[k, MEMORY] * past.images[k, s]
        it.target[s], step = total, step + (total - it.z[s] - it.u[s]) ** 2
    if step < LEAST_STEP * norm:
        for s in range(it.z.size):
            it.target[s] = past.images[new, s]
    for j in range(slots.weight.size):
        it.nearest[j] = min(max(it.target[j], slots.lower[j]), slots.upper[j])


@inner
def _weigh(gram: Floats, system: Floats, count: int) -> bool:
    """Leave in the last column the weights that sum to 1. Tell whether they are moderate."""
    for i in range(count):
        for j in range(count):
            system[i, j] = gram[i, j] * (1 + REGULARIZATION * (i == j))
        system[i, MEMORY] = 1.0
    for k in range(count):
        for i in range(count):
            factor = system[i, k] / system[k, k] * (i != k)
            system[i, MEMORY] -= factor * system[k, MEMORY]
            for j in range(count):
                system[i, j] -= factor * system[k, j]
    total, squares = 0.0, 0.0
    for k in range(count):
        system[k, MEMORY] /= system[k, k]
        total += system[k, MEMORY]
    for k in range(count):
        system[k, MEMORY] /= total
        squares += system[k, MEMORY] ** 2
    return squares < LARGEST_WEIGHTS


accelerate: Any = by_type({Plain: _keep, Anderson: extrapolate})
