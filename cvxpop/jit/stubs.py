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
from numba.extending import lower_builtin

_KERNELS: dict[str, Sequence[Any]] = {}


def _resolve(name: str, pickled_signature: str, k: int, slot: int) -> None:
    """Load or compile kernel k of the given name, and write its address to the slot."""
    kernel, signature = _KERNELS[name][k], pickle.loads(bytes.fromhex(pickled_signature))
    kernel.compile(signature)
    version = kernel.overloads[getattr(signature, "args", signature)]
    address = version.library.get_pointer_to_function(version.fndesc.llvm_func_name)
    ctypes.c_void_p.from_address(slot).value = address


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
        resolve = module.globals.get("cvxpop_resolve")
        resolve = resolve or ir.GlobalVariable(module, pointer.pointee, "cvxpop_resolve")
        variadic = ir.FunctionType(pointer, [pointer, pointer], var_arg=True)
        call_python = cgutils.get_or_insert_function(module, variadic, "PyObject_CallFunction")
        texts = [_text(builder, each) for each in ("ssLn", name, pickle.dumps(request).hex())]
        python = context.get_python_api(builder)
        gil = python.gil_ensure()
        result = builder.call(
            call_python, [resolve, *texts, k, builder.ptrtoint(slot, cgutils.intp_t)]
        )
        python.decref(result)
        python.gil_release(gil)
        with builder.if_then(cgutils.is_null(builder, result)):
            convention.return_exc(builder)

    types_of_call = signature.return_type, signature.args
    callee = convention.get_function_type(*types_of_call).as_pointer()
    code = builder.bitcast(builder.load(slot), callee)
    status, value = convention.call_function(builder, code, *types_of_call, values)
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return value


def _text(builder: Any, text: str) -> Any:
    data = cgutils.make_bytearray(text.encode() + b"\0")
    return builder.bitcast(cgutils.global_constant(builder, "text", data), cgutils.voidptr_t)
