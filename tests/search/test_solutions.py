"""A report's `solutions` are the distinct local optima that the search found."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

from cvxpop.search import optima
from tests.helpers import report, solve


def values(problem, variable):
    return sorted(np.round(each[variable], 4).tolist() for each in report(problem).solutions)


def test_they_are_in_the_order_of_the_users_objective():
    x = cp.Variable()
    problem = solve(cp.Maximize(2 * x**2 - x**4 + 0.5 * x), best_of=20)
    first, second = report(problem).solutions
    left, _, right = sorted(np.roots([-4, 0, 4, 0.5]).real)
    assert (first[x], first.objective) == (x.value, problem.value)
    assert (first[x], second[x]) == pytest.approx((right, left))
    assert second.objective == pytest.approx(2 * left**2 - left**4 + 0.5 * left)


@pytest.mark.parametrize("as_equations", [True, False])
def test_the_four_poses_of_an_arm(as_equations):
    q, target = cp.Variable(3, bounds=[-np.pi, np.pi]), np.array([0.6, 0.8, 1.0])
    sin, cos = cp.nlp.sin, cp.nlp.cos
    reach = cos(q[1]) + cos(q[1] + q[2])
    miss = cp.hstack([reach * cos(q[0]), reach * sin(q[0]), sin(q[1]) + sin(q[1] + q[2])]) - target
    if as_equations:
        problem = solve(cp.Minimize(0), [miss == 0], best_of=80)
    else:
        problem = solve(cp.Minimize(cp.sum_squares(miss)), best_of=80)
    found = [each[q] for each in report(problem).solutions if each.objective < 1e-9]
    # The base faces the target or away from it, and the elbow is bent either way by a right angle.
    base, quarter = np.arctan2(0.8, 0.6), np.pi / 2
    poses = {(round(b, 3), round(e, 3)) for b in (base, base - np.pi) for e in (-quarter, quarter)}
    assert {tuple(pose[::2].round(3)) for pose in found} == poses


def test_evenly_spaced_minima_are_apart():
    x = cp.Variable(bounds=[0, 5 * np.pi + 1])
    problem = solve(cp.Minimize(cp.nlp.cos(x)), best_of=40)
    found = [each[x] for each in report(problem).solutions if each.objective < 0]
    assert sorted(found) == pytest.approx([np.pi, 3 * np.pi, 5 * np.pi])


@pytest.mark.parametrize(
    "model",
    [
        lambda x: ((cp.sum_squares(x) - 4) ** 2, []),
        lambda x: ((x[0] * x[1] - 1) ** 2 + 3, [x >= 0.1, x <= 9]),
        lambda x: (0, [cp.sum_squares(x) == 4]),
        lambda x: ((x[0] + x[1] - 1) ** 2 * (1 + x[0] ** 2), []),
    ],
)
def test_a_valley_counts_once(model):
    objective, constraints = model(cp.Variable(2))
    assert len(report(solve(cp.Minimize(objective), constraints, best_of=20)).solutions) == 1


def test_two_valleys_count_twice():
    x, free = cp.Variable(), cp.Variable(2)
    problem = solve(cp.Minimize((x**2 - 1) ** 2), [cp.sum_squares(free) == 1], best_of=20)
    assert values(problem, x) == [-1, 1]


def test_a_flat_point_that_is_no_minimum_is_left_out():
    x = cp.Variable(bounds=[-1, 2])
    assert values(solve(cp.Minimize(x**9), best_of=20), x) == [-1]


def test_a_plateau_is_left_out():
    t, (a, center) = np.linspace(0, 10, 30), (cp.Variable(), cp.Variable(value=90.0))
    misfit = cp.sum_squares(a * cp.exp(-((t - center) ** 2)) - np.exp(-((t - 4) ** 2)))
    assert values(solve(cp.Minimize(misfit), best_of=4), center) == [4]


def test_there_are_none_without_a_feasible_point():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(0), [x[0] * x[1] == 1, x[0] == 0])
    problem.solve(method="admm4pop")
    assert problem.status == cp.INFEASIBLE and report(problem).solutions == ()


def test_only_the_best_are_kept(monkeypatch):
    x = cp.Variable(6, bounds=[-1, 1])
    objective = cp.Minimize(2.0 ** -np.arange(6) @ x - 9 * cp.sum_squares(x))
    x.sample_bounds = -1, 1
    problem = solve(objective, best_of=150)
    objectives = [each.objective for each in report(problem).solutions]
    assert len(objectives) == optima.MOST_OPTIMA and np.all(np.diff(objectives) > 0.06)
    monkeypatch.setattr(optima, "MOST_NUMBERS", 1)
    assert len(report(solve(objective, best_of=30)).solutions) == 2


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_they_survive_a_copy_and_a_change_of_the_values(clone):
    x = cp.Variable(2)
    problem = solve(cp.Minimize(cp.sum_squares(x)), [x[0] * x[1] == 1], best_of=12)
    x.value[:] = report(problem).solutions[0][x][:] = 7
    twin = clone(problem)
    assert values(twin, twin.variables()[0]) == [[-1, -1], [1, 1]]
    with pytest.raises(KeyError, match="other is not a Variable"):
        report(twin).solutions[0][cp.Variable(name="other")]
