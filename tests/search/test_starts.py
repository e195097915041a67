import cvxpy as cp
import numpy as np
import pytest

from examples.circle_packing import packing
from tests.helpers import close, hyperbola, report, rugged, solve


@pytest.mark.parametrize("seed", range(4))
def test_a_rugged_problem_reaches_its_global_minimum(seed):
    problem, best = rugged(14, seed)
    assert problem.solve(method="admm4pop") == close(best)


@pytest.mark.parametrize("seed", range(5))
def test_a_packing_reaches_its_known_optimum(seed):
    assert packing(10)[0].solve(method="admm4pop", seed=seed) == close(0.148204)


def test_a_rugged_problem_gets_more_starts_than_an_easy_one():
    x, centers, side = cp.Variable(2), cp.Variable((6, 2)), cp.Variable()
    radii, (i, j) = np.arange(5.0, 11.0), np.triu_indices(6, 1)
    apart = cp.sum((centers[i] - centers[j]) ** 2, axis=1) >= (radii[i] + radii[j]) ** 2
    hard = solve(cp.Minimize(side), [apart, cp.abs(centers) + radii[:, None] <= side])
    easy = solve(cp.Maximize(x[0] * x[1]), [cp.sum(x) == 2])
    assert len(report(easy).starts) <= 20 < len(report(hard).starts)


def test_best_of_is_the_number_of_starts_and_the_best_wins_under_maximize():
    problem, _ = rugged()
    problem = solve(cp.Maximize(-problem.objective.expr), best_of=11)
    objectives = [start.objective for start in report(problem).starts]
    assert len(objectives) == 11
    assert min(objectives) < problem.value == close(max(objectives))


def test_the_seed_decides_the_starts():
    def starts(seed):
        return report(solve(rugged()[0].objective, best_of=6, seed=seed)).starts

    state = np.random.get_state()[1].copy()
    assert starts(1) == starts(1) != starts(2)
    assert np.array_equal(state, np.random.get_state()[1])


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("hint", ["value", "sample_bounds"])
def test_the_first_start_is_where_the_user_says(side, hint):
    x = cp.Variable()
    setattr(x, hint, 1.5 * side if hint == "value" else sorted([side, 2 * side]))
    solve(cp.Minimize((x**2 - 1) ** 2 + 0.3 * x), best_of=1)
    assert np.sign(x.value) == side


def test_it_leaves_the_saddle_at_zero():
    x, y = cp.Variable(value=0.0), cp.Variable(value=0.0)
    assert solve(cp.Minimize((x * y - 1) ** 2), best_of=1).value == close(0)


def test_a_re_solve_starts_from_the_last_point_and_multipliers():
    problem, _ = hyperbola()
    problem.solve(method="admm4pop")
    problem.solve(method="admm4pop", best_of=1)
    assert report(problem).iterations <= 2


def test_a_start_that_overflows_costs_only_that_start():
    x = cp.Variable(value=1e200)
    assert solve(cp.Minimize(x**6 + 6 * x), best_of=4).value == close(-5)


def test_an_exact_fit_ends_the_search_and_an_inexact_one_does_not():
    x, y = cp.Variable(), cp.Variable()
    exact = (x * y - 2) ** 2 + (x - 2 * y) ** 2
    assert len(report(solve(cp.Minimize(exact), warm_start=False)).starts) <= 2
    assert len(report(solve(cp.Minimize(exact + x**2), warm_start=False)).starts) > 2


def test_a_tiny_model_does_not_stop_when_its_first_round_agrees():
    """This is Haverly's second pooling problem. A third of the starts reach 600, and most 400."""
    feed, pooled, direct = (cp.Variable(2, nonneg=True) for _ in range(3))
    sulphur, sold = cp.Variable(bounds=[1, 3]), pooled + direct
    rules = [cp.sum(feed) == cp.sum(pooled), feed @ [3, 1] == sulphur * cp.sum(pooled)]
    rules += [sulphur * pooled + 2 * direct <= cp.multiply([2.5, 1.5], sold), sold <= [600, 200]]
    problem = cp.Problem(cp.Maximize(sold @ [9, 15] - feed @ [6, 16] - 10 * cp.sum(direct)), rules)
    late = 0
    for seed in range(40):
        assert problem.solve(method="admm4pop", seed=seed, warm_start=False) == pytest.approx(600)
        late += max(report(problem).objectives[:8]) < 599
    assert late
