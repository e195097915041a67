"""A splitting in scaled units, laid out as the slots of the vector z.

The iteration keeps z close to Sx, where S gathers the slots from the x-step's solution. So the
paper's copies stay implicit: they only add the diagonal rho S'S to the x-step.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, unsigned
from cvxpop.model.model import Box, Duals
from cvxpop.model.tape import ONE, mask, scatter
from cvxpop.splitting.splitting import Splitting

EQUALITY_WEIGHT = 1e6  # exact to 1e-6 at once and fully with the multiplier; more loses digits
ROW_WEIGHT = 4.0  # an inequality row stands against all the slots of its variables
LOOSE_WEIGHT = 1e-2  # keeps the x-step definite, without holding a variable back


class Slots(NamedTuple):
    """z holds the variables, the rows, then the blocks' left factors, right factors and results.

    The first two kinds have bounds and a weight. The others are `gain * x[source]`.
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


class Layout:
    """With `exact`, the x-step keeps the bounds and the rows itself, and z does not."""

    def __init__(
        self,
        s: Splitting,
        sizes: Floats | None,
        exact: bool,
        equality_weight: float = EQUALITY_WEIGHT,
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

        blocks, triples = s.blocks, s.blocks.triples
        self._block_size, self._counts = size[blocks.node], np.diff(blocks.ptr)
        share = (
            blocks.coef * d[blocks.left] * d[blocks.right] / self._block_size.repeat(self._counts)
        )
        root = np.sqrt(abs(share))
        index = np.concatenate([blocks.left, blocks.right, blocks.out])
        gain = np.concatenate([root, share / root, blocks.gain * d[blocks.out] / self._block_size])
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
        )
        self.diagonal = weight[: s.n] + scatter(s.n, index, gain**2)
        self._curvature = float(np.max(abs(self.P.value), initial=0.0))

    def _bounds_and_weights(
        self, in_block: np.ndarray, integer: Ints, equality_weight: float
    ) -> tuple[Box, Floats]:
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

    def cost_unit(self, q: Floats) -> float:
        """What rho is relative to. A power of two, so that a new q finds its factors cached."""
        largest = max(self._curvature, float(abs(q).max(initial=0.0)))
        return 2.0 ** round(math.log2(largest)) if self.scaled and largest > 0 else 1.0

    def variables(self, x: Floats) -> Floats:
        """The scaled variables at a point of the splitting's model."""
        return x[self.splitting.node[: self.n]] / self.d

    def duals(self, bounds: Floats, cones: Floats, results: Floats) -> Duals:
        """The model's multipliers, from those of the box, the cones and the blocks' results."""
        s = self.splitting
        y = scatter(s.model.size, s.node, bounds * s.is_bound / self._size)
        y[s.merged.node] = -(results / self._block_size)[s.merged.block] / s.merged.coef
        return Duals(s.model.row_duals(y), cones)

    def multipliers(self, x: Floats, duals: Duals, z: Floats) -> Floats:
        """The inverse of `duals`: the multiplier of each slot at a stationary point."""
        s, boxed = self.splitting, self.slots.weight.size
        y = s.model.node_duals(duals)
        slope = s.model.gradient(x, y) - s.folded * s.model.cost
        bounds = np.where(s.is_bound, y[s.node], slope[s.node]) * self._size
        bounds[s.node == ONE] = 0.0
        results = slope[s.blocks.node] * self._block_size
        left, right = z[boxed : z.size - results.size].reshape(2, -1)
        normal = results.repeat(self._counts)
        bounds = np.zeros(boxed) if self.exact else bounds / np.maximum(self.slots.weight, 1.0)
        return np.concatenate([bounds, normal * right, normal * left, -results])


def power_of_two(size: Floats) -> Floats:
    """Scaling by a power of two causes no rounding."""
    return np.exp2(np.round(np.log2(size)))
