"""A stub calls a kernel's machine code by its address, which it asks of Python at its first call.

The caller holds only the callee's name and signature, so it can be cached and run in any process.
This module uses numba's private parts, so it is imported only on the tested versions.
"""

import ctypes
import pickle
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

_KERNELS: dict[str, Sequence[Any]] = {}


def _resolve(name: str, pickled_signature: str, k: int, slot: int) -> float:
    """Load or compile kernel k of the given name, and write its address to the slot."""
    kernel, signature = _KERNELS[name][k], pickle.loads(bytes.fromhex(pickled_signature))
    kernel.compile(signature)
    version = kernel.overloads[getattr(signature, "args", signature)]
    address = version.library.get_pointer_to_function(version.fndesc.llvm_func_name)
    ctypes.c_void_p.from_address(slot).value = address
    return 0.0


binding.add_symbol("cvxpop_resolve", id(_resolve))


def define(
    function: Any, name: str, kernels: Sequence[Any], typer: Callable[..., Any], lower: Any
) -> None:
    """Name the kernels for `call`, and tell numba how to type and lower a call of `function`."""
    _KERNELS[name] = kernels

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return typer(self.context, tuple(map(types.unliteral, arguments)), keywords)

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(lower)


def call(
    context: Any, builder: Any, name: str, k: Any, request: Any, signature: Any, values: Any
) -> Any:
    """Emit a call of kernel k of the given name, which is compiled as `kernel.compile(request)`.

    An exception, whether from that compilation or from the run, ends the caller too.
    """
    module, convention, pointer = builder.module, context.call_conv, cgutils.voidptr_t
    kind = ir.ArrayType(pointer, len(_KERNELS[name]))
    slots = ir.GlobalVariable(module, kind, module.get_unique_name("slots"))
    slots.linkage, slots.initializer = "internal", kind(None)
    slot = builder.gep(slots, [k.type(0), k])

    with builder.if_then(cgutils.is_null(builder, builder.load(slot)), likely=False):
        texts = [_text(builder, each) for each in (name, pickle.dumps(request).hex())]
        where = builder.ptrtoint(slot, cgutils.intp_t)
        _call_python(context, builder, "cvxpop_resolve", "ssLn", [*texts, k, where])

    types_of_call = signature.return_type, signature.args
    callee = convention.get_function_type(*types_of_call).as_pointer()
    code = builder.bitcast(builder.load(slot), callee)
    status, value = convention.call_function(builder, code, *types_of_call, values)
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return value


def python_call(function: Callable[..., float], signature: Any) -> Any:
    """Return what kernels call in place of a Python function of an integer, a float and another."""
    symbol = f"{function.__module__}.{function.__name__}"
    binding.add_symbol(symbol, id(function))

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _call_python(context, builder, symbol, "LdL", values)

    return intrinsic(lambda typing, key, x, order: (signature, lower))


def _call_python(context: Any, builder: Any, symbol: str, letters: str, values: Any) -> Any:
    """Emit a call of the Python function at a symbol, which returns a float, with the GIL held."""
    module, pointer, python = builder.module, cgutils.voidptr_t, context.get_python_api(builder)
    function = module.globals.get(symbol) or ir.GlobalVariable(module, pointer.pointee, symbol)
    variadic = ir.FunctionType(pointer, [pointer, pointer], var_arg=True)
    call_function = cgutils.get_or_insert_function(module, variadic, "PyObject_CallFunction")
    gil = python.gil_ensure()
    result = builder.call(call_function, [function, _text(builder, letters), *values])
    with builder.if_then(cgutils.is_null(builder, result), likely=False):
        python.gil_release(gil)
        context.call_conv.return_exc(builder)
    value = python.float_as_double(result)
    python.decref(result)
    python.gil_release(gil)
    return value


def _text(builder: Any, text: str) -> Any:
    data = cgutils.make_bytearray(text.encode() + b"\0")
    return builder.bitcast(cgutils.global_constant(builder, "text", data), cgutils.voidptr_t)
