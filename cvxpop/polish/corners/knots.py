"""This module finds the knots next to each variable of a broken line, and the slopes there.

Lifting gives such a function a variable of its own, so its argument is affine in one variable.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Mask
from cvxpop.linalg.arrays import scatter
from cvxpop.model.function_ranges import values
from cvxpop.model.interpolation import corners_of
from cvxpop.model.tape import ONE
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.optimality import Point

BESIDE = 1.5  # At this many half-widths from its knot, a corner has the slope of its side.
# The most steps that place a variable in a corner. One will do, unless several lines meet there.
PLACING_STEPS = 20


class Knots(NamedTuple):
    """This holds each variable's nearest knot, and the knots before and after it or infinity."""

    before: Floats
    at: Floats
    after: Floats
    corner: Floats  # the half-width within which the slope turns


class BrokenLines:
    """This class views a flat model's broken lines as functions of their variables."""

    def __init__(self, flat: Flat) -> None:
        self._model, tape = flat.model, flat.model.tape
        self.terms = terms = flat.model.broken_lines
        self.functions, self.owner = (
            tape.functions(terms),
            tape.ptr.searchsorted(terms, "right") - 1,
        )
        node, self._gain = tape.right[terms], np.ones(terms.size)
        parts, of = tape.terms(node)
        is_linear = tape.right[parts] != ONE
        self._shift = scatter(terms.size, of, tape.coef[parts] * ~is_linear)
        node[of[is_linear]] = tape.right[parts[is_linear]]
        self._gain[of[is_linear]] = tape.coef[parts[is_linear]]
        self.variables, self.group = np.unique(node, return_inverse=True)
        _, firsts, which = np.unique(self.functions.places, return_index=True, return_inverse=True)
        self._lines = [(which == k, *corners_of(self.functions[t])) for k, t in enumerate(firsts)]

    def term_values(self, v: Floats, order: int = 0) -> Floats:
        """Return each term's value or slope, given the values v of the variables."""
        scale = self._model.tape.coef[self.terms] * self._gain**order
        return scale * values(self.functions, self._gain * v[self.group] + self._shift, order)

    def knots(self, v: Floats) -> Knots:
        """Return the knots around the values v. A variable without any has one where it is."""
        group, gain, shift = self.group, self._gain[:, None], self._shift[:, None]
        near, width = np.empty((2, group.size, 4))
        for at, knots, corners in self._lines:
            first = knots.searchsorted(gain[at] * v[group[at], None] + shift[at])
            around = (first + np.arange(-2, 2)).clip(0, knots.size - 1)
            near[at], width[at] = knots[around], corners[around]
        near, width = ((near - shift) / gain).ravel(), (width / abs(gain)).ravel()
        of = group.repeat(4)

        def least(numbers: Floats, where: Mask) -> Floats:
            result = np.full(v.size, np.inf)
            np.minimum.at(result, of[where], numbers[where])
            return result

        distance = abs(near - v[of])
        knot = least(near, distance == least(distance, distance < np.inf)[of])
        knot = np.where(np.isfinite(knot), knot, v)
        is_same = abs(near - knot[of]) <= width
        before, after = (s * least(s * near, (s * near > s * knot[of]) & ~is_same) for s in (-1, 1))
        return Knots(before, knot, after, np.maximum(-least(-width, is_same), 0.0))


class Slopes:
    """This class gives the Lagrangian's slope by each variable, were it on another piece."""

    def __init__(self, lines: BrokenLines, flat: Flat, point: Point) -> None:
        y = flat.model.node_duals(point.duals)
        y[: flat.first_inner] = 0.0
        gradient = flat.model.gradient(point.x, y)
        self._lines, self._weight, self._rest = lines, gradient[lines.owner], 0.0
        self._rest = gradient[lines.variables] - self.at(point.x[lines.variables])

    def at(self, v: Floats) -> Floats:
        of_lines = self._weight * self._lines.term_values(v, 1)
        return self._rest + scatter(v.size, self._lines.group, of_lines)

    def beside(self, knots: Knots) -> tuple[Floats, Floats]:
        return self.at(knots.at - BESIDE * knots.corner), self.at(knots.at + BESIDE * knots.corner)

    def roots(self, knots: Knots) -> Floats:
        """Return where in each corner the slope is least in size, by the rule of false position."""
        low, high = knots.at - knots.corner, knots.at + knots.corner
        left, right = self.at(low), self.at(high)
        for _ in range(PLACING_STEPS):
            v = low + (high - low) * np.nan_to_num(left / (left - right), nan=0.5).clip(0, 1)
            slope = self.at(v)
            if np.all((abs(slope) <= 1e-4 * abs(left - right)) | (left * right >= 0)):
                break
            is_left = slope * left > 0
            low, left = np.where(is_left, (v, slope), (low, left))
            high, right = np.where(is_left, (high, right), (v, slope))
        return v
