"""The bounds through subproblems are valid and tight, without help from those on the whole."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpop.decomposition.decomposition import Decomposition
from examples.benchmarks import split_models as models
from tests.helpers import close, report, solve

GRID = np.linspace(-2, 2, 401)


@pytest.fixture(autouse=True)
def without_the_wholes_bound(monkeypatch):
    climb = Decomposition._climb_whole

    def only_in_subproblems(self, *arguments):
        if self._decision.partition is None:
            climb(self, *arguments)

    monkeypatch.setattr(Decomposition, "_climb_whole", only_in_subproblems)


def quartics(n, seed):
    """Tilted double wells, and their values on a grid."""
    depth, tilt = np.random.default_rng(seed).uniform([1, -1], [4, 1], (n, 2)).T
    x, table = (
        cp.Variable(n, bounds=[-2, 2]),
        GRID**4 - np.outer(depth, GRID**2) + np.outer(tilt, GRID),
    )
    return x, cp.sum(x**4) - depth @ x**2 + tilt @ x, table


def test_separate_pools_are_certified():
    problem = models.problem_of(models.pools, 6)
    problem.solve(method="admm4pop", bound=True)
    best = models.pools_reference(6)
    assert report(problem).certified
    assert report(problem).bound <= best + 1e-9 * abs(best)
    assert problem.value == close(best)


def test_the_gap_is_that_of_the_sum_when_the_values_cancel():
    _, cost, table = quartics(5, 0)
    offset = -0.99 * table.min(axis=1).sum()
    problem = solve(cp.Maximize(-cost - offset), bound=True)
    assert report(problem).certified
    assert problem.value <= report(problem).bound <= problem.value * (1 + 1e-4)
    assert problem.value == close(-table.min(axis=1).sum() - offset, 2e-3)


@pytest.mark.parametrize(("seed", "relation"), [(0, "__eq__"), (1, "__le__"), (2, "__ge__")])
def test_the_lagrangian_bound_is_the_dual_optimum(seed, relation):
    (x, cost, table), total = quartics(8, seed), -6.0 if relation == "__le__" else 6.0
    problem = solve(cp.Minimize(cost), [getattr(cp.sum(x) + 5, relation)(total + 5)], bound=True)
    prices = np.linspace(-2, 2, 801)
    dual = max((table + price * GRID).min(axis=1).sum() - price * total for price in prices)
    gap = problem.value - dual
    assert report(problem).subproblems == 8
    assert dual - 0.25 * gap - 1e-2 <= report(problem).bound <= dual + 1e-2


@pytest.mark.parametrize("integer", [False, True])
def test_branching_on_the_linking_variable_closes_the_gap(integer):
    (x, cost, table), level = quartics(4, 3), cp.Variable(bounds=[-2, 2], integer=integer)
    problem = solve(cp.Minimize(cost + 1.2 * level), [x <= level], bound=True, gap_tol=1e-2)
    by_level = np.minimum.accumulate(table, axis=1).sum(axis=0) + 1.2 * GRID
    best = by_level[:: 100 if integer else 1].min()
    assert report(problem).certified
    assert report(problem).bound <= best
    assert problem.value == close(best, 1e-4)
