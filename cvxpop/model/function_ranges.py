"""This module finds the range and the curvature of a table's functions on intervals.

Every range is widened so that it holds despite rounding.
"""

from typing import Any

import numpy as np

from cvxpop.jit import Floats, Ints, deferred, inlined, inner, kernel
from cvxpop.model.functions import derivative
from cvxpop.model.records import (
    BENDS,
    ERROR,
    EXTREMES,
    INFLECTIONS,
    LOWER,
    MIDDLE,
    SPACING,
    TURNS,
    UPPER,
)
from cvxpop.model.table import FunctionArray

# A value is widened by this share. It is far above the machine's precision because the tail of
# normcdf magnifies its argument's error 1,000 times.
_ROUNDING = 1e-12
_UNDERFLOW = 1e-300  # the widening of a value that may have underflowed to zero
# The number of bisections, which narrows the logarithms of all floats down to their own rounding.
_BISECTIONS = 54
_VALUE, _SLOPE, _CURVATURE, _LEAST, _GREATEST, _BEND = range(6)


def values(function: FunctionArray, x: Any, order: int = 0) -> Floats:
    """Return each function's value at x, or its derivative of order 1 or 2, elementwise."""
    return _mapped(order, function, x, x)


def domain(function: FunctionArray) -> tuple[Floats, Floats]:
    """Return the lower and the upper end of each function's domain."""
    return function.fact(LOWER), function.fact(UPPER)


def image(function: FunctionArray, lower: Any, upper: Any) -> tuple[Floats, Floats]:
    """Return each function's least and greatest value on the part of an interval in its domain."""
    return _mapped(_LEAST, function, lower, upper), _mapped(_GREATEST, function, lower, upper)


def convexity(function: FunctionArray, lower: Any, upper: Any) -> Floats:
    """Return 1 where a function is convex on an interval, -1 where it is concave, and else 0."""
    return _mapped(_BEND, function, lower, upper)


def inflections(function: FunctionArray) -> Floats:
    """Return where the curvature of a single function changes sign. A wave lists one place."""
    return function.record()[int(function.fact(INFLECTIONS)) : int(function.fact(BENDS))]


def _mapped(query: int, function: FunctionArray, *ends: Any) -> Floats:
    """Answer one kind of query elementwise, with broadcasting. One kernel serves all the kinds."""
    shape = np.broadcast(function.places, *ends).shape
    places, numbers = np.empty(shape, dtype=np.int64), np.empty((3, *shape))
    places[...], numbers[0], numbers[1] = function.places, *ends
    if places.size:
        _map(query, function.table, places.reshape(-1), *numbers.reshape(3, -1))
    return numbers[2, ...]


@kernel
def _map(
    query: int, table: Floats, places: Ints, lower: Floats, upper: Floats, result: Floats
) -> None:
    for i in range(result.size):
        f, low, high = table[places[i] :], lower[i], upper[i]
        if query <= _CURVATURE:
            result[i] = derivative(f, low, query)
        elif query == _BEND:
            result[i] = _range(2, (f, low, high, 0.0, 0.0))
        else:
            result[i] = interval_image(f, low, high)[query - _LEAST]


@inner
def _within_domain(f: Any, low: float, high: float) -> tuple[float, float]:
    first, last = f[LOWER], f[UPPER]
    return min(max(low, first), last), min(max(high, first), last)


@inner
def _first_above(f: Any, first: float, end: float, x: float) -> int:
    """Return the place of the first number above x in a sorted list of the record, or its end."""
    low, high = int(first), int(end)
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if f[middle] > x else (middle + 1, high)
    return low


def _convexity(f: Any, low: float, high: float, _: float, __: float) -> float:
    low, high = _within_domain(f, low, high)
    if f[SPACING] < np.inf:  # the second derivative changes sign once in each spacing
        ends = derivative(f, low, 2), derivative(f, high, 2)
        same = high - low < 0.999 * f[SPACING] and not (min(ends) < 0 < max(ends))
        return np.sign(derivative(f, (low + high) / 2, 2)) if same else 0.0
    k = _first_above(f, f[INFLECTIONS], f[BENDS], low)
    return 0.0 if k < f[BENDS] and f[k] < high else f[k + int(f[BENDS] - f[INFLECTIONS])]


def _extreme(f: Any, low: float, high: float, sign: float, _: float) -> float:
    """Return a function's maximum on [low, high] if `sign` is 1, and its minimum if it is -1."""
    low, high = _within_domain(f, low, high)
    spacing, error, end = f[SPACING], f[ERROR], int(f[EXTREMES])
    if error == np.inf and low < high:
        return sign * np.inf
    best = max(sign * derivative(f, low, 0), sign * derivative(f, high, 0))
    if error == np.inf:  # a user's function is known at a single point, if it has a value there
        best, error = best if abs(best) < np.inf else np.inf, 0.0
    elif spacing < np.inf:
        margin, turn = 1e-15 * max(abs(low), abs(high), 1.0), f[end - 1]
        if not (high - low < 2 * spacing and margin < 1e-8):
            return sign * (1 + _ROUNDING) * f[end]
        turn += spacing * np.ceil((low - margin - turn) / spacing)
        while turn <= high + margin:
            best, turn = max(best, sign * derivative(f, turn, 0)), turn + spacing
    else:
        k = _first_above(f, f[TURNS], f[EXTREMES], low)
        while k < end and f[k] < high:
            best, k = max(best, sign * f[k + end - int(f[TURNS])]), k + 1
    if abs(best) < np.inf:
        underflows = abs(best) < _UNDERFLOW and sign * derivative(f, f[MIDDLE], 0) > 0
        best += _ROUNDING * abs(best) + error + (_UNDERFLOW if underflows else 0.0)
    return sign * max(best, -1e300)


def _end_of_preimage(f: Any, near: float, far: float, least: float, most: float) -> float:
    """Return `near`, moved toward `far` as long as the values surely stay outside [least, most].

    It passes the monotone pieces that stay outside, and bisects the next. The bisection is on a
    logarithmic scale, so the ends may be of any size.
    """
    value = derivative(f, near, 0)
    sign, target = (1.0, least) if value < least else (-1.0, most)
    level = sign * target - _ROUNDING * abs(target) - f[ERROR] - _UNDERFLOW
    if not sign * value < level:
        return near
    direction, turns = 1 if near < far else -1, int(f[EXTREMES] - f[TURNS])
    k = _first_above(f, f[TURNS], f[EXTREMES], near) + min(direction, 0)
    while f[TURNS] <= k < f[EXTREMES] and direction * f[k] < direction * far:
        near, far = (f[k], far) if sign * f[k + turns] < level else (near, f[k])
        k += direction
    start, end = -1400.0 * direction, 1400.0 * direction
    for _ in range(_BISECTIONS):
        middle = (start + end) / 2
        x = np.sign(middle) * np.exp(abs(middle) - 700)
        if direction * x <= direction * near:
            start = middle
        elif direction * x < direction * far and sign * derivative(f, x, 0) < level:
            start, near = middle, x
        else:
            end = middle
    return near


_range = deferred("range", "pdddd", _extreme, _end_of_preimage, _convexity)


@inlined
def interval_image(f: Any, low: float, high: float) -> tuple[float, float]:
    return _range(0, (f, low, high, -1.0, 0.0)), _range(0, (f, low, high, 1.0, 0.0))


@inlined
def interval_preimage(
    f: Any, low: float, high: float, least: float, most: float
) -> tuple[float, float]:
    """Narrow [low, high] to the domain and, if the turns are listed, to values in [least, most]."""
    low, high = max(low, f[LOWER]), min(high, f[UPPER])
    if f[SPACING] < np.inf or f[ERROR] == np.inf or not low < high:
        return low, high
    return _range(1, (f, low, high, least, most)), _range(1, (f, high, low, least, most))
