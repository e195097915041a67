"""This module finds the nearest point on the graph of a function, which is that node's z-step.

With g(u) = height * f(width * u), the nearest point (u, g(u)) to (a, c) is an end of the domain or
a root of

    h(u) = (u - a) + (g(u) - c) g'(u).

Any point of the graph bounds |u - a| by its own distance. That interval is scanned for the places
where h rises through zero, and each is found by Newton's method, safeguarded by bisection.
"""

from typing import Any

import numpy as np

from cvxpop.jit import deferred, inlined, inner
from cvxpop.model.curves import KNOTS, SLOPE, VALUE, broken_line, piece
from cvxpop.model.functions import KINDS, derivative
from cvxpop.model.records import BENDS, DATA, ERROR, INFLECTIONS, KIND, LOWER, MIDDLE, UPPER

# A scan looks at these shares of its interval. Even parts tell apart the roots on one bend, and the
# finer ones at each end are for the edge of a domain, where the graph may be vertical.
_FINE = np.array([1e-12, 1e-6, 1e-4, 1e-3, 1e-2, 3e-2])
_SHARES = np.concatenate([_FINE, np.arange(1, 12) / 12, 1 - _FINE[::-1], [1.0]])
_SCANS = 8  # This limits the scans. Another follows only if the last has halved the interval.
_STEPS = 100  # This limits the steps to a root. Bisection alone needs about 70.
_SEGMENTS = 16  # A broken line's scan tries at least so many segments, and at most twice as many.
_BROKEN_LINE = KINDS.index(broken_line)
_Graph = tuple[Any, float, float]  # the function, the width and the height


@inner
def _distance(graph: _Graph, u: float, a: float, c: float) -> float:
    function, width, height = graph
    distance = np.hypot(u - a, height * derivative(function, width * u, 0) - c)
    return distance if distance == distance else np.inf


@inner
def _residual(graph: _Graph, u: float, a: float, c: float) -> tuple[float, float]:
    """Return h(u) and its derivative."""
    function, width, height = graph
    miss = height * derivative(function, width * u, 0) - c
    slope = height * width * derivative(function, width * u, 1)
    bend = height * width * width * derivative(function, width * u, 2)
    return u - a + miss * slope, 1 + slope * slope + miss * bend


@inner
def _root(graph: _Graph, low: float, high: float, a: float, c: float) -> float:
    """Return a root of h between `low` and `high`."""
    u, last_step = a if low < a < high else (low + high) / 2, np.inf  # an end may be a pole
    for _ in range(_STEPS):
        h, slope = _residual(graph, u, a, c)
        low, high = (u, high) if h < 0 else (low, u)
        step = h / slope if 0 < slope < np.inf else np.inf
        if abs(step) <= 1e-14 * abs(u) or high - low <= 1e-15 * abs(u):
            break
        if low < u - step < high and abs(step) < last_step / 2:
            u, last_step = u - step, abs(step)
        else:  # toward the edge of a logarithm the root may be many decades away
            u = np.sqrt(low) * np.sqrt(high) if 0 < 4 * low < high else (low + high) / 2
            last_step = high - low
    return u


def _nearest(function: Any, width: float, height: float, a: float, c: float) -> float:
    """Return the u of the point on the graph that is nearest to (a, c)."""
    graph, first, last = (function, width, height), function[LOWER], function[UPPER]
    first, last = first * (1 + 1e-15 * np.sign(first)), last * (1 - 1e-15 * np.sign(last))
    first, last = first / width + 1e-300, last / width
    best, least = np.nan, np.inf
    for u in (a, 0.0, function[MIDDLE] / width):
        u = min(max(u, first), last)
        if _distance(graph, u, a, c) < least:
            best, least = u, _distance(graph, u, a, c)
    if function[INFLECTIONS] == function[BENDS]:
        # On an outward normal of a convex set, a root is the nearest.
        u = _root(graph, max(a - least, first), min(a + least, last), a, c)
        if function[ERROR] == np.inf and _distance(graph, u, a, c) <= least:
            return u  # A scan would call a user's function a hundred times more.
        h, slope = _residual(graph, u, a, c)
        tangent = height * width * derivative(function, width * u, 1)
        if slope >= 1 + tangent * tangent and abs(h) <= 1e-12 * slope * abs(u) < np.inf:
            return u
    for _ in range(_SCANS):
        radius = least
        start, end = max(a - radius, first), min(a + radius, last)
        low, falling = start, True
        for share in _SHARES:
            if share <= _FINE[-1] and start > first or 1 - _FINE[-1] <= share < 1 and end < last:
                continue
            high = start + (end - start) * share if share < 1 else end
            rising = share == 1 or _residual(graph, high, a, c)[0] >= 0
            u = _root(graph, low, high, a, c) if falling and rising else high
            distance = _distance(graph, u, a, c)
            if distance < least or (falling and rising and distance <= least * (1 + 1e-15)):
                best, least = u, distance
            low, falling = high, not rising
        if not least < radius / 2:
            break
    return best


def _nearest_on_segments(function: Any, width: float, height: float, a: float, c: float) -> float:
    """Do the same for a broken line. Of many segments in reach it tries a few, and closes in."""
    best = min(max(a, function[LOWER] / width), function[UPPER] / width)
    radius, count = _distance((function, width, height), best, a, c), int(function[DATA])
    first, last = piece(function, width * (a - radius)), piece(function, width * (a + radius))
    nearest, least, stride = first, np.inf, 0
    while stride != 1:
        stride = max((last - first) // _SEGMENTS, 1)
        for k in range(first, last + 1, stride):
            start, end = function[KNOTS + k] / width, function[KNOTS + k + 1] / width
            at = KNOTS + count + 4 * k
            miss, slope = height * function[at + VALUE] - c, height * width * function[at + SLOPE]
            u = min(max(start + (a - start - slope * miss) / (1 + slope * slope), start), end)
            distance = (u - a) ** 2 + (miss + slope * (u - start)) ** 2
            if distance < least:
                best, nearest, least = u, k, distance
        first, last = max(nearest - stride, first), min(nearest + stride, last)
    return best


_call = deferred("nearest_on_graph", "pdddd", _nearest, _nearest_on_segments)


@inlined
def project_graph(
    function: Any, width: float, height: float, a: float, c: float, or_above: bool
) -> tuple[float, float]:
    """Return the nearest (u, v) with v == height * f(width * u), or with >= if `or_above`.

    The width must be positive.
    """
    if or_above:  # the point is in the epigraph, or beside the barrier over the domain's edge
        edge = min(max(width * a, function[LOWER]), function[UPPER])
        if height * derivative(function, edge, 0) <= c:
            return edge / width, c
    u = _call(int(function[KIND] == _BROKEN_LINE), (function, width, height, a, c))
    return u, height * derivative(function, width * u, 0)
