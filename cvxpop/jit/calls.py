"""These functions let a kernel call other code without compiling that code into itself.

numba compiles all that a kernel could call, and optimizes it again inside each caller. A call
through a stub avoids both. On an untested version of numba it is an ordinary call.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.extending import get_cython_function_address, intrinsic, overload

from cvxpop.jit.kernels import USES_INTERNALS, F, inner, kernel

if USES_INTERNALS:
    from cvxpop.jit import pipeline, stubs

# Each letter of a signature has a type in a kernel, and a conversion for uncompiled code.
_TYPES: dict[str, tuple[Any, Any]] = {
    "d": (numba.float64, np.float64),
    "i": (numba.int64, int),
    "p": (numba.types.CPointer(numba.float64), ctypes.POINTER(ctypes.c_double)),
    "u": (numba.types.CPointer(numba.uint32), ctypes.POINTER(ctypes.c_uint32)),
}


def link(callee: F) -> F:
    """Return a function that acts as the given kernel, and whose callers share its machine code."""
    if not USES_INTERNALS:
        return callee
    name = f"{callee.__module__}.{callee.__name__}"

    def call(*arguments: Any) -> Any:
        return callee(*arguments)

    def typer(typing: Any, arguments: Any, keywords: Any) -> Any:
        return typing.resolve_function_type(numba.typeof(callee), arguments, keywords)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = context.get_constant(numba.int64, 0)
        return stubs.call(context, builder, name, first, signature.args, signature, values)

    stubs.define(call, name, [callee], typer, lower)
    # The attributes that `fingerprint` follows to the callee's module are copied.
    return functools.wraps(callee, ("__module__", "py_func"), ())(call)  # type: ignore[return-value]


def deferred(name: str, letters: str, *functions: Callable[..., float]) -> Callable[..., float]:
    """Return a function `call(k, arguments)` that gives `functions[k](*arguments)`.

    Each function compiles at its first call, so a model pays only for those that it uses. The name
    must be unique. There is a letter for each argument: d for a float, i for an integer, and p or u
    for a contiguous array of floats or of unsigned indices. An array arrives as a pointer.
    """
    native = numba.float64(*(_TYPES[letter][0] for letter in letters))

    def call(k: int, arguments: tuple[Any, ...]) -> float:
        return functions[k](*map(_python_argument, letters, arguments))

    def convert(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
        """Emit the conversion of a call's last argument, a tuple, to the native types."""
        converted = []
        for i, (given, wanted) in enumerate(zip(signature.args[-1], native.args, strict=True)):
            value = builder.extract_value(values[-1], i)
            if isinstance(given, numba.types.Array):
                converted.append(context.make_array(given)(context, builder, value).data)
            else:
                converted.append(context.cast(builder, value, given, wanted))
        return converted

    def lower(context: Any, builder: Any, *site: Any) -> Any:
        arguments = convert(context, builder, *site)
        return stubs.call(context, builder, name, site[1][0], native, native, arguments)

    def pack(context: Any, builder: Any, *site: Any) -> Any:
        return context.make_tuple(builder, site[0].return_type, convert(context, builder, *site))

    if USES_INTERNALS:
        kernels = [kernel(each, **pipeline.DEFERRED_OPTIONS) for each in functions]
        stubs.define(
            call, name, kernels, lambda _, given, __: numba.float64(numba.int64, given[1]), lower
        )
    else:
        packed = intrinsic(lambda typing, given: (numba.types.Tuple(native.args)(given), pack))
        switch = _switch(name, [inner(each) for each in functions])
        choose = inner(_named(lambda k, arguments: switch(np.int64(k), packed(arguments)), name))
        overload(call, inline="always")(lambda k, given: lambda k, given: choose(k, given))
    return call


def callback(function: Callable[[int, float, int], float]) -> Callable[[int, float, int], float]:
    """Return a function by which a kernel calls Python. An exception there ends the kernel too."""
    if numba.config.DISABLE_JIT:
        return function
    if USES_INTERNALS:
        return stubs.python_call(function, numba.float64(numba.int64, numba.float64, numba.int64))

    def call(key: int, x: float, order: int) -> float:
        with numba.objmode(value="float64"):
            value = function(key, x, order)
        return value

    return numba.njit(call)


def external(module: str, name: str, arguments: int) -> Any:
    """Return a Cython module's C function, which takes only addresses, for kernels to call.

    It is linked by name, since machine code that held its address could not be cached.
    """
    address = get_cython_function_address(module, name)
    if numba.config.DISABLE_JIT:
        return ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * arguments)(address)
    llvmlite.binding.add_symbol(f"cvxpop_{name}", address)
    return numba.types.ExternalFunction(f"cvxpop_{name}", numba.void(*[numba.intp] * arguments))


def _python_argument(letter: str, argument: Any) -> Any:
    kind = _TYPES[letter][1]
    if letter in "pu":
        return argument.ctypes.data_as(kind) if isinstance(argument, np.ndarray) else argument
    return kind(argument)


def _switch(name: str, functions: Sequence[Any]) -> Any:
    """Return an inner function that finds function k by bisection, and calls it."""
    half, only = len(functions) // 2, functions[0]
    if not half:
        return inner(_named(lambda k, given: np.float64(only(*given)), f"{name}_call"))
    low, high = _switch(f"{name}_0", functions[:half]), _switch(f"{name}_1", functions[half:])
    return inner(_named(lambda k, x: low(k, x) if k < half else high(k - half, x), f"{name}_pick"))


def _named(function: F, name: str) -> F:
    """Name a closure, so that its symbol cannot clash with another's in cached machine code."""
    function.__qualname__ = name
    return function
