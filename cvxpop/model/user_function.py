"""This module lets kernels call a user's Python function. Nothing is assumed of its shape."""

import weakref
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from cvxpop.jit import callback
from cvxpop.model.records import DATA, LOWER, UPPER

# A record names its function by `id`. This finds the function for as long as a table holds it.
_ALIVE: "weakref.WeakValueDictionary[int, UserFunction]" = weakref.WeakValueDictionary()

NAMES = "f", "df", "d2f"
EDGE_ROUNDING = 1e-15  # An argument this far outside the domain, relative to its end, is on it.


class UserFunction:
    """This class holds a function and its two derivatives. It pickles even if they are lambdas."""

    def __init__(self, *derivatives: Callable[[Any], Any]) -> None:
        self.derivatives = derivatives
        _ALIVE[id(self)] = self

    @property
    def name(self) -> str:
        name = getattr(self.derivatives[0], "__name__", "")
        return name if name.isidentifier() else "elementwise"

    def __call__(self, x: float, order: int = 0) -> float:
        """Return the derivative of an order. An overflow is NaN, from which a step backs off."""
        try:
            value = self.derivatives[order](np.float64(x))
        except OverflowError:
            return np.nan
        if isinstance(value, float):
            return value
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
            raise TypeError(f"{NAMES[order]}({x:g}) must be one real number, and is {value!r}.")
        return float(np.asarray(value).item())

    def __reduce__(self) -> tuple[Any, ...]:
        return _loaded, (cloudpickle.dumps(self.derivatives),)

    def __deepcopy__(self, memo: dict[int, Any]) -> "UserFunction":
        return self


def _loaded(pickled: bytes) -> UserFunction:
    return UserFunction(*cloudpickle.loads(pickled))


def _evaluate(key: int, x: float, order: int) -> float:
    return _ALIVE[key](x, order)


_call_python = callback(_evaluate)


def call_user(f: Any, x: float, order: int) -> float:
    """Return a derivative of the user's function, which is never called outside its domain."""
    inside = min(max(x, f[LOWER]), f[UPPER])
    if abs(x) < np.inf and abs(x - inside) <= EDGE_ROUNDING * abs(inside):
        return _call_python(int(f[DATA]), inside, order)
    return np.nan
