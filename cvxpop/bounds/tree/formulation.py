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
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box
from cvxpop.model.table import FunctionArray
from cvxpop.model.tape import Tape

FARTHEST = 1e6  # A range that is still unbounded this many sizes out is not split further.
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
    objective: int
    box: Box
    sizes: Floats
    equations: SparseRows  # one for each sum
    products: Products
    functions: Functions
    too_low: Mask  # the nodes of which too low a value could help the objective or a constraint
    too_high: Mask
    is_constraint: Mask
    switched: Products  # squares, each with its factor and a boolean that switches that off
    lattice: Lattice
    cones: Cones
    groups: Groups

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

    def tightened(self, box: Box, cutoff: float) -> Box | None:
        """Return the box after propagating the bounds and the cutoff, or None if it is empty."""
        box, node = Box(box.lower, box.upper.copy()), self.lattice.node
        box.upper[self.objective] = min(box.upper[self.objective], cutoff)
        for _ in range(ROUNDINGS):
            if (found := propagate(self.tape, box)) is None:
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
