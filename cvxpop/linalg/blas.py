"""scipy's BLAS, for kernels. It is linked by name, since an address could not be cached."""

import ctypes
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.extending import get_cython_function_address

from cvxpop.jit import Floats, Ints, inner


def _linked(name: str, arguments: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    if numba.config.DISABLE_JIT:
        return ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * arguments)(address)
    llvmlite.binding.add_symbol(f"cvxpop_{name}", address)
    return numba.types.ExternalFunction(f"cvxpop_{name}", numba.void(*[numba.intp] * arguments))


_dgemm = _linked("dgemm", 13)


def argument_room() -> Ints:
    """Fortran takes every argument by its address, and a kernel cannot allocate room for them.

    It holds six sizes, the numbers -1 and 1, and the letters N and T.
    """
    constants = np.array([-1.0, 1.0]).tobytes() + b"NT\0\0"
    return np.append(np.zeros(6, dtype=np.int32), np.frombuffer(constants, dtype=np.int32))


@inner
def subtract_outer(
    shape: tuple[int, int, int], A: Floats, lda: int, B: Floats, C: Floats, ldc: int, room: Ints
) -> None:
    """C -= A B', for the `shape` (m, n, k): C is m by n, A is m by k, and B is n by k.

    All are stored by columns, those of A being `lda` apart and those of C `ldc`.
    """
    room[0], room[1], room[2] = shape
    room[3], room[4], room[5] = lda, shape[1], ldc
    at = np.intp(room.ctypes.data)
    m, n, k, minus_one, one, plain, transposed = (
        at,
        at + 4,
        at + 8,
        at + 24,
        at + 32,
        at + 40,
        at + 41,
    )
    a, b, c = np.intp(A.ctypes.data), np.intp(B.ctypes.data), np.intp(C.ctypes.data)
    _dgemm(plain, transposed, m, n, k, minus_one, a, at + 12, b, at + 16, one, c, at + 20)
