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


class UserFunction:
    """This class holds a function and its two derivatives. It pickles even if they are lambdas."""

    def __init__(self, *derivatives: Callable[[Any], Any]) -> None:
        self.derivatives = derivatives
        _ALIVE[id(self)] = self

    def __call__(self, x: float, order: int = 0) -> float:
        """Return the derivative of an order. An overflow is NaN, from which a step backs off."""
        try:
            value = self.derivatives[order](np.float64(x))
        except OverflowError:
            return np.nan
        if isinstance(value, float):
            return value
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
            name = ("f", "df", "d2f")[order]
            raise TypeError(f"{name}({x:g}) must be one real number, and is {value!r}.")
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
    if f[LOWER] <= x <= f[UPPER] and abs(x) < np.inf:
        return _call_python(int(f[DATA]), x, order)
    return np.nan
