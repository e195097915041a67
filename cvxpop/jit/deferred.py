"""Functions that a kernel calls through a table of addresses, and that compile at their first call.

numba compiles all that a kernel could call, whether or not it does. Through a table, a model pays
only for the functions, cones and dense factors that it has. Until its first call each address is
that of a stub, so a worker process needs no preparation.
"""

import _thread
import ctypes
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.extending import intrinsic, overload

from cvxpop.jit import fingerprint

_TYPES: dict[str, tuple[Any, Any]] = {
    "d": (ctypes.c_double, numba.float64),
    "i": (ctypes.c_int64, numba.int64),
    "p": (ctypes.POINTER(ctypes.c_double), numba.types.CPointer(numba.float64)),
    "u": (ctypes.POINTER(ctypes.c_uint32), numba.types.CPointer(numba.uint32)),
}
_RETURN_SECONDS = 0.01  # for a stub to return, so that Ctrl-C is raised outside it
_KEPT: list[Any] = []  # machine code holds the addresses of these


def deferred(name: str, signature: str, *functions: Callable[..., float]) -> Callable[..., float]:
    """A function `call(k, arguments)` that gives `functions[k](*arguments)`, in a kernel or not.

    `signature` has a letter for each argument: d for a float, i for an integer, and p or u for a
    contiguous array of floats or of unsigned indices. An array arrives as a pointer.
    """
    symbol, table = f"cvxpop_{name}", (ctypes.c_void_p * len(functions))()
    prototype = ctypes.CFUNCTYPE(ctypes.c_double, *(_TYPES[letter][0] for letter in signature))
    native = numba.float64(*(_TYPES[letter][1] for letter in signature))

    def stub(k: int) -> Any:
        def first_call(*arguments: Any) -> float:
            # No exception can pass through the kernel, and it must not go on with a wrong value.
            compiled, interrupted = None, False
            while compiled is None:
                try:
                    compiled = _compile(functions[k], native)
                except KeyboardInterrupt:
                    interrupted = True
            _KEPT.append(compiled)
            table[k] = compiled.address
            value = prototype(compiled.address)(*arguments)
            if interrupted:
                threading.Timer(_RETURN_SECONDS, _thread.interrupt_main).start()
            return value

        _KEPT.append(prototype(first_call))
        return ctypes.cast(_KEPT[-1], ctypes.c_void_p)

    table[:] = [stub(k) for k in range(len(functions))]
    binding.add_symbol(symbol, ctypes.addressof(table))
    _KEPT.append(table)

    def call(k: int, arguments: tuple[Any, ...]) -> float:
        return functions[k](*map(_converted, signature, arguments))

    jump = _jump(symbol, native)
    overload(call, inline="always")(lambda k, arguments: lambda k, arguments: jump(k, arguments))
    return call


def _converted(letter: str, argument: Any) -> Any:
    if letter in "pu":
        return argument.ctypes.data_as(_TYPES[letter][0])
    return np.float64(argument) if letter == "d" else int(argument)


def _compile(function: Any, signature: Any) -> Any:
    function.__qualname__ = f"{function.__name__}_{fingerprint(function.__module__):08x}"
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy")(function)
    except (RuntimeError, OSError, ValueError):  # nowhere to keep it
        return numba.cfunc(signature, error_model="numpy")(function)


def _jump(symbol: str, native: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = []
        for i, (given, wanted) in enumerate(zip(signature.args[1], native.args)):
            value = builder.extract_value(values[1], i)
            if isinstance(given, numba.types.Array):
                arguments.append(context.make_array(given)(context, builder, value).data)
            else:
                arguments.append(context.cast(builder, value, given, wanted))
        address = ir.FunctionType(ir.DoubleType(), [a.type for a in arguments]).as_pointer()
        module = builder.module
        table = module.globals.get(symbol) or ir.GlobalVariable(module, address, symbol)
        return builder.call(builder.load(builder.gep(table, [values[0]])), arguments)

    return intrinsic(lambda typing, k, arguments: (numba.float64(numba.int64, arguments), generate))
