"""McCormick's envelopes of the products over a box, and lines around squares and functions.

At a corner (p, q) of the box of its factors, (a - p) (b - q) has a known sign, and is linear in a,
b and their product. For a square, p = q may be any point.
"""

import numpy as np

from cvxpop.bounds.estimators import Lines, closest_lines, fixed_lines
from cvxpop.bounds.tree.formulation import Formulation, Products
from cvxpop.bounds.tree.rows import NO_ROWS, Rows, rows_of_table, stacked
from cvxpop.jit import Floats, Ints
from cvxpop.model.model import Box

FAR = 1e7  # times a node's size; a corner beyond it would only spoil the linear program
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
        self._products = Products(node[chosen], left[chosen], right[chosen])
        self._p, self._q = first + left[chosen], second + right[chosen]
        self._sign, self._far = np.where(first == second, 1.0, -1.0), FAR * np.tile(form.sizes, 2)

    def over(self, box: Box) -> Rows:
        ends = np.concatenate(box)
        ends[abs(ends) > self._far] = np.inf
        return _planes(self._products, ends[self._p], ends[self._q], self._sign)


def violated_envelopes(form: Formulation, box: Box, x: Floats, least: Floats) -> Rows:
    """For each product, the plane that x violates most, if by more than that node's `least`."""
    (node, a, b), (lower, upper) = form.products, box
    error = x[a] * x[b] - x[node]
    wrong = np.flatnonzero(abs(error) > least[node])
    node, a, b, error = node[wrong], a[wrong], b[wrong], error[wrong]
    is_low, sign = error > 0, np.sign(error)
    near = lower[a], np.where(is_low, lower[b], upper[b])
    far = upper[a], np.where(is_low, upper[b], lower[b])
    slacks = [np.nan_to_num(abs((x[a] - p) * (x[b] - q)), nan=np.inf) for p, q in (near, far)]
    p, q = np.where(slacks[0] <= slacks[1], near, far)
    tangent = is_low & (a == b)
    p[tangent] = q[tangent] = x[a[tangent]]
    cut = (abs(error) - abs((x[a] - p) * (x[b] - q)) > least[node]) & (
        np.maximum(abs(p) / form.sizes[a], abs(q) / form.sizes[b]) <= FAR
    )
    return _planes(Products(node[cut], a[cut], b[cut]), p[cut], q[cut], sign[cut])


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
    squares, a = Products(node[wide], a[wide], a[wide]), a[wide]
    parts = []
    for steps in FIRST_TANGENTS:
        at = guess[a] + steps * form.sizes[a]
        inside = (box.lower[a] < at) & (at < box.upper[a])
        parts.append(_planes(squares, at, at, np.ones(a.size)).only(inside))
    return stacked(parts)


def _planes(products: Products, p: Floats, q: Floats, sign: Floats) -> Rows:
    """sign * (a - p) * (b - q) >= 0."""
    node, a, b = products
    square = a == b
    coef = np.array([sign, -sign * (q + square * p), -sign * p * ~square, sign * p * q])
    return rows_of_table(np.array([node, a, b, np.zeros_like(node)]).T, coef.T)
