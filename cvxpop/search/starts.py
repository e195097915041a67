"""Where each start begins, and with what first penalty. It depends only on seed and number."""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.model import Box, Duals
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.scaling import node_sizes
from cvxpop.polish.paths import LOW_PATH, NEAR_PATH, SOFT_PATH, STIFF_PATH, WARM_PATH, Path

RELAXED_EVERY = 2  # rounding a continuous minimum finds the structure that ADMM's rounding misses
FIRST_RHO = 1 / 64  # the ramp from so low a rho follows the cost as a whole, not the start
LOCAL_RHO = 8.0  # stays in the region of the start
ROUGH_RHO = 1.0  # keeps only its signs and sizes
ROUGH_VIOLATION = 1.0  # of a row's largest term; no estimate of a solution is that far off
RHO_EXPONENTS = -6, 5  # from forgetting the start to keeping it
SPREAD_DECADES = -0.5, 1.0  # a size is a guess, and more often too small
# Fresh starts take turns. The stiff path wins seldom, but where it does nothing else works.
PATHS = (SOFT_PATH, LOW_PATH, STIFF_PATH, SOFT_PATH, LOW_PATH, SOFT_PATH, LOW_PATH)
NUDGE = 1e-3  # off zero: far above the tolerances, and still the user's point
FIRST_ROUND = 8  # starts that owe nothing to each other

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


class InitialPoint(NamedTuple):
    x: Floats  # ONE and the variables
    rho: float
    path: Path
    duals: Duals | None = None
    is_candidate: bool = False  # whether x itself may be the answer
    relax_integers: bool = False  # whether the polish first runs with the integers let go
    local_search: bool = True  # whether its integers, or the corners of a box, are searched
    seed: int = 0


def initial_point(nlp: Nlp, hints: Hints, index: int) -> InitialPoint:
    """That of the fresh start of this number."""
    if index == 0 and hints.values is not None and hints.duals is not None:
        return InitialPoint(hints.values, LOCAL_RHO, WARM_PATH, hints.duals, is_candidate=True)
    rng, seed = np.random.default_rng([hints.seed, index]), hints.seed + index
    size = nlp.tolerances.size
    if index % SCALE_PERIOD == FAR_TURN and hints.sample_box is None:
        growth = _farthest(nlp) / size
        if growth.max() > WIDE:
            size = size * growth ** (1.0 if index == FAR_TURN else rng.random())
            x = draw(nlp, hints, rng, size, varied=False)
            return InitialPoint(x, LOCAL_RHO, NEAR_PATH, is_candidate=True, seed=seed)
    if index % SCALE_PERIOD == BALANCED_TURN:
        size = np.where(size > WIDE * nlp.tolerances.balanced, nlp.tolerances.balanced, size)
    x = draw(nlp, hints, rng, size, varied=index > 0)
    if index == 0 and hints.values is not None:
        x = _fill(hints.values, x)
        if _is_rough(nlp, x):
            return InitialPoint(x, ROUGH_RHO, NEAR_PATH, is_candidate=True, seed=seed)
        return InitialPoint(x, LOCAL_RHO, LOW_PATH, is_candidate=True, seed=seed)
    path = PATHS[index % len(PATHS)]
    rho = 2.0 ** int(rng.integers(*RHO_EXPONENTS)) if index else FIRST_RHO
    if hints.sample_box is not None:  # a small rho would forget where the user said to start
        rho = LOCAL_RHO
    relaxed = nlp.flat.model.integer.size > 0 and index % RELAXED_EVERY == 0
    return InitialPoint(x, rho, path, relax_integers=relaxed, seed=seed)


def near(x: Floats) -> InitialPoint:
    return InitialPoint(x, LOCAL_RHO, NEAR_PATH, is_candidate=True, local_search=False)


def beside(x: Floats) -> InitialPoint:
    return InitialPoint(x, LOCAL_RHO, WARM_PATH, local_search=False)


def _farthest(nlp: Nlp) -> Floats:
    """Each variable's bound, or else the size from which one term leads the objective for good."""
    model, size, (lower, upper) = nlp.flat.model, nlp.tolerances.size, nlp.reachable
    far = np.maximum(abs(lower), abs(upper))
    endless, decades = far == np.inf, 0
    if endless.any() and model.cost[1:].any():
        grown = (np.where(endless, 10.0**k * size, size) for k in range(FARTHEST_DECADES + 1))
        leading = np.log10([abs(model.cost * node_sizes(model, s))[1:].max() for s in grown])
        decades = 1 + np.flatnonzero(np.diff(leading, 2) > 1e-6).max(initial=-1)
    return np.where(endless, 10.0**decades * size, np.maximum(far, size))


def _is_rough(nlp: Nlp, first_nodes: Floats) -> bool:
    """Whether a point is so far from feasible that staying close to it would not help."""
    model = nlp.flat.model
    x = model.complete(first_nodes)
    sizes = node_sizes(model, np.maximum(abs(first_nodes), nlp.tolerances.size))
    return bool(np.any(abs(x - model.box.clip(x)) > ROUGH_VIOLATION * sizes))


def _fill(values: Floats, drawn: Floats) -> Floats:
    """The user's values, but never exactly zero, which is a saddle of every product."""
    nudged = np.where(values == 0, NUDGE * drawn, values)
    return np.where(np.isnan(values), drawn, nudged)


def draw(nlp: Nlp, hints: Hints, rng: np.random.Generator, size: Floats, varied: bool) -> Floats:
    """Uniform where the bounds are near, and otherwise normal, folded back into the bounds."""
    lower, upper = nlp.reachable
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
    spread = 10 ** rng.uniform(*SPREAD_DECADES) if varied else 1.0
    center = np.minimum(np.maximum(0.0, lower), upper)
    step = spread * size * rng.standard_normal(size.size)
    step = np.where(center == lower, abs(step), np.where(center == upper, -abs(step), step))
    x = np.where(uniform, lower + (upper - lower) * rng.random(size.size), center + step)
    return np.minimum(np.maximum(x, lower), upper)
