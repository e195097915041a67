"""This module finds the range and the curvature of the functions of `functions.py` on intervals.

Every range is widened so that it holds despite rounding.
"""

from typing import Any

import numpy as np

from cvxpop.jit import Floats, deferred, inlined, inner, kernel
from cvxpop.model.functions import (
    FACTS,
    INFLECTION,
    LOWER,
    SIGNED,
    SPACING,
    TURN,
    UPPER,
    derivative,
    place,
)

# A value is widened by this share. It is far above the machine's precision because the tail of
# normcdf magnifies its argument's error 1,000 times.
_ROUNDING = 1e-12
_UNDERFLOW = 1e-300  # the widening of a value that may have underflowed to zero
# The number of bisections, which narrows the logarithms of all floats down to their own rounding.
_BISECTIONS = 54
_VALUE, _SLOPE, _CURVATURE, _LEAST, _GREATEST, _BEND = range(6)


def values(function: Any, x: Any, order: int = 0) -> Floats:
    """Return each function's value at x, or its derivative of order 1 or 2, elementwise."""
    return _mapped(order, function, x, x)


def domain(function: Any) -> tuple[Floats, Floats]:
    """Return the lower and the upper end of each function's domain."""
    function = np.asarray(function)
    is_listed = np.isin(function, np.arange(len(FACTS)))
    rows = np.where(is_listed, function, function > SIGNED).astype(int)
    return FACTS[rows, LOWER], FACTS[rows, UPPER]


def image(function: Any, lower: Any, upper: Any) -> tuple[Floats, Floats]:
    """Return each function's least and greatest value on the part of an interval in its domain."""
    return _mapped(_LEAST, function, lower, upper), _mapped(_GREATEST, function, lower, upper)


def convexity(function: Any, lower: Any, upper: Any) -> Floats:
    """Return 1 where a function is convex on an interval, -1 where it is concave, and else 0."""
    return _mapped(_BEND, function, lower, upper)


def _mapped(query: int, *arrays: Any) -> Floats:
    """Answer one kind of query elementwise, with broadcasting. One kernel serves all the kinds."""
    function, lower, upper = (np.array(a, float, order="C") for a in np.broadcast_arrays(*arrays))
    result = np.empty(function.shape)
    if result.size:
        _map(query, function.ravel(), lower.ravel(), upper.ravel(), result.reshape(-1))
    return result


@kernel
def _map(query: int, function: Floats, lower: Floats, upper: Floats, result: Floats) -> None:
    for i in range(result.size):
        f, low, high = function[i], lower[i], upper[i]
        if query <= _CURVATURE:
            result[i] = derivative(f, low, query)
        elif query == _BEND:
            result[i] = _convexity(f, low, high)
        else:
            result[i] = interval_image(f, low, high)[query - _LEAST]


@inner
def _within_domain(function: float, low: float, high: float) -> tuple[float, float]:
    facts = FACTS[place(function)]
    first, last = facts[LOWER], facts[UPPER]
    return min(max(low, first), last), min(max(high, first), last)


@inner
def _first_from(low: float, point: float, spacing: float) -> float:
    """Return the first `point + k * spacing` from `low` on, or NaN if there is none."""
    if spacing == np.inf:
        return point if point >= low else np.nan
    return point + spacing * np.ceil((low - point) / spacing)


@inner
def _convexity(function: float, low: float, high: float) -> float:
    low, high = _within_domain(function, low, high)
    facts = FACTS[place(function)]
    spacing, inflection = facts[SPACING], facts[INFLECTION]
    if spacing < np.inf:  # the second derivative changes sign once in each spacing
        ends = derivative(function, low, 2), derivative(function, high, 2)
        same = high - low < 0.999 * spacing and not (min(ends) < 0 < max(ends))
        return np.sign(derivative(function, (low + high) / 2, 2)) if same else 0.0
    if low < inflection < high:
        return 0.0
    return np.sign(derivative(function, -0.5 if high <= inflection else 0.5, 2))


def _extreme(function: float, low: float, high: float, sign: float) -> float:
    """Return a function's maximum on [low, high] if `sign` is 1, and its minimum if it is -1."""
    low, high = _within_domain(function, low, high)
    facts = FACTS[place(function)]
    spacing, turn = facts[SPACING], facts[TURN]
    margin = 1e-15 * max(abs(low), abs(high), 1.0) if spacing < np.inf else 0.0
    if spacing < np.inf and not (high - low < 2 * spacing and margin < 1e-8):
        return sign * (1 + _ROUNDING) * abs(derivative(function, turn, 0))
    best = max(sign * derivative(function, low, 0), sign * derivative(function, high, 0))
    turn = _first_from(low - margin, turn, spacing)
    while turn <= high + margin and turn < np.inf:
        best, turn = max(best, sign * derivative(function, turn, 0)), turn + spacing
    if abs(best) < np.inf:
        underflows = abs(best) < _UNDERFLOW and sign * derivative(function, 0.5, 0) > 0
        best += _ROUNDING * abs(best) + (_UNDERFLOW if underflows else 0.0)
    return sign * max(best, -1e300)


def _end_of_preimage(function: float, near: float, far: float, target: float) -> float:
    """Return `near`, moved toward `far` as long as the values surely fall short of `target`.

    The function is monotone. The bisection is on a logarithmic scale, so the ends may be of any
    size.
    """
    rising = 1.0 if derivative(function, 0.5, 1) > 0 else -1.0
    sign = rising if near < far else -rising
    level = sign * target - _ROUNDING * abs(target) - _UNDERFLOW
    if not sign * derivative(function, near, 0) < level:
        return near
    start, end = -1400.0 if near < far else 1400.0, 1400.0 if near < far else -1400.0
    direction = np.sign(end)
    for _ in range(_BISECTIONS):
        middle = (start + end) / 2
        x = np.sign(middle) * np.exp(abs(middle) - 700)
        if direction * x <= direction * near:
            start = middle
        elif direction * x < direction * far and sign * derivative(function, x, 0) < level:
            start, near = middle, x
        else:
            end = middle
    return near


_range = deferred("range", "dddd", _extreme, _end_of_preimage)


@inlined
def interval_image(function: float, low: float, high: float) -> tuple[float, float]:
    return _range(0, (function, low, high, -1.0)), _range(0, (function, low, high, 1.0))


@inlined
def interval_preimage(
    function: float, low: float, high: float, least: float, most: float
) -> tuple[float, float]:
    """Narrow [low, high] to the domain and, for a monotone function, to values in [least, most]."""
    facts = FACTS[place(function)]
    low, high = max(low, facts[LOWER]), min(high, facts[UPPER])
    if facts[TURN] == facts[TURN] or not low < high:
        return low, high
    if function < 0:  # the only ones that fall
        least, most = most, least
    return _range(1, (function, low, high, least)), _range(1, (function, high, low, most))
