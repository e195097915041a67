"""This module evaluates the curves through measured points, which are polynomials between knots.

A curve's data are the number of knots, the knots, and four numbers for each knot. Beyond its ends
it goes on along its tangent, so a point that rounding has put outside the domain has a value.
"""

from typing import Any

from cvxpop.jit import inner
from cvxpop.model.records import DATA

KNOTS = DATA + 1
# A broken line has these numbers for each knot: the value, the slope to its right, and the
# half-width of the tiny stretch over which the slope turns.
VALUE, SLOPE, CORNER = range(3)


@inner
def piece(f: Any, x: float) -> int:
    """Return the number of the knot at which the piece that holds x begins."""
    low, high = 0, int(f[DATA]) - 1
    share = (x - f[KNOTS]) / (f[KNOTS + high] - f[KNOTS])
    if 0 <= share < 1:  # even knots need no search
        guess = int(share * high)
        if f[KNOTS + guess] <= x < f[KNOTS + guess + 1]:
            return guess
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if f[KNOTS + middle] <= x else (low, middle)
    return low


def spline(f: Any, x: float, order: int) -> float:
    """Return a derivative of a piecewise cubic, whose numbers are its coefficients at each knot."""
    count = int(f[DATA])
    k = count - 1 if x >= f[KNOTS + count - 1] else piece(f, x)
    at, t = KNOTS + count + 4 * k, x - f[KNOTS + k]
    square, cube = (0.0, 0.0) if t < 0 or t > 0 and k == count - 1 else (f[at + 2], f[at + 3])
    if order == 0:
        return f[at] + t * (f[at + 1] + t * (square + t * cube))
    return f[at + 1] + t * (2 * square + 3 * t * cube) if order == 1 else 2 * square + 6 * t * cube


def broken_line(f: Any, x: float, order: int) -> float:
    """Return a derivative of a piecewise linear function, whose slope turns evenly at a corner."""
    k = piece(f, x)
    at = KNOTS + int(f[DATA]) + 4 * k
    slope, t = f[at + SLOPE], x - f[KNOTS + k]
    if f[KNOTS + k + 1] - x < t:
        at, t = at + 4, x - f[KNOTS + k + 1]
    value, width, curvature = f[at + VALUE] + slope * t, f[at + CORNER], 0.0
    depth = width - abs(t)
    if depth > 0:
        curvature = (f[at + SLOPE] - f[at - 4 + SLOPE]) / (2 * width)
        slope += curvature * (depth if t < 0 else -depth)
    return value if order == 0 else slope if order == 1 else curvature
