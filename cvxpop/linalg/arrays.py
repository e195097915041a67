"""These are small operations on arrays of indices."""

from typing import Any

import numpy as np

from cvxpop.jit import Floats, Ints, Mask

# Work on a long array is done on this many entries at a time. The temporaries then stay in the
# cache, and take no fresh memory, which costs more than the work itself.
CHUNK = 1 << 16


def chunks(count: int, width: int = 1) -> list[slice]:
    """Return slices that divide `count` rows of `width` entries into chunks."""
    rows = max(CHUNK // width, 1)
    return [slice(start, start + rows) for start in range(0, count, rows)]


def pointers(counts: Ints) -> Ints:
    """Return where consecutive groups of the given sizes start, and then where the last ends."""
    ptr = np.zeros(counts.size + 1, dtype=np.int64)
    counts.cumsum(out=ptr[1:])
    return ptr


def mask(size: int, indices: Ints) -> Mask:
    chosen = np.zeros(size, dtype=bool)
    chosen[indices] = True
    return chosen


def scatter(size: int, indices: Ints, values: Floats) -> Floats:
    """Return a vector that holds, at each index, the sum of the values given for that index."""
    return np.bincount(indices, values, size).astype(float, copy=False)


def row_norms(matrix: Any) -> Floats:
    """Return the largest magnitude in each row of a sparse matrix, or 1 for an empty row."""
    largest = abs(matrix).max(axis=1).toarray().ravel()
    return np.where(largest > 0, largest, 1.0)
