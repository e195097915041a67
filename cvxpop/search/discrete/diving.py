"""Dive from a minimum with the integers relaxed: round a few, minimize again, and so on.

The continuous variables and the other integers adjust to each rounding before the next is chosen.
"""

from collections.abc import Callable

import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.nlp.optimality import Point

ROUNDS = 6  # The most rounds. Each takes a polish, and more of them seldom change the end.
INTEGRAL = 1e-3  # A value this near an integer counts as one, since the barrier keeps it off.
NEARLY_FEASIBLE = 1e-3  # The violation that a relaxation may have, since it only guides.
NOISE = 0.2  # The noise in the order of the roundings, so that dives from one minimum differ.

# The minimum from a point, with some variables fixed at the given values.
Minimize = Callable[[Point, Ints, Floats], Point]


def dive(
    point: Point,
    integer: Ints,
    minimize: Minimize,
    is_spent: Callable[[], bool],
    rng: np.random.Generator,
) -> Point:
    """Return the last feasible point of a dive, whose integers may still be fractional.

    Half of the dives round to the nearest integer. The others round up, which is what keeps a
    covering or big-M row feasible.
    """
    fixed, values, upward = integer[:0], np.zeros(0), rng.random() < 0.5
    for rounds_left in range(ROUNDS, 0, -1):
        now = point.x[integer]
        fractional = np.flatnonzero(abs(now - np.rint(now)) > INTEGRAL)
        if not fractional.size or point.violation > NEARLY_FEASIBLE or is_spent():
            break
        now = now[fractional]
        target = np.ceil(now) if upward else np.rint(now)
        order = np.argsort(abs(target - now) * rng.uniform(1 - NOISE, 1 + NOISE, now.size))
        # Of a sum that is spread thin, only as many can go up as it holds.
        total = (now - np.floor(now)).sum() if upward and rounds_left > 1 else now.size
        chosen = order[: int(np.ceil(total / min(rounds_left, ROUNDS / 2)))]
        opposite = np.floor(now) + np.ceil(now) - target
        for part, ends in ((chosen, target), (chosen[-1:], opposite)):
            trial = np.append(fixed, integer[fractional[part]]), np.append(values, ends[part])
            found = minimize(point, *trial)
            if found.violation <= NEARLY_FEASIBLE:
                point, (fixed, values) = found, trial
                break
        else:
            break
    return point
