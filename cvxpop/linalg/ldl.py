"""Sparse LDL' factors of symmetric matrices that keep one pattern.

qdldl orders the matrix and finds the pattern of L. The numbers are computed here, because a
compiled loop cannot call qdldl, and because the polish needs the signs of the pivots.
"""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxpop.jit import Floats, Ints, inner, int64, unsigned
from cvxpop.model.tape import pointers

VECTOR_RUN = 16  # shorter runs of a column do not repay a vector loop's set-up
PANEL = 8  # dense columns updated together: as many as stay in the first-level cache

_1 = np.uint32(1)  # keeps index arithmetic unsigned


class Pattern(NamedTuple):
    """Entry e of the matrix is at (`row[e]`, `column[e]`), and the diagonal comes first.

    Each column of the factor starts with the inverse of its pivot.
    """

    row: Ints
    column: Ints
    place: Ints  # of each entry in the factor
    order: Ints
    ptr: Ints
    indices: Ints
    run: Ints  # the place from which a column's rows are consecutive
    across_ptr: Ints  # the factor's entries below the diagonal, row by row
    across: Ints
    across_column: Ints
    dense: int  # the column from which the factor is full

    def flops(self) -> float:
        heights = np.diff(self.ptr).astype(float)
        return float(heights @ heights) / 2


def analyze(size: int, rows: Ints, columns: Ints) -> tuple[Pattern, Ints]:
    """The pattern of a matrix with the given entries, and the number that each entry has in it."""
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    apart = low < high
    keys, number = np.unique(high[apart] * size + low[apart], return_inverse=True)
    entry = low.copy()
    entry[apart] = size + number
    diagonal = np.arange(size)
    row, column = np.append(diagonal, keys % size), np.append(diagonal, keys // size)
    dominant = np.where(row == column, float(size), 0.5)
    upper = sp.csc_matrix((dominant, (row, column)), shape=(size, size))
    L, _, order = qdldl.Solver(upper, upper=True).factors()

    ptr = L.indptr + np.arange(size + 1)
    owner = diagonal.repeat(np.diff(ptr))
    below = np.flatnonzero(np.arange(ptr[-1]) != ptr[owner])
    index = owner.copy()
    index[below] = L.indices
    position = np.empty(size, dtype=np.int64)
    position[order] = diagonal
    i, j = position[row], position[column]
    place = np.searchsorted(owner * size + index, np.minimum(i, j) * size + np.maximum(i, j))
    gaps = below[index[below] != index[below - 1] + 1]
    run = ptr[:-1].copy()
    run[owner[gaps]] = gaps
    across = below[L.indices.argsort(kind="stable")]
    across_ptr = pointers(np.bincount(L.indices, minlength=size))
    dense = int(np.max(diagonal[np.diff(ptr) < size - diagonal] + 1, initial=0))
    dense = dense if size - dense >= 2 * VECTOR_RUN else size
    arrays = row, column, place, order, ptr, index, run, across_ptr, across, owner[across]
    return Pattern._make([*map(unsigned, arrays), dense]), entry


@inner
def factorize(pattern: Pattern, values: Floats, L: Floats, work: Floats, negatives: int) -> bool:
    """Fill L. Tell whether every pivot is sound and exactly `negatives` of them are negative."""
    ptr, index = pattern.ptr, pattern.indices
    for p in range(L.size):
        L[p] = 0.0
    for e in range(pattern.place.size):
        L[pattern.place[e]] = values[e]
    size = pattern.order.size
    for j in range(size):
        lag = (j - pattern.dense) % PANEL
        if j >= pattern.dense and lag == 0:
            _update_panel(pattern, L, j)
        for p in range(ptr[j], ptr[j + 1]):
            work[index[p]] = L[p]
        for a in range(pattern.across_ptr[j], pattern.across_ptr[j + 1]):
            start, k = pattern.across[a], pattern.across_column[a]
            middle, end = max(start, pattern.run[k]), ptr[k + _1]
            full = end - start == size - j and start - lag >= pattern.run[k]
            if j >= pattern.dense and k < j - lag and full:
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
        if negatives < 0 or not 1e-300 < abs(work[j]) < 1e300:
            return False
        inverse = L[ptr[j]] = 1 / work[j]
        for p in range(ptr[j] + _1, ptr[j + 1]):
            L[p] = work[index[p]] * inverse
    return negatives == 0


@inner
def _update_panel(pattern: Pattern, L: Floats, j: int) -> None:
    """Take from some dense columns, j being the first, all earlier columns that are full from row
    j on. Four at a time save stores, and a whole panel at a time keeps those four in the cache."""
    ptr, height, last = pattern.ptr, pattern.order.size - j, pattern.across_ptr[j + 1]
    waiting, p0, p1, p2, p3, d0, d1, d2, d3 = 0, 0, 0, 0, 0, 0.0, 0.0, 0.0, 0.0
    for a in range(pattern.across_ptr[j], last):
        start, k = int64(pattern.across[a]), pattern.across_column[a]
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


@inner
def substitute(pattern: Pattern, L: Floats, b: Floats, work: Floats) -> None:
    """Overwrite b with the solution, by the two triangular solves."""
    ptr, index, order = pattern.ptr, pattern.indices, pattern.order
    for j in range(order.size):
        work[j] = b[order[j]]
    for j in range(order.size):
        known = work[j]
        for p in range(ptr[j] + _1, ptr[j + 1]):
            work[index[p]] -= L[p] * known
    for j in range(order.size - 1, -1, -1):
        total = work[j] * L[ptr[j]]
        for p in range(ptr[j] + _1, ptr[j + 1]):
            total -= L[p] * work[index[p]]
        work[j] = b[order[j]] = total


@inner
def subtract_product(pattern: Pattern, values: Floats, x: Floats, b: Floats) -> None:
    """Take the matrix times x from b."""
    for i in range(x.size):
        b[i] -= values[i] * x[i]
    for e in range(x.size, pattern.row.size):
        b[pattern.row[e]] -= values[e] * x[pattern.column[e]]
        b[pattern.column[e]] -= values[e] * x[pattern.row[e]]


def is_semidefinite(Q: sp.coo_array, tolerance: float = 1e-9) -> bool:
    """Whether a symmetric matrix is positive definite once its diagonal grows by this share."""
    diagonal, present = Q.diagonal(), Q.data != 0
    row, column, data = Q.row[present], Q.col[present], Q.data[present]
    if np.any(diagonal[row] <= 0):
        return False
    data = data / np.sqrt(diagonal[row] * diagonal[column])
    unit = sp.csc_matrix((data, (row, column)), shape=Q.shape)
    identity = sp.identity(Q.shape[0], format="csc")
    try:
        pivots = qdldl.Solver(unit + tolerance * identity).factors()[1]
    except RuntimeError:  # a zero pivot
        return False
    return bool(np.all(pivots > 0))
