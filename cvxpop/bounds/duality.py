"""Solve a convex relaxation, and turn the solver's inexact multipliers into a valid bound.

The relaxation is: minimize v'Pv / 2 + c'v, with b - Av in the cones and v in a box. For any point
w, any z in the dual cones and any feasible v,

    v'Pv / 2 + c'v >= -w'Pw / 2 - b'z + r'v,   where r = c + Pw + A'z.

The solver only makes r small, so the least r'v over the box is part of the bound (Neumaier and
Shcherbina, "Safe bounds in linear and mixed-integer linear programming", 2004). Where the box is
open, r must cancel to the last digits of its terms, which `repair.py` tries to arrange. With P and
c zero, a positive bound proves that there is no point. The solver's status is never relied on.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpop.bounds.dual_cones import is_inside, move_inside
from cvxpop.bounds.repair import repairs
from cvxpop.convex.conic import Conic, ScsSolver, clarabel_solver, is_quick, solve_until
from cvxpop.convex.solver_options import SHORTEST_LIMIT
from cvxpop.jit import Floats
from cvxpop.model.cones import PSD, split
from cvxpop.model.model import Box
from cvxpop.runtime.background import run_apart
from cvxpop.runtime.deadline import Deadline

ROUNDING = 2e-15  # The rounding error of a sum, relative to its terms.
# The solver's tolerances, tried in turn. The looser ones serve relaxations without an interior.
TOLERANCES = 1e-9, 1e-7, 1e-5
# Moment matrices are nearly singular at the end, and Clarabel's default pivoting then stalls.
CLARABEL_SETTINGS = {
    "dynamic_regularization_enable": False,
    "static_regularization_constant": 1e-7,
    "chordal_decomposition_enable": False,
}
# The largest semidefinite matrix for Clarabel, whose work grows as the sixth power of the side. SCS
# takes larger ones.
LARGEST_INTERIOR_MATRIX = 52
SCS_TOLERANCE = 1e-7  # SCS's tightest tolerance, the best that it reaches in fair time.
SCS_ITERATIONS = 10_000  # SCS's limit. If it has not converged by then, it will not.

_SOLVED, _INFEASIBLE, _UNBOUNDED = "Solved", "PrimalInfeasible", "DualInfeasible"
_GAVE_UP = "GaveUp"
_SCS_STATUS = {1: _SOLVED, -2: _INFEASIBLE, -1: _UNBOUNDED}


class ProvenBound(NamedTuple):
    """This class holds a proven lower bound, with the relaxation's minimizer w if there is one."""

    bound: float  # inf if the relaxation is infeasible, and -inf if it gives none
    w: Floats | None = None
    z: Floats | None = None  # the multipliers that prove the bound


class Relaxation(NamedTuple):
    """This class holds the constraints of a relaxation: b - Aw lies in the cones.

    Every feasible point of the problem gives such a w, which also lies in `box`.
    """

    conic: Conic
    box: Box

    def minimize(
        self, c: Floats, deadline: Deadline, P: sp.csc_matrix | None = None
    ) -> ProvenBound:
        """Return a proven lower bound on w'Pw / 2 + c'w, where P is an upper triangle."""
        flat, best = sp.csc_matrix((c.size, c.size)), ProvenBound(-np.inf)
        P = flat if P is None else P
        unit = max(abs(c).max(initial=0.0), abs(P.data).max(initial=0.0)) or 1.0
        if not np.isfinite(unit + self.conic.A.data.sum() + self.conic.b.sum()):
            return best
        P, c = P / unit, c / unit
        symmetric = P + sp.triu(P, 1).T if P.nnz else P
        for tolerance in TOLERANCES:
            if deadline.stopped():
                break
            status, w, z = self._solve(P, c, tolerance, deadline)
            if status.endswith(_INFEASIBLE):
                proof = self._proven(flat, np.zeros(c.size), np.zeros(c.size), z)
                if proof.bound > 0:
                    return ProvenBound(np.inf, None, proof.z)
            elif not status.endswith(_UNBOUNDED) and np.isfinite(w).all():
                found = self._proven(symmetric, c, w, z)
                if found.bound > best.bound or best.w is None:
                    best = found._replace(w=w)
            if status in (_UNBOUNDED, _GAVE_UP) or status == _SOLVED and best.bound > -np.inf:
                break
        return best._replace(bound=best.bound * unit)

    def _solve(
        self, P: sp.csc_matrix, c: Floats, tolerance: float, deadline: Deadline
    ) -> tuple[str, Floats, Floats]:
        cones, seconds = self.conic.cones, max(deadline.remaining(), SHORTEST_LIMIT)
        if any(cone.kind == PSD and cone.order > LARGEST_INTERIOR_MATRIX for cone in cones):
            eps = max(tolerance, SCS_TOLERANCE)
            solver = ScsSolver(
                P,
                c,
                self.conic,
                eps_abs=eps,
                eps_rel=eps,
                time_limit_secs=seconds if seconds < np.inf else 0.0,
                max_iters=SCS_ITERATIONS,
            )
            status, w, z = solver.solve(c)
            return _SCS_STATUS.get(status, _GAVE_UP), w, z
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        options |= CLARABEL_SETTINGS
        interior = clarabel_solver(P, c, self.conic, time_limit=seconds, **options)
        if is_quick(P, self.conic.A):
            result = interior.solve()
        else:
            result = run_apart(lambda stopped: solve_until(interior, stopped), deadline)
        return str(result.status), np.array(result.x), np.array(result.z)

    def _proven(self, P: sp.csc_matrix, c: Floats, w: Floats, z: Floats) -> ProvenBound:
        """Return the bound that w and z prove, after a repair if need be. P is symmetric."""
        if not np.isfinite(z).all():
            return ProvenBound(-np.inf)
        for cone, part in split(self.conic.cones, z):
            move_inside(cone, part, 0.0)
        bound = self._dual_bound(P, c, w, z)
        unbounded = self.box.upper - self.box.lower == np.inf
        if bound == -np.inf and unbounded.any():
            for point, multipliers in repairs(self.conic, P.tocsr(), c, w, z, unbounded):
                if (bound := self._dual_bound(P, c, point, multipliers)) > -np.inf:
                    return ProvenBound(bound, point, multipliers)
        return ProvenBound(bound, w, z)

    def _dual_bound(self, P: sp.csc_matrix, c: Floats, w: Floats, z: Floats) -> float:
        """Return the bound of the module's head, less an allowance for rounding."""
        A, b, (lower, upper) = self.conic.A, self.conic.b, self.box
        slope = P @ w
        residual, terms = c + slope + A.T @ z, abs(c) + abs(P) @ abs(w) + abs(A.T) @ abs(z)
        worst = np.where(residual > 0, lower, upper)
        cancelled = (abs(residual) <= ROUNDING * terms) & (upper - lower == np.inf)
        worst = np.where(cancelled, self.box.clip(w), worst)
        rounding = ROUNDING * (abs(b) @ abs(z) + terms @ (abs(worst) + abs(w)))
        bound = float(residual @ worst - b @ z - slope @ w / 2 - rounding)
        if np.isfinite(bound) and all(is_inside(*pair) for pair in split(self.conic.cones, z)):
            return bound
        return -np.inf
