"""How numerical kernels are compiled, and the array types that they exchange."""

import sys
import zlib
from collections.abc import Callable
from functools import cache
from inspect import ismodule
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from cvxpop.jit.pipeline import inner_options, kernel_options

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Mask = NDArray[np.bool_]
F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy"}


@cache
def fingerprint(name: str) -> int:
    """A checksum of a module, and of the kernels and constants that it imports.

    numba itself only watches a kernel's own file.
    """
    module: Any = sys.modules[name]
    checksum = zlib.crc32(module.__loader__.get_data(module.__file__))
    for value in list(vars(module).values()):
        home = value.__name__ if ismodule(value) else ""
        home = getattr(value, "py_func", None) and value.__module__ or home
        if home.startswith("cvxpop.") and home != name:
            checksum = zlib.crc32(b"%d" % fingerprint(home), checksum)
        elif isinstance(value, (int, float)):
            checksum = zlib.crc32(repr(value).encode(), checksum)
    return checksum


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the machine code for later processes."""
    function = getattr(function, "py_func", function)  # an `inner` one may be exposed as well
    function.__qualname__ += f"_{fingerprint(function.__module__):08x}"
    options = _OPTIONS | kernel_options()
    try:
        return numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError, ValueError):  # nowhere to keep it, as in some zip archives
        return numba.njit(**options)(function)


def inner(function: F, **options: Any) -> F:
    """Compile a function that only kernels call. Leaving out the Python wrapper saves seconds."""
    return numba.njit(**options, **_OPTIONS, **inner_options())(function)


def inlined(function: F) -> F:
    """Paste a small function into its callers, so that their loops can vectorize."""
    return inner(function, forceinline=True)


def by_type(versions: dict[type, Any]) -> Any:
    """An inner function with a version for each class of named tuple as its first argument.

    Only the versions that are called get compiled.
    """

    def either(first: Any, *rest: Any) -> Any:
        return versions[type(first)](first, *rest)

    def choose(first: Any, *rest: Any) -> Any:
        version = versions[first.instance_class]
        return lambda first, *rest: version(first, *rest)

    numba.extending.overload(either, _OPTIONS | inner_options(), strict=False)(choose)
    return either


def record(floats: str, integers: str = "") -> np.dtype:
    """A type whose named fields a kernel can change in place."""
    fields = [(name, "f8") for name in floats.split()] + [(name, "i8") for name in integers.split()]
    # Uncompiled, the kernels need a type whose fields are attributes in Python too. It is slower.
    return np.dtype((np.record, fields) if numba.config.DISABLE_JIT else fields)


# A plain integer in a kernel has a type of its own, for which callees are compiled again.
int64: Any = np.int64


def unsigned(indices: Ints) -> Ints:
    """Indices for a hot loop: numba need not test them for wrapping, and they fill less cache."""
    return indices.astype(np.uint32)
