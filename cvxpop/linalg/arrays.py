"""Small operations on arrays of indices."""

import numpy as np

from cvxpop.jit import Floats, Ints, Mask


def pointers(counts: Ints) -> Ints:
    ptr = np.zeros(counts.size + 1, dtype=np.int64)
    counts.cumsum(out=ptr[1:])
    return ptr


def mask(size: int, indices: Ints) -> Mask:
    chosen = np.zeros(size, dtype=bool)
    chosen[indices] = True
    return chosen


def scatter(size: int, indices: Ints, values: Floats) -> Floats:
    """The sum of the values that fall on each index."""
    return np.bincount(indices, values, size).astype(float, copy=False)
