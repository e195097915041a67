"""Sparse LDL' factors of symmetric matrices that keep one pattern.

There is no pivoting: the matrices are quasi-definite, or are made so. The numbers are computed
here, because a compiled loop cannot call qdldl, and the polish needs the signs of the pivots.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp

from cvxpop.jit import Floats, Ints, Mask, by_type, inner, unsigned
from cvxpop.linalg import simplicial, supernodal
from cvxpop.linalg.arrays import mask, pointers
from cvxpop.linalg.simplicial import Columns
from cvxpop.linalg.supernodal import Panels
from cvxpop.linalg.symbolic import eliminate, inverse
from cvxpop.runtime.memory import fits

# Up to here qdldl finds the order, so nothing is compiled for it. It takes 0.3 s if all fills in.
LARGEST_SMALL = 1500
LEAST_SUPERNODAL_FLOPS = 3e7  # a cheaper factor does not repay compiling the loops a second time
LEAST_SUPERNODAL_HEIGHT = 30  # flops for each entry; shorter columns make too small products
MOST_ENTRIES = 3e8  # 2.4 GB for each thread; a larger factor takes minutes in any case
FACTOR_BYTES = {False: 70, True: 10}  # for each entry, by whether the factor is supernodal
LONG_WORK = 5e7  # nanoseconds; a step may take several factorizations, on a busy machine
KEPT_ANALYSES = 4  # those of ADMM and the polish, with and without a coefficient that may be zero
MOST_TEST_FLOPS = 2e8  # a fifth of a second of qdldl, for a test of definiteness
LARGEST_DENSE_TEST = 6000  # about a second of LAPACK


class Cost(NamedTuple):
    """What one factorization takes."""

    entries: int
    flops: float  # multiplications

    @staticmethod
    def of(heights: Ints) -> "Cost":
        return Cost(int(heights.sum()), float(np.square(heights, dtype=float).sum()) / 2)

    @property
    def is_supernodal(self) -> bool:
        return self.flops > max(LEAST_SUPERNODAL_FLOPS, LEAST_SUPERNODAL_HEIGHT * self.entries)

    def fits_in_memory(self) -> bool:
        needed = FACTOR_BYTES[self.is_supernodal] * self.entries
        return self.entries <= MOST_ENTRIES and fits(needed)

    def work(self) -> float:
        """In nanoseconds, fitted to timings."""
        return 4 * self.entries + (0.05 if self.is_supernodal else 0.3) * self.flops


class Pattern(NamedTuple):
    """Entry e of the matrix is at (`row[e]`, `column[e]`), and the diagonal comes first."""

    row: Ints
    column: Ints
    place: Ints  # of each entry in the factor
    order: Ints
    entries: int  # that the factor stores
    flops: float
    storage: Columns | Panels

    def describe(self) -> str:
        kind = (
            "supernodal factors on BLAS" if isinstance(self.storage, Panels) else "sparse factors"
        )
        return f"{kind}, {self.entries:,} entries"


class Work(NamedTuple):
    """What one thread needs to factor and to solve."""

    vector: Floats
    halt: Mask  # another thread sets it to make a factorization fail at once
    scratch: Any


def work(pattern: Pattern) -> Work:
    vector, storage = np.empty(pattern.order.size), pattern.storage
    scratch = supernodal.scratch(storage) if isinstance(storage, Panels) else vector
    return Work(vector, np.zeros(1, dtype=bool), scratch)


def halt_flag(pattern: Pattern, work: Work) -> Mask | None:
    """The flag that stops a factorization, if that takes long enough to need it."""
    return work.halt if Cost(pattern.entries, pattern.flops).work() > LONG_WORK else None


class Analysis:
    """A matrix with the given entries. Its `cost` is known before its `pattern` is paid for."""

    def __init__(self, size: int, rows: Ints, columns: Ints) -> None:
        self._size, self._rows, self._columns = size, rows, columns
        self._elimination, self.cost = None, Cost(0, 0.0)  # a small one always fits
        if size > LARGEST_SMALL:
            self._elimination = eliminate(size, rows, columns)
            self.cost = Cost.of(self._elimination.heights)

    def is_of(self, size: int, rows: Ints, columns: Ints) -> bool:
        same_places = np.array_equal(rows, self._rows) and np.array_equal(columns, self._columns)
        return size == self._size and same_places

    @cached_property
    def pattern(self) -> tuple[Pattern, Ints]:
        """The pattern, and the number that each of the given entries has in it."""
        size, diagonal = self._size, np.arange(self._size)
        low, high = np.minimum(self._rows, self._columns), np.maximum(self._rows, self._columns)
        apart = low < high
        keys, number = np.unique(high[apart] * size + low[apart], return_inverse=True)
        entry = low
        entry[apart] = size + number
        row, column = np.append(diagonal, keys % size), np.append(diagonal, keys // size)

        order, storage, cost = self._storage(row, column)
        position = inverse(order)
        i, j = position[row], position[column]
        arrays = row, column, storage.places(np.maximum(i, j), np.minimum(i, j)), order
        return Pattern._make([*map(unsigned, arrays), *cost, storage]), entry

    def _storage(self, row: Ints, column: Ints) -> tuple[Ints, Columns | Panels, Cost]:
        elimination = self._elimination
        if elimination is None:
            order, columns = _by_qdldl(self._size, row, column)
            return order, columns, Cost.of(np.diff(columns.ptr))
        if self.cost.is_supernodal:
            panels = supernodal.panels(elimination)
            return elimination.order, panels, self.cost._replace(entries=int(panels.offset[-1]))
        columns = simplicial.columns(*elimination.rows(np.arange(self._size + 1)))
        return elimination.order, columns, self.cost


Analyze = Callable[[int, Ints, Ints], Analysis]


class Analyses:
    """Keeps the last few, for matrices whose numbers change while their entries stay in place."""

    def __init__(self) -> None:
        self._kept: list[Analysis] = []

    def __call__(self, size: int, rows: Ints, columns: Ints) -> Analysis:
        found = next((each for each in self._kept if each.is_of(size, rows, columns)), None)
        found = found or Analysis(size, rows, columns)
        self._kept = [found, *(each for each in self._kept if each is not found)][:KEPT_ANALYSES]
        return found


def _by_qdldl(size: int, row: Ints, column: Ints) -> tuple[Ints, Columns]:
    by_column = (column * size + row).argsort()
    dominant = np.where(row == column, float(size), 0.5)[by_column]
    places = row[by_column].astype(np.int32), pointers(np.bincount(column)).astype(np.int32)
    upper = sp.csc_matrix((dominant, *places), shape=(size, size))
    L, _, order = qdldl.Solver(upper, upper=True).factors()
    ptr = L.indptr + np.arange(size + 1)
    index = np.empty(ptr[-1], dtype=np.int64)
    index[ptr[:-1]], index[~mask(index.size, ptr[:-1])] = np.arange(size), L.indices
    return order, simplicial.columns(ptr, index)


_factorize: Any = by_type({Columns: simplicial.factorize, Panels: supernodal.factorize})
_substitute: Any = by_type({Columns: simplicial.substitute, Panels: supernodal.substitute})


@inner
def factorize(pattern: Pattern, values: Floats, L: Floats, work: Work, negatives: int) -> bool:
    """Fill L. Tell whether every pivot is sound and exactly `negatives` of them are negative."""
    if work.halt[0]:
        return False
    for p in range(L.size):
        L[p] = 0.0
    for e in range(pattern.place.size):
        L[pattern.place[e]] = values[e]
    return _factorize(pattern.storage, L, work.scratch, work.halt, negatives)


@inner
def substitute(pattern: Pattern, L: Floats, b: Floats, work: Work) -> None:
    """Overwrite b with the solution."""
    x, order = work.vector, pattern.order
    for j in range(x.size):
        x[j] = b[order[j]]
    _substitute(pattern.storage, L, x, work.scratch)
    for j in range(x.size):
        b[order[j]] = x[j]


@inner
def subtract_product(pattern: Pattern, values: Floats, x: Floats, b: Floats) -> None:
    """Take the matrix times x from b."""
    for i in range(x.size):
        b[i] -= values[i] * x[i]
    for e in range(x.size, pattern.row.size):
        b[pattern.row[e]] -= values[e] * x[pattern.column[e]]
        b[pattern.column[e]] -= values[e] * x[pattern.row[e]]


def is_semidefinite(Q: sp.coo_array, tolerance: float = 1e-9) -> bool:
    """Whether a symmetric matrix is positive definite once its diagonal grows by this share.

    The answer is also False for a huge one, if it would take long to find out.
    """
    diagonal, present = Q.diagonal(), Q.data != 0
    row, column, data = Q.row[present], Q.col[present], Q.data[present]
    if np.any(diagonal[row] <= 0):
        return False
    data = data / np.sqrt(diagonal[row] * diagonal[column])
    unit = sp.csc_matrix((data, (row, column)), shape=Q.shape)
    size = Q.shape[0]
    unit += tolerance * sp.identity(size, format="csc")
    try:
        if size > LARGEST_SMALL and Analysis(size, row, column).cost.flops > MOST_TEST_FLOPS:
            if size > LARGEST_DENSE_TEST:  # Gershgorin's circles settle it for a Laplacian
                return bool(np.all(2 * diagonal * (1 + tolerance) >= abs(Q).sum(axis=1)))
            scipy.linalg.cholesky(unit.toarray(), overwrite_a=True, check_finite=False)
            return True
        return bool(np.all(qdldl.Solver(unit).factors()[1] > 0))
    except (RuntimeError, np.linalg.LinAlgError):  # a pivot that is zero, or not positive
        return False
