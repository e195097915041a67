"""This module solves systems with a symmetric saddle-point matrix K that may be singular.

A guess at its scaling is corrected to bring the logarithms of the entries near zero (Curtis and
Reid, 1972), and is then equilibrated (Ruiz, 2001). One sparse LU of K + SHIFT * diag(signs) serves
for everything. SHIFT times its inverse, applied a few times, projects on the null space, and
iterative refinement removes the effect of the shift from the rest.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxpop.jit import Floats
from cvxpop.linalg.least_squares import least_squares

# A smaller eigenvalue of the scaled matrix counts as zero. Rounding errors are 1e4 times smaller.
SHIFT = 1e-12
# These count the projections and the steps of refinement. Few suffice, since each divides the error
# along an eigenvector by the ratio of its eigenvalue to SHIFT.
PROJECTIONS = 4
REFINEMENTS = 3
DENSE = 3  # a row is dense if it has this many times the square root of the order in entries
SMALL = 3000  # the order up to which no row counts as dense: a full factor takes under a second
REWEIGHTINGS = 3  # the rounds of the scaling's fit; each gives entries that stay tiny less weight
# These limit each round of the fit, since a scaling need only be right to a factor of 10.
SCALING_STEPS, SCALING_ACCURACY = 50, 1e-3
TRUST = 1e3  # the largest factor by which a guessed scale is corrected; more would magnify noise
RUIZ_ROUNDS = 4  # the rounds of equilibration, each of which halves the logarithm of the excess
PIVOT_THRESHOLD = 0.01  # the share of its column's largest entry at which a diagonal pivot is kept


def _scaling(matrix: sp.coo_array, guess: Floats) -> Floats:
    """Return a vector d that makes the entries of diag(d) @ matrix @ diag(d) at most about 1."""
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


class SparseLU:
    """This sparse LU with partial pivoting takes a dense row as a pivot only at the very end.

    An earlier one would fill in all that follows. Putting it off can mean tiny pivots, whose errors
    iterative refinement removes (Govaerts and Pryce, 1990). If that fails, the fill is accepted.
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
    """This class factors a saddle-point matrix, whose first `primal` unknowns have a Hessian.

    The other unknowns are multipliers, and `guess` estimates the scaling. `null_vector` is the
    projection on the null space of a random vector whose scaled entries are near 1.
    """

    def __init__(self, matrix: sp.coo_array, primal: int, guess: Floats) -> None:
        self.scale = d = _scaling(matrix, guess)
        diagonal = np.arange(d.size)
        self._shift = np.where(diagonal < primal, SHIFT, -SHIFT)
        values = np.append(matrix.data * d[matrix.row] * d[matrix.col], self._shift)
        places = np.append(matrix.row, diagonal), np.append(matrix.col, diagonal)
        self._shifted = sp.csc_array((values, places), matrix.shape)
        self._factors, self._is_singular = SparseLU(self._shifted), True
        self.null_vector = self.null_part(np.random.default_rng(0).standard_normal(d.size))
        self._is_singular = bool(abs(self.null_vector).max() > SHIFT)

    def null_part(self, v: Floats) -> Floats:
        """Return the projection on the null space of a vector in the scaled unknowns."""
        if not self._is_singular:
            return np.zeros(v.size)
        for _ in range(PROJECTIONS):
            v = self._factors.solve(self._shift * v)
        return v

    def solve(self, b: Floats) -> tuple[Floats, Floats]:
        """Return the least-squares solution of least norm, and the part of b that it leaves."""
        b = self.scale * b
        left = self.null_part(b)
        x = self._factors.solve(b - left)
        for _ in range(REFINEMENTS):
            x += self._factors.solve(b - left - self._shifted @ x + self._shift * x)
        return self.scale * (x - self.null_part(x)), left / self.scale
