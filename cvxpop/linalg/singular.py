"""Solve with a symmetric saddle-point matrix that may be singular.

A guess at its scaling is corrected to bring the logarithms of the entries near zero (Curtis and
Reid, 1972), and is then equilibrated (Ruiz, 2001). One sparse LU of
K + SHIFT * diag(signs) serves for everything: SHIFT times its inverse, applied a few times,
projects on the null space, and iterative refinement removes the shift from the rest.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxpop.jit import Floats
from cvxpop.linalg.least_squares import least_squares

SHIFT = (
    1e-12  # a smaller eigenvalue of the scaled matrix counts as zero; rounding is 1e4 times less
)
PROJECTIONS = 4  # each divides an eigenvalue's part by its ratio to SHIFT
REFINEMENTS = 3  # each divides the error by an eigenvalue's ratio to SHIFT as well
DENSE = 3  # times the root of the order: the entries from which a row counts as dense
SMALL = 3000  # an order at which even a full factor takes under a second
REWEIGHTINGS = 3  # rounds in which entries that stay tiny lose their say in the scaling
SCALING_STEPS, SCALING_ACCURACY = 50, 1e-3  # a scaling need only be right to a factor of 10
TRUST = 1e3  # how far a guessed scale may be corrected; more would blow up entries that are noise
RUIZ_ROUNDS = 4
PIVOT_THRESHOLD = 0.01  # keeps the sparse order unless a pivot is this much too small


def _scaling(matrix: sp.coo_array, guess: Floats) -> Floats:
    """A vector d with which the entries of diag(d) @ matrix @ diag(d) are at most about 1."""
    nonzero, size = matrix.data != 0, matrix.shape[0]
    row, column, logs = matrix.row[nonzero], matrix.col[nonzero], np.log(abs(matrix.data[nonzero]))
    logs += np.log(guess[row]) + np.log(guess[column])
    exponent, say = np.zeros(size), np.ones(logs.size)
    ptr, pairs = np.arange(0, 2 * logs.size + 1, 2), np.column_stack([row, column]).astype(np.int32)
    equations = ptr, pairs.ravel(), np.ones(pairs.size), -logs
    for _ in range(REWEIGHTINGS):
        shortfall = least_squares(*equations, say, exponent, SCALING_STEPS, SCALING_ACCURACY)
        say = 1 / (1 + np.maximum(shortfall, 0) ** 2)
    exponent = exponent.clip(-np.log(TRUST), np.log(TRUST))
    for _ in range(RUIZ_ROUNDS):
        largest = np.full(size, -np.inf)
        np.maximum.at(largest, row, logs + exponent[row] + exponent[column])
        exponent = np.minimum(exponent - largest / 2, np.where(largest > -np.inf, np.log(TRUST), 0))
    return guess * np.exp(exponent)


class _Factors:
    """A sparse LU with partial pivoting, in which a dense row is a pivot only at the very end.

    An earlier one would fill in all that follows. Putting it off can take tiny pivots, whose errors
    iterative refinement removes (Govaerts and Pryce, 1990). If it does not, the fill is accepted.
    """

    def __init__(self, matrix: sp.csc_array) -> None:
        self._matrix, size = matrix, matrix.shape[0]
        is_dense = (np.diff(matrix.indptr) > DENSE * np.sqrt(size)) & (size > SMALL)
        self._weight = np.where(is_dense, SHIFT / 100, 1.0) if is_dense.any() else None
        weighted = matrix if self._weight is None else (matrix * self._weight[:, None]).tocsc()
        self._lu = splu(weighted, diag_pivot_thresh=PIVOT_THRESHOLD)

    def solve(self, b: Floats) -> Floats:
        if self._weight is None:
            return self._lu.solve(b)
        x, residual = np.zeros(b.size), b
        for _ in range(2 * REFINEMENTS):
            x += self._lu.solve(self._weight * residual)
            residual = b - self._matrix @ x
            if abs(residual).max() <= SHIFT / 100 * max(abs(x).max(), abs(b).max()):
                return x
        self._weight, self._lu = None, splu(self._matrix, diag_pivot_thresh=PIVOT_THRESHOLD)
        return self.solve(b)


class SingularSolver:
    """The first `primal` unknowns have a Hessian, and the others are multipliers.

    `null_vector` is the part in the null space of a random vector whose scaled entries are near 1.
    """

    def __init__(self, matrix: sp.coo_array, primal: int, guess: Floats) -> None:
        self.scale = d = _scaling(matrix, guess)
        diagonal, self._shift = (
            np.arange(d.size),
            np.where(np.arange(d.size) < primal, SHIFT, -SHIFT),
        )
        values = np.append(matrix.data * d[matrix.row] * d[matrix.col], self._shift)
        places = np.append(matrix.row, diagonal), np.append(matrix.col, diagonal)
        self._shifted = sp.csc_array((values, places), matrix.shape)
        self._factors, self._is_singular = _Factors(self._shifted), True
        self.null_vector = self.null_part(np.random.default_rng(0).standard_normal(d.size))
        self._is_singular = bool(abs(self.null_vector).max() > SHIFT)

    def null_part(self, v: Floats) -> Floats:
        """Of a vector in the scaled unknowns."""
        if not self._is_singular:
            return np.zeros(v.size)
        for _ in range(PROJECTIONS):
            v = self._factors.solve(self._shift * v)
        return v

    def solve(self, b: Floats) -> tuple[Floats, Floats]:
        """The least-squares solution of least norm, and the part of b that it leaves."""
        b = self.scale * b
        left = self.null_part(b)
        x = self._factors.solve(b - left)
        for _ in range(REFINEMENTS):
            x += self._factors.solve(b - left - self._shifted @ x + self._shift * x)
        return self.scale * (x - self.null_part(x)), left / self.scale
