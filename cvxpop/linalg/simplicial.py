"""LDL' factors column by column, for matrices that are small or stay sparse.

Each column takes the updates of the earlier ones that have an entry in its row. It starts with the
inverse of its pivot.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from cvxpop.jit import Floats, Ints, deferred, inner, int64, unsigned
from cvxpop.linalg.arrays import pointers

VECTOR_RUN = 16  # shorter runs of a column do not repay a vector loop's set-up
PANEL = 8  # dense columns updated together: as many as stay in the first-level cache

_1 = np.uint32(1)  # keeps index arithmetic unsigned


class Columns(NamedTuple):
    ptr: Ints
    indices: Ints
    run: Ints  # the place from which a column's rows are consecutive
    across_ptr: Ints  # the factor's entries below the diagonal, row by row
    across: Ints
    across_column: Ints
    dense: int  # the column from which the factor is full

    def places(self, row: Ints, column: Ints) -> Ints:
        """Where entries on or below the diagonal are in the factor."""
        size = self.ptr.size - 1
        keys = np.arange(0, size * size, size).repeat(np.diff(self.ptr)) + self.indices
        return np.searchsorted(keys, column * size + row)


def columns(ptr: Ints, index: Ints) -> Columns:
    """From the sorted rows of each column, its diagonal included."""
    size, heights = ptr.size - 1, np.diff(ptr)
    diagonal = np.arange(size)
    owner = diagonal.repeat(heights)
    below = np.flatnonzero(index != owner)
    gaps = below[index[below] != index[below - 1] + 1]
    run = ptr[:-1].copy()
    run[owner[gaps]] = gaps
    across = below[index[below].argsort(kind="stable")]
    across_ptr = pointers(np.bincount(index, minlength=size) - 1)
    dense = int(np.max(diagonal[heights < size - diagonal] + 1, initial=0))
    arrays = map(unsigned, (ptr, index, run, across_ptr, across, owner[across]))
    return Columns._make([*arrays, dense if size - dense >= 2 * VECTOR_RUN else size])


@inner
def factorize(columns: Columns, L: Floats, work: Floats, halt: Ints, negatives: int) -> bool:
    """Turn the matrix in L into its factor. Tell whether that has `negatives` negative pivots."""
    ptr, index = columns.ptr, columns.indices
    size = ptr.size - 1
    for j in range(size):
        lag = (j - columns.dense) % PANEL
        if j >= columns.dense and lag == 0:
            first, last = columns.across_ptr[j], columns.across_ptr[j + 1]
            across, column = columns.across[first:], columns.across_column[first:]
            _panel(0, (L, L.size, ptr, size, across, column, last - first, j))
        for p in range(ptr[j], ptr[j + 1]):
            work[index[p]] = L[p]
        for a in range(columns.across_ptr[j], columns.across_ptr[j + 1]):
            start, k = columns.across[a], columns.across_column[a]
            middle, end = max(start, columns.run[k]), ptr[k + _1]
            full = end - start == size - j and start - lag >= columns.run[k]
            if j >= columns.dense and k < j - lag and full:
                continue  # the panel's update has taken it
            if end < middle + VECTOR_RUN:
                middle = end
            factor = L[start] / L[ptr[k]]
            for p in range(start, middle):
                work[index[p]] -= factor * L[p]
            if middle < end:
                target, source = work[index[middle] :], L[middle:end]
                for i in range(source.size):
                    target[i] -= factor * source[i]
        negatives -= work[j] < 0
        if negatives < 0 or halt[0] or not 1e-300 < abs(work[j]) < 1e300:
            return False
        inverse = L[ptr[j]] = 1 / work[j]
        for p in range(ptr[j] + _1, ptr[j + 1]):
            L[p] = work[index[p]] * inverse
    return negatives == 0


def _update_panel(
    factor: Any, entries: int, ptr: Any, size: int, across: Any, column: Any, last: int, j: int
) -> float:
    """Take from some dense columns, j being the first, all earlier columns that are full from row
    j on. Four at a time save stores, and a whole panel at a time keeps those four in the cache.

    Row j has `last` entries, at the places `across` and in the given columns.
    """
    L, height = numba.carray(factor, entries), size - j
    waiting, p0, p1, p2, p3, d0, d1, d2, d3 = 0, 0, 0, 0, 0, 0.0, 0.0, 0.0, 0.0
    for a in range(last):
        start, k = int64(across[a]), column[a]
        if ptr[k + _1] - start == height:
            waiting, p0, p1, p2, p3 = waiting + 1, start, p0, p1, p2
            d0, d1, d2, d3 = 1 / L[ptr[k]], d0, d1, d2
        if waiting == 4 or (waiting > 0 and a + 1 == last):
            for c in range(min(PANEL, height)):
                target = L[ptr[j + c] : ptr[j + c + 1]]
                s0, s1, s2, s3 = L[p0 + c :], L[p1 + c :], L[p2 + c :], L[p3 + c :]
                f0, f1, f2, f3 = d0 * s0[0], d1 * s1[0], d2 * s2[0], d3 * s3[0]
                for i in range(target.size):
                    target[i] -= (f0 * s0[i] + f1 * s1[i]) + (f2 * s2[i] + f3 * s3[i])
            waiting, d0, d1, d2 = 0, 0.0, 0.0, 0.0
    return 0.0


_panel = deferred("update_panel", "piuiuuii", _update_panel)


@inner
def substitute(columns: Columns, L: Floats, x: Floats, work: Floats) -> None:
    """The two triangular solves, in place and in the factor's order."""
    ptr, index = columns.ptr, columns.indices
    for j in range(x.size):
        known = x[j]
        for p in range(ptr[j] + _1, ptr[j + 1]):
            x[index[p]] -= L[p] * known
    for j in range(x.size - 1, -1, -1):
        total = x[j] * L[ptr[j]]
        for p in range(ptr[j] + _1, ptr[j + 1]):
            total -= L[p] * x[index[p]]
        x[j] = total
