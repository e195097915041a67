"""This module builds the matrix whose norm measures a Newton-CG step, and which preconditions it.

It is diagonal, except that each row of a factor in a dense product gets its own small Hessian. In U
@ V those are about the Gram matrix of the other factor, which is ill-conditioned when the factors
are nonnegative. Rows of one factor hardly interact, so one Hessian-vector product for each column
gives all their Hessians at once (Curtis, Powell and Reid, IMA J. Appl. Math. 13, 1974).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, Mask
from cvxpop.polish.matrix_free.dense_products import DenseProduct, Product

WIDEST_ROW = 64  # For a wider row, inverting its Hessian at each step costs more than it saves.
LEAST_EIGENVALUE = 1e-4  # With a unit diagonal, a row's Hessian gets eigenvalues of at least this.


class RowHessians(NamedTuple):
    """This holds the variables of each row of one factor, and the Hessian on them."""

    rows: Ints  # the variables of each
    matrices: Floats


def factor_rows(products: list[DenseProduct], count: int) -> list[Ints]:
    """Return the factors that consist of variables alone, and share none with each other."""
    found, taken = [], np.zeros(count, dtype=bool)
    for rows in (each for b in products if isinstance(b, Product) for each in (b.left, b.right)):
        are_variables = rows.max() < count and np.unique(rows).size == rows.size
        if are_variables and rows.shape[1] <= WIDEST_ROW and not taken[rows].any():
            taken[rows] = True
            found.append(rows)
    return found


def row_hessians(
    rows: Ints, hessian_times: Callable[[Floats], Floats], metric: Floats, rng: np.random.Generator
) -> RowHessians:
    """Estimate the rows' Hessians, and make them positive definite.

    A variable without curvature takes its diagonal entry from `metric`.
    """
    matrices, scale = np.empty((*rows.shape, rows.shape[1])), metric[rows] ** -0.5
    for k in range(rows.shape[1]):
        probe, signs = np.zeros(metric.size), rng.choice([-1.0, 1.0], (len(rows), 1))
        probe[rows[:, k]] = signs[:, 0] * scale[:, k]
        matrices[:, :, k] = signs * scale * hessian_times(probe)[rows]
    matrices = np.nan_to_num(matrices + matrices.swapaxes(1, 2), posinf=0.0, neginf=0.0) / 2
    root = np.sqrt(np.maximum(abs(matrices.diagonal(axis1=1, axis2=2)), LEAST_EIGENVALUE))
    values, vectors = np.linalg.eigh(matrices / (root[:, :, None] * root[:, None]))
    vectors *= (root / scale)[:, :, None]
    values = np.maximum(abs(values), LEAST_EIGENVALUE)
    return RowHessians(rows, (vectors * values[:, None]) @ vectors.swapaxes(1, 2))


class Preconditioner:
    """This is `metric`, or the rows' Hessians where given, plus `added`, on the free variables."""

    def __init__(
        self, metric: Floats, hessians: list[RowHessians], added: Floats, free: Mask
    ) -> None:
        self._inverse, self._inverses = free / (metric + added), []
        for rows, matrices in hessians:
            both = free[rows][:, :, None] & free[rows][:, None]
            matrices, k = matrices * both, np.arange(rows.shape[1])
            matrices[:, k, k] += np.where(free[rows], added[rows], 1.0)
            self._inverses.append(RowHessians(rows, np.linalg.inv(matrices) * both))

    def solve(self, v: Floats) -> Floats:
        result = self._inverse * v
        for rows, inverses in self._inverses:
            result[rows] = np.einsum("ijk,ik->ij", inverses, v[rows])
        return result
