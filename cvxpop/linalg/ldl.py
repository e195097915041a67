"""This module computes sparse LDL' factors of symmetric matrices whose sparsity stays the same.

There is no pivoting, since the matrices are quasi-definite or are made so. The numeric
factorization is done here because a compiled loop cannot call qdldl, and because the polish needs
the signs of the pivots.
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

# Up to this many rows qdldl finds the ordering, so that no code is compiled for it. At worst, with
# a full factor, that takes 0.3 s.
LARGEST_SMALL = 1500
# A factor is supernodal only with this many multiplications in all, and this many for each entry. A
# cheaper one does not repay compiling the loops again, and short columns make too small products.
LEAST_SUPERNODAL_FLOPS = 3e7
LEAST_SUPERNODAL_HEIGHT = 30
MOST_ENTRIES = 3e8  # the limit on a factor: 2.4 GB for each thread, and minutes of work
FACTOR_BYTES = {False: 70, True: 10}  # the memory for each entry, by whether it is supernodal
# A factorization of more nanoseconds than this can be halted. It is short because a step may take
# several factorizations, on a busy machine.
LONG_WORK = 5e7
# This many analyses are cached: those of ADMM and of the polish, each with and without a
# coefficient that may be zero.
KEPT_ANALYSES = 4
MOST_TEST_FLOPS = 2e8  # the most that qdldl may spend on a test of definiteness: about 0.2 s
LARGEST_DENSE_TEST = 6000  # the largest order that LAPACK tests instead, in about a second


class Cost(NamedTuple):
    """This tuple counts the entries of a factor, and the multiplications that compute it."""

    entries: int
    flops: float  # multiplications

    @staticmethod
    def of(heights: Ints) -> "Cost":
        """Return the cost of a factor whose columns have the given numbers of entries."""
        return Cost(int(heights.sum()), float(np.square(heights, dtype=float).sum()) / 2)

    @property
    def is_supernodal(self) -> bool:
        return self.flops > max(LEAST_SUPERNODAL_FLOPS, LEAST_SUPERNODAL_HEIGHT * self.entries)

    def fits_in_memory(self) -> bool:
        needed = FACTOR_BYTES[self.is_supernodal] * self.entries
        return self.entries <= MOST_ENTRIES and fits(needed)

    def work(self) -> float:
        """Estimate the time of a factorization in nanoseconds, by a formula fitted to timings."""
        return 4 * self.entries + (0.05 if self.is_supernodal else 0.3) * self.flops


class Pattern(NamedTuple):
    """A pattern is the sparsity of a symmetric matrix and of its factor.

    Entry e of the matrix is at (`row[e]`, `column[e]`), and the diagonal entries come first.
    """

    row: Ints
    column: Ints
    place: Ints  # where each entry of the matrix is stored in the factor
    order: Ints
    entries: int  # how many the factor stores
    flops: float
    storage: Columns | Panels

    def describe(self) -> str:
        is_supernodal = isinstance(self.storage, Panels)
        kind = "supernodal factors on BLAS" if is_supernodal else "sparse factors"
        return f"{kind}, {self.entries:,} entries"


class Work(NamedTuple):
    """This tuple holds the buffers that one thread needs to factor and to solve."""

    vector: Floats
    halt: Mask  # another thread sets it to make a factorization fail at once
    scratch: Any


def work(pattern: Pattern) -> Work:
    vector, storage = np.empty(pattern.order.size), pattern.storage
    scratch = supernodal.scratch(storage) if isinstance(storage, Panels) else vector
    return Work(vector, np.zeros(1, dtype=bool), scratch)


def halt_flag(pattern: Pattern, work: Work) -> Mask | None:
    """Return the flag that stops a factorization, or None if that is too quick to need one."""
    return work.halt if Cost(pattern.entries, pattern.flops).work() > LONG_WORK else None


class Analysis:
    """An analysis orders a symmetric matrix with the given entries, and lays out its factor.

    Its `cost` is known at once, so a caller can decline before it pays for the `pattern`.
    """

    def __init__(self, size: int, rows: Ints, columns: Ints) -> None:
        self._size, self._rows, self._columns = size, rows, columns
        self._elimination, self.cost = None, Cost(0, 0.0)  # a small one always fits
        if size > LARGEST_SMALL:
            self._elimination = eliminate(size, rows, columns)
            self.cost = Cost.of(self._elimination.heights)

    @property
    def exact_cost(self) -> Cost:
        """Return the cost even of a small matrix, for which that takes its pattern."""
        return self.cost if self._elimination else Cost(*self.pattern[0][4:6])

    def is_of(self, size: int, rows: Ints, columns: Ints) -> bool:
        """Tell whether this is the analysis of a matrix with exactly these entries."""
        same_places = np.array_equal(rows, self._rows) and np.array_equal(columns, self._columns)
        return size == self._size and same_places

    @cached_property
    def pattern(self) -> tuple[Pattern, Ints]:
        """Return the pattern, and the number that each of the given entries has in it."""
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
        """Return the ordering, the simplicial or supernodal layout of the factor, and its cost."""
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
    """This cache keeps the last few analyses, for matrices that change only in their values."""

    def __init__(self) -> None:
        self._kept: list[Analysis] = []

    def __call__(self, size: int, rows: Ints, columns: Ints) -> Analysis:
        found = next((each for each in self._kept if each.is_of(size, rows, columns)), None)
        found = found or Analysis(size, rows, columns)
        self._kept = [found, *(each for each in self._kept if each is not found)][:KEPT_ANALYSES]
        return found


def _by_qdldl(size: int, row: Ints, column: Ints) -> tuple[Ints, Columns]:
    """Return the ordering and the factor's layout, by having qdldl factor a dominant matrix."""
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
    """Factor into L. Tell whether all pivots are usable and exactly `negatives` are negative."""
    if work.halt[0]:
        return False
    for p in range(L.size):
        L[p] = 0.0
    for e in range(pattern.place.size):
        L[pattern.place[e]] = values[e]
    return _factorize(pattern.storage, L, work.scratch, work.halt, negatives)


@inner
def substitute(pattern: Pattern, L: Floats, b: Floats, work: Work) -> None:
    """Solve the factored system for the right-hand side b, and overwrite b with the solution."""
    x, order = work.vector, pattern.order
    for j in range(x.size):
        x[j] = b[order[j]]
    _substitute(pattern.storage, L, x, work.scratch)
    for j in range(x.size):
        b[order[j]] = x[j]


@inner
def subtract_product(pattern: Pattern, values: Floats, x: Floats, b: Floats) -> None:
    """Subtract from b the product of x and the symmetric matrix with the given values."""
    for i in range(x.size):
        b[i] -= values[i] * x[i]
    for e in range(x.size, pattern.row.size):
        b[pattern.row[e]] -= values[e] * x[pattern.column[e]]
        b[pattern.column[e]] -= values[e] * x[pattern.row[e]]


def is_semidefinite(Q: sp.sparray, tolerance: float = 1e-9) -> bool:
    """Tell whether a symmetric matrix is positive semidefinite, within a tolerance.

    The test is a Cholesky factorization with the diagonal multiplied by 1 + `tolerance`. The answer
    is also False for a huge matrix, if it would take long to find out.
    """
    Q = Q.tocoo()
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
