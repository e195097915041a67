"""Anneal a quadratic objective over a box, where judging a move takes one product.

Along a coordinate the objective is a parabola. If that is concave, or the variable a boolean, the
move is a flip to the other bound, under Metropolis's rule. If it is convex, the variable is drawn
anew around the parabola's minimum, as in Gibbs sampling. The temperature falls linearly.
"""

import math

import numpy as np

from cvxpop.jit import Floats, Ints, Mask, kernel
from cvxpop.linalg.arrays import mask
from cvxpop.model.model import Model
from cvxpop.runtime.deadline import Deadline
from cvxpop.runtime.monitor import STRETCH_WORK
from cvxpop.search.discrete.cooling import COLD_SWEEPS, Cooling
from cvxpop.search.discrete.incidence import Incidence

NOISE = 1 << 12  # The random numbers, few enough for the cache. Each sweep has its own offset.


def applies(model: Model, graph: Incidence) -> bool:
    """Tell whether the model is a quadratic over a box, bounded below along each coordinate."""
    width, square = (model.box.upper - model.box.lower)[model.free], graph.square[: model.free.size]
    has_minima = np.all((square > 0) | (width < np.inf))
    return graph.is_quadratic_objective and bool(has_minima) and not model.cones.cones


def anneal(
    model: Model,
    graph: Incidence,
    x: Floats,
    cooling: Cooling,
    rng: np.random.Generator,
    deadline: Deadline,
) -> tuple[Floats, float]:
    """Anneal from the nodes x. Return ONE and the variables at the best point, and the work."""
    free, count = model.free, model.free.size
    lower, upper, now = model.box.lower[free], model.box.upper[free], x[free]
    integer, square, width = (
        mask(model.size, model.integer)[free],
        graph.square[:count],
        upper - lower,
    )
    two_valued, at_lower = (square <= 0) | integer & (width <= 1), now - lower <= upper - now
    now = np.where(two_valued, np.where(at_lower, lower, upper), now)
    flip = np.where(two_valued, np.where(at_lower, width, -width), np.nan)
    slope = graph.partials(model.cost, model.at(np.append(1.0, now)))
    step = np.where(two_valued, flip, np.where(integer | (width == np.inf), 1.0, width / 2))
    hot = cooling.heat * abs((two_valued * slope[:count] + square * step) * step).mean()

    # Fitted to timings. A variable that is drawn moves in every sweep, and one that flips seldom.
    work = 20 + 6 * count + np.diff(graph.pair_ptr)[free] @ np.where(two_valued, 0.1, 0.6)
    sweeps = int(min(cooling.sweeps, cooling.most_work / work)) + COLD_SWEEPS
    best, above_best, stretch = now.copy(), -np.inf, int(STRETCH_WORK / work) + 1
    for first in range(0, sweeps, stretch):
        if deadline.stopped():
            break
        left = sweeps - COLD_SWEEPS - np.arange(first, min(first + stretch, sweeps))
        noise = np.stack([rng.standard_exponential(NOISE), rng.standard_normal(NOISE)])
        schedule = hot * np.maximum(left, 0) / sweeps, rng.integers(NOISE, size=left.size)
        above_best = sweep(
            graph, lower, upper, integer, now, flip, slope, noise, *schedule, best, above_best
        )
    return np.append(1.0, best), sweeps * work


@kernel
def sweep(
    graph: Incidence,
    lower: Floats,
    upper: Floats,
    integer: Mask,
    x: Floats,
    flip: Floats,
    slope: Floats,
    noise: Floats,
    temperatures: Floats,
    offsets: Ints,
    best: Floats,
    above_best: float,
) -> float:
    """Sweep once at each temperature, and return how far the objective is then above `best`'s.

    The arrays leave out ONE, so that they are also by entry. `flip` is the step to the other bound,
    or NaN for a variable that is drawn. `noise` holds exponential and normal variates.
    """
    for k in range(temperatures.size):
        temperature, offset = temperatures[k], offsets[k]
        for i in range(x.size):
            d, square, at = flip[i], graph.square[i], (offset + i) & (NOISE - 1)
            if (slope[i] + square * d) * d > temperature * noise[0, at]:
                continue
            if d == d:
                flip[i] = -d
            else:
                spread = math.sqrt(2 * square * temperature)
                drawn = x[i] + (spread * noise[1, at] - slope[i]) / (2 * square)
                d = min(max(np.rint(drawn) if integer[i] else drawn, lower[i]), upper[i]) - x[i]
                if d == 0:
                    continue
            above_best += (slope[i] + square * d) * d
            x[i] += d
            slope[i] += 2 * square * d
            for p in range(np.uint64(graph.pair_ptr[i + 1]), np.uint64(graph.pair_ptr[i + 2])):
                slope[graph.mirror[p]] += graph.coef[p] * d
        if above_best < 0:
            above_best = 0.0
            for i in range(x.size):
                best[i] = x[i]
    return above_best
