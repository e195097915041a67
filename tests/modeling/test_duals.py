"""Duals have cvxpy's signs and shapes."""

import cvxpy as cp
import numpy as np
import pytest

from tests.helpers import close, solve


@pytest.mark.parametrize("sense", [1, -1])
def test_an_equality_on_a_product(sense):
    x, y = cp.Variable(nonneg=True), cp.Variable()
    cost = x**2 + y**2
    problem = solve(cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost), [x * y == 4])
    assert problem.constraints[0].dual_value == close(-2)


def test_matrix_duals_keep_their_layout():
    X, Y, level = cp.Variable((2, 3)), cp.Variable((2, 3)), np.arange(1.0, 7).reshape(2, 3)
    constraints = [cp.multiply(X, Y) >= level, X >= 0, Y <= 100]
    solve(cp.Minimize(cp.sum(X + Y)), constraints)
    assert constraints[0].dual_value == close(level**-0.5)
    assert constraints[2].dual_value == close(0 * level)


def test_constraints_that_presolve_removes_get_their_duals():
    x, y, z, w = (cp.Variable() for _ in range(4))
    constraints = [x == 2, 3 * y == z, z == w, 2 * w >= 12]
    solve(cp.Minimize(x * y), constraints)
    assert [c.dual_value for c in constraints] == close([-2, -2 / 3, -2 / 3, 1 / 3])


CONVEX = {
    "norm": lambda u: cp.norm(u) <= 1,
    "second-order": lambda u: cp.SOC(u[0] + 1, u[1:]),
    "exponential": lambda u: cp.ExpCone(u[1], u[0] + 1, u[2]),
    "power": lambda u: cp.PowCone3D(u[0], u[1], u[2], 0.3),
    "semidefinite": lambda u: cp.bmat([[u[0], u[1]], [u[1], u[2]]]) >> 0,
}


@pytest.mark.parametrize("cone", CONVEX)
def test_a_cone_has_the_dual_that_the_convex_solver_gives(cone):
    u, cube, target = cp.Variable(3), cp.Variable(), np.array([0.5, 3.0, -2.0])
    reference, constraint = CONVEX[cone](u), CONVEX[cone](u)
    cost = cp.Minimize(cp.sum_squares(u - target))
    cp.Problem(cost, [reference]).solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    solve(cost, [constraint, cube**3 == u[0] + 9], best_of=1, warm_start=False)
    for mine, theirs in zip(constraint.dual_variables, reference.dual_variables):
        assert np.ravel(mine.value) == close(np.ravel(theirs.value), 1e-3)


@pytest.mark.parametrize(
    ("objective", "factor"),
    [
        (lambda r: cp.Minimize(cp.norm(r)), 1),
        (lambda r: cp.Maximize(-3 * cp.norm(r)), -3),
        (lambda r: cp.Minimize(cp.sqrt(cp.sum_squares(r) / 4)), 0.5),
    ],
)
def test_a_lone_norm_is_solved_by_its_square_and_reported_as_written(objective, factor):
    """The hyperbola x * y == c is at distance sqrt(2 c) from the origin."""
    x = cp.Variable(2, bounds=[0, 9])
    problem = solve(objective(x), [x[0] * x[1] == 8], bound=True, history=True)
    found = problem.solver_stats.extra_stats
    values = problem.value, found.starts[0].objective, found.history[-1].objective, found.bound
    assert values == close([4 * factor] * 4, 1e-4) and found.certified
    assert problem.constraints[0].dual_value == close(-abs(factor) / 4)


def test_a_norm_that_vanishes_has_duals_of_zero():
    x = cp.Variable(2)
    problem = solve(cp.Minimize(cp.norm(x - np.array([2, 4]))), [x[0] * x[1] == 8])
    assert [problem.value, problem.constraints[0].dual_value] == close([0, 0])
