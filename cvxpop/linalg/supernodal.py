"""This module computes LDL' factors by supernodes, for matrices that fill in.

A supernode is a run of columns with the same rows below them, stored as one dense panel. Each panel
in turn takes the updates of the earlier ones that reach it, as matrix products, and is factored (Ng
and Peyton, SIAM J. Sci. Comput. 14, 1993). A column's diagonal holds the inverse of its pivot.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, inner, kernel, unsigned
from cvxpop.linalg.arrays import pointers
from cvxpop.linalg.blas import argument_room, subtract_outer
from cvxpop.linalg.symbolic import Elimination

WIDEST = 192  # the most columns in a panel: BLAS is at full speed, and the unused triangle is small
STRIP = 12  # the columns of a panel that plain loops factor between two matrix products
ZERO_SHARE = 0.15  # the share of a panel that may be zeros, since wider products repay that much
LEAST_PRODUCT = 400  # the fewest multiplications left to BLAS, since the call alone costs as much


class Panels(NamedTuple):
    """This tuple lays out a factor by supernodes, and lists the updates between them."""

    first: Ints  # the first column of each supernode, and then the order of the matrix
    ptr: Ints
    rows: Ints  # the rows of each supernode, beginning with its own columns
    offset: Ints  # where each panel starts in the factor
    update_ptr: Ints  # pointers to the updates that each supernode takes
    source: Ints  # the supernode that each update comes from
    top: Ints  # the first row of each update, as a place in `rows`

    def places(self, row: Ints, column: Ints) -> Ints:
        """Return where the given entries, on or below the diagonal, are stored in the factor."""
        size, heights, count = self.first[-1], np.diff(self.ptr), self.first.size - 1
        home = np.arange(count).repeat(np.diff(self.first))[column]
        keys = np.arange(count).repeat(heights) * size + self.rows
        down = np.searchsorted(keys, home * size + row) - self.ptr[home]
        return self.offset[home] + (column - self.first[home]) * heights[home] + down


class PanelScratch(NamedTuple):
    """This tuple holds the buffers that one thread needs for a supernodal factor."""

    scaled: Floats  # the rows of a panel that face another's columns, times the pivots
    update: Floats
    position: Ints  # the place of each row in the present panel
    blas: Ints


def panels(elimination: Elimination) -> Panels:
    """Group the columns of a factor into supernodes, and return its layout."""
    opens = np.ones(elimination.order.size + 1, dtype=bool)
    _join_columns(elimination.parent, elimination.heights, opens)
    first = np.flatnonzero(opens)
    ptr, rows = elimination.rows(first)
    widths, heights = np.diff(first), np.diff(ptr)
    source, target = np.arange(widths.size).repeat(heights), (opens.cumsum() - 1)[rows]
    top = np.flatnonzero((target != source) & (target != np.roll(target, 1)))
    top = top[target[top].argsort(kind="stable")]
    update_ptr = pointers(np.bincount(target[top], minlength=widths.size))
    return Panels(
        first, ptr, unsigned(rows), pointers(widths * heights), update_ptr, source[top], top
    )


def scratch(panels: Panels) -> PanelScratch:
    update, position = np.empty(np.diff(panels.offset).max()), np.empty(panels.first[-1], np.uint32)
    return PanelScratch(np.empty(WIDEST * WIDEST), update, position, argument_room())


@kernel
def _join_columns(parent: Ints, heights: Ints, opens: Ints) -> None:
    """Mark the columns that open a supernode. The rest join their last child's, with few zeros."""
    width, entries = 0, 0
    for j in range(parent.size):
        stored = (width + 1) * heights[j] + width * (width + 1) // 2
        joins = 0 < width < WIDEST and parent[j - 1] == j
        opens[j] = not (joins and entries + heights[j] >= (1 - ZERO_SHARE) * stored)
        width, entries = (1, heights[j]) if opens[j] else (width + 1, entries + heights[j])


@inner
def factorize(panels: Panels, L: Floats, scratch: PanelScratch, halt: Ints, negatives: int) -> bool:
    """Turn the matrix in L into its factor. Tell whether that has `negatives` negative pivots."""
    for s in range(panels.first.size - 1):
        rows = panels.rows[panels.ptr[s] : panels.ptr[s + 1]]
        panel, width = L[panels.offset[s] :], panels.first[s + 1] - panels.first[s]
        for i in range(rows.size):
            scratch.position[rows[i]] = i
        for u in range(panels.update_ptr[s], panels.update_ptr[s + 1]):
            _take_update(panels, L, scratch, s, u)
        negatives = _factor_panel(panel, rows.size, width, scratch, negatives)
        if negatives < 0 or halt[0]:
            return False
    return negatives == 0


@inner
def _take_update(panels: Panels, L: Floats, scratch: PanelScratch, s: int, u: int) -> None:
    """Subtract update u from the panel of supernode s, on BLAS if it is large enough."""
    d, top, position = panels.source[u], panels.top[u], scratch.position
    source, height = L[panels.offset[d] :], panels.ptr[d + 1] - panels.ptr[d]
    target, target_height = L[panels.offset[s] :], panels.ptr[s + 1] - panels.ptr[s]
    rows, down = panels.rows[top : panels.ptr[d + 1]], top - panels.ptr[d]
    m, n, k = rows.size, 1, panels.first[d + 1] - panels.first[d]
    while n < m and rows[n] < panels.first[s + 1]:
        n += 1

    if k == 1 or m * n * k < LEAST_PRODUCT:
        for c in range(k):
            column, pivot = source[c * height + down :], 1 / source[c * height + c]
            for j in range(n):
                into, factor = target[position[rows[j]] * target_height :], column[j] * pivot
                for i in range(np.uint64(j), np.uint64(m)):
                    into[position[rows[i]]] -= factor * column[i]
        return
    _scale(source, height, down, n, k, scratch.scaled)
    corner = np.int64(position[rows[0]])
    if position[rows[m - 1]] - corner == m - 1:  # the rows are adjacent in the target too
        into = target[corner * target_height + corner :]
        subtract_outer(
            (m, n, k), source[down:], height, scratch.scaled, into, target_height, scratch.blas
        )
        return
    for i in range(m * n):
        scratch.update[i] = 0.0
    subtract_outer(
        (m, n, k), source[down:], height, scratch.scaled, scratch.update, m, scratch.blas
    )
    for j in range(n):
        into, column = target[position[rows[j]] * target_height :], scratch.update[j * m :]
        for i in range(np.uint64(j), np.uint64(m)):
            into[position[rows[i]]] += column[i]


@inner
def _scale(panel: Floats, height: int, down: int, n: int, k: int, scaled: Floats) -> None:
    """Copy n rows of a panel's first k columns, from row `down` on, times their pivots."""
    for c in range(k):
        column, into, pivot = panel[c * height + down :], scaled[c * n :], 1 / panel[c * height + c]
        for j in range(n):
            into[j] = column[j] * pivot


@inner
def _factor_panel(
    panel: Floats, height: int, width: int, scratch: PanelScratch, negatives: int
) -> int:
    """Factor a panel. Return how many negative pivots are still due, or -1 at an unusable one."""
    for j in range(width):
        strip, column = j - j % STRIP, panel[j * height + j : (j + 1) * height]
        if j == strip and j > 0:
            n = min(STRIP, width - j)
            _scale(panel, height, j, n, j, scratch.scaled)
            subtract_outer(
                (height - j, n, j), panel[j:], height, scratch.scaled, column, height, scratch.blas
            )
        for c in range(strip, j):
            earlier = panel[c * height + j :]
            factor = earlier[0] / panel[c * height + c]
            for i in range(column.size):
                column[i] -= factor * earlier[i]
        if not 1e-300 < abs(column[0]) < 1e300:
            return -1
        negatives -= column[0] < 0
        inverse = 1 / column[0]
        for i in range(column.size):
            column[i] *= inverse
        column[0] = inverse
    return negatives


@inner
def substitute(panels: Panels, L: Floats, x: Floats, scratch: PanelScratch) -> None:
    """Do the forward and the backward substitution on x, in place and in the factor's order."""
    count, part = panels.first.size - 1, scratch.update
    for turn in range(2 * count):
        s = min(turn, 2 * count - 1 - turn)
        rows = panels.rows[panels.ptr[s] : panels.ptr[s + 1]]
        panel, width = L[panels.offset[s] :], panels.first[s + 1] - panels.first[s]
        for i in range(rows.size):
            part[i] = x[rows[i]]
        for c in range(width):
            j = c if turn < count else width - 1 - c
            column, below = panel[j * rows.size + j + 1 :], part[j + 1 : rows.size]
            if turn < count:
                known = part[j]
                for i in range(below.size):
                    below[i] -= column[i] * known
            else:
                part[j] = part[j] * panel[j * rows.size + j] - _dot(below, column)
        for i in range(rows.size if turn < count else width):
            x[rows[i]] = part[i]


def _sum_of_products(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


_dot = inner(_sum_of_products, fastmath={"reassoc"})  # so that it vectorizes
