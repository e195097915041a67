"""This module takes the x-step as a parameterized cvxpy problem, for any other installed solver."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpop.admm.exact_step import ExactStep
from cvxpop.admm.layout import Layout
from cvxpop.jit import Floats
from cvxpop.model.cones import EXP, NONNEG, PSD, SOC, ZERO, Cone, split, triangle
from cvxpop.runtime.background import run_apart
from cvxpop.runtime.deadline import Deadline

_ON_HIGHS = "HIGHS", "SCIPY"  # These solvers run HiGHS, which needs a thread of its own.


class CvxpyStep(ExactStep):
    def __init__(self, layout: Layout, options: dict[str, Any], solver: str) -> None:
        super().__init__(layout, dict(options))
        self._verbose = self.options.pop("verbose", False)
        self._name, self._conic, n = solver, self.conic(), layout.n
        self._x, self._center = cp.Variable(n), cp.Parameter(n)
        self._inverse_rho = cp.Parameter(nonneg=True)
        # The square is completed, since a Parameter in a linear term costs cvxpy an n by n array.
        self._root = np.sqrt(np.maximum(layout.diagonal, 1e-12))
        cost = cp.sum_squares(cp.multiply(self._root, self._x) - self._center)
        if layout.P.value.size:
            P = layout.P.matrix(n, n)
            cost += self._inverse_rho * cp.quad_form(self._x, P + sp.triu(P, 1).T, assume_PSD=True)
        self._constraints = []
        for cone, rows in split(self._conic.cones, np.arange(self._conic.b.size)):
            slack = self._conic.b[rows] - self._conic.A[rows] @ self._x
            self._constraints.append(_constraint(cone, slack))
        self._cost = cp.Minimize(cost / 2)

    def set_hessian(self, rho: float, q: Floats, first: bool) -> None:
        self._inverse_rho.value = 1 / rho
        if first:
            self._problem = cp.Problem(self._cost, self._constraints)
            self._z = np.zeros(self._conic.b.size)

    def minimize(self, q: Floats) -> Floats | None:
        self._center.value = -q / self._root
        problem = self._problem
        data, chain, inverse = problem.get_problem_data(self._name, solver_opts=dict(self.options))

        def solve(*ignored: object) -> Any:
            return chain.solve_via_data(problem, data, True, self._verbose, dict(self.options))

        try:
            raw = run_apart(solve, Deadline(None)) if self._name in _ON_HIGHS else solve()
        except cp.SolverError:
            return None
        if self._name == "SCIP" and raw["scip_status"] == "userinterrupt":  # it takes Ctrl-C itself
            raise KeyboardInterrupt
        solution = chain.invert(raw, inverse)
        if solution.status not in cp.settings.SOLUTION_PRESENT:
            return None
        problem.unpack(solution)
        return self._x.value

    def duals(self) -> tuple[Floats, Floats]:
        z = self._z.copy()
        for (cone, part), constraint in zip(split(self._conic.cones, z), self._constraints):
            if constraint.dual_variables[0].value is not None:
                part[:] = _dual(cone, constraint)
        return self._conic.multipliers(z, self.rows.shape[0])


def _constraint(cone: Cone, s: cp.Expression) -> cp.Constraint:
    """Return the cvxpy constraint that puts s in a cone."""
    if cone.kind in (ZERO, NONNEG):
        return -s == 0 if cone.kind == ZERO else s >= 0
    if cone.kind == SOC:
        return cp.SOC(s[0], s[1:])
    if cone.kind == EXP:
        return cp.constraints.ExpCone(s[0], s[1], s[2])
    if cone.kind == PSD:
        row, column, weight = triangle(cone.order)
        entry = np.empty((cone.order, cone.order), dtype=int)
        entry[row, column] = entry[column, row] = np.arange(cone.size)
        return cp.reshape((s / weight)[entry.ravel()], entry.shape, order="C") >> 0
    if cone.size == 3:
        return cp.PowCone3D(s[0], s[1], s[2], cone.exponents[0])
    return cp.PowConeND(s[:-1], s[-1], np.array(cone.exponents))


def _dual(cone: Cone, constraint: cp.Constraint) -> Floats:
    """Return the multiplier of such a constraint, as a vector like s."""
    if cone.kind == PSD:
        row, column, weight = triangle(cone.order)
        return constraint.dual_value[row, column] * weight
    return np.concatenate([np.ravel(part.value) for part in constraint.dual_variables])
