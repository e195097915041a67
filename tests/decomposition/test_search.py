"""Split models reach the minima that other methods give, and behave as any model does."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxpop
from examples.benchmarks import split_models as models
from tests.helpers import close, report, solve

sin = cp.nlp.sin
GRID = np.linspace(-3, 3, 6001)


def solved(problem, **options):
    return solve(problem.objective, problem.constraints, **options)


def wells(n, tilt=None):
    """Separate rugged functions of one variable, and their values on a fine grid."""
    tilt, x = np.linspace(-1, 1, n) if tilt is None else tilt, cp.Variable(n, bounds=[-3, 3])
    values = getattr(tilt, "value", tilt)
    table = np.sin(5 * GRID) + 0.3 * GRID**2 + np.outer(values, GRID)
    return x, cp.sum(sin(5 * x)) + 0.3 * cp.sum_squares(x) + tilt @ x, table


@pytest.mark.parametrize(
    ("model", "parts", "reference"),
    [
        (models.tones, 5, models.tones_reference),
        (models.damped_tones, 20, lambda parts: models.tones_reference(parts, 0.2)),
        (models.pools, 20, models.pools_reference),
        (models.dispatch, 20, lambda parts: models.dispatch_reference(parts, 0.25)),
        (models.budget, 30, models.budget_reference),
    ],
)
def test_the_global_minimum_is_found(model, parts, reference):
    problem, best = solved(models.problem_of(model, parts)), reference(parts)
    assert report(problem).subproblems == parts
    assert best - 1e-4 * abs(best) <= problem.value <= best + 1e-6 * abs(best)


def test_an_integer_linking_variable_is_tried_at_other_values():
    (x, cost, table), level = wells(16), cp.Variable(integer=True, bounds=[-2, 3])
    problem = solve(cp.Minimize(cost + 2.5 * level), [x <= level])
    best = min(table[:, k >= GRID].min(axis=1).sum() + 2.5 * k for k in range(-2, 4))
    assert report(problem).subproblems == 16
    assert problem.value == close(best, 1e-4)


def test_separate_subproblems_with_integers_and_cones():
    k, x = cp.Variable((4, 2), integer=True, bounds=[1, 6]), cp.Variable((4, 2))
    aim, pull = np.array([7.4, 13.2, 22.7, 29.1]), np.array([3.0, -4.0])
    product = cp.multiply(k[:, 0], k[:, 1])
    cost = cp.sum_squares(product - aim) + 0.1 * cp.sum(x @ pull)
    problem = solve(cp.Minimize(cost), [cp.norm(x, axis=1) <= k[:, 0]])
    pairs = list(itertools.product(range(1, 7), repeat=2))
    assert report(problem).subproblems == 4
    assert problem.value == close(sum(min((a * b - t) ** 2 - a / 2 for a, b in pairs) for t in aim))


def test_linked_subproblems_with_cones():
    (x, cost, table), y = wells(12), cp.Variable(12)
    constraints = [cp.norm(cp.vstack([x, y]), axis=0) <= 3, cp.sum(x) == 6]
    problem = solve(cp.Minimize(cost - 0.2 * cp.sum(y)), constraints)
    table = (table - 0.2 * np.sqrt(9 - GRID**2))[:, ::20]
    best = table[np.arange(12), models.cheapest_shares(table, 2100)].sum()
    assert report(problem).subproblems == 12
    assert best - 0.02 <= problem.value <= best


def test_a_small_subproblem_is_solved_in_its_own_scale():
    x, _, table = wells(6)
    weight = 10.0 ** np.array([6, 0, 0, 0, -2, -2])
    solve(cp.Minimize(weight @ (sin(5 * x) + 0.3 * x**2 + cp.multiply(np.linspace(-1, 1, 6), x))))
    assert x.value == close(GRID[table.argmin(axis=1)], 2e-3)


def test_decompose_false_and_the_published_algorithm_never_split():
    _, cost, _ = wells(8)
    assert report(solve(cp.Minimize(cost))).subproblems == 8
    assert report(solve(cp.Minimize(cost), decompose=False)).subproblems == 1
    assert report(solve(cp.Minimize(cost), rho=2.0, best_of=2)).subproblems == 1
    with pytest.raises(ValueError, match="decompose must be True or False"):
        solve(cp.Minimize(cost), decompose="auto")


def test_best_of_still_counts_the_starts_on_the_whole():
    _, cost, table = wells(30)
    problem = solve(cp.Minimize(cost), best_of=3)
    assert problem.value == close(table.min(axis=1).sum(), 1e-5)
    assert len(report(problem)["all_objs_from_best_of"]) == 3
    assert min(report(problem).objectives) == close(problem.value)
    assert report(pickle.loads(pickle.dumps(problem))).subproblems == 30


def test_duals_derivatives_and_re_solves():
    tilt, total = cp.Parameter(12, value=np.linspace(-1, 1, 12)), cp.Parameter(value=3.0)
    x, cost, _ = wells(12, tilt)
    problem = solve(cp.Minimize(cost), [cp.sum(x) == total])
    assert report(problem).subproblems == 12
    slopes, curvatures = 5 * np.cos(5 * x.value) + 0.6 * x.value, 0.6 - 25 * np.sin(5 * x.value)
    assert slopes + tilt.value == close(np.full(12, -problem.constraints[0].dual_value), 1e-4)
    total.delta = 1.0
    cvxpop.derivative(problem)
    assert x.delta == close(1 / curvatures / np.sum(1 / curvatures), 1e-4)

    tilt.value = tilt.value[::-1]
    before = x.value
    problem.solve(method="admm4pop")
    assert np.sort(x.value) == close(np.sort(before), 1e-4)


@pytest.mark.parametrize("product", [1.5, 50.0])  # a relaxation refutes one, propagation the other
def test_an_infeasible_subproblem_is_named(product):
    x, y = cp.Variable(6, bounds=[0, 2], name="x"), cp.Variable(6, bounds=[0, 2], name="y")
    needed = np.where(np.arange(6) == 4, product, 0.5)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.multiply(x, y) >= needed, x + y <= 2])
    problem.solve(method="admm4pop")
    assert problem.status == cp.INFEASIBLE
    assert "in the subproblem of x[4], y[4], " in report(problem).message


def test_an_unbounded_subproblem_makes_the_whole_unbounded():
    (_, cost, _), a, b = wells(6), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(cost + a * b))
    with pytest.warns(UserWarning, match="beyond all bounds"):
        assert problem.solve(method="admm4pop") == -np.inf


def stop_by_return(progress):
    return progress.stage == "subproblems" and progress.iteration == 3


def stop_by_ctrl_c(progress):
    if stop_by_return(progress):
        raise KeyboardInterrupt


@pytest.mark.parametrize("model", [models.pools, models.dispatch])
@pytest.mark.parametrize(
    ("callback", "why"), [(stop_by_return, "callback"), (stop_by_ctrl_c, "Ctrl")]
)
def test_a_stop_leaves_a_feasible_point(model, callback, why):
    problem = models.problem_of(model, 20)
    with pytest.warns(UserWarning, match=why):
        problem.solve(method="admm4pop", callback=callback, best_of=2)
    assert problem.status == cp.USER_LIMIT
    assert report(problem).violation <= 1e-6


def test_verbose_says_what_was_found(capsys):
    solved(models.problem_of(models.dispatch, 8), verbose=True, best_of=2)
    assert "split:    8 subproblems, linking rows: 1, variables: 0" in capsys.readouterr().out


def test_subproblems_are_drawn_within_the_sample_bounds():
    x, centers = cp.Variable(8), np.linspace(97, 113, 8)
    x.sample_bounds = (95, 115)
    solve(cp.Minimize(cp.sum(sin(3 * x)) - 3 * cp.sum(cp.exp(-((x - centers) ** 2)))))
    grid = np.linspace(95, 115, 20001)
    table = np.sin(3 * grid) - 3 * np.exp(-((grid - centers[:, None]) ** 2))
    assert x.value == close(grid[table.argmin(axis=1)], 1e-4)


def test_a_separate_subproblem_is_split_by_its_own_links():
    periods = [models.problem_of(models.dispatch, 8) for _ in range(4)]
    problem = solved(sum(periods))
    assert report(problem).subproblems == 4
    assert problem.value <= 4 * models.dispatch_reference(8, 0.25) * (1 + 1e-6)


def test_solving_again_keeps_the_optimum():
    problem = solved(models.problem_of(models.budget, 40))
    best = problem.value
    for _ in range(2):
        assert problem.solve(method="admm4pop", best_of=1) == close(best)
