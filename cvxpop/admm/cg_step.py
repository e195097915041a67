"""This module takes the x-step by conjugate gradients, where the KKT factor would be too large.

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

EQUALITY_WEIGHT = 16.0  # An equality weighs only this much, since the steps grow as its root.
ACCURACY = 0.03  # A solve reduces the residual of the last solution to this share.
MOST_STEPS = 30  # A solve may stop after this many steps, since the next goes on from there.
USUAL_STEPS = 16  # The estimate of the work assumes this many.
DENSE_SHARE = 0.5  # On a column that is fuller than this, BLAS is faster than a sparse product.


def work(s: Splitting) -> float:
    """Return the work of one x-step, in nanoseconds."""
    return USUAL_STEPS * (1e5 + 2 * (s.P.value.size + s.A.value.size) + 15 * (s.n + s.m))


class Matrix:
    """This matrix multiplies vectors, with its dense columns kept dense."""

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
    """This x-step runs conjugate gradients with a diagonal preconditioner."""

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
