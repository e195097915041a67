"""Where each start begins, and with what first penalty. It depends only on seed and number."""

from typing import NamedTuple

import numpy as np

from cvxpop import tuning
from cvxpop.jit import Floats
from cvxpop.qop.model import Box, Duals
from cvxpop.qop.scaling import node_sizes
from cvxpop.search.prepared import Prepared

# Of every eight fresh starts, one goes out to wide bounds and one in to where the terms balance.
SCALE_PERIOD, FAR_TURN, BALANCED_TURN = 8, 5, 6
WIDE = 10.0  # times a size; the usual starts reach that far
FARTHEST_DECADES = 12  # beyond a size; farther out, lower terms are lost in rounding


class Hints(NamedTuple):
    """What the user says of ONE and the variables, with NaN where they say nothing."""

    seed: int
    values: Floats | None = None
    duals: Duals | None = None
    sample_box: Box | None = None


class Origin(NamedTuple):
    x: Floats  # ONE and the variables
    rho: float
    path: tuple[float, float]  # the finish's first mu and delta
    duals: Duals | None = None
    given: bool = False  # whether x itself may be the answer
    relaxed: bool = False  # whether the finish first runs with the integers let go
    grids: tuple[int, ...] = ()  # into how many parts each search of a box divides its sides
    seed: int = 0


def origin(prepared: Prepared, hints: Hints, index: int, best: Floats | None) -> Origin:
    if index == 0 and hints.values is not None and hints.duals is not None:
        return Origin(hints.values, tuning.LOCAL_RHO, tuning.WARM_PATH, hints.duals, given=True)
    rng, seed = np.random.default_rng([hints.seed, index]), hints.seed + index
    size, turn = prepared.stick.size, index if index < tuning.FIRST_ROUND else index // 2
    fresh = best is None or index < tuning.FIRST_ROUND or index % 2 == 0
    if fresh and turn % SCALE_PERIOD == FAR_TURN and hints.sample_box is None:
        growth = _farthest(prepared) / size
        if growth.max() > WIDE:
            size = size * growth ** (1.0 if turn == FAR_TURN else rng.random())
            x = _draw(prepared, hints, rng, size, varied=False)
            return Origin(x, tuning.LOCAL_RHO, tuning.NEAR_PATH, given=True, seed=seed)
    if fresh and turn % SCALE_PERIOD == BALANCED_TURN:
        size = np.where(size > WIDE * prepared.stick.balanced, prepared.stick.balanced, size)
    x = _draw(prepared, hints, rng, size, varied=index > 0)
    if index == 0 and hints.values is not None:
        x = _fill(hints.values, x)
        if _is_rough(prepared, x):
            return Origin(x, tuning.ROUGH_RHO, tuning.NEAR_PATH, given=True, seed=seed)
        return Origin(x, tuning.LOCAL_RHO, tuning.LOW_PATH, given=True, seed=seed)
    if best is not None and not fresh:
        redrawn = rng.random(x.size) < rng.uniform(*tuning.REDRAWN_SHARE)
        redrawn[rng.integers(1, x.size)] = True
        rho = 2.0 ** int(rng.integers(*tuning.NEAR_RHO_EXPONENTS))
        path = tuning.NEAR_PATH if index % 4 == 1 else tuning.LOW_PATH
        return Origin(np.where(redrawn, x, best), rho, path, seed=seed)
    path = tuning.PATHS[turn % len(tuning.PATHS)]
    rho = 2.0 ** int(rng.integers(*tuning.RHO_EXPONENTS)) if index else tuning.FIRST_RHO
    if hints.sample_box is not None:  # a small rho would forget where the user said to start
        rho = tuning.LOCAL_RHO
    relaxed = prepared.model.integer.size > 0 and turn % tuning.RELAXED_EVERY == 0
    grids = tuning.GRIDS[turn % len(tuning.GRIDS)]
    return Origin(x, rho, path, relaxed=relaxed, grids=grids, seed=seed)


def near(x: Floats) -> Origin:
    return Origin(x, tuning.LOCAL_RHO, tuning.NEAR_PATH, given=True)


def beside(x: Floats) -> Origin:
    return Origin(x, tuning.LOCAL_RHO, tuning.WARM_PATH)


def _farthest(prepared: Prepared) -> Floats:
    """Each variable's bound, or else the size from which one term leads the objective for good."""
    model, size, (lower, upper) = prepared.flat.model, prepared.stick.size, prepared.reachable
    far = np.maximum(abs(lower), abs(upper))
    endless, decades = far == np.inf, 0
    if endless.any() and model.cost[1:].any():
        grown = (np.where(endless, 10.0**k * size, size) for k in range(FARTHEST_DECADES + 1))
        leading = np.log10([abs(model.cost * node_sizes(model, s))[1:].max() for s in grown])
        decades = 1 + np.flatnonzero(np.diff(leading, 2) > 1e-6).max(initial=-1)
    return np.where(endless, 10.0**decades * size, np.maximum(far, size))


def _is_rough(prepared: Prepared, first_nodes: Floats) -> bool:
    """Whether a point is so far from feasible that staying close to it would not help."""
    model = prepared.flat.model
    x = model.complete(first_nodes)
    sizes = node_sizes(model, np.maximum(abs(first_nodes), prepared.stick.size))
    return bool(np.any(abs(x - model.box.clip(x)) > tuning.ROUGH_VIOLATION * sizes))


def _fill(values: Floats, drawn: Floats) -> Floats:
    """The user's values, but never exactly zero, which is a saddle of every product."""
    nudged = np.where(values == 0, tuning.NUDGE * drawn, values)
    return np.where(np.isnan(values), drawn, nudged)


def _draw(
    prepared: Prepared, hints: Hints, rng: np.random.Generator, size: Floats, varied: bool
) -> Floats:
    """Uniform where the limits are near, and otherwise normal, folded back into the limits."""
    lower, upper = prepared.reachable
    uniform = upper - lower <= 2 * size
    if hints.sample_box is not None:
        given = ~np.isnan(hints.sample_box.lower)
        lower = np.where(given, hints.sample_box.lower, lower)
        upper = np.where(given, hints.sample_box.upper, upper)
        uniform = np.where(given, upper - lower < np.inf, uniform)
    if uniform.all():
        return lower + (upper - lower) * rng.random(size.size)
    if varied and hints.values is not None and rng.random() < 0.5:
        size = np.fmax(size, abs(hints.values))
    spread = 10 ** rng.uniform(*tuning.SPREAD_DECADES) if varied else 1.0
    center = np.minimum(np.maximum(0.0, lower), upper)
    step = spread * size * rng.standard_normal(size.size)
    step = np.where(center == lower, abs(step), np.where(center == upper, -abs(step), step))
    x = np.where(uniform, lower + (upper - lower) * rng.random(size.size), center + step)
    return np.minimum(np.maximum(x, lower), upper)
