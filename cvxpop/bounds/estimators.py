"""Find lines that stay below or above a function of one variable over an interval.

Below a convex function they are tangents, and below a concave one the secant. Where the curvature
changes, the interval is cut into pieces, each piece is put above a segment in one of those ways,
and the line is an edge of the convex hull of the segments.
"""

from typing import Any, NamedTuple

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.function_ranges import convexity, domain, image, inflections, values
from cvxpop.model.records import ERROR
from cvxpop.model.table import FunctionArray

ROUNDING = 1e-12  # The share of its terms by which a line is moved away from the function.
PIECES = 32  # The pieces of an interval. Their error falls with the square of this.
# The share of an interval by which a tangent stays off the domain's edge, where it may be vertical.
INSIDE = 1e-6
# The points where the lines touch on a bounded interval, as shares of its length.
FIXED_PLACES = 0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0
# The points where tangents touch on an unbounded interval, in sizes from a guess.
FIXED_STEPS = -30.0, -3.0, -0.5, 0.0, 0.5, 3.0, 30.0


class Lines(NamedTuple):
    """This class holds lines with `side * (f(x) - slope * x - intercept) >= 0`.

    `which` is the index of each line's function f.
    """

    which: np.ndarray
    side: Floats
    slope: Floats
    intercept: Floats


def closest_lines(
    function: FunctionArray, lower: Floats, upper: Floats, at: Floats, side: Any
) -> Lines:
    """Return the line on the given side that is closest at `at`, for each function with one."""
    first, last = domain(function)
    low, high = np.clip(lower, first, last), np.clip(upper, first, last)
    side, at = np.broadcast_to(side, function.shape), np.clip(at, low, high)
    margin = INSIDE * np.where(high - low < np.inf, high - low, np.maximum(abs(at), INSIDE))
    at = np.clip(at, low + margin * (low == first), high - margin * (high == last))
    bend = side * convexity(function, low, high)
    ends = values(function, low), values(function, high)
    slope = np.where(bend > 0, values(function, at, 1), (ends[1] - ends[0]) / (high - low))
    # The line passes below these points, and so below the function.
    x = np.where(bend > 0, at, [low, high])
    y = side * np.where(bend > 0, values(function, at), ends)
    intercept = _lowest(x, y, side * slope)
    error = function.fact(ERROR)  # which is infinite for a user's function, so that it has no line
    for k in np.flatnonzero((bend == 0) & (low < high) & (high - low + error < np.inf)):
        x, y = _segments(function[k], low[k], high[k], side[k])
        rise = _hull_slope(x, y, at[k])
        slope[k], intercept[k] = side[k] * rise, _lowest(x, y, rise)
    intercept -= error
    which = np.flatnonzero(np.isfinite(slope + intercept) & ((bend != 0) | (high - low < np.inf)))
    return Lines(which, side[which], slope[which], (side * intercept)[which])


def fixed_lines(
    function: FunctionArray, lower: Floats, upper: Floats, guess: Floats, sizes: Floats
) -> Lines:
    """Return several lines on each side, for a relaxation that is solved only once."""
    width = upper - lower
    places = [
        np.where(width < np.inf, lower + share * width, guess + steps * sizes)
        for share, steps in zip(FIXED_PLACES, FIXED_STEPS)
    ]
    found = [closest_lines(function, lower, upper, at, s) for at in places for s in (1.0, -1.0)]
    table = np.unique(np.hstack(found), axis=1)
    return Lines(table[0].astype(np.int64), *table[1:])


def _lowest(x: Floats, y: Floats, slope: Any) -> Any:
    return np.min(y - slope * x - ROUNDING * (abs(y) + abs(slope * x)), axis=0)


def _segments(
    function: FunctionArray, low: float, high: float, side: float
) -> tuple[Floats, Floats]:
    """Return the ends of segments below `side` times the function, from `low` to `high`."""
    cuts = np.unique(np.clip(inflections(function), low, high))
    grid = np.union1d(np.linspace(low, high, PIECES + 1), cuts if cuts.size <= PIECES else low)
    x, middle = np.array([grid[:-1], grid[1:]]), (grid[:-1] + grid[1:]) / 2
    bend = side * convexity(function, *x)
    tangent = values(function, middle) + values(function, middle, 1) * (x - middle)
    flat = image(function, *x)[0 if side > 0 else 1]
    y = np.where(bend > 0, tangent, np.where(bend < 0, values(function, x), flat))
    return x.ravel(), side * y.ravel()


def _hull_slope(x: Floats, y: Floats, at: float) -> float:
    """Return the slope of the lower convex hull of the points at `at`."""
    left = (x <= at) & (x < x.max())
    run, rise = x[~left] - x[left, None], y[~left] - y[left, None]
    height = y[left, None] + rise / run * (at - x[left, None])
    return float((rise / run).ravel()[height.argmin()])
