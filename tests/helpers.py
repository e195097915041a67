"""Models and checks that several test modules share."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxpop  # noqa: F401
from cvxpop.api.compiled import compiled_for
from cvxpop.settings import Settings

AS_PUBLISHED = {"rho": 2, "scaling": False, "polish": False, "best_of": 1}


def solve(objective, constraints=(), **options):
    """Solve, and insist on `optimal` with no warning."""
    problem = cp.Problem(objective, list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem.solve(method="admm4pop", **options)
    assert problem.status == cp.OPTIMAL
    return problem


def instance_of(problem):
    compiled = compiled_for(problem)
    compiled.lift(problem)
    return compiled.instance(Settings())


def stages_of(problem):
    """The problem as a start sees it."""
    return instance_of(problem).stages


def report(problem):
    return problem.solver_stats.extra_stats


def close(value, tolerance=1e-6):
    return pytest.approx(np.asarray(value), rel=tolerance, abs=tolerance)


def hyperbola():
    """The point of x * y <= 1 nearest to (2, 2) + (0, 1), whose optimum solves a quartic."""
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    problem = cp.Problem(cp.Minimize((x - 2) ** 2 + (y - 3) ** 2), [x * y <= 1])
    roots = np.roots([1, -2, 0, 3, -1])
    return problem, min((t - 2) ** 2 + (1 / t - 3) ** 2 for t in roots[roots.imag == 0].real)


def rugged(n=10, seed=0):
    """A concave quadratic over a box, and its minimum by enumeration of the corners."""
    rng = np.random.default_rng(seed)
    Q = rng.standard_normal((n, n))
    Q = Q + Q.T - 2 * np.diag(np.diag(Q)) - 0.1 * np.eye(n)
    q, x = rng.standard_normal(n), cp.Variable(n, bounds=[-1, 1])
    corners = 2.0 * (np.arange(2**n)[:, None] >> np.arange(n) & 1) - 1
    best = np.min(np.sum(corners @ Q * corners, axis=1) + corners @ q)
    return cp.Problem(cp.Minimize(cp.quad_form(x, Q) + q @ x)), best


def a_product():
    """A constraint on variables of its own, which keeps a convex model from plain solve()."""
    a, b = cp.Variable(bounds=[0, 3]), cp.Variable(bounds=[0, 3])
    return a * b == 1


def market_split():
    """A small integer program that no solver finishes soon."""
    x, A = cp.Variable(40, boolean=True), np.random.default_rng(0).integers(0, 100, (5, 40))
    return cp.Problem(cp.Minimize(cp.norm1(A @ x - A.sum(1) // 2) + cp.sum(x)))
