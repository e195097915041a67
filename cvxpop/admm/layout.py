"""This module scales a splitting, and lays it out as the slots of the vector z.

The iteration keeps z close to Sx, where S gathers the slots from the x-step's solution. So the
paper's copies stay implicit: they only add the diagonal rho S'S to the x-step.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxpop.admm.splitting.splitting import Entries, Splitting
from cvxpop.jit import Floats, Ints, unsigned
from cvxpop.linalg.arrays import mask, scatter
from cvxpop.model import function_ranges
from cvxpop.model.cone_projection import ConeTable, balancing, cone_table
from cvxpop.model.model import Box, Duals
from cvxpop.model.table import FunctionArray
from cvxpop.model.tape import ONE

# An equality has this weight in the x-step, so it holds to 1e-6 at once and exactly with its
# multiplier. A larger weight loses digits.
EQUALITY_WEIGHT = 1e6
ROW_WEIGHT = 4.0  # An inequality weighs more than a bound, since it opposes several slots.
LOOSE_WEIGHT = 1e-2  # A free variable gets this weight, only to keep the x-step definite.

_NO_CONES = cone_table(())


class Slots(NamedTuple):
    """This describes z: the variables, the rows, the cones, the blocks' factors and their results.

    The first two kinds have bounds and a weight. The others are `gain * x[source]`. A graph has its
    argument on the left, and leaves its right slot at zero.
    """

    lower: Floats
    upper: Floats
    weight: Floats
    integer: Ints
    spacing: Floats  # of each integer variable's values
    source: Ints
    gain: Floats
    triples: int
    ptr: Ints  # of the blocks that follow the triples
    kind: Ints
    graphs: Floats  # a row for each of the last blocks: its function, width and height
    table: Floats  # of the functions
    cones: ConeTable
    apex: Floats  # of the cones, which their constant entries move off the origin


class Embedding(NamedTuple):
    """This maps the model's nodes x to scaled variables `x[node] / d`, and those by A to rows."""

    node: Ints
    d: Floats
    A: Entries
    curvature: float  # the largest entry of P
    is_scaled: bool


class Layout:
    """This is a splitting in scaled units, with its slots and the maps of its multipliers.

    With `exact`, the x-step keeps the bounds and the rows itself, and z does not. With `conic`, it
    also keeps the cones.
    """

    def __init__(
        self,
        s: Splitting,
        sizes: Floats | None,
        exact: bool,
        equality_weight: float = EQUALITY_WEIGHT,
        conic: bool = False,
    ) -> None:
        self.splitting, self.exact, self.n, self.m = s, exact, s.n, s.m
        self.scaled = sizes is not None
        size = np.ones(s.model.size) if sizes is None else power_of_two(sizes)
        d = size[s.node[: s.n]]
        row_size = np.sqrt(scatter(s.m, s.A.row, (s.A.value * d[s.A.column]) ** 2))
        row_size = power_of_two(np.where(row_size > 0, row_size, 1.0))
        self.d, self._size = d, np.append(d, row_size)
        self.P = s.P._replace(value=s.P.value * d[s.P.row] * d[s.P.column])
        self.A = s.A._replace(value=s.A.value * d[s.A.column] / row_size[s.A.row])
        self.box = Box(s.box.lower / self._size, s.box.upper / self._size)
        curvature = float(abs(self.P.value).max(initial=0.0))
        self.embedding = Embedding(s.node, d, self.A, curvature, self.scaled)

        blocks, triples = s.blocks, s.blocks.triples
        self._block_size, self._counts = size[blocks.node], np.diff(blocks.ptr)
        share = (
            blocks.coef * d[blocks.left] * d[blocks.right] / self._block_size.repeat(self._counts)
        )
        root = np.sqrt(abs(share))
        left, right = root, share / root
        graphs = self._lay_out_graphs(left, right)
        cones, in_cones, cone_gain, apex = self._lay_out_cones(conic)
        index = np.concatenate([in_cones, blocks.left, blocks.right, blocks.out])
        out = blocks.gain * d[blocks.out] / self._block_size
        gain = np.concatenate([cone_gain, left, right, out])
        integer = s.model.integer - 1
        bounds, weight = self._bounds_and_weights(mask(s.n, index), integer, equality_weight)
        self.slots = Slots(
            lower=bounds.lower,
            upper=bounds.upper,
            weight=weight,
            integer=integer,
            spacing=1 / d[integer],
            source=unsigned(index),
            gain=gain,
            triples=triples,
            ptr=blocks.ptr[triples:],
            kind=blocks.kind[triples:],
            graphs=graphs,
            table=s.model.tape.table,
            cones=cones,
            apex=apex,
        )
        self.diagonal = weight[: s.n] + scatter(s.n, index, gain**2)

    def _lay_out_graphs(self, left: Floats, right: Floats) -> Floats:
        """Set the gains of the graphs' slots, and return their table. Concave ones are negated."""
        blocks = self.splitting.blocks
        at = blocks.function.nonzero()[0]
        if not at.size:
            return np.zeros((0, 3))
        terms = blocks.ptr[at]
        function = FunctionArray(self.splitting.model.tape.table, blocks.function[at])
        left[terms], right[terms] = 1.0, 0.0
        bend = blocks.coef[terms] * function_ranges.convexity(function, -np.inf, np.inf)
        self._block_size[at[bend < 0]] *= -1
        height = blocks.coef[terms] / self._block_size[at]
        return np.column_stack([function.places, self.d[blocks.left[terms]], height])

    def _lay_out_cones(self, conic: bool) -> tuple[ConeTable, Ints, Floats, Floats]:
        """Return the cones that z keeps, their slots' sources and gains, and their apex."""
        node, gain, cones = self.splitting.cones
        self._cone_factors = np.zeros(0)
        if conic or not cones:
            return _NO_CONES, node[:0], gain[:0], gain[:0]
        table, varies = self.splitting.model.cone_table, node >= 0
        gain = gain * np.where(varies, self.d[node], 1.0)
        self._cone_factors = balancing(table, abs(gain)) if self.scaled else np.ones(gain.size)
        gain = gain * self._cone_factors
        return table, node * varies, gain * varies, -gain * ~varies

    def _bounds_and_weights(
        self, in_block: np.ndarray, integer: Ints, equality_weight: float
    ) -> tuple[Box, Floats]:
        """Return the bounds that z keeps, and the x-step's weight for each variable and row."""
        n, (lower, upper) = self.n, self.box
        weight = np.where(lower == upper, equality_weight, 1.0 * self.box.bounded())
        weight[n:] *= np.where(lower == upper, 1.0, ROW_WEIGHT)[n:]
        if self.exact:
            weight, held = np.zeros(n), mask(n, integer)
            lower, upper = np.where(held, lower[:n], -np.inf), np.where(held, upper[:n], np.inf)
        weight[integer] = 1.0
        # In the paper every variable is pulled toward its last value. A faint pull is faster.
        loose = np.append(~in_block, np.ones(weight.size - n, dtype=bool)) & (weight == 0)
        weight[loose] = LOOSE_WEIGHT if self.scaled else 1.0
        weight[:n][self.splitting.node[:n] == ONE] = 0.0  # the relaxed variant's residuals
        return Box(lower, upper), weight

    def variables(self, x: Floats) -> Floats:
        """Return the scaled variables at a point of the splitting's model."""
        return x[self.splitting.node[: self.n]] / self.d

    def duals(self, bounds: Floats, cones: Floats, slots: Floats) -> Duals:
        """Return the model's multipliers, from those of the box, the x-step's cones and z."""
        factors, (place, factor) = self._cone_factors, self._node_multipliers
        if factors.size:
            cones = -factors * slots[self.slots.weight.size :][: factors.size]
        y = np.concatenate([bounds, slots])[place] * factor
        return Duals(self.splitting.model.row_duals(y), cones)

    @cached_property
    def _node_multipliers(self) -> tuple[Ints, Floats]:
        """Return the place of each node's multiplier, and the factor that unscales it.

        A place is an entry of the box or, if it is negative, a slot counted from the end.
        """
        s, bound = self.splitting, self.splitting.is_bound.nonzero()[0]
        place, factor = np.zeros(s.model.size, dtype=np.int64), np.zeros(s.model.size)
        place[s.node[bound]], factor[s.node[bound]] = bound, 1 / self._size[bound]
        place[s.merged.node] = s.merged.block - s.blocks.node.size
        factor[s.merged.node] = -1 / (self._block_size[s.merged.block] * s.merged.coef)
        return place, factor

    def multipliers(self, x: Floats, duals: Duals) -> Floats:
        """Return each slot's multiplier at a stationary point. This is the inverse of `duals`."""
        s, boxed = self.splitting, self.slots.weight.size
        y = s.model.node_duals(duals)
        slope = s.model.gradient(x, y) - s.folded * s.model.cost
        bounds = np.where(s.is_bound, y[s.node], slope[s.node]) * self._size
        bounds[s.node == ONE] = 0.0
        results = slope[s.blocks.node] * self._block_size
        cones = -duals.cones[: self._cone_factors.size] / self._cone_factors
        z = self.slots.gain * self.variables(x)[self.slots.source]
        left, right = z[cones.size : z.size - results.size].reshape(2, -1)
        if self.slots.graphs.size:
            places, width, height = self.slots.graphs.T
            function = FunctionArray(self.slots.table, places)
            last = slice(left.size - function.size, None)
            right[last] = height * width * function_ranges.values(function, width * left[last], 1)
            left[last] = 0.0
        normal = results.repeat(self._counts)
        bounds = np.zeros(boxed) if self.exact else bounds / np.maximum(self.slots.weight, 1.0)
        return np.concatenate([bounds, cones, normal * right, normal * left, -results])


def power_of_two(size: Floats) -> Floats:
    """Return the nearest powers of two, since scaling by them causes no rounding."""
    return np.exp2(np.round(np.log2(size)))
