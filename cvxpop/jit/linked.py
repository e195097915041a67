"""Calls from one kernel to the machine code of others, by their addresses.

An ordinary call has numba optimize and compile the callee again inside the caller, which takes
seconds for the main loops. Here the caller is given a table of the versions that are loaded. It
finds one by a checksum of its types, so it can never jump to code that expects other arguments.
"""

import zlib
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, errors
from numba.extending import intrinsic

from cvxpop.jit import Ints

# What compiling such a call raises, should numba move the parts of it that are used here.
LINK_ERRORS = errors.NumbaError, AttributeError, TypeError


class Linker:
    """Entry 0 of its table is set by a call that finds no version, and so is not made."""

    def __init__(self) -> None:
        self._kernels: list[Any] = []
        self._versions, self._table = 0, np.zeros(1, dtype=np.int64)
        self.is_usable = not numba.config.DISABLE_JIT

    def link(self, kernel: Any) -> Any:
        """A function `call(table, arguments)` for a kernel to use in place of this one."""
        self._kernels.append(kernel)

        def typed(typing: Any, table: Any, arguments: Any) -> Any:
            given = tuple(map(numba.types.unliteral, arguments))
            callee = typing.resolve_function_type(numba.typeof(kernel), given, {})
            return callee.return_type(table, arguments), _jump(_checksum(kernel, callee), callee)

        return intrinsic(typed)

    def table(self) -> Ints:
        """After entry 0, a checksum and an address for each version."""
        versions = sum([len(kernel.overloads) for kernel in self._kernels])
        if versions != self._versions:
            entries = [0]
            for kernel in self._kernels:
                for version in list(kernel.overloads.values()):
                    address = version.library.get_pointer_to_function(version.fndesc.llvm_func_name)
                    entries += _checksum(kernel, version.signature), address
            self._table, self._versions = np.array(entries, dtype=np.int64), versions
        return self._table.copy()


def _checksum(kernel: Any, signature: Any) -> int:
    return zlib.crc32(f"{kernel.__module__}.{kernel.__name__}{signature}".encode())


def _jump(checksum: int, callee: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = context.make_array(signature.args[0])(context, builder, values[0])
        number, convention = table.nitems.type, context.call_conv
        address = cgutils.alloca_once(builder, number)
        builder.store(number(0), address)
        with cgutils.for_range_slice(builder, number(1), table.nitems, number(2)) as (k, _):
            key, value = (builder.gep(table.data, [i]) for i in (k, builder.add(k, number(1))))
            with builder.if_then(builder.icmp_signed("==", builder.load(key), number(checksum))):
                builder.store(builder.load(value), address)

        arguments = [
            context.cast(builder, builder.extract_value(values[1], i), given, wanted)
            for i, (given, wanted) in enumerate(zip(signature.args[1], callee.args))
        ]
        result = cgutils.alloca_once(
            builder, context.get_value_type(callee.return_type), zfill=True
        )
        is_missing = builder.icmp_signed("==", builder.load(address), number(0))
        with builder.if_else(is_missing) as (missing, found):
            with missing:
                builder.store(number(1), table.data)
            with found:
                kind = convention.get_function_type(callee.return_type, callee.args)
                code = builder.inttoptr(builder.load(address), kind.as_pointer())
                status, value = convention.call_function(
                    builder, code, callee.return_type, callee.args, arguments
                )
                with builder.if_then(status.is_error):
                    convention.return_status_propagate(builder, status)
                builder.store(value, result)
        return builder.load(result)

    return generate
