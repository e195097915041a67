"""Convex cone problems, with a product beside them, against Clarabel's values and duals."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

from cvxpop.api.compiled import compiled_for
from cvxpop.model.model import Duals
from cvxpop.nlp.smooth_cones import ConeMaps
from tests.helpers import a_product, close, instance_of, report, solve


def group_lasso(rng):
    """Most groups end at their cone's tip."""
    A, X, residual = rng.normal(size=(20, 24)), cp.Variable((8, 3)), cp.Variable(20)
    b = A[:, :6] @ rng.normal(size=6) + 0.1 * rng.normal(size=20)
    cost = cp.sum_squares(residual) + 8 * cp.sum(cp.norm(X, axis=1))
    return cp.Minimize(cost), [A @ cp.vec(X, order="C") - b == residual]


def facility_location(rng):
    """The heaviest customer draws the site onto itself."""
    customers, site, distance = rng.normal(size=(6, 2)), cp.Variable((1, 2)), cp.Variable(6)
    cone = cp.SOC(distance, customers - np.ones((6, 1)) @ site, axis=1)
    return cp.Minimize(np.array([9, 1, 2, 1, 3, 1]) @ distance), [cone]


def low_rank_sdp(rng):
    C, X = rng.normal(size=(8, 8)), cp.Variable((8, 8), symmetric=True)
    return cp.Minimize(cp.trace((C + C.T) @ X)), [X >> 0, cp.diag(X) == 1]


def sdp_with_a_zero_corner(rng):
    """Whole rows and columns end at zero."""
    X = cp.Variable((4, 4), symmetric=True)
    return cp.Minimize(np.array([4, 3, 1, 2]) @ cp.diag(X)), [X >> 0, cp.trace(X) == 1]


def hermitian_sdp(rng):
    C = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))
    X = cp.Variable((3, 3), hermitian=True)
    cost = cp.real(cp.trace((C + C.conj().T) @ X))
    return cp.Minimize(cost), [X >> 0, cp.real(cp.trace(X)) == 1]


def matrix_completion(rng):
    M, X = np.outer(*rng.normal(size=(2, 4))), cp.Variable((4, 4))
    known = np.nonzero(rng.random((4, 4)) < 0.7)
    return cp.Minimize(cp.normNuc(X)), [cp.sum_squares(X[known] - M[known]) <= 0.01]


def entropy(rng):
    A, p = rng.normal(size=(4, 20)), cp.Variable(20)
    return cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, A @ p <= -0.2]


def relative_entropy(rng):
    p, q, w = cp.Variable(5), cp.Variable(5), rng.normal(size=5)
    cost = cp.sum(cp.rel_entr(p, q)) + cp.sum_squares(q - 0.1)
    return cp.Minimize(cost), [cp.sum(p) == 1, cp.sum(q) == 1, w @ (p - q) >= 0.3]


def experiment_design(rng):
    V, share = rng.normal(size=(3, 7)), cp.Variable(7)
    return cp.Maximize(cp.log_det(V @ cp.diag(share) @ V.T)), [share >= 0, cp.sum(share) == 1]


def power_cone(rng):
    x, z = cp.Variable(3), cp.Variable()
    cone = cp.PowConeND(x, z, np.array([0.5, 0.3, 0.2]))
    return cp.Maximize(z), [cone, rng.uniform(1, 2, 3) @ x <= 1]


def bounded_norms(rng):
    X = cp.Variable((3, 4))
    return cp.Minimize(cp.sum_squares(X - rng.normal(size=(3, 4)))), [cp.norm(X, axis=0) <= 1.5]


MODELS = [group_lasso, facility_location, low_rank_sdp, sdp_with_a_zero_corner, hermitian_sdp]
MODELS += [matrix_completion, entropy, relative_entropy, experiment_design, power_cone]
MODELS += [bounded_norms]


def duals(constraints):
    return np.concatenate([np.ravel(y.value) for c in constraints for y in c.dual_variables])


def reference(model):
    problem = cp.Problem(*model(np.random.default_rng(0)))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    return problem


@pytest.mark.parametrize("model", MODELS)
def test_one_start_gives_clarabels_value_and_duals(model):
    expected, (objective, constraints) = reference(model), model(np.random.default_rng(0))
    problem = solve(objective, [*constraints, a_product()], best_of=1)
    assert problem.value == close(expected.value)
    assert duals(constraints) == close(duals(expected.constraints), 2e-4)


@pytest.mark.parametrize("model", [facility_location, low_rank_sdp, entropy, power_cone])
@pytest.mark.parametrize("solver", [None, cp.OSQP, cp.CLARABEL])
def test_admm_alone_converges_with_any_x_step(model, solver):
    expected, (objective, constraints) = reference(model), model(np.random.default_rng(0))
    options = {"best_of": 1, "polish": False, "solver": solver, "eps_abs": 1e-8, "eps_rel": 1e-8}
    assert solve(objective, [*constraints, a_product()], **options).value == close(expected.value)


def test_a_stationary_point_of_the_factored_form_is_not_one_of_the_cone():
    """With X = W W, W = 0 is stationary for any cost, but the multiplier is then indefinite."""
    X = cp.Variable((2, 2), symmetric=True)
    problem = solve(cp.Minimize(X[0, 0] - X[1, 1]), [X >> 0, cp.trace(X) <= 1, a_product()])
    assert problem.value == close(-1)
    compiled = compiled_for(problem)
    instance = instance_of(problem)
    nlp, x = instance.stages.nlp, compiled.lift(problem).point([np.zeros((2, 2)), 1.0, 1.0])
    rows = np.zeros(nlp.flat.model.rows.node.size)
    point = nlp.measure(instance.presolved.reduce(x), Duals(rows, np.array([1.0, 0.0, -1.0])))
    assert point.violation == 0 and point.error > 0.1


def test_the_polish_escapes_from_a_saddle_of_the_squares(monkeypatch):
    roots, calls = ConeMaps.roots, []

    def first_at_zero(*arguments):
        calls.append(roots(*arguments))
        return calls[-1] * (len(calls) > 1)

    monkeypatch.setattr(ConeMaps, "roots", first_at_zero)
    X = cp.Variable((2, 2), symmetric=True)
    problem = solve(
        cp.Minimize(X[0, 0] - X[1, 1]), [X >> 0, cp.trace(X) <= 1, a_product()], best_of=1
    )
    assert problem.value == close(-1) and len(calls) == 2


def test_an_infimum_that_a_lyapunov_matrix_must_grow_for_is_approached_feasibly():
    """The gain k stabilizes with a rate of 1/2 if it exceeds 1/2, and P grows as it nears that."""
    P, k = cp.Variable((2, 2), symmetric=True), cp.Variable()
    half = (np.array([[0, 1], [0, 0]]) + (0.5 - k) * np.eye(2)).T @ P
    problem = cp.Problem(cp.Minimize(k), [P >> np.eye(2), half + half.T << 0])
    with warnings.catch_warnings(action="ignore"):
        problem.solve(method="admm4pop", best_of=4)
    assert 0.5 <= problem.value <= 0.51 and report(problem).violation <= 1e-6


def test_a_far_bound_changes_nothing():
    x, t = cp.Variable(2), cp.Variable(bounds=[0, 2])
    problem = solve(cp.Minimize(cp.sum_squares(x - 3) + x[0] * x[1]), [x <= 1e10, cp.norm(x) <= t])
    assert problem.value == close(24 - 12 * np.sqrt(2))


def test_threads_and_executors_give_the_same_starts():
    objective, constraints = low_rank_sdp(np.random.default_rng(0))
    constraints.append(a_product())
    options = {"best_of": 6, "warm_start": False}
    alone = report(solve(objective, constraints, threads=1, **options)).starts
    with ThreadPoolExecutor(2) as pool:
        assert report(solve(objective, constraints, executor=pool, **options)).starts == alone
