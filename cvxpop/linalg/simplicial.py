"""This module computes LDL' factors column by column, for matrices that are small or stay sparse.

The method is left-looking: each column takes the updates of the earlier ones that have an entry in
its row. The first entry of a column holds the inverse of its pivot.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from cvxpop.jit import Floats, Ints, deferred, inner, int64, unsigned
from cvxpop.linalg.arrays import pointers

VECTOR_RUN = 16  # the fewest consecutive rows that repay the set-up of a vectorized loop
PANEL = 8  # the dense columns updated together, as many as stay in the first-level cache

_1 = np.uint32(1)  # adding this in place of 1 keeps an index unsigned


class Columns(NamedTuple):
    """This tuple lays out a factor by compressed columns, with an index of it by rows."""

    ptr: Ints
    indices: Ints
    run: Ints  # the place from which a column's rows are consecutive
    across_ptr: Ints  # the factor's entries below the diagonal, row by row
    across: Ints
    across_column: Ints
    dense: int  # the column from which the factor is full

    def places(self, row: Ints, column: Ints) -> Ints:
        """Return where the given entries, on or below the diagonal, are stored in the factor."""
        size = self.ptr.size - 1
        keys = np.arange(0, size * size, size).repeat(np.diff(self.ptr)) + self.indices
        return np.searchsorted(keys, column * size + row)


def columns(ptr: Ints, index: Ints) -> Columns:
    """Return the layout of a factor, given the sorted rows of each column with its diagonal."""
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
    """Update a panel of dense columns from j on, by all earlier columns that are full below j.

    Row j has `last` entries, at the places `across` and in the given columns. Taking four columns
    at a time saves stores, and updating a whole panel with them keeps them in the cache.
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
    """Do the forward and the backward substitution on x, in place and in the factor's order."""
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
