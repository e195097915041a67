"""Solve a convex relaxation, and turn the solver's inexact multipliers into a valid bound.

For any z in the dual cone and any feasible w, c'w >= -b'z + (c + A'z)'w. The solver only makes
the residual c + A'z small, so its worst case over the limits on w is taken off the bound.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpop import tuning
from cvxpop.jit import Floats
from cvxpop.qop.cones import NONNEG, PSD, SOC, Cone, split, triangle, unpack_triangle
from cvxpop.qop.conic import Conic, ScsSolver, clarabel_solver
from cvxpop.qop.model import Box
from cvxpop.search.watch import Watch

_SOLVED, _INFEASIBLE, _UNBOUNDED = "Solved", "PrimalInfeasible", "DualInfeasible"
_GAVE_UP = "GaveUp"
_SCS_STATUS = {1: _SOLVED, -2: _INFEASIBLE, -1: _UNBOUNDED}


class Result(NamedTuple):
    bound: float  # inf if the relaxation is infeasible, and -inf if it gives none
    w: Floats | None = None


class Relaxation(NamedTuple):
    """b - Aw lies in the cones. Every point of the problem gives such a w, which is in `box`."""

    conic: Conic
    box: Box
    pruned: bool = False  # whether it is known that no single unknown lowers the cost without end

    def minimize(self, c: Floats, watch: Watch, P: sp.csc_matrix | None = None) -> Result:
        """A lower bound on w'Pw / 2 + c'w, where P is an upper triangle."""
        P = sp.csc_matrix((c.size, c.size)) if P is None else P
        unit = max(abs(c).max(initial=0.0), abs(P.data).max(initial=0.0)) or 1.0
        if not np.isfinite(unit + self.conic.A.data.sum() + self.conic.b.sum()):
            return Result(-np.inf)
        for tolerance in tuning.RELAXATION_TOLERANCES:
            if watch.stopped():
                break
            status, w, z = self._solve(P / unit, c / unit, tolerance, watch.remaining())
            if status in (_UNBOUNDED, _GAVE_UP):
                break
            if status == _INFEASIBLE:
                far = np.full(c.size, tuning.INFEASIBILITY_REACH)
                if self._dual_bound(np.zeros(c.size), 0.0, z, far) > 0:
                    return Result(np.inf)
            if status == _SOLVED:  # a convex quadratic is above its tangent at w
                slope = P @ w + P.T @ w - P.diagonal() * w
                far = tuning.UNLIMITED_MARGIN * np.maximum(abs(w), 1.0)
                return Result(self._dual_bound(c, slope, z * unit, far) - float(slope @ w) / 2, w)
        return Result(-np.inf)

    def _solve(
        self, P: sp.csc_matrix, c: Floats, tolerance: float, seconds: float
    ) -> tuple[str, Floats, Floats]:
        cones = self.conic.cones
        if any(cone.kind == PSD and cone.order > tuning.LARGEST_INTERIOR_BLOCK for cone in cones):
            limit = seconds if seconds < np.inf else 0.0
            eps = max(tolerance, tuning.SCS_BOUND_TOLERANCE)  # a first-order method
            solver = ScsSolver(
                P,
                c,
                self.conic,
                eps_abs=eps,
                eps_rel=eps,
                time_limit_secs=limit,
                max_iters=tuning.SCS_BOUND_ITERATIONS,
            )
            status, w, z = solver.solve(c)
            return _SCS_STATUS.get(status, _GAVE_UP), w, z
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        options |= tuning.RELAXATION_SETTINGS
        result = clarabel_solver(P, c, self.conic, time_limit=seconds, **options).solve()
        return str(result.status), np.array(result.x), np.array(result.z)

    def _dual_bound(self, c: Floats, slope: Floats | float, z: Floats, far: Floats) -> float:
        """Where w has no limit, the residual is charged as if it had one at `far`."""
        A, b, (lower, upper) = self.conic.A, self.conic.b, self.box
        for cone, part in split(self.conic.cones, z):
            _enter_dual_cone(cone, part)
        residual, terms = c + slope + A.T @ z, abs(c) + np.abs(slope) + abs(A.T) @ abs(z)
        unlimited = np.where(residual > 0, lower == -np.inf, upper == np.inf)
        unmet = (c != 0) & (abs(residual) > tuning.UNMET_COST * terms)
        if not self.pruned and np.any(unlimited & unmet):
            return -np.inf  # a cost that no multiplier meets, however small, falls without end
        limit = np.where(residual > 0, lower, upper)
        limit = np.where(
            unlimited, self.box.clip(np.zeros(c.size)) - np.copysign(far, residual), limit
        )
        rounding = 1e-14 * (abs(b) @ abs(z) + terms @ abs(limit))
        bound = float(residual @ limit - b @ z - rounding)
        return bound if np.isfinite(bound) else -np.inf


def _enter_dual_cone(cone: Cone, z: Floats) -> None:
    """The solvers keep z inside the exponential and power cones' duals themselves."""
    if cone.kind == NONNEG:
        np.maximum(z, 0.0, out=z)
    elif cone.kind == SOC:
        z[0] = max(z[0], np.linalg.norm(z[1:]))
    elif cone.kind == PSD:
        eigenvalues = np.linalg.eigvalsh(unpack_triangle(z, cone.order))
        row, column, _ = triangle(cone.order)
        z[row == column] += max(0.0, 1e-15 * eigenvalues[-1] - eigenvalues[0])
