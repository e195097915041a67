import itertools

import cvxpy as cp
import numpy as np
import pytest

from tests.helpers import close, hyperbola, report, solve


def test_one_admm_iteration_is_enough_for_a_precise_kkt_point():
    problem, best = hyperbola()
    assert problem.solve(method="admm4pop", max_iter=1) == close(best, 1e-7)


def test_redundant_equalities_that_outnumber_the_variables():
    x, y = cp.Variable(), cp.Variable()
    constraints = [
        x * y == 2,
        2 * x * y == 4,
        x**2 + y**2 == 5,
        (x + y) ** 2 == 9,
        x**2 * y**2 == 4,
    ]
    assert solve(cp.Minimize(x), constraints).value == close(-2)


def test_complementarity():
    x, y, target = (
        cp.Variable(4, nonneg=True),
        cp.Variable(4, nonneg=True),
        np.array([1, 3, 0.5, 4]),
    )
    problem = solve(cp.Minimize(cp.sum_squares(x - target) + cp.sum_squares(y - 2)), [x @ y == 0])
    assert problem.value == close(np.sum(np.minimum(target, 2) ** 2))


def test_a_constraint_whose_gradient_vanishes():
    x, y = cp.Variable(), cp.Variable()
    assert solve(cp.Minimize((x - 1) ** 2 + x * y + y**2), [x**2 * y == 0]).value == close(0)


@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
@pytest.mark.parametrize("weight", [1e-8, 1, 1e8])
def test_the_answer_does_not_depend_on_the_units(size, weight):
    x, y = cp.Variable(), cp.Variable()
    a, b = x / size, y / size
    solve(cp.Minimize(weight * (100 * (b - a**2) ** 2 + (1 - a) ** 2)), [a * b <= 4])
    assert [a.value, b.value] == close([1, 1], 1e-4)


def test_a_feasible_start_is_never_made_worse():
    x = cp.Variable(bounds=[-2, 2], value=1.7)
    cost = cp.prod(cp.hstack([x - root for root in (-1.9, -1, -0.5, 0.3, 1.4, 1.9)]))
    at_start = cost.value
    assert solve(cp.Minimize(cost), best_of=1).value <= at_start
    assert x.value > 1.4


def test_an_assignment_problem_over_booleans():
    rng, n = np.random.default_rng(0), 6
    flow, distance = rng.integers(0, 9, (2, n, n))
    X = cp.Variable((n, n), boolean=True)
    cost = cp.sum(cp.multiply(flow, X @ distance @ X.T))
    problem = solve(cp.Minimize(cost), [cp.sum(X, axis=0) == 1, cp.sum(X, axis=1) == 1])
    orders = itertools.permutations(range(n))
    assert problem.value == min(np.sum(flow * distance[np.ix_(p, p)]) for p in orders)
    assert report(problem).violation == 0


def test_integers_with_a_wide_range():
    x, a = cp.Variable(2, integer=True, bounds=[1, 1000]), np.arange(1, 1001)
    problem = solve(cp.Minimize(3 * x[0] + 7 * x[1]), [x[0] * x[1] >= 12345])
    assert 0 <= problem.value - np.min(3 * a + 7 * np.ceil(12345 / a)) <= 3  # within one step


def test_the_best_subset_of_regressors():
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((15, 8)), rng.standard_normal(15)
    pick, weight = cp.Variable(8, boolean=True), cp.Variable(8)
    problem = solve(
        cp.Minimize(cp.sum_squares(A @ cp.multiply(pick, weight) - b)), [cp.sum(pick) <= 3]
    )
    subsets = itertools.combinations(range(8), 3)
    assert problem.value == close(min(np.linalg.lstsq(A[:, s], b)[1][0] for s in subsets))


def test_switches_with_big_m_constraints():
    fixed, slope, capacity = np.array([[9, 4, 7, 3, 6], [1, 3, 1.5, 4, 2], [6, 4, 5, 3, 5]])
    on, output = cp.Variable(5, boolean=True), cp.Variable(5, nonneg=True)
    cost = fixed @ on + slope @ output - 0.05 * cp.sum_squares(output)
    problem = solve(cp.Minimize(cost), [output <= cp.multiply(capacity, on), cp.sum(output) == 13])
    plans = np.array([p for p in itertools.product(range(7), repeat=5) if sum(p) == 13])
    plans = plans[np.all(plans <= capacity, axis=1)]  # a concave cost is least at a whole corner
    assert problem.value == close(
        np.min((plans > 0) @ fixed + plans @ slope - 0.05 * np.sum(plans**2, axis=1))
    )


@pytest.mark.parametrize("third", [1 - 2 / 3, 0.333333333])
def test_a_redundant_equality_with_rounded_data_is_no_contradiction(third):
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable()
    constraints = [y == x / 3, y == third * x, x * z == 6, z >= 1, z <= 2]
    assert solve(cp.Minimize(x), constraints).value == close(3)


def test_a_tiny_right_side_is_not_met_by_zero():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    assert solve(cp.Minimize(1e4 * (x + 4 * y)), [x * y == 1e-8]).value == close(4, 1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_convex_steps_recover_from_outside_a_cone(seed):
    x, y = cp.Variable(bounds=[-2, 2]), cp.Variable(bounds=[-2, 2])
    inner = cp.norm(cp.hstack([x**3, 1.6 * x + 0.6 * y - 0.8]))
    problem = cp.Problem(cp.Minimize(cp.norm(cp.hstack([inner, 1.4 * x + 0.7 * y - 1.4]))))
    problem.solve(method="admm4pop", best_of=1, seed=seed)
    a, b = np.meshgrid(*[np.linspace(-2, 2, 1001)] * 2)
    grid = np.sqrt(a**6 + (1.6 * a + 0.6 * b - 0.8) ** 2 + (1.4 * a + 0.7 * b - 1.4) ** 2)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(grid.min(), abs=1e-4)


@pytest.mark.parametrize("units", [(1, 1), (100, 0.01), (0.01, 100)])
@pytest.mark.parametrize("seed", range(3))
def test_convex_steps_do_not_depend_on_the_units(units, seed):
    x = cp.Variable(2)
    a, b = x[0] / units[0], x[1] / units[1]
    cost = cp.log_sum_exp(cp.hstack([a * b, a**2 - b, a - b**2])) + (a - 1) ** 2 + a**4 + b**4
    problem = cp.Problem(cp.Minimize(cost))
    problem.solve(method="admm4pop", best_of=1, seed=seed)
    a, b = np.meshgrid(*[np.linspace(-2, 2, 1001)] * 2)
    grid = np.logaddexp.reduce([a * b, a**2 - b, a - b**2]) + (a - 1) ** 2 + a**4 + b**4
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(grid.min(), abs=1e-4)
