"""This module computes the parts of a tape that are dense products, by BLAS.

Each adds its `value` to a run of nodes. `tangent` is the derivative of that along dx, `pull`
adds the derivative of `weight @ value` to an array, and `work` is that of a pull, in nanoseconds.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsymv

from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import scatter


class Selection(NamedTuple):
    """This says which entries of a matrix the nodes take, and with what factors."""

    shape: tuple[int, int]
    pick: Ints | None  # None for all, in their order
    gain: Floats | None

    def of(self, matrix: Floats) -> Floats:
        values = matrix.ravel() if self.pick is None else matrix.ravel()[self.pick]
        return values if self.gain is None else values * self.gain

    def spread(self, weight: Floats) -> Floats:
        """Return the matrix of these weights. This is the adjoint of `of`."""
        weight = weight if self.gain is None else weight * self.gain
        if self.pick is not None:
            weight = scatter(self.shape[0] * self.shape[1], self.pick, weight)
        return weight.reshape(self.shape)


class Linear(NamedTuple):
    """This product adds entries of `x[right] @ matrix.T` to its nodes."""

    nodes: slice
    matrix: Floats
    right: Ints
    selection: Selection
    is_symmetric: bool = False  # If so, it multiplies one vector, and only half of it is read.

    def value(self, x: Floats) -> Floats:
        if self.is_symmetric:
            return dsymv(1.0, self.matrix.T, x[self.right[0]])
        return self.selection.of(x[self.right] @ self.matrix.T)

    def tangent(self, x: Floats, dx: Floats) -> Floats:
        return self.value(dx)

    def pull(self, x: Floats, weight: Floats, into: Floats) -> None:
        W, matrix = self.selection.spread(weight), self.matrix
        _add(into, self.right, dsymv(1.0, matrix.T, weight) if self.is_symmetric else W @ matrix)

    def work(self) -> float:
        return 0.3 * self.matrix.size + 0.05 * self.matrix.size * len(self.right)


class Product(NamedTuple):
    """This product adds entries of `x[right] @ (coef * x[left]).T` to its nodes."""

    nodes: slice
    coef: Floats
    left: Ints
    right: Ints
    selection: Selection

    def value(self, x: Floats) -> Floats:
        return self.selection.of(x[self.right] @ (self.coef * x[self.left]).T)

    def tangent(self, x: Floats, dx: Floats) -> Floats:
        left = np.hstack([self.coef * x[self.left], self.coef * dx[self.left]])
        return self.selection.of(np.hstack([dx[self.right], x[self.right]]) @ left.T)

    def pull(self, x: Floats, weight: Floats, into: Floats) -> None:
        W = self.selection.spread(weight)
        _add(into, self.right, self.coef * (W @ x[self.left]))
        _add(into, self.left, self.coef * (W.T @ x[self.right]))

    def work(self) -> float:
        return 0.15 * self.left.size * len(self.right)


class Dot(NamedTuple):
    """This product adds `coef * x[left] @ x[right]` to one node, for two runs of nodes."""

    nodes: slice
    coef: float
    left: slice
    right: slice

    def value(self, x: Floats) -> Floats:
        return self.coef * (x[self.left] @ x[self.right])

    def tangent(self, x: Floats, dx: Floats) -> Floats:
        if self.left == self.right:
            return 2 * self.coef * (dx[self.left] @ x[self.left])
        return self.coef * (dx[self.left] @ x[self.right] + x[self.left] @ dx[self.right])

    def pull(self, x: Floats, weight: Floats, into: Floats) -> None:
        factor = self.coef * weight[0]
        if factor == 0:  # as the tangent of the objective's weight always is
            return
        if self.left == self.right:
            into[self.left] += 2 * factor * x[self.left]
        else:
            into[self.left] += factor * x[self.right]
            into[self.right] += factor * x[self.left]

    def work(self) -> float:
        return 1.0 * (self.left.stop - self.left.start)


DenseProduct = Linear | Product | Dot


def _add(into: Floats, nodes: Ints, values: Floats) -> None:
    np.add.at(into, nodes.ravel(), values.ravel())  # numpy is fast only in one dimension
