"""The options that go to a convex solver, with and without products."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpop.convex import solver_options
from tests.helpers import close, hyperbola, report, solve


def least_squares(size=1.0):
    """Its minimum is 2 * size, at (1, 1)."""
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(size * cp.sum_squares(x - 2)), [cp.sum(x) <= 2])


def market_split():
    """An integer program that keeps a branch and bound busy for hours."""
    A, x = np.random.default_rng(0).integers(100, size=(6, 50)), cp.Variable(50, boolean=True)
    return cp.Problem(cp.Minimize(cp.norm1(A @ x - A.sum(axis=1) // 2)))


@pytest.mark.parametrize("solver", [None, cp.HIGHS, cp.SCIPY])
def test_the_time_limit_stops_a_search_over_integers(solver):
    problem = market_split()
    with pytest.warns(UserWarning, match="time limit"):
        problem.solve(method="admm4pop", time_limit=0.3, solver=solver)
    assert problem.status == cp.USER_LIMIT
    assert problem.value == close(problem.objective.value)


@pytest.mark.parametrize("solver", [cp.OSQP, cp.CLARABEL])
def test_a_time_limit_does_not_outlast_its_solve(solver):
    problem = least_squares()
    with pytest.warns(UserWarning, match="time limit"):
        problem.solve(method="admm4pop", time_limit=1e-9, solver=solver)
    assert problem.solve(solver=solver) == close(2)
    assert problem.solve(method="admm4pop", solver=solver, time_limit=100) == close(2)


def test_the_shorter_of_two_time_limits_counts():
    own = {"scip_params": {"limits/time": 2, "limits/gap": 0.1}}
    limited = solver_options.with_time_limit("SCIP", own, 1.0)
    assert limited == {"scip_params": {"limits/time": 1, "limits/gap": 0.1}}
    assert solver_options.with_time_limit("SCIP", own, 3.0) == own
    assert own["scip_params"]["limits/time"] == 2


def test_a_time_limit_that_cannot_be_passed_on_is_reported(monkeypatch):
    monkeypatch.delitem(solver_options._TIME_LIMIT, "OSQP")
    with pytest.warns(UserWarning, match="time_limit did not reach OSQP"):
        least_squares().solve(method="admm4pop", time_limit=5, solver=cp.OSQP)


def test_optimal_keeps_its_promise_on_feas_tol():
    x, rng = cp.Variable(8), np.random.default_rng(0)
    model = cp.Minimize(rng.normal(size=8) @ x), [cp.norm(rng.normal(size=(12, 8)) @ x - 1) <= 9]
    assert report(solve(*model, solver=cp.SCS, feas_tol=1e-9)).violation <= 1e-9
    problem, loose = cp.Problem(*model), {"eps": 1e-2}
    with pytest.warns(UserWarning, match="above feas_tol"):
        problem.solve(method="admm4pop", solver=cp.SCS, solver_opts=loose, feas_tol=1e-12)
    assert problem.status == cp.OPTIMAL_INACCURATE


@pytest.mark.parametrize("option", [{"rho": 2}, {"max_iter": 5}, {"history": True}], ids=str)
def test_an_option_of_admm_draws_a_warning(option):
    with pytest.warns(UserWarning, match=f"no effect: {next(iter(option))}"):
        assert least_squares().solve(method="admm4pop", **option) == close(2)


def test_the_callback_is_called_and_needless_options_are_named():
    problem, seen = least_squares(), []
    problem.solve(method="admm4pop", best_of=3, callback=seen.append)
    assert [(progress.stage, progress.objective) for progress in seen] == [("start", close(2))]
    assert "needs no best_of" in report(problem).message


@pytest.mark.parametrize("size", [1.0, 1e-9])
def test_a_certificate_holds_at_any_size_of_the_objective(size):
    problem = least_squares(size)
    problem.solve(method="admm4pop", bound=True)
    assert report(problem).certified
    assert (problem.value / size, report(problem).bound / size) == (close(2, 1e-4), close(2, 1e-4))


def test_an_open_gap_over_integers_is_not_certified():
    weights, x = np.random.default_rng(0).integers(50, 99, 40), cp.Variable(40, boolean=True)
    model = cp.Maximize((weights + 10) @ x), [weights @ x <= weights.sum() // 2]
    best = solve(*model, solver=cp.HIGHS, bound=True, gap_tol=1e-9).value
    problem = solve(*model, solver=cp.HIGHS, solver_opts={"mip_rel_gap": 0.5}, bound=True)
    assert report(problem).bound >= best
    assert not report(problem).certified


def test_integers_with_an_exponential_cone_go_to_admm4pop():
    x = cp.Variable(integer=True, bounds=[-5, 5])
    assert solve(cp.Minimize(cp.exp(x) - 3 * x), best_of=4).value == close(np.e - 3)


def test_a_solver_without_integers_takes_the_x_steps_of_a_model_with_them():
    x = cp.Variable(integer=True)
    assert solve(cp.Minimize(x), [x >= 0.5], solver=cp.CLARABEL, best_of=2).value == 1


def test_keywords_of_plain_solve_are_taken_at_their_harmless_values():
    harmless = {"gp": False, "qcp": False, "ignore_dpp": True, "canon_backend": None, "nlp": True}
    for problem, best in hyperbola(), (least_squares(), 2):
        assert problem.solve(method="admm4pop", **harmless) == close(best)
        with pytest.raises(ValueError, match="gp=True"):
            problem.solve(method="admm4pop", gp=True)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (cp.SCS, {"eps": 1e-7, "use_indirect": True, "use_quad_obj": True}),
        (cp.CLARABEL, {"presolve_enable": True, "use_quad_obj": True, "verbose": False}),
        (cp.HIGHS, {"verbose": False}),
        (cp.OSQP, {"max_iter": 5000}),
    ],
)
def test_solver_opts_mean_the_same_with_and_without_products(solver, options):
    x, y = cp.Variable(), cp.Variable(2, bounds=[0, 3])
    for more in [], [y[0] * y[1] == 1]:
        problem = solve(
            cp.Minimize(x), [x >= 1, *more], solver=solver, solver_opts=options, best_of=1
        )
        assert problem.value == close(1)


def test_an_osqp_step_that_runs_out_of_time_is_used_like_one_out_of_iterations():
    problem, _ = hyperbola()
    problem.solve(method="admm4pop", solver=cp.OSQP, solver_opts={"time_limit": 1e-9}, best_of=1)
    assert problem.solver_stats.num_iters > 0


@pytest.mark.parametrize(("unit", "cost_unit"), [(1, 1e-10), (1e-8, 1), (1e8, 1), (1e-8, 1e-8)])
def test_a_convex_model_is_solved_in_any_units(unit, cost_unit):
    z = cp.Variable(2)
    x = z / unit
    for cost, best in (x[0] - 2 * x[1], -5), (cp.sum_squares(x - [3, 1]) + x[0] ** 2, 4.5):
        problem = solve(cp.Minimize(cost_unit * cost), [z >= -unit, z <= 2 * unit])
        assert problem.value / cost_unit == close(best, 1e-5)


def test_a_tiny_cost_on_integers_is_not_lost():
    x, weights = cp.Variable(4, boolean=True), np.array([5, 4, 3, 6])
    problem = solve(cp.Maximize(1e-11 * weights @ x), [weights @ x <= 13], bound=True)
    assert (1e11 * problem.value, 1e11 * report(problem).bound) == (close(13), close(13))
    assert report(problem).certified


def test_a_tiny_slope_without_end_is_unbounded():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(1e-13 * x), [x <= 1])
    with pytest.warns(UserWarning, match="beyond all bounds"):
        assert problem.solve(method="admm4pop") == -np.inf


@pytest.mark.parametrize(("side", "value"), [(2, 3), (0, np.inf)])
def test_a_problem_without_variables(side, value):
    problem = cp.Problem(cp.Minimize(3), [cp.Constant(1) <= side])
    assert problem.solve(method="admm4pop", time_limit=5, bound=True) == value
    assert report(problem).bound == value


def test_a_finite_set_is_not_relaxed():
    x = cp.Variable()
    solve(cp.Minimize(cp.abs(x - 1)), [cp.FiniteSet(x, [-1, 0.3, 2])])
    assert x.value == close(0.3)
