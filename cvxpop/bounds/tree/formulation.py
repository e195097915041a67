"""The tree sees a model as linear equations among nodes, and nodes that are products.

Every node is a column of the linear relaxation, and has bounds of its own in each node of the tree.
"""

from typing import Any, NamedTuple

import numpy as np

from cvxpop.bounds.standing import INTEGRALITY
from cvxpop.bounds.tree.groups import Groups
from cvxpop.bounds.tree.rows import SparseRows
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.model.cones import Cones
from cvxpop.model.function_ranges import domain, values
from cvxpop.model.intervals import PROPAGATION_SWEEPS, propagate
from cvxpop.model.model import Box
from cvxpop.model.table import FunctionArray
from cvxpop.model.tape import Tape, forward

FARTHEST = 1e6  # A range that is still unbounded this many sizes out is not split further.
FEW_SWEEPS = 3  # The sweeps after a split of an integer, where more cost more than they prune.
ROUNDINGS = 3  # How often the integers' bounds are rounded, each time with more propagation.


class Products(NamedTuple):
    node: Ints
    left: Ints
    right: Ints


class Functions(NamedTuple):
    node: Ints
    argument: Ints
    function: FunctionArray

    def errors(self, x: Floats) -> Floats:
        """Return how far each function is above its node, with the argument in its domain."""
        if not self.node.size:
            return np.zeros(0)
        inside = np.clip(x[self.argument], *domain(self.function))
        return np.clip(values(self.function, inside) - x[self.node], -1e100, 1e100)


class Means(NamedTuple):
    """This class holds convex inequalities: a weighted geometric mean is at least `gain * |c|`."""

    weights: SparseRows  # which add up to 1 in each row
    place: Ints  # the entry of each row that is its c
    gain: Floats
    is_term: Mask  # whether the row's first node is a convex function of the others


class Perspectives(NamedTuple):
    """This class holds the nodes that equal `gain * scale * f(top / scale)`, with scale >= 0."""

    node: Ints
    function: FunctionArray
    scale: Ints
    top: Ints
    side: Floats  # 1 if f is convex, and -1 if it is concave
    gain: Floats


class Lattice(NamedTuple):
    """This class holds the nodes that need only be searched at `origin` plus whole `step`s."""

    node: Ints
    origin: Floats
    step: Floats
    second: Floats  # the point after the origin, without the rounding of a sum

    def at(self, steps: Any) -> Floats:
        return np.where(steps == 1, self.second, self.origin + self.step * steps)

    def steps(self, x: Floats) -> Floats:
        return (x[self.node] - self.origin) / self.step


class Formulation(NamedTuple):
    """This class holds the model. The nodes before `first_inner` are ONE and its variables."""

    tape: Tape
    first_inner: int
    variables: Ints  # the node that stands for each, which for a defined variable is a later one
    objective: int
    box: Box
    sizes: Floats
    equations: SparseRows  # one for each sum
    products: Products
    functions: Functions
    too_low: Mask  # the nodes of which too low a value could help the objective or a constraint
    too_high: Mask
    is_constraint: Mask
    is_convex_term: Mask  # the squares and functions that only tangents need to hold
    shapes_envelope: Mask  # the nodes on whose bounds the planes of the other terms depend
    switched: Products  # squares, each with its factor and a boolean that switches that off
    means: Means
    perspectives: Perspectives
    lattice: Lattice
    cones: Cones
    groups: Groups

    @property
    def is_convex(self) -> bool:
        return not self.shapes_envelope.any()

    def at(self, first_nodes: Floats) -> Floats:
        """Return the values of all nodes, given those of ONE and the variables."""
        x = np.zeros(self.tape.size)
        x[: self.first_inner] = first_nodes[: self.first_inner]
        forward(self.tape, x, self.first_inner)
        return x

    def point(self, x: Floats) -> Floats:
        """Return ONE and the model's variables, with the defined ones worked out afresh."""
        if self.variables.max() < self.first_inner:
            return x[self.variables]
        return np.nan_to_num(self.at(x)[self.variables], nan=0.0, posinf=0.0, neginf=0.0)

    def nonlinear(self) -> Products:
        """Return the products, and then the functions with their argument as both factors."""
        node, argument, _ = self.functions
        more = node, argument, argument
        return Products(*map(np.append, self.products, more)) if node.size else self.products

    def errors(self, x: Floats) -> Floats:
        """Return how far each of the `nonlinear` terms is above its node."""
        node, a, b = self.products
        return np.concatenate([x[a] * x[b] - x[node], self.functions.errors(x)])

    def error(self, x: Floats) -> float:
        """Return how far a point of a relaxation is from its products and integers, in all."""
        steps, errors = self.lattice.steps(x), self.errors(x) / self.sizes[self.nonlinear().node]
        return float(abs(errors).sum() + abs(steps - np.round(steps)).sum())

    def _has_run_off(self, box: Box) -> bool:
        """Tell whether propagation has diverged, as it does for x**4 <= x with a large x."""
        distance = np.maximum(box.lower, -box.upper)[: self.first_inner]
        return bool((distance > FARTHEST * self.sizes[: self.first_inner]).any())

    def tightened(self, box: Box, cutoff: float, briefly: bool = False) -> Box | None:
        """Return the box after propagating the bounds and the cutoff, or None if it is empty."""
        box, node = Box(box.lower, box.upper.copy()), self.lattice.node
        box.upper[self.objective] = min(box.upper[self.objective], cutoff)
        sweeps = FEW_SWEEPS if briefly else PROPAGATION_SWEEPS
        for _ in range(ROUNDINGS):
            if (found := propagate(self.tape, box, sweeps)) is None:
                return None
            if self._has_run_off(found):  # a linear program refutes such a box, at its own scale
                found = propagate(self.tape, box, sweeps=1) or found
            box = found
            if not node.size:
                break
            low, high = self.lattice.steps(box.lower), self.lattice.steps(box.upper)
            first, last = np.ceil(low - INTEGRALITY), np.floor(high + INTEGRALITY)
            box.lower[node], box.upper[node] = self.lattice.at(first), self.lattice.at(last)
            if not np.any((first > low + INTEGRALITY) | (last < high - INTEGRALITY)):
                break
        return None if np.any(box.lower > box.upper) else box
