"""This module defines the functions of one variable that a tape may hold.

Each takes its record, which `records.py` describes, the argument, and the order of the derivative.
"""

import math
from typing import Any

import numpy as np

from cvxpop.jit import deferred, inlined, inner
from cvxpop.model.curves import broken_line, spline
from cvxpop.model.records import (
    DATA,
    ERROR,
    FLOOR,
    HEIGHT,
    KIND,
    LOWER,
    MIDDLE,
    REACH,
    SPREAD,
    UPPER,
    Function,
)
from cvxpop.model.user_function import call_user

_TINY = 1e-300  # this replaces an argument of zero where a derivative is infinite there
# A user's function that grows faster than this power is sized at a smaller argument, as exp is.
_MOST_DEGREE = 8.0
_HALVINGS = 40  # This limits the search for that argument.


def _power(f: Any, x: float, order: int) -> float:
    p = f[DATA]
    if order == 0:
        return np.power(x + 0.0, p) if x >= 0 else np.nan
    return (p if order == 1 else p * (p - 1)) * np.power(max(x, _TINY), p - order)


def _signed_power(f: Any, x: float, order: int) -> float:
    p = f[DATA]
    factor = (np.sign(x), p, np.sign(x) * p * (p - 1))[order]
    return factor * np.power(max(abs(x), _TINY), p - order)


def _exp(f: Any, x: float, order: int) -> float:
    return np.exp(x)


def _log(f: Any, x: float, order: int) -> float:
    return (np.log(x), 1 / (x + 0.0), -1 / (x * x))[order]


def _log1p(f: Any, x: float, order: int) -> float:
    return (np.log1p(x), 1 / (1 + x), -1 / (1 + x) ** 2)[order]


def _entr(f: Any, x: float, order: int) -> float:
    log = np.log(max(x, _TINY)) if x >= 0 else np.nan
    return (-x * log, -log - 1, -1 / max(x, _TINY))[order]


def _logistic(f: Any, x: float, order: int) -> float:
    e = np.exp(-abs(x))
    return (max(x, 0.0) + np.log1p(e), (1.0 if x > 0 else e) / (1 + e), e / (1 + e) ** 2)[order]


def _sin(f: Any, x: float, order: int) -> float:
    return np.cos(x) if order == 1 else (1 - order) * np.sin(x)


def _cos(f: Any, x: float, order: int) -> float:
    return -np.sin(x) if order == 1 else (1 - order) * np.cos(x)


def _tan(f: Any, x: float, order: int) -> float:
    t = np.tan(x) if abs(x) < np.pi / 2 else x * np.inf if abs(x) == np.pi / 2 else np.nan
    return (t, 1 + t * t, 2 * t * (1 + t * t))[order]


def _sinh(f: Any, x: float, order: int) -> float:
    return np.cosh(x) if order == 1 else np.sinh(x)


def _tanh(f: Any, x: float, order: int) -> float:
    t, slope = np.tanh(x), np.cosh(x) ** -2.0
    return (t, slope, -2 * t * slope)[order]


def _asinh(f: Any, x: float, order: int) -> float:
    slope = 1 / np.hypot(1.0, x)
    return (np.arcsinh(x), slope, -x * slope**3)[order]


def _atanh(f: Any, x: float, order: int) -> float:
    slope = 1 / ((1 - x) * (1 + x))
    return (np.arctanh(x), slope, 2 * x * slope * slope)[order]


def _normcdf(f: Any, x: float, order: int) -> float:
    density = np.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    return (math.erfc(-x / math.sqrt(2)) / 2, density, -x * density)[order]


def _atan(f: Any, x: float, order: int) -> float:
    slope = 1 / (1 + x * x)
    return (np.arctan(x), slope, -2 * x * slope * slope)[order]


def _asin(f: Any, x: float, order: int) -> float:
    slope = 1 / np.sqrt(max((1 - x) * (1 + x), _TINY**0.5))
    return (np.arcsin(x), slope, x * slope**3)[order]


def _acos(f: Any, x: float, order: int) -> float:
    slope = -1 / np.sqrt(max((1 - x) * (1 + x), _TINY**0.5))
    return (np.arccos(x), slope, x * slope**3)[order]


def _cosh(f: Any, x: float, order: int) -> float:
    return np.sinh(x) if order == 1 else np.cosh(x)


def _erf(f: Any, x: float, order: int) -> float:
    slope = 2 / math.sqrt(math.pi) * np.exp(-x * x)
    return (math.erf(x), slope, -2 * x * slope)[order]


_STEEPEST_AT_ZERO: Any = {"bends": [1, -1], "inflections": [0.0]}
_FLATTEST_AT_ZERO: Any = {"bends": [-1, 1], "inflections": [0.0]}
_WAVE: Any = {"bends": [1, -1], "extremes": [1.0], "spacing": np.pi, "reach": 1.0}

# These are the functions without data, each under the name of its atom.
FUNCTIONS = {
    "exp": Function(_exp, [1], reach=3.0, floor=0.0),  # its tail is all of it in other units
    "log": Function(_log, [-1], lower=0.0, width=0.0),
    "log1p": Function(_log1p, [-1], lower=-1.0),
    "entr": Function(
        _entr, [-1], turns=[1 / np.e], extremes=[1 / np.e], lower=0.0, degree=1.0, width=0.0
    ),
    "logistic": Function(_logistic, [1]),
    "sin": Function(_sin, turns=[np.pi / 2], inflections=[0.0], **_WAVE),
    "cos": Function(_cos, turns=[0.0], inflections=[np.pi / 2], **_WAVE),
    "tan": Function(_tan, lower=-np.pi / 2, upper=np.pi / 2, reach=1.0, **_FLATTEST_AT_ZERO),
    "sinh": Function(_sinh, reach=3.0, **_FLATTEST_AT_ZERO),
    "tanh": Function(_tanh, **_STEEPEST_AT_ZERO),
    "asinh": Function(_asinh, **_STEEPEST_AT_ZERO),
    "atanh": Function(_atanh, lower=-1.0, upper=1.0, reach=0.7, **_FLATTEST_AT_ZERO),
    "normcdf": Function(_normcdf, **_STEEPEST_AT_ZERO),
    "atan": Function(_atan, **_STEEPEST_AT_ZERO),
    "asin": Function(_asin, lower=-1.0, upper=1.0, reach=0.7, **_FLATTEST_AT_ZERO),
    "acos": Function(_acos, [1, -1], [0.0], lower=-1.0, upper=1.0, reach=0.7),
    "cosh": Function(_cosh, [1], turns=[0.0], extremes=[1.0], reach=3.0),
    "erf": Function(_erf, **_STEEPEST_AT_ZERO),
}
KINDS: list[Any] = [_power, _signed_power, spline, broken_line, call_user]
KINDS += [function.derivative for function in FUNCTIONS.values()]

_derivative = deferred("derivative", "pdi", *KINDS)


def power(p: float) -> Function:
    """Return the function x^p, for x >= 0."""
    function = Function(_power, [np.sign(p * (p - 1))], data=[p], lower=0.0, degree=p, width=0.0)
    return function if p > 0 else function._replace(floor=0.0)


def signed_power(p: float) -> Function:
    """Return the function sign(x) |x|^p, for p > 1."""
    return Function(_signed_power, data=[p], degree=p, width=0.0, **_FLATTEST_AT_ZERO)


@inlined
def derivative(f: Any, x: float, order: int) -> float:
    """Return the derivative of order 0, 1 or 2. A value outside the domain is NaN."""
    return _derivative(int(f[KIND]), (f, x, order))


@inner
def _magnitude(f: Any, size: float) -> float:
    if f[SPREAD] > 0:
        return f[HEIGHT]
    x, value, change = min(size, f[REACH]), 0.0, 0.0
    for _ in range(_HALVINGS):
        x = x if f[LOWER] < x < f[UPPER] else f[MIDDLE]
        value, change = abs(derivative(f, x, 0)), abs(x * derivative(f, x, 1))
        if f[ERROR] < np.inf:
            return max(value, change)
        if change <= _MOST_DEGREE * value < np.inf:
            break
        x /= 2
    return max(value, change) if value + change < np.inf else 0.0


def _at_size(f: Any, x: float, size: float) -> float:
    return _magnitude(f, size)


def _from_point(f: Any, x: float, step: float) -> float:
    step = min(step, f[REACH])
    if f[SPREAD] > 0:  # the derivatives of measured data say little beyond the next knot
        before, after = max(x - step, f[LOWER]), min(x + step, f[UPPER])
        value = derivative(f, x, 0)
        change = max(abs(derivative(f, before, 0) - value), abs(derivative(f, after, 0) - value))
        return max(change, f[FLOOR] * f[SPREAD] * step / f[REACH])
    near = min(step, x - f[LOWER], f[UPPER] - x)
    local = near * max(abs(derivative(f, x, 1)), near * abs(derivative(f, x, 2)))
    # At the edge of a power's domain, or far out on a flat tail, that is next to nothing.
    return max(local, f[FLOOR] * _magnitude(f, step)) if f[FLOOR] > 0 else local


_size = deferred("size", "pdd", _at_size, _from_point)


@inlined
def magnitude(f: Any, size: float) -> float:
    """Estimate how large a function is, or how far it moves, at an argument of a given size."""
    return _size(0, (f, 0.0, size))


@inlined
def movement(f: Any, x: float, step: float) -> float:
    """Estimate how far a function moves from x by a step, cut to where its Taylor series holds."""
    return _size(1, (f, x, step))
