"""Expand a flat model into polynomials of limited degree, in variables scaled to about [-1, 1]."""

import math
from collections import defaultdict

import numpy as np

from cvxpop.bounds.estimators import fixed_lines
from cvxpop.errors import TooLargeError
from cvxpop.jit import Floats, Ints
from cvxpop.model.function_ranges import image, values
from cvxpop.model.model import Box, Model
from cvxpop.model.table import FunctionArray
from cvxpop.model.tape import ONE
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.scaling import node_sizes

FAR = 1e4  # A bound beyond this many sizes is left out, since its powers would swamp the rest.
LEAST_RADIUS = 1e-6  # The least radius, in sizes. Across less, polynomials vary only by rounding.
MOST_TERMS = 500_000  # The most terms to expand, which takes Python a few microseconds for each.

Monomial = tuple[int, ...]  # its variables in order, each as often as its power
Polynomial = dict[Monomial, float]


def degree(p: Polynomial) -> int:
    return max(map(len, p), default=0)


def variables(p: Polynomial) -> set[int]:
    return {i for monomial in p for i in monomial}


def model_degree(flat: Flat) -> int:
    tape, degrees = flat.model.tape, [0] + [1] * (flat.model.size - 1)
    plain = (part[tape.function == 0].tolist() for part in (tape.owners(), tape.left, tape.right))
    for j, a, b in zip(*plain):
        degrees[j] = min(max(degrees[j], degrees[a] + degrees[b]), 1000)
    return max(degrees)


class Polynomials:
    """This class holds the objective and the constraints of a flat model as polynomials.

    Variable i is `(x[i] - center[i]) / radius[i]`, where i is a node. An inner node becomes a
    variable only where expanding it would pass `most_degree`. A node without near bounds is
    centered on its `guess`, where the moments are then small and cancel least. Each function of a
    node is one more variable, which lines tie to that node.
    """

    def __init__(
        self, flat: Flat, box: Box, sizes: Floats, guess: Floats, most_degree: int
    ) -> None:
        model, self._most_degree, self._terms = flat.model, most_degree, 0
        self._count = flat.first_inner
        box, sizes, guess = self._with_functions(model, box, node_sizes(model, sizes), guess)
        width = box.upper - box.lower
        near = width <= FAR * sizes
        self.center = np.where(near, (box.lower + box.upper) / 2, box.clip(guess))
        self.radius = np.where(near, np.maximum(width / 2, LEAST_RADIUS * sizes), sizes)
        self.box = Box(
            (box.lower - self.center) / self.radius, (box.upper - self.center) / self.radius
        )
        two_valued = model.integer[width[model.integer] == 1]
        self.signs = set(two_valued[self.radius[two_valued] == 0.5].tolist())  # their squares are 1
        self.equalities: list[Polynomial] = []  # each is zero
        self.inequalities: list[Polynomial] = []  # each is nonnegative
        self._nodes: list[Polynomial] = [{(): 1.0}]
        self._nodes += [self._variable(j) for j in range(1, flat.first_inner)]
        self._expand(flat)
        for j in range(flat.first_output, model.size - 1):
            self._limit(self._nodes[j], model.box.lower[j], model.box.upper[j])
        self.objective = _combine(
            [(model.cost[j], self._nodes[j]) for j in np.flatnonzero(model.cost)]
        )
        self.cone_entries = [_combine([(g, self._nodes[j])]) for j, g in zip(*model.cones[:2])]
        self.cones = model.cones.cones

    def point(self, moments: dict[Monomial, float]) -> Floats:
        """Return the values of ONE and the model's variables that the first moments stand for."""
        first = np.array([moments.get((i,), 0.0) for i in range(self._count)])
        return self.center[: self._count] + self.radius[: self._count] * first

    def aim_at_distance(self, cutoff: float, nodes: Ints) -> None:
        """Change the objective to maximize how far the nodes get from their centers.

        The former objective becomes a constraint: it must stay below the cutoff.
        """
        self._limit(self.objective, -np.inf, cutoff)
        self.objective = {(j, j): -1.0 for j in nodes.tolist()}

    def times(self, a: Monomial, b: Monomial) -> Monomial:
        product = tuple(sorted(a + b))
        if not self.signs:
            return product
        kept: list[int] = []
        for i in product:
            if kept and kept[-1] == i and i in self.signs:
                kept.pop()
            else:
                kept.append(i)
        return tuple(kept)

    def multiply(self, p: Polynomial, q: Polynomial) -> Polynomial:
        product: Polynomial = defaultdict(float)
        for a, first in p.items():
            for b, second in q.items():
                product[self.times(a, b)] += first * second
        return product

    def _with_functions(
        self, model: Model, box: Box, sizes: Floats, guess: Floats
    ) -> tuple[Box, Floats, Floats]:
        """Return the box, sizes and guess with an entry for each function, and find its lines."""
        tape, terms = model.tape, np.flatnonzero(model.tape.function)
        pairs = np.array([tape.function[terms], tape.right[terms]])
        (codes, a), place = np.unique(pairs, axis=1, return_inverse=True)
        function = FunctionArray(tape.table, codes)
        self._function_at = dict(zip(terms.tolist(), place.ravel().tolist()))
        self._functions: dict[int, Polynomial] = {}
        lower, upper, at = box.lower[a], box.upper[a], box.clip(guess)[a]
        self._lines, self._first_function = (
            fixed_lines(function, lower, upper, at, sizes[a]),
            model.size,
        )
        value = np.nan_to_num(values(function, at), posinf=0.0, neginf=0.0)
        size = np.where(value != 0, abs(value), 1.0)
        ranges = Box(*map(np.append, box, image(function, lower, upper)))
        return ranges, np.append(sizes, size), np.append(guess, value)

    def _function(self, k: int, argument: int) -> Polynomial:
        if k not in self._functions:
            self._functions[k] = value = self._variable(self._first_function + k)
            for _, side, slope, intercept in zip(
                *(part[self._lines.which == k] for part in self._lines)
            ):
                above = _combine([(side, value), (-side * slope, self._nodes[argument])])
                self._limit(above, side * intercept, np.inf)
        return self._functions[k]

    def _variable(self, j: int) -> Polynomial:
        """Add the bounds of variable j as constraints, and return node j as a polynomial."""
        lower, upper = self.box.lower[j], self.box.upper[j]
        if max(-lower, upper) < FAR and j not in self.signs and lower < upper:
            self.inequalities.append(
                self.multiply({(j,): 1.0, (): -lower}, {(j,): -1.0, (): upper})
            )
        self._limit(
            {(j,): 1.0}, lower if lower > -FAR else -np.inf, upper if upper < FAR else np.inf
        )
        return _combine([(self.radius[j], {(j,): 1.0}), (self.center[j], {(): 1.0})])

    def _expand(self, flat: Flat) -> None:
        tape, nodes = flat.model.tape, self._nodes
        left, right, coef = (array.tolist() for array in (tape.left, tape.right, tape.coef))
        for j in range(flat.first_inner, tape.size):
            terms = []
            for t in range(tape.ptr[j], tape.ptr[j + 1]):
                a, b = left[t], right[t]
                if t in self._function_at:
                    terms.append((coef[t], self._function(self._function_at[t], a)))
                    continue
                while a != ONE and degree(nodes[a]) + degree(nodes[b]) > self._most_degree:
                    self._promote(a if degree(nodes[a]) > degree(nodes[b]) else b)
                self._terms += len(nodes[a]) * len(nodes[b])
                if self._terms > MOST_TERMS:
                    raise TooLargeError(f"its polynomials have more than {MOST_TERMS:,} terms")
                terms.append((coef[t], self.multiply(nodes[a], nodes[b])))
            nodes.append(_combine(terms))

    def _promote(self, j: int) -> None:
        definition, self._nodes[j] = self._nodes[j], self._variable(j)
        self._limit(_combine([(1.0, definition), (-1.0, self._nodes[j])]), 0.0, 0.0)

    def _limit(self, p: Polynomial, lower: float, upper: float) -> None:
        """Add the constraint that p lies between two bounds, with its largest coefficient 1."""
        sides = [(1.0, lower)] if lower == upper else [(1.0, lower), (-1.0, upper)]
        for sign, limit in sides:
            g = _combine([(sign, p), (-sign * limit, {(): 1.0})]) if abs(limit) < np.inf else {}
            g = _combine([(1 / max(map(abs, g.values()), default=1.0), g)])
            # Leaving out a constraint whose coefficients have overflowed only relaxes the model.
            if degree(g) and all(map(math.isfinite, g.values())):
                (self.equalities if lower == upper else self.inequalities).append(g)


def _combine(terms: list[tuple[float, Polynomial]]) -> Polynomial:
    total: Polynomial = defaultdict(float)
    for factor, p in terms:
        for monomial, coefficient in p.items():
            total[monomial] += factor * coefficient
    return {monomial: value for monomial, value in total.items() if value != 0}
