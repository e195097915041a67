"""Write the rows that tie each product and each function to its arguments, within a node's box."""

import numpy as np

from cvxpop.bounds.estimators import Lines, closest_lines, fixed_lines
from cvxpop.bounds.planes import corners, planes
from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.bounds.tree.rows import NO_ROWS, SparseRows, rows_of_table, stacked
from cvxpop.jit import Floats, Ints, Mask, kernel
from cvxpop.model.model import Box
from cvxpop.model.tape import ONE

# A corner beyond this many times a node's size or least magnitude is left out, since it would spoil
# the linear program.
FAR = 1e7
# The points where the first tangents touch a square, in sizes from a guess. They keep the first
# linear program bounded when a factor has no bounds.
FIRST_TANGENTS = 0.0, -1.0, 1.0, -1e3, 1e3


class Envelopes:
    """This class makes the planes of every program: those that the model presses against."""

    def __init__(self, form: Formulation) -> None:
        node, left, right = form.products
        self._corners = corners(
            left, right, form.tape.size, form.too_low[node], form.too_high[node]
        )
        self._table, self._sizes = _table(node, left, right)[self._corners.which], form.sizes

    def over(self, box: Box) -> SparseRows:
        ends, (_, first, second, sign) = np.concatenate(box), self._corners
        far = FAR * np.maximum(self._sizes, np.maximum(box.lower, -box.upper))
        ends[abs(ends) > np.concatenate([far, far])] = np.inf
        return _planes(self._table, ends[first], ends[second], sign)


def violated_envelopes(form: Formulation, box: Box, x: Floats, least: Floats) -> SparseRows:
    """Return the plane of each product that x violates most, if by more than `least`."""
    count = form.products.node.size
    table, points = np.zeros((count, 4), dtype=np.int64), np.empty((3, count))
    found = _find_corners(*form.products, *box, x, least, form.sizes, table, points)
    return _planes(table[:found], *points[:, :found]) if found else NO_ROWS


def perspective_cuts(form: Formulation, box: Box, x: Floats, least: Floats) -> SparseRows:
    """Return the violated cuts a * a >= 2 p a - p * p * z, where the boolean z switches a off.

    They hold for any p (Frangioni and Gentile, "Perspective cuts for a class of convex 0-1 mixed
    integer programs", 2006).
    """
    node, a, z = form.switched
    if not node.size:
        return NO_ROWS
    p = np.clip(np.nan_to_num(x[a] / x[z]), box.lower[a], box.upper[a])
    cut = (2 * p * x[a] - p * p * x[z] - x[node] > least[node]) & (abs(p) <= FAR * form.sizes[a])
    coef = np.column_stack([np.ones(p.size), -2 * p, p * p])
    return rows_of_table(np.column_stack([node, a, z])[cut], coef[cut])


def violated_estimators(form: Formulation, box: Box, x: Floats, least: Floats) -> SparseRows:
    """Return the line of each function that is closest at x, if x violates it by over `least`."""
    (node, a, function), error = form.functions, form.functions.errors(x)
    wrong = abs(error) > least[node]
    if not wrong.any():
        return NO_ROWS
    node, a, side = node[wrong], a[wrong], np.sign(error[wrong])
    lines = closest_lines(function[wrong], box.lower[a], box.upper[a], x[a], side)
    rows = _rows_of_lines(node, a, lines)
    return rows.only(rows.at(x) < -least[node[lines.which]]) if rows.size else rows


def first_estimators(
    form: Formulation, box: Box, guess: Floats, only: Mask | None = None
) -> SparseRows:
    """Return several lines around each function, or around those whose node is among `only`."""
    node, a, function = form.functions
    if only is not None:
        node, a, function = node[only[node]], a[only[node]], function[only[node]]
    if not node.size:
        return NO_ROWS
    lines = fixed_lines(function, box.lower[a], box.upper[a], guess[a], form.sizes[a])
    return _rows_of_lines(node, a, lines)


def _rows_of_lines(node: Ints, argument: Ints, lines: Lines) -> SparseRows:
    which, side, slope, intercept = lines
    nodes = np.array([node[which], argument[which], np.zeros_like(which)])
    return rows_of_table(nodes.T, np.array([side, -side * slope, -side * intercept]).T)


def first_tangents(form: Formulation, box: Box, guess: Floats) -> SparseRows:
    node, a, b = form.products
    wide = (a == b) & form.too_low[node] & (box.upper[a] - box.lower[a] > form.sizes[a])
    squares, a = _table(node[wide], a[wide], a[wide]), a[wide]
    parts = []
    for steps in FIRST_TANGENTS:
        at = guess[a] + steps * form.sizes[a]
        inside = (box.lower[a] < at) & (at < box.upper[a])
        parts.append(_planes(squares, at, at, np.ones(a.size)).only(inside))
    return stacked(parts)


def _table(node: Ints, a: Ints, b: Ints) -> Ints:
    return np.column_stack([node, a, b, np.full(node.size, ONE)])


def _planes(table: Ints, p: Floats, q: Floats, sign: Floats) -> SparseRows:
    coef = planes(p, q, sign, table[:, 1] == table[:, 2])
    return SparseRows(np.full(p.size, 4), table.ravel(), coef.ravel())


@kernel
def _find_corners(
    node: Ints,
    left: Ints,
    right: Ints,
    lower: Floats,
    upper: Floats,
    x: Floats,
    least: Floats,
    sizes: Floats,
    table: Ints,
    points: Floats,
) -> int:
    """Fill in the nodes, and p, q and the sign, of each violated plane, and count them."""
    found = 0
    for k in range(node.size):
        j, a, b = node[k], left[k], right[k]
        error = x[a] * x[b] - x[j]
        best = least[j]
        for side in range(2):
            p = upper[a] if side else lower[a]
            q = upper[b] if (side == 1) == (error > 0) else lower[b]
            if a == b and error > 0:
                p = q = x[a]
            slack = abs((x[a] - p) * (x[b] - q))
            if abs(error) - slack > best and max(abs(p) / sizes[a], abs(q) / sizes[b]) <= FAR:
                best, points[0, found], points[1, found] = abs(error) - slack, p, q
        if best > least[j]:
            table[found, 0], table[found, 1], table[found, 2] = j, a, b
            points[2, found] = 1.0 if error > 0 else -1.0
            found += 1
    return found
