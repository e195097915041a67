"""This module lays a curve through measured points, and finds where it turns and bends."""

import math
from typing import Any

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.curves import CORNER, KNOTS, VALUE, broken_line, spline
from cvxpop.model.functions import KINDS
from cvxpop.model.records import BENDS, DATA, INFLECTIONS, KIND, Function
from cvxpop.model.table import FunctionArray

# At a corner the slope turns within this share of the knot, or of the shorter piece beside it. A
# point that near can have any slope between the two, so a minimum at a knot is stationary. Enough
# floats lie within it for that, and a move across it is lost in the tolerances.
CORNER_SHARE = 1e-11
# A line with more inflections is taken for noisy, and is smoothed over several knots at a time.
MOST_INFLECTIONS = 40
ROUNDING = 1e-14  # A value's error is below this share of its terms.
FLOOR = 1e-2  # On a plateau, a curve is taken to move at this share of its mean slope.


def linear_curve(xp: Floats, fp: Floats) -> Function:
    """Return the broken line through the points, whose `xp` must rise."""
    slope, zeros = np.diff(fp) / np.diff(xp), np.zeros(xp.size)
    shorter = np.minimum(np.diff(xp[:-1]), np.diff(xp[1:]))
    jump, widest = np.diff(slope), np.concatenate([[0.0], shorter / 2, [0.0]])
    corner = np.minimum(CORNER_SHARE * np.maximum(abs(xp), widest), widest)
    rows = np.column_stack([fp, np.append(slope, slope[-1]), corner, zeros])
    # Its curvature is all at the knots, each of which has the stretch halfway to its neighbours.
    middles = (xp[1:-2] + xp[2:-1]) / 2
    function = Function(broken_line, *_bends(middles, jump), *_turns(xp, fp))
    off_tangent = (abs(jump) * corner[1:-1]).max(initial=0.0)
    return _with_data(function, xp, rows, fp, ROUNDING * abs(fp).max() + off_tangent)


def cubic_curve(pieces: Any) -> Function:
    """Return the function of a scipy `PPoly` of cubics, whose slope must be continuous."""
    xp, (cube, square, slope, _), width = pieces.x, pieces.c, np.diff(pieces.x)

    def with_knots(*offsets: Floats) -> Floats:
        inside = [(xp[:-1] + t)[(t > 0) & (t < width)] for t in offsets]
        return np.unique(np.concatenate([xp, *inside]).clip(xp[0], xp[-1]))

    with np.errstate(all="ignore"):
        q = -square - np.copysign(np.sqrt(square**2 - 3 * cube * slope), square)
        x, cuts = with_knots(q / (3 * cube), slope / q), with_knots(-square / (3 * cube))
    y, curvature = pieces(x), pieces((cuts[:-1] + cuts[1:]) / 2, 2)
    function = Function(spline, *_bends(cuts[1:-1], curvature), *_turns(x, y))
    rows = np.vstack([pieces.c[::-1].T, [y[-1], pieces(xp[-1], 1), 0.0, 0.0]])
    steepest = (abs(slope) + width * (2 * abs(square) + 3 * width * abs(cube))).max()
    return _with_data(function, xp, rows, y, ROUNDING * (abs(y).max() + steepest * np.ptp(xp)))


def corners_of(line: FunctionArray) -> tuple[Floats, Floats]:
    """Return a broken line's knots, with its ends at infinity, and its corners' half-widths."""
    knots, rows = _data(line.record())
    return np.concatenate([[-np.inf], knots[1:-1], [np.inf]]), rows[:, CORNER]


def smoothed(lines: FunctionArray) -> Floats:
    """Return the table of some broken lines, with a smooth curve in the place of each.

    That is Schoenberg's spline, whose coefficients lie on the line. It turns and bends no more
    often than the line does (de Boor, A Practical Guide to Splines, chapter XI).
    """
    from scipy.interpolate import BSpline  # These are slow to import.
    from scipy.ndimage import uniform_filter1d

    table = lines.table.copy()
    for place in np.unique(lines.places).tolist():
        record = table[place:]
        xp, rows = _data(record)
        stride = 1 + int(record[BENDS] - record[INFLECTIONS]) // MOST_INFLECTIONS
        t = np.concatenate([np.full(3, xp[0]), xp[:-1:stride], np.full(4, xp[-1])])
        x, y = (uniform_filter1d(a, stride, mode="nearest") for a in (xp, rows[:, VALUE]))
        curve = BSpline(t, np.interp((t[1:-3] + t[2:-2] + t[3:-1]) / 3, x, y), 3)
        rows[:] = np.transpose([curve(xp, order) / math.factorial(order) for order in range(4)])
        record[KIND] = KINDS.index(spline)
    return table


def _data(record: Floats) -> tuple[Floats, Floats]:
    """Return views of a curve's knots, and of the four numbers of each."""
    count = int(record[DATA])
    return record[KNOTS:][:count], record[KNOTS:][count : 5 * count].reshape(count, 4)


def _turns(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the points at which y changes direction, and its values there."""
    moving = np.flatnonzero(np.diff(y))
    at = moving[1:][np.diff(np.sign(np.diff(y)[moving])) != 0]
    return x[at], y[at]


def _bends(cuts: Floats, curvature: Floats) -> tuple[Floats, Floats]:
    """Return the curvature's signs and the cuts at which it changes. A straight part has either."""
    bent = np.flatnonzero(curvature)
    if not bent.size:
        return np.ones(1), cuts[:0]
    firsts = bent[np.append(True, np.diff(np.sign(curvature[bent])) != 0)]
    return np.sign(curvature[firsts]), cuts[firsts[1:] - 1]


def _with_data(function: Function, xp: Floats, rows: Floats, y: Floats, error: float) -> Function:
    """Return a curve with its numbers, and with the sizes of its knots and its values y."""
    height = abs(y).max() or 1.0
    return function._replace(
        data=np.concatenate([[xp.size], xp, rows.ravel()]),
        lower=xp[0],
        upper=xp[-1],
        middle=(xp[0] + xp[-1]) / 2,
        error=error,
        reach=np.ptp(xp),
        width=abs(xp).max(),
        height=height,
        spread=np.ptp(y) or height,
        floor=FLOOR,
    )
