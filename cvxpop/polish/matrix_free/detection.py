"""This module finds the dense matrix products on a tape, so that BLAS can compute them.

They are found in the terms, not in what the user typed, so they outlive presolve. A run of nodes is
a product of two matrices if they pair a few rows of left factors with a few rows of right ones.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import chunks, mask, pointers
from cvxpop.model.tape import ONE, Tape
from cvxpop.polish.matrix_free.dense_products import DenseProduct, Dot, Linear, Product, Selection

LEAST_TERMS = 20_000  # A product of fewer terms does not repay the calls from Python.
MOST_WASTE = 4  # BLAS is so fast that it may do this many multiplications for each one wanted.
LEAST_ROW = 8  # A node needs this many linear terms to count as a row of a constant matrix.


_Finder = Callable[[Tape, slice, Ints], DenseProduct | None]


def find_products(tape: Tape) -> tuple[list[DenseProduct], Mask]:
    """Return the products in the order of their first nodes, and the terms that they replace."""
    products: list[DenseProduct] = []
    taken = np.zeros(tape.coef.size, dtype=bool)
    bilinear, linear = tape.left != tape.right, (tape.left == ONE) & (tape.right != ONE)
    bilinear &= ~linear
    for finder, kind, least in ((_product, bilinear, 2), (_linear, linear, LEAST_ROW)):
        terms = np.flatnonzero(kind)
        ptr = terms.searchsorted(tape.ptr)
        counts = np.diff(ptr)
        # The rows of a constant matrix lack its zeros, so they need not be equally long.
        alike = counts * (counts >= least) if kind is bilinear else counts >= least
        edges = np.flatnonzero(np.diff(alike, prepend=0, append=0))
        large = alike[edges[:-1]].astype(bool) & (np.diff(ptr[edges]) >= LEAST_TERMS)
        for start, end in zip(edges[:-1][large], edges[1:][large]):
            products += _within(tape, start, end, terms, finder, taken)
    untaken = np.flatnonzero((bilinear | tape.squares()) & ~taken)
    for node in np.flatnonzero(tape.term_counts() >= LEAST_TERMS).tolist():
        products += _within(tape, node, node + 1, untaken, _dot, taken)
    return sorted(products, key=lambda product: product.nodes.start), taken


def _within(
    tape: Tape, start: int, end: int, kind: Ints, finder: _Finder, taken: Mask
) -> Iterator[DenseProduct]:
    """Yield the product that a run of nodes is, or else those of its parts.

    Only the terms in the sorted array `kind` count.
    """
    terms = kind[slice(*kind.searchsorted(tape.ptr[[start, end]]))]
    if terms.size < LEAST_TERMS:
        return
    # A product's factors must all come before it.
    inside = np.concatenate([tape.right[terms[part]] >= start for part in chunks(terms.size)])
    middle = (start + end) // 2
    if inside.any():
        middle = max(int(tape.ptr.searchsorted(terms[inside.argmax()], "right")) - 1, start + 1)
        if tape.ptr[middle] - tape.ptr[start] < LEAST_TERMS:  # a recurrence
            return
    elif product := finder(tape, slice(start, end), terms):
        taken[terms] = True
        yield product
        return
    if start < middle < end:
        yield from _within(tape, start, middle, kind, finder, taken)
        yield from _within(tape, middle, end, kind, finder, taken)


def _product(tape: Tape, nodes: slice, terms: Ints) -> Product | None:
    """Return these terms as a product of two matrices of nodes, if they are one."""
    terms = terms.reshape(nodes.stop - nodes.start, -1)
    i, j = _labels(tape.left[terms[:, 0]]), _labels(tape.right[terms[:, 0]])
    if not _is_dense(i, j, min(MOST_WASTE, terms.shape[1])):
        return None
    left, right = _rows(tape.left, terms, i), _rows(tape.right, terms, j)
    gain = tape.coef[terms[:, 0]] / tape.coef[terms[0, 0]]
    coef = tape.coef[terms[0]]
    is_odd = (np.any(tape.coef[terms[s]] != np.outer(gain[s], coef)) for s in chunks(*terms.shape))
    if left is None or right is None or any(is_odd):
        return None
    return Product(nodes, coef, left, right, _selection(j, i, None if np.all(gain == 1) else gain))


def _linear(tape: Tape, nodes: slice, terms: Ints) -> Linear | None:
    """Return these terms as a constant matrix times a vector or matrix of nodes, if they are."""
    counts = np.diff(terms.searchsorted(tape.ptr[nodes.start : nodes.stop + 1]))
    vector = np.flatnonzero(mask(nodes.start, tape.right[terms]))
    if min(counts.size, vector.size) > 1 and counts.size * vector.size <= MOST_WASTE * terms.size:
        matrix, column = (
            np.zeros((counts.size, vector.size)),
            mask(nodes.start, vector).cumsum() - 1,
        )
        ptr = pointers(counts)
        for band in chunks(*matrix.shape):
            part = terms[ptr[band.start] : ptr[min(band.stop, counts.size)]]
            place = np.arange(0, matrix[band].size, vector.size).repeat(counts[band])
            np.add.at(matrix[band].ravel(), place + column[tape.right[part]], tape.coef[part])
        whole = Selection((1, counts.size), None, None)
        return Linear(nodes, matrix, vector[None], whole, np.array_equal(matrix, matrix.T))
    if np.any(counts != counts[0]):
        return None
    terms = terms.reshape(counts.size, -1)
    checksum = (tape.coef[terms] * np.sqrt(np.arange(2, counts[0] + 2))).sum(axis=1)
    i, j = np.unique(checksum, return_inverse=True)[1], _labels(tape.right[terms[:, 0]])
    if not _is_dense(i, j, MOST_WASTE):
        return None
    rows, right = _rows(tape.coef, terms, i), _rows(tape.right, terms, j)
    return (
        None
        if rows is None or right is None
        else Linear(nodes, rows, right, _selection(j, i, None))
    )


def _dot(tape: Tape, nodes: slice, terms: Ints) -> Dot | None:
    """Return the terms of one node as an inner product of two runs of nodes, if they are one."""
    left, right, coef = tape.left[terms], tape.right[terms], tape.coef[terms]
    is_run = np.ptp(left) == _labels(left).max() == terms.size - 1
    if not is_run or np.ptp(right - left) or np.ptp(coef):
        return None
    return Dot(nodes, coef[0], *(slice(side.min(), side.max() + 1) for side in (left, right)))


def _labels(nodes: Ints) -> Ints:
    """Number the distinct nodes from 0, without sorting."""
    nodes = nodes - nodes.min()
    return (np.bincount(nodes) > 0).cumsum()[nodes] - 1


def _rows(values: np.ndarray, terms: Ints, labels: Ints) -> np.ndarray | None:
    """Return the row of `values[terms]` with each label, if all rows with one label are equal."""
    example = np.empty(labels.max() + 1, dtype=np.int64)
    example[labels] = np.arange(labels.size)
    rows, parts = values[terms[example]], chunks(*terms.shape)
    return rows if all(np.array_equal(rows[labels[s]], values[terms[s]]) for s in parts) else None


def _is_dense(i: Ints, j: Ints, waste: int) -> bool:
    """Tell whether the entries (i, j) fill enough of a matrix of several rows and columns."""
    rows, columns = i.max() + 1, j.max() + 1
    return min(rows, columns) > 1 and rows * columns <= waste * i.size


def _selection(i: Ints, j: Ints, gain: Floats | None) -> Selection:
    rows, columns = int(i.max()) + 1, int(j.max()) + 1
    pick = i * columns + j
    is_whole = np.array_equal(pick, np.arange(rows * columns))
    return Selection((rows, columns), None if is_whole else pick, gain)
