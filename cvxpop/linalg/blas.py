"""This module lets kernels call the matrix product of scipy's BLAS."""

import numpy as np

from cvxpop.jit import Floats, Ints, external, inner

_dgemm = external("scipy.linalg.cython_blas", "dgemm", 13)


def argument_room() -> Ints:
    """Return a buffer for the scalar arguments of `subtract_outer`.

    Fortran takes every argument by its address, and a kernel cannot allocate. The buffer holds six
    sizes of 4 bytes, the floats -1 and 1, and the letters N and T.
    """
    constants = np.array([-1.0, 1.0]).tobytes() + b"NT\0\0"
    return np.append(np.zeros(6, dtype=np.int32), np.frombuffer(constants, dtype=np.int32))


@inner
def subtract_outer(
    shape: tuple[int, int, int], A: Floats, lda: int, B: Floats, C: Floats, ldc: int, room: Ints
) -> None:
    """Compute C -= A B'. For the `shape` (m, n, k), C is m by n, A is m by k, and B is n by k.

    All are stored by columns. The columns of A are `lda` apart, and those of C are `ldc` apart.
    """
    room[0], room[1], room[2] = shape
    room[3], room[4], room[5] = lda, shape[1], ldc
    at = np.intp(room.ctypes.data)
    m, n, k = at, at + 4, at + 8
    minus_one, one, plain, transposed = at + 24, at + 32, at + 40, at + 41
    a, b, c = np.intp(A.ctypes.data), np.intp(B.ctypes.data), np.intp(C.ctypes.data)
    _dgemm(plain, transposed, m, n, k, minus_one, a, at + 12, b, at + 16, one, c, at + 20)
