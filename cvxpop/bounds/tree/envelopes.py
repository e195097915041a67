"""McCormick's envelopes of the products over a box, and lines around squares and functions.

At a corner (p, q) of the box of its factors, (a - p) (b - q) has a known sign, and is linear in a,
b and their product. For a square, p = q may be any point.
"""

import numpy as np

from cvxpop.bounds.estimators import Lines, closest_lines, fixed_lines
from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.bounds.tree.rows import NO_ROWS, Rows, rows_of_table, stacked
from cvxpop.jit import Floats, Ints, kernel
from cvxpop.model.model import Box
from cvxpop.model.tape import ONE

FAR = 1e7  # times a node's size or least value; a corner beyond it would spoil the linear program
# Around a guess, in sizes. They keep the first linear program bounded without bounds on a factor.
FIRST_TANGENTS = 0.0, -1.0, 1.0, -1e3, 1e3


class Envelopes:
    """The rows that every linear program has: the sides that the model itself presses against."""

    def __init__(self, form: Formulation) -> None:
        node, left, right = form.products
        low, high, n = form.too_low[node], form.too_high[node], form.tape.size
        corners = (low, 0, 0), (low, n, n), (high, 0, n), (high & (left != right), n, 0)
        chosen = np.concatenate([np.flatnonzero(needed) for needed, _, _ in corners])
        counts = [np.count_nonzero(needed) for needed, _, _ in corners]
        first, second = (np.repeat([corner[k] for corner in corners], counts) for k in (1, 2))
        self._table = _table(node[chosen], left[chosen], right[chosen])
        self._lengths = np.full(chosen.size, 4)
        self._p, self._q = first + left[chosen], second + right[chosen]
        self._sign, self._sizes = np.where(first == second, 1.0, -1.0), form.sizes

    def over(self, box: Box) -> Rows:
        ends, coef = np.concatenate(box), np.empty((self._sign.size, 4))
        far = FAR * np.maximum(self._sizes, np.maximum(box.lower, -box.upper))
        ends[abs(ends) > np.concatenate([far, far])] = np.inf
        _fill_planes(self._table, ends[self._p], ends[self._q], self._sign, coef)
        return Rows(self._lengths, self._table.ravel(), coef.ravel())


def violated_envelopes(form: Formulation, box: Box, x: Floats, least: Floats) -> Rows:
    """For each product, the plane that x violates most, if by more than that node's `least`."""
    count = form.products.node.size
    table, corners = np.zeros((count, 4), dtype=np.int64), np.empty((3, count))
    found = _find_corners(*form.products, *box, x, least, form.sizes, table, corners)
    return _planes(table[:found], *corners[:, :found]) if found else NO_ROWS


def perspective_cuts(form: Formulation, box: Box, x: Floats, least: Floats) -> Rows:
    """Where a boolean z switches a off, a * a >= 2 p a - p * p * z for any p (Frangioni and
    Gentile, "Perspective cuts for a class of convex 0-1 mixed integer programs", 2006)."""
    node, a, z = form.switched
    if not node.size:
        return NO_ROWS
    p = np.clip(np.nan_to_num(x[a] / x[z]), box.lower[a], box.upper[a])
    cut = (2 * p * x[a] - p * p * x[z] - x[node] > least[node]) & (abs(p) <= FAR * form.sizes[a])
    coef = np.column_stack([np.ones(p.size), -2 * p, p * p])
    return rows_of_table(np.column_stack([node, a, z])[cut], coef[cut])


def violated_estimators(form: Formulation, box: Box, x: Floats, least: Floats) -> Rows:
    """The same for each function."""
    (node, a, function), error = form.functions, form.functions.errors(x)
    wrong = abs(error) > least[node]
    if not wrong.any():
        return NO_ROWS
    node, a, side = node[wrong], a[wrong], np.sign(error[wrong])
    lines = closest_lines(function[wrong], box.lower[a], box.upper[a], x[a], side)
    rows = _rows_of_lines(node, a, lines)
    return rows.only(rows.at(x) < -least[node[lines.which]]) if rows.size else rows


def first_estimators(form: Formulation, box: Box, guess: Floats) -> Rows:
    node, a, function = form.functions
    lines = fixed_lines(function, box.lower[a], box.upper[a], guess[a], form.sizes[a])
    return _rows_of_lines(node, a, lines)


def _rows_of_lines(node: Ints, argument: Ints, lines: Lines) -> Rows:
    which, side, slope, intercept = lines
    nodes = np.array([node[which], argument[which], np.zeros_like(which)])
    return rows_of_table(nodes.T, np.array([side, -side * slope, -side * intercept]).T)


def first_tangents(form: Formulation, box: Box, guess: Floats) -> Rows:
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


def _planes(table: Ints, p: Floats, q: Floats, sign: Floats) -> Rows:
    coef = np.empty(table.shape)
    _fill_planes(table, p, q, sign, coef)
    return Rows(np.full(p.size, 4), table.ravel(), coef.ravel())


@kernel
def _fill_planes(table: Ints, p: Floats, q: Floats, sign: Floats, coef: Floats) -> None:
    """sign * (a - p) * (b - q) >= 0, or a row of zeros where the corner is infinite."""
    for i in range(p.size):
        s, first, second = (sign[i], p[i], q[i]) if abs(p[i] * q[i]) < np.inf else (0.0, 0.0, 0.0)
        square = table[i, 1] == table[i, 2]
        coef[i, 0], coef[i, 3] = s, s * first * second
        coef[i, 1] = -s * (first + second if square else second)
        coef[i, 2] = 0.0 if square else -s * first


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
    corners: Floats,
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
                best, corners[0, found], corners[1, found] = abs(error) - slack, p, q
        if best > least[j]:
            table[found, 0], table[found, 1], table[found, 2] = j, a, b
            corners[2, found] = 1.0 if error > 0 else -1.0
            found += 1
    return found
