"""This module defines the smooth functions of one variable that a tape may hold.

A function is named by a float. A small positive integer is a place in `TABLE`. Any other number is
the exponent of a power, which is unambiguous because positive integer powers are lifted to
products. `SIGNED` times an exponent p > 1 names sign(x) |x|^p. Zero names no function.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Mask, deferred, inlined

# The factor that marks the exponent of a signed power. It exceeds any exponent, and rounds none.
SIGNED = 2.0**100

_TINY = 1e-300  # this replaces an argument of zero where a derivative is infinite there
_FLAT = 0.1  # the least that a function is taken to move, as a share of its usual size


class Function(NamedTuple):
    """This tuple gives a function's derivatives, its domain, and where it turns and bends."""

    derivative: Callable[[float, float, int], float]  # takes x, a power's exponent, and the order
    lower: float = -np.inf  # the ends of its domain
    upper: float = np.inf
    turn: float = np.nan  # where it has a maximum or a minimum
    inflection: float = np.nan
    spacing: float = np.inf  # the distance at which turns and inflections recur
    reach: float = np.inf  # a cap on the argument's size, where the function's size is estimated


def _power(x: float, p: float, order: int) -> float:
    if order == 0:
        return np.power(x + 0.0, p) if x >= 0 else np.nan
    return (p if order == 1 else p * (p - 1)) * np.power(max(x, _TINY), p - order)


def _signed_power(x: float, code: float, order: int) -> float:
    p = code / SIGNED
    factor = (np.sign(x), p, np.sign(x) * p * (p - 1))[order]
    return factor * np.power(max(abs(x), _TINY), p - order)


def _exp(x: float, p: float, order: int) -> float:
    return np.exp(x)


def _log(x: float, p: float, order: int) -> float:
    return (np.log(x), 1 / (x + 0.0), -1 / (x * x))[order]


def _log1p(x: float, p: float, order: int) -> float:
    return (np.log1p(x), 1 / (1 + x), -1 / (1 + x) ** 2)[order]


def _entr(x: float, p: float, order: int) -> float:
    log = np.log(max(x, _TINY)) if x >= 0 else np.nan
    return (-x * log, -log - 1, -1 / max(x, _TINY))[order]


def _logistic(x: float, p: float, order: int) -> float:
    e = np.exp(-abs(x))
    return (max(x, 0.0) + np.log1p(e), (1.0 if x > 0 else e) / (1 + e), e / (1 + e) ** 2)[order]


def _sin(x: float, p: float, order: int) -> float:
    return np.cos(x) if order == 1 else (1 - order) * np.sin(x)


def _cos(x: float, p: float, order: int) -> float:
    return -np.sin(x) if order == 1 else (1 - order) * np.cos(x)


def _tan(x: float, p: float, order: int) -> float:
    t = np.tan(x) if abs(x) < np.pi / 2 else x * np.inf if abs(x) == np.pi / 2 else np.nan
    return (t, 1 + t * t, 2 * t * (1 + t * t))[order]


def _sinh(x: float, p: float, order: int) -> float:
    return np.cosh(x) if order == 1 else np.sinh(x)


def _tanh(x: float, p: float, order: int) -> float:
    t, slope = np.tanh(x), np.cosh(x) ** -2.0
    return (t, slope, -2 * t * slope)[order]


def _asinh(x: float, p: float, order: int) -> float:
    slope = 1 / np.hypot(1.0, x)
    return (np.arcsinh(x), slope, -x * slope**3)[order]


def _atanh(x: float, p: float, order: int) -> float:
    slope = 1 / ((1 - x) * (1 + x))
    return (np.arctanh(x), slope, 2 * x * slope * slope)[order]


def _normcdf(x: float, p: float, order: int) -> float:
    density = np.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    return (math.erfc(-x / math.sqrt(2)) / 2, density, -x * density)[order]


# The two kinds of power come first. The others have the name of cvxpy's atom.
TABLE = {
    "power": Function(_power, lower=0.0),
    "signed power": Function(_signed_power, inflection=0.0),
    "exp": Function(_exp, reach=3.0),
    "log": Function(_log, lower=0.0),
    "log1p": Function(_log1p, lower=-1.0),
    "entr": Function(_entr, lower=0.0, turn=1 / np.e),
    "logistic": Function(_logistic),
    "sin": Function(_sin, turn=np.pi / 2, inflection=0.0, spacing=np.pi, reach=1.0),
    "cos": Function(_cos, turn=0.0, inflection=np.pi / 2, spacing=np.pi, reach=1.0),
    "tan": Function(_tan, -np.pi / 2, np.pi / 2, inflection=0.0, reach=1.0),
    "sinh": Function(_sinh, inflection=0.0, reach=3.0),
    "tanh": Function(_tanh, inflection=0.0),
    "asinh": Function(_asinh, inflection=0.0),
    "atanh": Function(_atanh, -1.0, 1.0, inflection=0.0, reach=0.7),
    "normcdf": Function(_normcdf, inflection=0.0),
}
CODES = {name: float(k) for k, name in enumerate(TABLE) if k > 1}
_EXP = CODES["exp"]
# Kernels read the table's numbers from this array, which has a row for each function.
FACTS = np.array([entry[1:] for entry in TABLE.values()])
LOWER, UPPER, TURN, INFLECTION, SPACING, REACH = range(6)

_derivative = deferred("derivative", "ddi", *(entry.derivative for entry in TABLE.values()))


def growth(function: Floats) -> tuple[Floats, Mask]:
    """Return each function's degree d, such that its size is about its argument's size to the d.

    Also return which functions have an argument whose natural size is 1, as an angle's is.
    """
    is_power = ~np.isin(function, list(CODES.values()))
    exponent = np.where(function > SIGNED, function / SIGNED, function)
    degree = np.where(is_power, exponent, function == CODES["entr"])
    return degree, (degree == 0) & (function != CODES["log"])


@inlined
def place(function: float) -> int:
    """Return a function's row in the table."""
    is_listed = 0 < function < len(FACTS) and int(function) == function
    return int(function) if is_listed else int(function > SIGNED)


@inlined
def derivative(function: float, x: float, order: int) -> float:
    """Return the derivative of order 0, 1 or 2. A value outside the domain is NaN."""
    return _derivative(place(function), (x, function, order))


@inlined
def _magnitude(function: float, size: float) -> float:
    x = min(size, FACTS[place(function), REACH])
    return max(abs(derivative(function, x, 0)), x * abs(derivative(function, x, 1)))


def _at_size(function: float, x: float, size: float) -> float:
    return _magnitude(function, size)


def _from_point(function: float, x: float, step: float) -> float:
    facts = FACTS[place(function)]
    step = min(step, facts[REACH])
    near = min(step, x - facts[LOWER], facts[UPPER] - x)
    local = near * max(abs(derivative(function, x, 1)), near * abs(derivative(function, x, 2)))
    # At the edge of a power's domain, or far out on a flat tail, that is next to nothing. But the
    # tail of exp is all of it in other units, which a large factor may undo.
    has_floor = function > 0 and function != _EXP
    return max(local, _FLAT * _magnitude(function, step)) if has_floor else local


_size = deferred("size", "ddd", _at_size, _from_point)


@inlined
def magnitude(function: float, size: float) -> float:
    """Estimate how large a function is, or how far it moves, at an argument of a given size."""
    return _size(0, (function, 0.0, size))


@inlined
def movement(function: float, x: float, step: float) -> float:
    """Estimate how far a function moves from x by a step, cut to where its Taylor series holds."""
    return _size(1, (function, x, step))
