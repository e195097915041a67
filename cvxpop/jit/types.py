"""These are the types that kernels exchange."""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Mask = NDArray[np.bool_]
# This gives a constant the usual integer type. Each literal has its own, and recompiles callees.
int64: Any = np.int64


def record(floats: str, integers: str = "") -> np.dtype:
    """Return a type whose named fields a kernel can change in place."""
    fields = [(name, "f8") for name in floats.split()] + [(name, "i8") for name in integers.split()]
    # Uncompiled, the kernels need a type whose fields are attributes in Python too. It is slower.
    return np.dtype((np.record, fields) if numba.config.DISABLE_JIT else fields)


def unsigned(indices: Ints) -> Ints:
    """Return indices for a hot loop. They fill less cache, and numba need not test their sign."""
    return indices.astype(np.uint32)
