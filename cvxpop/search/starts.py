"""Where each start begins, and with what first penalty. It depends only on seed and number."""

from typing import NamedTuple

import numpy as np

from cvxpop import tuning
from cvxpop.jit import Floats
from cvxpop.qop.model import Box, Duals
from cvxpop.search.prepared import Prepared


class Hints(NamedTuple):
    """What the user says of ONE and the variables, with NaN where they say nothing."""

    seed: int
    values: Floats | None = None
    duals: Duals | None = None
    sample_box: Box | None = None


class Origin(NamedTuple):
    x: Floats  # ONE and the variables
    rho: float
    mu: float
    delta: float
    duals: Duals | None = None
    given: bool = False  # whether x itself may be the answer
    seed: int = 0


def origin(prepared: Prepared, hints: Hints, index: int, best: Floats | None) -> Origin:
    if index == 0 and hints.duals is not None and hints.values is not None:
        return Origin(
            hints.values, tuning.LOCAL_RHO, tuning.WARM_MU, tuning.WARM_MU, hints.duals, True
        )
    rng = np.random.default_rng([hints.seed, index])
    seed = hints.seed + index
    x = _draw(
        prepared, hints, rng, spread=10 ** rng.uniform(*tuning.SPREAD_DECADES) if index else 1.0
    )
    if index == 0 and hints.values is not None:
        return Origin(
            _fill(hints.values, x),
            tuning.LOCAL_RHO,
            tuning.FIRST_MU,
            tuning.FIRST_DELTA,
            None,
            True,
            seed,
        )
    if best is not None and index >= tuning.FIRST_ROUND and index % 2:
        share = max(rng.uniform(*tuning.REDRAWN_SHARE), 1 / x.size)
        redrawn = rng.random(x.size) < share
        redrawn[rng.integers(1, x.size)] = True
        rho = 2.0 ** round(rng.uniform(tuning.NEAR_LOW, tuning.NEAR_HIGH))
        return Origin(np.where(redrawn, x, best), rho, tuning.NEAR_MU, tuning.NEAR_DELTA, seed=seed)
    delta = tuning.STIFF_DELTA if index % tuning.STIFF_EVERY == 2 else tuning.FIRST_DELTA
    if hints.sample_box is not None:  # a small rho would forget where the user said to start
        return Origin(x, tuning.LOCAL_RHO, tuning.FIRST_MU, delta, seed=seed)
    rho = 2.0 ** round(rng.uniform(tuning.RHO_LOW, tuning.RHO_HIGH)) if index else tuning.FIRST_RHO
    return Origin(x, rho, tuning.FIRST_MU, delta, seed=seed)


def _fill(values: Floats, drawn: Floats) -> Floats:
    """The user's values, but never exactly zero, which is a saddle of every product."""
    nudged = np.where(values == 0, tuning.NUDGE * drawn, values)
    return np.where(np.isnan(values), drawn, nudged)


def _draw(prepared: Prepared, hints: Hints, rng: np.random.Generator, spread: float) -> Floats:
    """Uniform where the limits are near, and otherwise normal, folded back into the limits."""
    lower, upper = prepared.reachable
    center, size = prepared.reachable.clip(np.zeros(lower.size)), prepared.stick.size
    if hints.values is not None:
        size = np.fmax(size, abs(hints.values))
    near = upper - lower <= 2 * prepared.stick.size
    if hints.sample_box is not None:
        given = ~np.isnan(hints.sample_box.lower)
        lower, upper = (
            np.where(given, *pair) for pair in zip(hints.sample_box, prepared.reachable)
        )
        near = np.where(given, upper - lower < np.inf, near)
        center = np.clip(0.0, lower, upper)
    step = spread * size * rng.standard_normal(size.size)
    step = np.where(center == lower, abs(step), np.where(center == upper, -abs(step), step))
    x = np.where(near, lower + (upper - lower) * rng.random(size.size), center + step)
    return np.minimum(np.maximum(x, lower), upper)


def near(x: Floats) -> Origin:
    return Origin(x, tuning.LOCAL_RHO, tuning.NEAR_MU, tuning.NEAR_DELTA, given=True)
