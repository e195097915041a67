"""This module takes the x-step as a cone program, which Clarabel or SCS sets up for each rho."""

from typing import Any

import numpy as np

from cvxpop.admm.exact_step import ExactStep
from cvxpop.admm.layout import Layout
from cvxpop.convex.conic import ScsSolver, clarabel_solver
from cvxpop.convex.solver_options import native
from cvxpop.jit import Floats

# Each x-step resumes the last, so it may stop early.
SCS_SETTINGS = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 500}


class _ConicStep(ExactStep):
    def __init__(self, layout: Layout, options: dict[str, Any]) -> None:
        super().__init__(layout, options)
        self._conic = self.conic()
        self._z = np.zeros(self._conic.b.size)

    def duals(self) -> tuple[Floats, Floats]:
        return self._conic.multipliers(self._z, self.rows.shape[0])


class ClarabelStep(_ConicStep):
    def set_hessian(self, rho: float, q: Floats, first: bool) -> None:
        # Either of these would change the problem's shape, after which it cannot be updated.
        updatable = {"presolve_enable": False, "chordal_decomposition_enable": False}
        options = updatable | native("CLARABEL", self.options)
        P = self.hessian(rho)
        self._set_up = lambda q: clarabel_solver(P, q, self._conic, **options)
        self._solver = self._set_up(q)

    def minimize(self, q: Floats) -> Floats | None:
        if self._solver.is_data_update_allowed():
            self._solver.update(q=q)
        else:
            self._solver = self._set_up(q)
        result = self._solver.solve()
        x = np.array(result.x)
        if "Infeasible" in str(result.status) or not np.isfinite(x).all():
            return None
        self._z = np.array(result.z)
        return x


class ScsStep(_ConicStep):
    def set_hessian(self, rho: float, q: Floats, first: bool) -> None:
        options = {**SCS_SETTINGS, **native("SCS", self.options)}
        self._solver = ScsSolver(self.hessian(rho), q, self._conic, **options)

    def minimize(self, q: Floats) -> Floats | None:
        status, x, z = self._solver.solve(q)
        if status <= 0:
            return None
        self._z = z
        return x
