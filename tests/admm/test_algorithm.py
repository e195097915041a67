"""Algorithm 1 by itself, without the polish."""

import warnings

import cvxpy as cp
import numpy as np
import osqp
import pytest

import cvxpop
from examples.paper.models import first_experiment, first_minimizer
from tests.helpers import AS_PUBLISHED, close, hyperbola, report

Q = np.array([5.0, -7.0, 2.0])
SOLVERS = [None, cp.OSQP, cp.CLARABEL, cp.SCS, cp.HIGHS]


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_x_step_reaches_the_minimum_of_the_first_experiment(solver):
    problem, x = first_experiment(Q)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if solver == cp.HIGHS else "error")  # it is accurate to 1e-7
        problem.solve(method="admm4pop", solver=solver, **AS_PUBLISHED)
    assert x.value == close(first_minimizer(Q), 1e-5)


def test_nearly_all_random_starts_reach_it():
    problem, x = first_experiment(Q)
    errors = []
    for seed in range(100):
        problem.solve(method="admm4pop", seed=seed, warm_start=False, **AS_PUBLISHED)
        errors.append(np.linalg.norm(x.value - first_minimizer(Q)))
    assert np.mean(np.array(errors) < 6.5e-5) >= 0.95


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scaling", [False, True])
def test_the_automatic_penalty_converges_with_an_inequality(solver, scaling):
    problem, best = hyperbola()
    assert problem.solve(
        method="admm4pop", solver=solver, scaling=scaling, polish=False, best_of=2
    ) == close(best, 1e-5)
    assert problem.status == "optimal"


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS, "through cvxpy"])
def test_the_conic_x_steps_keep_every_cone(solver, monkeypatch):
    if solver == "through cvxpy":
        monkeypatch.setattr("cvxpop.admm.setup.DIRECT_STEPS", {})
        solver = cp.CLARABEL
    x, y, S = cp.Variable(), cp.Variable(), np.array([[1, 2, 0.5], [2, 0, 1], [0.5, 1, 2]])
    constraints = [x * y * np.eye(3) >> S, cp.ExpCone(-x, cp.Constant(1), cp.Constant(0.9))]
    constraints += [cp.SOC(cp.Constant(9), cp.hstack([x, y]))]
    problem = cp.Problem(cp.Minimize(x**2 + y**2), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(method="admm4pop", solver=solver, polish=False, best_of=1, max_iter=400)
    eigenvalues, vectors = np.linalg.eigh(S)
    assert problem.value == close(2 * eigenvalues[-1], 1e-4)
    assert constraints[0].dual_value == close(2 * np.outer(vectors[:, -1], vectors[:, -1]), 1e-2)


def test_osqp_is_set_up_once_and_solve_is_never_called(monkeypatch):
    setups, setup = [], osqp.OSQP.setup
    monkeypatch.setattr(osqp.OSQP, "setup", lambda *args, **kw: setups.append(setup(*args, **kw)))
    monkeypatch.setattr(cp.Problem, "_solve", None)
    problem, _ = first_experiment(Q)
    problem.solve(method="admm4pop", solver=cp.OSQP, **AS_PUBLISHED)
    assert len(setups) == 1 < report(problem).iterations


@pytest.mark.parametrize("seed", range(3))
def test_proposition_1_the_guaranteed_rho_converges_to_a_stationary_point_of_26(seed):
    (problem, x), gamma = first_experiment(Q), 3.0
    options = {**AS_PUBLISHED, "rho": "guaranteed", "gamma": gamma, "history": True}
    with pytest.warns(UserWarning, match="relaxed variant converged"):
        problem.solve(method="admm4pop", seed=seed, **options)
    assert problem.status == "optimal_inaccurate"
    qop = cvxpop.to_qop(problem)
    hessian = (qop.A + 2 * gamma * qop.C.T @ qop.C).toarray()
    assert report(problem).history[-1].rho > np.sqrt(2) * np.linalg.norm(hessian, 2)

    def relaxed_cost(x1, x2, x3, copy):
        return [
            (x1 * c) ** 2 + x1**2 + x2**2 + x3**2 + d * x3 + Q @ [x1, x2, x3]
            + gamma * ((d * x3 + x1 - 10) ** 2 + (copy - x2) ** 2)
            for c, d in ((copy, x2), (x2, copy))  # either product may hold the copy
        ]  # fmt: skip

    def least_gradient(form):
        a, b, c = (relaxed_cost(*x.value, copy)[form] for copy in (-1, 0, 1))
        point = np.append(x.value, (a - c) / (2 * (a - 2 * b + c)))
        return max(abs(relaxed_cost(*(point + 1e-20j * e))[form].imag * 1e20) for e in np.eye(4))

    assert min(map(least_gradient, (0, 1))) < 1e-4


def test_the_relaxed_variant_keeps_inequalities_exact():
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable()
    problem = cp.Problem(
        cp.Minimize((x - 5) ** 2 + (y - 5) ** 2 + z**2), [x * y + z == 1, x + y <= 3]
    )
    with pytest.warns(UserWarning, match="relaxed variant converged"):
        problem.solve(method="admm4pop", gamma=1.0, **{**AS_PUBLISHED, "rho": 10})
    assert x.value + y.value == close(3)
    assert problem.constraints[0].violation() > 0.1
