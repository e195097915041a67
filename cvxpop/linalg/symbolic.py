"""This module finds the sparsity of a factor, and so its cost, before any number is computed.

The parent of a column in the elimination tree is the first row below its diagonal in the factor.
Row i of the factor is the subtree that the entries of row i of the matrix span below i. The height
of a column is the number of such subtrees that hold it, which Gilbert, Ng and Peyton count in a
time nearly linear in the matrix (SIAM J. Matrix Anal. Appl. 15, 1994).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpop.jit import Ints, kernel
from cvxpop.linalg.arrays import pointers
from cvxpop.linalg.ordering import minimum_degree

ROOT = -1  # the parent of a column that has none


class Elimination(NamedTuple):
    """This tuple holds an ordering and its elimination tree, whose subtrees are runs of columns.

    Column j of the factor is column `order[j]` of the matrix.
    """

    graph: sp.csr_array  # the graph of the matrix, in its own numbering
    order: Ints
    parent: Ints
    heights: Ints  # the number of entries in each column, with its diagonal

    def rows(self, first: Ints) -> tuple[Ints, Ints]:
        """Return pointers to the sorted rows of each supernode, and those rows.

        Supernode s has the columns from `first[s]` to `first[s + 1]`, each the parent of the last.
        """
        last, widths = first[1:] - 1, np.diff(first)
        ptr = pointers(widths - 1 + self.heights[last])
        home = np.append(np.arange(last.size).repeat(widths), ROOT)
        rows, seen = np.empty(ptr[-1], dtype=np.int64), np.full(last.size, ROOT)
        graph = _neighbours(self.graph, self.order)
        _fill_rows(*graph, self.order, home, home[self.parent[last]], ptr[:-1].copy(), seen, rows)
        return ptr, rows


def eliminate(size: int, rows: Ints, columns: Ints) -> Elimination:
    """Order a symmetric matrix with the given entries, and count those of its factor."""
    apart = rows != columns
    places = rows[apart].astype(np.int32), columns[apart].astype(np.int32)
    half = sp.csr_array((np.ones(places[0].size, dtype=bool), places), shape=(size, size))
    graph = half + half.T
    order = minimum_degree(graph.indptr, graph.indices)
    parent, place, span = np.full((3, size), ROOT)
    _grow_tree(*_neighbours(graph, order), order, parent, span)
    _postorder(parent, place, span)
    moved = inverse(place)
    order, parent = order[moved], np.append(place, ROOT)[parent[moved]]
    heights, last_seen = np.zeros(size, dtype=np.int64), np.full(size, ROOT)
    _count(*_neighbours(graph, order), order, parent, np.arange(size), last_seen, heights)
    return Elimination(graph, order, parent, heights)


def inverse(order: Ints) -> Ints:
    """Return the inverse of a permutation."""
    position = np.empty(order.size, dtype=np.int64)
    position[order] = np.arange(order.size)
    return position


def _neighbours(graph: sp.csr_array, order: Ints) -> tuple[Ints, Ints]:
    """Return the graph by compressed rows, with each neighbour as its position in the order."""
    return graph.indptr.astype(np.int64), inverse(order).astype(np.int32)[graph.indices]


@kernel
def _grow_tree(ptr: Ints, neighbours: Ints, order: Ints, parent: Ints, ancestor: Ints) -> None:
    """Fill in each column's parent in the elimination tree, with path compression."""
    for i in range(order.size):
        for q in range(ptr[order[i]], ptr[order[i] + 1]):
            j = np.int64(neighbours[q])
            while ROOT < j < i:
                above, ancestor[j] = ancestor[j], i
                if above == ROOT:
                    parent[j] = i
                j = above


@kernel
def _postorder(parent: Ints, place: Ints, span: Ints) -> None:
    """Give each subtree a run of places, with its root last. Siblings keep their order."""
    for j in range(parent.size):
        span[j] = 1
    for j in range(parent.size):
        if parent[j] != ROOT:
            span[parent[j]] += span[j]
    end = parent.size
    for j in range(parent.size - 1, -1, -1):
        if parent[j] == ROOT:
            place[j], end = end - 1, end - span[j]
        else:  # a parent's span has become the end of the places that it has left
            place[j] = span[parent[j]] - 1
            span[parent[j]] -= span[j]
        span[j] = place[j]


@kernel
def _count(
    ptr: Ints,
    neighbours: Ints,
    order: Ints,
    parent: Ints,
    ancestor: Ints,
    last_seen: Ints,
    heights: Ints,
) -> None:
    """Count the entries in each column of the factor, into `heights`.

    A row's subtree adds 1 at each entry, and subtracts 1 where two of them meet and above its root.
    The sum of that over a column's descendants is then 1 if the subtree holds the column.
    """
    for j in range(order.size):
        heights[j] += last_seen[j] == ROOT
        for q in range(ptr[order[j]], ptr[order[j] + 1]):
            i = neighbours[q]
            if i > j:
                meeting, last_seen[i] = last_seen[i], j
                heights[j] += 1
                if meeting != ROOT:
                    while ancestor[meeting] != meeting:
                        ancestor[meeting] = ancestor[ancestor[meeting]]
                        meeting = ancestor[meeting]
                    heights[meeting] -= 1
        if parent[j] != ROOT:
            ancestor[j] = parent[j]
            heights[parent[j]] += heights[j] - 1


@kernel
def _fill_rows(
    ptr: Ints,
    neighbours: Ints,
    order: Ints,
    home: Ints,
    above: Ints,
    end: Ints,
    seen: Ints,
    rows: Ints,
) -> None:
    """Append each row to the supernodes of its subtree."""
    for i in range(order.size):
        s = home[i]
        seen[s], rows[end[s]], end[s] = i, i, end[s] + 1
        for q in range(ptr[order[i]], ptr[order[i] + 1]):
            s = home[min(i, neighbours[q])]
            while seen[s] != i:
                seen[s], rows[end[s]], end[s] = i, i, end[s] + 1
                s = above[s]
