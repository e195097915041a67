"""Annealing sweeps for a quadratic objective over a box, where judging a move takes one product.

Along a coordinate the objective is a parabola. If that is concave, or the variable a boolean, the
move is a flip to the other bound, under Metropolis's rule. If it is convex, the variable is drawn
anew around the parabola's minimum, as in Gibbs sampling.
"""

import math

import numpy as np

from cvxpop.jit import Floats, Ints, Mask, kernel
from cvxpop.local_search.incidence import Incidence

NOISE = 1 << 12  # random numbers, which each sweep reads from another offset: they fit in cache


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
    """One sweep at each temperature. Returns how far the objective is then above that of `best`.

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
