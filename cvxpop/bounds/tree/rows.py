"""Store linear forms in the nodes by rows, since scipy's matrices take too long to make."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import pointers


class SparseRows(NamedTuple):
    """This class holds linear forms, in which a constant is a coefficient of ONE.

    No other node has two nonzero entries in a row.
    """

    lengths: Ints
    node: Ints
    coef: Floats

    @property
    def size(self) -> int:
        return self.lengths.size

    def at(self, x: Floats) -> Floats:
        return np.add.reduceat(self.coef * x[self.node], pointers(self.lengths)[:-1])

    def only(self, kept: Mask) -> "SparseRows":
        entries = kept.repeat(self.lengths)
        return SparseRows(self.lengths[kept], self.node[entries], self.coef[entries])


NO_ROWS = SparseRows(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0))


def stacked(parts: Sequence[SparseRows]) -> SparseRows:
    return SparseRows(*map(np.concatenate, zip(NO_ROWS, *parts)))


def rows_of_table(node: Ints, coef: Floats) -> SparseRows:
    """Return a form for each row of two tables. One that is not finite is replaced by zeros."""
    coef = np.where(np.isfinite(coef.sum(axis=1, keepdims=True)), coef, 0.0)
    return SparseRows(np.full(len(node), node.shape[1]), node.ravel(), coef.ravel())


def rows_of_sums(sums: Sequence[dict[int, float]]) -> SparseRows:
    return SparseRows(
        np.array([len(terms) for terms in sums], dtype=np.int64),
        np.array([j for terms in sums for j in terms], dtype=np.int64),
        np.array([coef for terms in sums for coef in terms.values()], dtype=float),
    )
