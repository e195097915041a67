"""This module takes the x-step as the paper's quadratic program, by a warm-started OSQP."""

import numpy as np
import osqp

from cvxpop.admm.exact_step import ExactStep
from cvxpop.convex.interrupts import keeping_ctrl_c
from cvxpop.convex.solver_options import OSQP_INTERRUPTED, native
from cvxpop.jit import Floats
from cvxpop.linalg.arrays import scatter

# Each x-step resumes the last, so it may stop early. OSQP's gap test is too strict for that.
OSQP_SETTINGS = {
    "eps_abs": 1e-10,
    "eps_rel": 1e-10,
    "max_iter": 200,
    "check_termination": 10,
    "check_dualgap": False,
}

# These statuses leave a usable point: solved, nearly solved, out of iterations and out of time.
_USABLE = (1, 2, 7, 8)


class OsqpStep(ExactStep):
    def set_hessian(self, rho: float, q: Floats, first: bool) -> None:
        if not first:
            self._solver.update(Px=self.hessian(rho).data)
            return
        box = self.layout.box
        self._kept = kept = np.flatnonzero(box.bounded()) if box.bounded().any() else np.arange(1)
        settings = {"verbose": False, **OSQP_SETTINGS, **native("OSQP", self.options)}
        self._solver: osqp.OSQP = osqp.OSQP(algebra="builtin")
        self._solver.setup(
            self.hessian(rho),
            q,
            self.rows[kept].tocsc(),
            box.lower[kept],
            box.upper[kept],
            **settings,
        )
        self._solver.warm_start(x=self.start)
        self._y = np.zeros(kept.size)

    def minimize(self, q: Floats) -> Floats | None:
        self._solver.update(q=q)
        with keeping_ctrl_c:
            result = self._solver.solve(raise_error=False)
        if result.info.status_val == OSQP_INTERRUPTED:  # OSQP takes Ctrl-C for itself
            raise KeyboardInterrupt
        if result.info.status_val not in _USABLE:
            return None
        self._y = result.y
        return result.x

    def duals(self) -> tuple[Floats, Floats]:
        return scatter(self.rows.shape[0], self._kept, self._y), np.zeros(0)
