"""Solve with a symmetric saddle-point matrix that may be singular.

A guess at its scaling is corrected to bring the logarithms of the entries near zero (Curtis and
Reid, 1972), and is then equilibrated (Ruiz, 2001). One sparse LU of
K + SHIFT * diag(signs) serves for everything: SHIFT times its inverse, applied a few times,
projects on the null space, and iterative refinement removes the shift from the rest.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg, splu

from cvxpop.jit import Floats

SHIFT = (
    1e-12  # a smaller eigenvalue of the scaled matrix counts as zero; rounding is 1e4 times less
)
PROJECTIONS = 4  # each divides an eigenvalue's part by its ratio to SHIFT
REFINEMENTS = 3
REWEIGHTINGS = 3  # rounds in which entries that stay tiny lose their say in the scaling
SCALING_STEPS = 50  # of conjugate gradients; a scaling need only be right to a factor of 10
TRUST = 1e3  # how far a guessed scale may be corrected; more would blow up entries that are noise
RUIZ_ROUNDS = 4
PIVOT_THRESHOLD = 0.01  # keeps the sparse order unless a pivot is this much too small


def _scaling(matrix: sp.coo_array, guess: Floats) -> Floats:
    """A vector d with which the entries of diag(d) @ matrix @ diag(d) are at most about 1."""
    nonzero, size = matrix.data != 0, matrix.shape[0]
    row, column, logs = matrix.row[nonzero], matrix.col[nonzero], np.log(abs(matrix.data[nonzero]))
    logs += np.log(guess[row]) + np.log(guess[column])
    exponent, say = np.zeros(size), np.ones(logs.size)
    for _ in range(REWEIGHTINGS):
        degree = np.bincount(row, say, size) + 1e-9
        normal = sp.csr_array((say, (row, column)), (size, size)) + sp.diags_array(degree)
        target, jacobi = -np.bincount(row, say * logs, size), sp.diags_array(1 / degree)
        exponent = cg(normal, target, exponent, rtol=1e-4, maxiter=SCALING_STEPS, M=jacobi)[0]
        say = 1 / (1 + np.minimum(logs + exponent[row] + exponent[column], 0) ** 2)
    exponent = exponent.clip(-np.log(TRUST), np.log(TRUST))
    for _ in range(RUIZ_ROUNDS):
        largest = np.full(size, -np.inf)
        np.maximum.at(largest, row, logs + exponent[row] + exponent[column])
        exponent = np.minimum(exponent - largest / 2, np.where(largest > -np.inf, np.log(TRUST), 0))
    return guess * np.exp(exponent)


class SingularSolver:
    """The first `primal` unknowns have a Hessian, and the others are multipliers."""

    def __init__(self, matrix: sp.coo_array, primal: int, guess: Floats) -> None:
        self.scale = d = _scaling(matrix, guess)
        self._signs = np.where(np.arange(d.size) < primal, 1.0, -1.0)
        entries = matrix.data * d[matrix.row] * d[matrix.col], (matrix.row, matrix.col)
        self._matrix = sp.csr_array(entries, matrix.shape)
        shifted = sp.csc_array(self._matrix + sp.diags_array(SHIFT * self._signs))
        self._factors = splu(shifted, diag_pivot_thresh=PIVOT_THRESHOLD)

    def _null_part(self, v: Floats) -> Floats:
        for _ in range(PROJECTIONS):
            v = self._factors.solve(SHIFT * self._signs * v)
        return v

    def null_vector(self, rng: np.random.Generator) -> Floats:
        """The part in the null space of a vector of standard normal entries, in scaled units."""
        return self._null_part(rng.standard_normal(self.scale.size))

    def solve(self, b: Floats) -> tuple[Floats, Floats]:
        """The least-squares solution of least norm, and the part of b that it leaves."""
        b = self.scale * b
        left = self._null_part(b)
        x = np.zeros(b.size)
        for _ in range(REFINEMENTS):
            x += self._factors.solve(b - left - self._matrix @ x)
        return self.scale * (x - self._null_part(x)), left / self.scale
