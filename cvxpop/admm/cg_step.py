"""The x-step by conjugate gradients, for models whose KKT matrix has too large a factor.

With the rows' multipliers eliminated, equation (12) is

    (P + rho D + rho A'WA) x = b + rho A'W t,

where D is the diagonal S'S, W holds the rows' weights and t their targets. Each solve goes on from
the last solution, so it may stop early: its error shrinks as fast as ADMM's steps do.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from cvxpop.admm.iteration import AdmmIterate
from cvxpop.admm.layout import Layout
from cvxpop.admm.splitting.splitting import Entries, Splitting
from cvxpop.jit import Floats
from cvxpop.linalg.arrays import scatter

EQUALITY_WEIGHT = 16.0  # the steps needed grow as its root, and ADMM's multiplier does the rest
ACCURACY = 0.03  # of the last solution's residual
MOST_STEPS = 30  # the next x-step goes on from there
USUAL_STEPS = 16  # for the estimate of the work
DENSE_SHARE = 0.5  # of a column's entries, above which BLAS is faster than a sparse product


def work(s: Splitting) -> float:
    """Of one x-step, in nanoseconds."""
    return USUAL_STEPS * (1e5 + 2 * (s.P.value.size + s.A.value.size) + 15 * (s.n + s.m))


class Matrix:
    """A matrix for products, whose dense columns are kept dense."""

    def __init__(self, entries: Entries, rows: int, columns: int) -> None:
        is_dense = np.bincount(entries.column, minlength=columns) > DENSE_SHARE * rows
        whole = entries.matrix(rows, columns)
        self._columns = np.flatnonzero(is_dense)
        self._dense = whole[:, self._columns].toarray()
        self._sparse = sp.csr_array(whole @ sp.diags_array(1.0 * ~is_dense))

    def times(self, x: Floats) -> Floats:
        return self._sparse @ x + self._dense @ x[self._columns]

    def transposed_times(self, y: Floats) -> Floats:
        product = y @ self._sparse
        product[self._columns] += y @ self._dense
        return product


class CgStep:
    def __init__(self, layout: Layout) -> None:
        n, P, A = layout.n, layout.P, layout.A
        self._weight, self._pull = layout.slots.weight, layout.diagonal
        self._upper, self._A = Matrix(P, n, n), Matrix(A, layout.m, n)
        self._curvature = scatter(n, P.row, P.value * (P.row == P.column))
        self._diagonal = self._pull + scatter(n, A.column, self._weight[n + A.row] * A.value**2)
        self._x = np.zeros(n)

    def begin(self, x: Floats) -> None:
        self._x = x.copy()

    def solve(self, it: AdmmIterate, rho: float) -> bool:
        n, A = self._x.size, self._A
        weight, pull = rho * self._weight[n:], rho * self._pull - self._curvature
        diagonal = self._curvature + rho * self._diagonal

        def times(x: Floats) -> Floats:
            symmetric = self._upper.times(x) + self._upper.transposed_times(x)
            return symmetric + pull * x + A.transposed_times(weight * A.times(x))

        residual = it.x[:n] + A.transposed_times(weight * it.x[n:]) - times(self._x)
        matrix = LinearOperator((n, n), times, dtype=float)
        jacobi = LinearOperator((n, n), lambda r: r / diagonal, dtype=float)
        self._x += cg(matrix, residual, rtol=ACCURACY, maxiter=MOST_STEPS, M=jacobi)[0]
        it.x[:n], it.x[n:] = self._x, A.times(self._x)
        if np.isfinite(self._x).all():
            return True
        self._x[:] = 0.0
        return False
