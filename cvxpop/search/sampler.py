"""This module chooses where each fresh start begins, and with what first penalty and path."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.model import Box, Duals
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.scaling import node_sizes
from cvxpop.polish.paths import LOW_PATH, NEAR_PATH, SOFT_PATH, STIFF_PATH, WARM_PATH, Path

# One in so many starts rounds a continuous minimum, which finds structure that ADMM's rounding
# misses.
RELAXED_EVERY = 2
FIRST_RHO = 1 / 64  # From so low a rho, the first start follows the cost and not its initial point.
LOCAL_RHO = 8.0  # With this rho, ADMM stays in the region of the initial point.
ROUGH_RHO = 1.0  # With this one, it keeps only that point's signs and sizes.
ROUGH_VIOLATION = 1.0  # A point is rough if it violates a row by this times its largest term.
RHO_EXPONENTS = -6, 5  # Other starts draw log2(rho) here, from forgetting the point to keeping it.
SPREAD_DECADES = -0.5, 1.0  # Draws spread over these decades of a size, which is often too small.
# Fresh starts take these in turn. The stiff one seldom wins, but then nothing else works.
PATHS = (SOFT_PATH, LOW_PATH, STIFF_PATH, SOFT_PATH, LOW_PATH, SOFT_PATH, LOW_PATH)
NUDGE = 1e-3  # A given zero moves by this share of a draw: above the tolerances, and still near.
DRAWN_AT_ONCE = 4096  # So many numbers are drawn at once, since for fewer the calls take the time.
FIRST_ROUND = 8  # The search begins with this many independent starts.

# Of every eight fresh starts, one goes out to wide bounds and one in to where the terms balance.
SCALE_PERIOD, FAR_TURN, BALANCED_TURN = 8, 5, 6
WIDE = 10.0  # A bound is wide beyond this many sizes, which is as far as the usual starts reach.
FARTHEST_DECADES = 12  # So many decades beyond a size, the lower terms are lost in rounding.


class Hints(NamedTuple):
    """This is what the user says of ONE and the variables, with NaN where they say nothing."""

    seed: int
    values: Floats | None = None
    duals: Duals | None = None
    sample_box: Box | None = None


class InitialPoint(NamedTuple):
    """This is where a start begins, and how its stages are to treat that point."""

    x: Floats  # ONE and the variables
    rho: float
    path: Path
    duals: Duals | None = None
    is_candidate: bool = False  # whether x itself may be the answer
    relax_integers: bool = False  # whether the polish first runs with the integers let go
    local_search: bool = True  # whether its integers, or the corners of a box, are searched
    seed: int = 0
    given: Floats | None = None  # the user's values, before any was moved off zero


class Sampler:
    """This draws points. They depend only on the seed and on the order of the requests."""

    def __init__(self, nlp: Nlp, hints: Hints) -> None:
        self._nlp, self._hints, self._size = nlp, hints, nlp.tolerances.size
        self._drawn: list[Floats] = []

    def initial_point(self, index: int) -> InitialPoint:
        """Return the initial point of the fresh start with this number."""
        nlp, hints, seed = self._nlp, self._hints, self._hints.seed + index
        if index == 0 and hints.values is not None:
            return self._from_values(hints.values)
        turn = index % SCALE_PERIOD
        if turn == FAR_TURN and hints.sample_box is None and self._growth.max() > WIDE:
            size = self._size * self._growth ** (1.0 if index == FAR_TURN else self._rng.random())
            x = self._draw(size, 1, varied=False)[0]
            return InitialPoint(x, LOCAL_RHO, NEAR_PATH, is_candidate=True, seed=seed)
        if turn == BALANCED_TURN:
            size, balanced = self._size, nlp.tolerances.balanced
            x = self._draw(np.where(size > WIDE * balanced, balanced, size), 1, varied=True)[0]
        else:
            x = self.draw() if index else self._draw(self._size, 1, varied=False)[0]
        rho = draw_rho(self._rng, RHO_EXPONENTS) if index else FIRST_RHO
        if hints.sample_box is not None:  # a small rho would forget where the user said to start
            rho = LOCAL_RHO
        relaxed = nlp.flat.model.integer.size > 0 and index % RELAXED_EVERY == 0
        return InitialPoint(x, rho, PATHS[index % len(PATHS)], relax_integers=relaxed, seed=seed)

    def draw(self) -> Floats:
        """Draw ONE and the variables, with a spread that varies from one draw to the next."""
        if not self._drawn:
            count = min(max(DRAWN_AT_ONCE // self._size.size, 1), 2 * FIRST_ROUND)
            self._drawn = list(self._draw(self._size, count, varied=True))
        return self._drawn.pop()

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self._hints.seed)

    @cached_property
    def _growth(self) -> Floats:
        return _farthest(self._nlp) / self._size

    def _from_values(self, x: Floats) -> InitialPoint:
        """Return the user's values, moved off zero, which is a saddle of every product."""
        duals, seed = self._hints.duals, self._hints.seed
        if duals is not None:
            return InitialPoint(x, LOCAL_RHO, WARM_PATH, duals, is_candidate=True)
        given = x
        if not (abs(x) > 0).all():
            drawn = self._draw(self._size, 1, varied=False)[0]
            given = np.where(np.isnan(x), drawn, x)
            x = np.where(given == 0, NUDGE * drawn, given)
        rho, path = (ROUGH_RHO, NEAR_PATH) if _is_rough(self._nlp, x) else (LOCAL_RHO, LOW_PATH)
        return InitialPoint(x, rho, path, is_candidate=True, seed=seed, given=given)

    def _draw(self, size: Floats, count: int, varied: bool) -> Floats:
        """Draw `count` points: uniform where the bounds are near, and else normal and folded."""
        (lower, upper), hints, rng = self._nlp.reachable, self._hints, self._rng
        uniform, shape = upper - lower <= 2 * size, (count, size.size)
        if hints.sample_box is not None:
            given = ~np.isnan(hints.sample_box.lower)
            lower = np.where(given, hints.sample_box.lower, lower)
            upper = np.where(given, hints.sample_box.upper, upper)
            uniform = np.where(given, upper - lower < np.inf, uniform)
        within = lower + (upper - lower) * rng.random(shape)
        if uniform.all():
            return within
        if varied and hints.values is not None:
            size = np.where(rng.random((count, 1)) < 0.5, np.fmax(size, abs(hints.values)), size)
        spread = 10 ** rng.uniform(*SPREAD_DECADES, (count, 1)) if varied else 1.0
        center = np.minimum(np.maximum(0.0, lower), upper)
        step = spread * size * rng.standard_normal(shape)
        step = np.where(center == lower, abs(step), np.where(center == upper, -abs(step), step))
        return np.minimum(np.maximum(np.where(uniform, within, center + step), lower), upper)


def draw_rho(rng: np.random.Generator, exponents: tuple[int, int]) -> float:
    """Draw a rho that is a power of two, so that other starts can share its factors."""
    return 2.0 ** (exponents[0] + int(rng.random() * (exponents[1] - exponents[0])))


def near(x: Floats) -> InitialPoint:
    """Return an initial point that the start stays near, and may keep as its answer."""
    return InitialPoint(x, LOCAL_RHO, NEAR_PATH, is_candidate=True, local_search=False)


def beside(x: Floats) -> InitialPoint:
    """Return an initial point for going on from x, with ADMM's multipliers in the polish."""
    return InitialPoint(x, LOCAL_RHO, WARM_PATH, local_search=False)


def _farthest(nlp: Nlp) -> Floats:
    """Return each variable's bound, or else the size from which one term leads the objective."""
    model, size, (lower, upper) = nlp.flat.model, nlp.tolerances.size, nlp.reachable
    far = np.maximum(abs(lower), abs(upper))
    endless, decades = far == np.inf, 0
    if endless.any() and model.cost[1:].any():
        grown = (np.where(endless, 10.0**k * size, size) for k in range(FARTHEST_DECADES + 1))
        leading = np.log10([abs(model.cost * node_sizes(model, s))[1:].max() for s in grown])
        decades = 1 + np.flatnonzero(np.diff(leading, 2) > 1e-6).max(initial=-1)
    return np.where(endless, 10.0**decades * size, np.maximum(far, size))


def _is_rough(nlp: Nlp, first_nodes: Floats) -> bool:
    """Tell whether a point is so far from feasible that staying close to it would not help."""
    model = nlp.flat.model
    x = model.complete(first_nodes)
    sizes = node_sizes(model, np.maximum(abs(first_nodes), nlp.tolerances.size))
    return bool(np.any(abs(x - model.box.clip(x)) > ROUGH_VIOLATION * sizes))
