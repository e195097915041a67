"""These decorators compile functions with numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from cvxpop.jit.cache import cached

F = TypeVar("F", bound=Callable[..., Any])

# To add a version, list it here and run the tests on it.
TESTED_NUMBA = "0.62", "0.67", "0.68"
USES_INTERNALS = (
    ".".join(numba.__version__.split(".")[:2]) in TESTED_NUMBA and not numba.config.DISABLE_JIT
)

_KERNEL: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_INNER = _KERNEL.copy()
if USES_INTERNALS:
    from cvxpop.jit import pipeline

    _KERNEL |= pipeline.KERNEL_OPTIONS
    _INNER |= pipeline.INNER_OPTIONS


def kernel(function: F, **options: Any) -> F:
    """Compile a function that Python calls, and keep the machine code for later processes."""
    function = getattr(function, "py_func", function)  # An `inner` one may be exposed as well.
    if numba.config.DISABLE_JIT:
        return function
    return cached(numba.njit(**_KERNEL | options)(function), variant=str(USES_INTERNALS))


def inner(function: F, **options: Any) -> F:
    """Compile a function that only kernels call. Leaving out the Python wrapper saves seconds."""
    return numba.njit(**_INNER | options)(function)


def inlined(function: F) -> F:
    """Paste a small function into its callers, so that their loops can vectorize."""
    return inner(function, forceinline=True) if USES_INTERNALS else inner(function)


def by_type(versions: dict[type, Any]) -> Any:
    """Return an inner function that calls the version for the class of its first argument.

    The classes are named tuples. Only the versions that are called get compiled.
    """

    def either(first: Any, *rest: Any) -> Any:
        return versions[type(first)](first, *rest)

    def choose(first: Any, *rest: Any) -> Any:
        version = versions[first.instance_class]
        return lambda first, *rest: version(first, *rest)

    numba.extending.overload(either, _INNER, strict=False)(choose)
    return either
