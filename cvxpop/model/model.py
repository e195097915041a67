"""A model is the lifted problem: a linear cost, bounds and cones on the nodes of a tape."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import mask, scatter
from cvxpop.model.cone_projection import ConeTable, cone_table, projected
from cvxpop.model.cones import Cones
from cvxpop.model.curves import broken_line
from cvxpop.model.table import STANDARD
from cvxpop.model.tape import ONE, Tape, backward, forward

T = TypeVar("T")


def changed(instance: T, **fields: Any) -> T:
    """Return a copy with some fields replaced, cheaply and with its cached properties kept."""
    twin = object.__new__(type(instance))
    vars(twin).update(vars(instance), **fields)
    return twin


class Rows(NamedTuple):
    """The rows are the scalar constraints `lower <= gain * x[node] <= upper`.

    They keep their number and order through presolve, so their duals need no mapping.
    """

    node: Ints
    gain: Floats
    lower: Floats
    upper: Floats

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the bounds that each row puts on its node. They are infinite for the node ONE."""
        constant = self.node == ONE
        gain = np.where(constant, 1.0, self.gain)
        low, high = self.lower / gain, self.upper / gain
        low, high = np.where(gain > 0, low, high), np.where(gain > 0, high, low)
        low[constant], high[constant] = -np.inf, np.inf
        return low, high


class Duals(NamedTuple):
    """These are the multipliers in the Lagrangian `cost @ x + rows @ r - cones @ s`.

    There r holds the values of the rows, and s is the vector that must lie in the cones.
    """

    rows: Floats
    cones: Floats


class Box(NamedTuple):
    """A box gives each node a lower and an upper bound, which may be infinite."""

    lower: Floats
    upper: Floats

    def bounded(self) -> Mask:
        return (self.lower > -np.inf) | (self.upper < np.inf)

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)


@dataclass(frozen=True)
class Model:
    """A model minimizes `cost @ x` over the free nodes of `tape`, subject to `rows` and `cones`."""

    tape: Tape
    cost: Floats
    rows: Rows
    cones: Cones
    integer: Ints

    @property
    def size(self) -> int:
        return self.cost.size

    @cached_property
    def free(self) -> Ints:
        """Return the variables' nodes. After `simplify` they come first, right after ONE."""
        return np.flatnonzero(self.tape.term_counts() == 0)[1:]

    @cached_property
    def row_bounds(self) -> tuple[Floats, Floats]:
        return self.rows.bounds()

    @cached_property
    def stated_box(self) -> Box:
        """Return the tightest bounds that the rows put on each node."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        np.maximum.at(lower, self.rows.node, self.row_bounds[0])
        np.minimum.at(upper, self.rows.node, self.row_bounds[1])
        return Box(lower, upper)

    @cached_property
    def box(self) -> Box:
        """Return the stated bounds with ONE fixed, rounded for integers, and never crossed."""
        lower, upper = self.stated_box.lower.copy(), self.stated_box.upper.copy()
        lower[ONE] = upper[ONE] = 1.0
        lower[self.integer] = np.ceil(lower[self.integer] - 1e-9)
        upper[self.integer] = np.floor(upper[self.integer] + 1e-9)
        return Box(np.minimum(lower, upper), upper)

    @cached_property
    def has_bounds(self) -> bool:
        return bool(self.box.bounded()[self.free].any())

    @cached_property
    def constrained(self) -> Mask:
        """Mark the nodes that have a bound or lie in a cone."""
        return self.box.bounded() | mask(self.size, self.cones.node)

    @cached_property
    def broken_lines(self) -> Ints:
        """Return the terms that are piecewise linear functions."""
        tape = self.tape
        terms = tape.function.nonzero()[0] if tape.table.size > STANDARD.size else tape.left[:0]
        return terms[tape.functions(terms).are(broken_line)]

    @cached_property
    def cone_table(self) -> ConeTable:
        return cone_table(self.cones.cones)

    @cached_property
    def row_gain(self) -> Floats:
        """Return the largest factor by which a row multiplies each node's violation."""
        gain = np.zeros(self.size)
        np.maximum.at(gain, self.rows.node, abs(self.rows.gain))
        return gain

    @cached_property
    def shares(self) -> Floats:
        """Return the share of its node's multiplier that each row takes, at either bound.

        The tightest rows on a node share its multiplier equally.
        """
        node, shares = self.rows.node, []
        for bound, tightest in zip(self.row_bounds, self.stated_box):
            binding = (bound == tightest[node]) & np.isfinite(bound)
            ties = np.bincount(node[binding], minlength=self.size)[node]
            shares.append(binding / np.where(binding, ties * self.rows.gain, 1.0))
        return np.array(shares)

    def row_duals(self, y: Floats) -> Floats:
        """Return the rows' multipliers, given the nodes', which are positive at an upper bound."""
        y, shares = y[self.rows.node], self.shares
        return y * np.where(y < 0, shares[0], shares[1])

    def node_duals(self, duals: Duals) -> Floats:
        """Return what the constraints add to the cost of each node in the Lagrangian."""
        y = scatter(self.size, self.rows.node, self.rows.gain * duals.rows)
        if self.cones.cones:
            y -= scatter(self.size, self.cones.node, self.cones.gain * duals.cones)
        return y

    def gradient(self, x: Floats, y: Floats) -> Floats:
        """Return the derivative of the Lagrangian by each node, given y from `node_duals`."""
        weight = self.cost + y
        backward(self.tape, x, weight)
        return weight

    def at(self, first_nodes: Floats) -> Floats:
        """Return the values of all nodes, given those of ONE and the variables."""
        x = np.empty(self.size)
        x[: first_nodes.size] = first_nodes
        forward(self.tape, x, first_nodes.size)
        return x

    def complete(self, first_nodes: Floats) -> Floats:
        """Do as `at` does, after clipping the variables to their bounds and rounding integers."""
        count, (lower, upper) = first_nodes.size, self.box
        x = np.minimum(np.maximum(first_nodes, lower[:count]), upper[:count])
        if self.integer.size:
            x[self.integer] = np.round(x[self.integer]) + 0.0
        return self.at(x)

    def cone_distance(self, x: Floats) -> float:
        """Return the Euclidean distance from the cones' vector to the cones."""
        s = self.cones.gain * x[self.cones.node]
        return float(np.linalg.norm(projected(self.cone_table, s) - s)) if s.size else 0.0

    def no_duals(self) -> Duals:
        return Duals(np.zeros(self.rows.node.size), np.zeros(self.cones.node.size))
