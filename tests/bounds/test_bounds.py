import cvxpy as cp
import numpy as np
import pytest

import cvxpop
from cvxpop.bounds.cliques import chordal_cliques
from cvxpop.bounds.duality import Relaxation
from examples.paper.models import first_experiment, second_experiment, simulate
from tests.helpers import close, report, rugged, solve

RELAXATIONS = ["mccormick", "shor", "moment", "branch", True]


@pytest.mark.parametrize("relaxation", RELAXATIONS)
@pytest.mark.parametrize("seed", range(3))
def test_a_bound_never_passes_the_minimum_even_from_a_poor_point(relaxation, seed):
    problem, best = rugged(5, seed)
    problem.solve(method="admm4pop", best_of=1, bound=relaxation)
    found = report(problem)
    assert -np.inf < found.bound <= best + 1e-9
    assert found.gap == close((problem.value - found.bound) / abs(problem.value))
    assert found.certified == (found.gap <= 1e-4)
    assert found.certified or relaxation in ("mccormick", "shor")


def test_mccormick_is_the_envelope():
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    problem = cp.Problem(cp.Maximize(x * y), [x + y <= 1])
    assert cvxpop.bound(problem, "mccormick") == close(0.5)
    assert cvxpop.bound(problem, "shor") == close(0.25)  # needs the products of the constraints
    assert (problem.status, x.value) == (None, None)


@pytest.mark.parametrize("boolean", [False, True])
def test_shor_on_max_cut_is_the_goemans_williamson_bound(boolean):
    n = 12
    W = np.triu(np.random.default_rng(0).random((n, n)) < 0.5, 1)
    L = np.diag((W + W.T).sum(axis=0)) - 1.0 * (W + W.T)
    X, x = cp.Variable((n, n), PSD=True), cp.Variable(n, boolean=boolean)
    direct = cp.Problem(cp.Maximize(cp.trace(L @ X) / 4), [cp.diag(X) == 1]).solve(cp.CLARABEL)
    side = 2 * x - 1 if boolean else x
    problem = cp.Problem(cp.Maximize(side @ L @ side / 4), [] if boolean else [x**2 == 1])
    assert cvxpop.bound(problem, "shor") == close(direct)


def test_order_2_certifies_the_first_experiment_and_finds_its_minimum():
    problem, x = first_experiment(np.array([5.0, -7.0, 2.0]))
    best = problem.solve(method="admm4pop")
    x.value = np.array([0.0, -3.0, -3.0])
    assert problem.solve(method="admm4pop", best_of=1) > best + 1
    assert problem.solve(method="admm4pop", best_of=1, bound="moment", order=2) == close(best)
    assert report(problem).certified


def test_cliques_make_order_2_fit_the_second_experiment():
    free, alpha, beta = second_experiment(*simulate(0.7, -0.6, 40, np.random.default_rng(0)))
    problem = cp.Problem(free.objective, [*free.constraints, alpha**2 <= 1, beta**2 <= 1])
    value = problem.solve(method="admm4pop", bound="moment", order=2)
    assert 0.9 * value < report(problem).bound <= value


def test_the_cliques_of_a_cycle_are_triangles():
    edges = [{i, (i + 1) % 6} for i in range(6)]
    cliques = chordal_cliques(edges, 10)
    assert [len(clique) for clique in cliques] == [3] * 4
    assert all(any(edge <= clique for clique in cliques) for edge in edges)


def test_cones_stay_in_the_relaxation():
    x, y = cp.Variable(bounds=[0, 3]), cp.Variable(bounds=[0, 3])
    problem = solve(cp.Maximize(cp.log(x * y)), [cp.norm(cp.hstack([x, y])) <= 2], bound=True)
    assert report(problem).bound == close(np.log(2), 1e-4)


@pytest.mark.parametrize("relaxation", RELAXATIONS[:3])
@pytest.mark.parametrize(
    "cost",
    [
        lambda x, y: x**2 * y,
        lambda x, y: x**2 + y**2 - 1e-9 * x**3,
        lambda x, y: x * y,
        lambda x, y: (x * y - 1) ** 2 - 1e-9 * x**2,
    ],
)
def test_an_unbounded_problem_has_no_bound(cost, relaxation):
    assert (
        cvxpop.bound(cp.Problem(cp.Minimize(cost(cp.Variable(), cp.Variable()))), relaxation)
        == -np.inf
    )


def test_a_minimum_far_from_the_origin_is_not_missed():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x**2 * (x / 1000 - 1) ** 2 - x))
    assert cvxpop.bound(problem, "moment") <= -1000


def test_an_inexact_dual_lowers_the_bound(monkeypatch):
    exact = Relaxation._solve

    def noisy(*args):
        status, w, z = exact(*args)
        return status, w, z + 1e-2 * np.random.default_rng(0).standard_normal(z.size)

    problem, best = rugged(4)
    monkeypatch.setattr(Relaxation, "_solve", noisy)
    assert -np.inf < cvxpop.bound(problem, "moment") < best - 1e-3


def test_a_wrong_status_proves_nothing(monkeypatch):
    exact = Relaxation._solve
    monkeypatch.setattr(Relaxation, "_solve", lambda *args: ("PrimalInfeasible", *exact(*args)[1:]))
    assert cvxpop.bound(rugged(4)[0], "moment") == -np.inf


def test_an_infeasible_relaxation_proves_infeasibility():
    x = cp.Variable(3)
    problem = cp.Problem(
        cp.Maximize(x[0]), [x @ x == 1, x[0] * x[1] + x[1] * x[2] + x[0] * x[2] == -0.6]
    )
    assert problem.solve(method="admm4pop", best_of=2, bound=True) == -np.inf
    assert problem.status == "infeasible"


def test_a_relaxation_that_is_too_large_is_refused_with_its_size():
    problem = cp.Problem(rugged(14)[0].objective)
    with pytest.raises(ValueError, match="order 4 is too large.*3,060 by 3,060.*lower order"):
        problem.solve(method="admm4pop", bound="moment", order=4)
    assert problem.variables()[0].value is None


def test_with_no_time_there_is_no_bound():
    assert cvxpop.bound(rugged(8)[0], "moment", time_limit=1e-9) == -np.inf
