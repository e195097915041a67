"""This module holds the base of the x-steps that hand the whole convex part to a convex solver."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpop.admm.iteration import AdmmIterate
from cvxpop.admm.layout import Layout
from cvxpop.convex.conic import Conic, cone_vectors, conic_form
from cvxpop.jit import Floats


class ExactStep(ABC):
    """This x-step minimizes x'(P + rho S'S)x / 2 + q'x over the bounds, the rows and the cones.

    The solver sees the cost divided by rho, which keeps its tolerances meaningful. Each start sets
    it up anew, so that no start depends on those that ran before it on the same thread.
    """

    def __init__(self, layout: Layout, options: dict[str, Any]) -> None:
        self.layout, self.options, self._rho = layout, options, 0.0
        self.rows = sp.vstack([sp.identity(layout.n), layout.A.matrix(layout.m, layout.n)], "csr")

    def begin(self, x: Floats) -> None:
        self._rho, self.start = 0.0, x.copy()

    def solve(self, it: AdmmIterate, rho: float) -> bool:
        q = -it.x / rho
        if not np.isfinite(q).all():
            return False
        if rho != self._rho:
            self.set_hessian(rho, q, first=not self._rho)
            self._rho = rho
        x = self.minimize(q)
        if x is not None:
            it.x[:] = x
        return x is not None

    def multipliers(self) -> tuple[Floats, Floats]:
        """Return the multipliers of the bounds and rows, and those of the cones."""
        bounds, cones = self.duals()
        return self._rho * bounds, self._rho * cones

    def hessian(self, rho: float) -> sp.csc_matrix:
        """Return the upper triangle of P / rho + S'S, in the same pattern for every rho."""
        layout, diagonal = self.layout, np.arange(self.layout.n)
        P = layout.P._replace(value=layout.P.value / rho)
        return P.joined(diagonal, diagonal, layout.diagonal).matrix(layout.n, layout.n)

    def conic(self) -> Conic:
        cones = self.layout.splitting.cones
        return conic_form(
            self.rows, self.layout.box, *cone_vectors(cones, self.layout.d), cones.cones
        )

    @abstractmethod
    def set_hessian(self, rho: float, q: Floats, first: bool) -> None:
        """Set the solver up for a new rho, which may be the `first` of its run."""

    @abstractmethod
    def minimize(self, q: Floats) -> Floats | None:
        """Return the solution for a new linear term, or None if the solver found none."""

    @abstractmethod
    def duals(self) -> tuple[Floats, Floats]:
        """Return the solver's last multipliers of the bounds and rows, and of the cones."""
