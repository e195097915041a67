"""This module makes an atom of a user's function, and checks its derivatives by differences."""

import numbers
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.records import Function
from cvxpop.model.user_function import NAMES, UserFunction, call_user
from cvxpop.modeling.function_atoms import FunctionAtom

# The derivatives are checked at these shares of a bounded domain, and otherwise at these distances
# from its end or from zero. None is a round number, at which a function may change its formula.
SHARES = 0.0137, 0.1171, 0.2813, 0.4649, 0.6317, 0.8243, 0.9781
DISTANCES = 0.00731, 0.0937, 0.4649, 0.8243, 1.379, 2.713, 7.19, 31.7, 413.0
STEPS = 10.0 ** -np.arange(2, 8)  # These shares of x are the steps, of which some will suit.
AGREEMENT = 1e-4  # A derivative is right if some difference comes within this share of it.
SETTLED = 1e-2  # It is wrong only if two differences agree to this share of their distance from it.
ROUNDING = 1e-13  # A function may lose this share of its value to rounding.
CHECKED_ENTRIES = 5  # An answer's slopes are checked at so many entries of each atom.

Scalar = Callable[[Any], Any]


def elementwise(
    f: Scalar, df: Scalar, d2f: Scalar, domain: tuple[Any, Any] | None = None
) -> Callable[[Any], cp.Expression]:
    """Make an atom of a smooth function of one number.

    Nothing is assumed of the function's range or shape, so no bound or proof rests on it.

    Parameters
    ----------
    f, df, d2f : callable
        The function and its first two derivatives. Each is called with one float, perhaps from
        several threads. An exception ends the solve, but NaN or an overflow only means no value.
    domain : (float or None, float or None), optional
        The least and the greatest argument. The atom confines its argument to them, and the
        functions are never called outside.

    Returns
    -------
    callable
        It takes an expression, and returns the expression that applies f to each entry.

    Raises
    ------
    ValueError
        If differences show that `df` or `d2f` is wrong.

    Examples
    --------
    >>> cube = elementwise(lambda x: x**3, lambda x: 3 * x**2, lambda x: 6 * x)
    >>> cube(cp.Variable(2, value=[1, -2])).value
    array([ 1., -8.])
    """
    for name, given in zip(NAMES, (f, df, d2f)):
        if not callable(given):
            raise TypeError(f"{name} must be a function of one number, and is {given!r}.")
    user, (lower, upper) = UserFunction(f, df, d2f), _ends(domain)
    for order in (1, 2):
        _check(user, order, _samples(lower, upper), lower, upper)
    return partial(UserAtom, user=user, lower=lower, upper=upper)


def _ends(domain: Any) -> tuple[float, float]:
    pair = [None, None] if domain is None else list(domain) if np.iterable(domain) else []
    ends = [open_end if end is None else end for end, open_end in zip(pair, (-np.inf, np.inf))]
    is_pair = len(pair) == 2 and all(isinstance(end, numbers.Real) for end in ends)
    if not (is_pair and ends[0] < ends[1]):
        raise ValueError(
            f"domain must be a pair (low, high) of numbers with low < high, and is {domain!r}. "
            "Use None for an open end."
        )
    return float(ends[0]), float(ends[1])


def _samples(lower: float, upper: float) -> Floats:
    steps = np.array(DISTANCES)
    near_zero = np.append(steps, -steps) + np.clip(0.0, lower, upper)
    spread = lower + np.array(SHARES) * (upper - lower) if upper - lower < np.inf else steps[:0]
    points = np.append(spread, near_zero)
    return points[(lower < points) & (points < upper)]


def _check(user: UserFunction, order: int, points: Iterable[float], *domain: float) -> None:
    """Raise if a derivative is plainly not the slope of the one before it, at some point."""
    for x in points:
        try:
            with np.errstate(all="ignore"):
                slope = _other_slope(user, order, x, *domain)
        except Exception:  # The model may never go there. If it does, the solve raises it.
            continue
        if slope is not None:
            raise ValueError(
                f"The derivative {NAMES[order]} of {user.name} is wrong: at {x:g} it gives "
                f"{user(x, order):g}, but differences of {NAMES[order - 1]} give {slope:g}."
            )


def _other_slope(user: UserFunction, order: int, x: float, lower: float, upper: float) -> Any:
    """Return the slope on which differences settle, or None unless it is far from the given one."""
    given, value, reach = user(x, order), user(x, order - 1), min(abs(x), x - lower, upper - x)
    # Near a root of the slope, its error is measured against its change nearby.
    near = abs(user(x, 2)) * reach if order == 1 else 0.0
    last, found = np.nan, None
    for h in reach * STEPS:
        left, right = ((user(x + step, order - 1) - value) / step for step in (-h, h))
        slope, noise = (left + right) / 2, ROUNDING * abs(value) / h
        allowed = AGREEMENT * max(abs(given), abs(slope), near) + noise
        if any(abs(each - given) <= allowed for each in (slope, left, right)):
            return found if noise > abs(slope) * AGREEMENT else None
        is_settled = abs(slope - last) <= SETTLED * min(abs(slope - given), abs(slope)) < np.inf
        found, last = slope if is_settled else found, slope
    return found


class UserAtom(FunctionAtom):
    """This atom is a user's function of each entry of x."""

    def __init__(self, x: Any, user: UserFunction, lower: float, upper: float) -> None:
        self.user, self.lower, self.upper = user, lower, upper
        super().__init__(x)

    @property
    def function(self) -> Function:
        inset = min(0.5, (self.upper - self.lower) / 2)
        middle = float(np.clip(0.5, self.lower + inset, self.upper - inset))
        unknown: Any = {"error": np.inf, "width": 0.0, "height": 0.0, "data": self.user}
        return Function(
            call_user, [0], lower=self.lower, upper=self.upper, middle=middle, **unknown
        )

    def ends(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def get_data(self) -> list[Any]:
        return [self.user, self.lower, self.upper]

    def name(self) -> str:
        return f"{self.user.name}({self.args[0].name()})"

    def evaluate(self, x: Floats, order: int = 0) -> Any:
        result, inside = np.full(x.shape, np.nan), np.isfinite(x) & (x == x.clip(*self.ends()))
        result[inside] = [self.user(each, order) for each in x[inside]]
        return result

    def slopes(self, x: Floats) -> list[Any]:
        return [self.evaluate(x, 1)]

    def check_slopes(self, x: Any) -> None:
        """Raise if `df` is wrong at an answer, which would then only seem stationary."""
        points = np.sort(x, axis=None)
        chosen = np.linspace(0, points.size - 1, min(points.size, CHECKED_ENTRIES)).astype(int)
        inside = [x for x in points[chosen] if self.lower < x < self.upper and x != 0]
        _check(self.user, 1, inside, self.lower, self.upper)
