"""Problems without products: attributes, statuses and bounds, and what a solve leaves behind."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

from cvxpop.api.compiled import compiled_for
from tests.helpers import close, market_split, report, solve

TARGET = np.array([[1.25 + 0.75j, -2 + 2j], [3.75 - 1j, -0.75 + 2j]])
ALL_REAL_PARTS = abs(TARGET.real).sum()


def distance(X):
    if not X.is_complex():
        return cp.sum(cp.abs(X - TARGET.real))
    return cp.sum(cp.abs(cp.real(X) - TARGET.real) + cp.abs(cp.imag(X) - TARGET.imag))


@pytest.mark.parametrize(
    ("attributes", "least"),
    [
        ({"complex": True, "symmetric": True}, 5.75 + 3),
        ({"imag": True, "symmetric": True}, ALL_REAL_PARTS + 3),
        ({"imag": True, "hermitian": True}, ALL_REAL_PARTS + 0.75 + 2 + 1),
        ({"complex": True, "integer": True}, 1.0),
        ({"diag": True, "integer": ([1], [1])}, 5.75 + 0.25),
        ({"symmetric": True, "boolean": ([1], [1])}, 5.75 + 0.75),
    ],
)
def test_no_attribute_is_lost(attributes, least):
    assert solve(cp.Minimize(distance(cp.Variable((2, 2), **attributes)))).value == close(least)


@pytest.mark.parametrize(
    ("attributes", "value", "violation"),
    [
        ({"symmetric": True, "complex": True}, [[0, 1j], [-1j, 0]], 2),
        ({"hermitian": True}, [[0, 1j], [1j, 0]], 2),
        ({"PSD": True}, [[2, 1], [0, 2]], 1),
        ({"NSD": True}, [[2, 0], [0, -1]], 2),
        ({"imag": True}, [[3 + 1j, 0], [0, 0]], 3),
        ({"diag": True}, [[5, 2], [0, 5]], 2),
        ({"sparsity": ([0], [1])}, [[0, 5], [3, 0]], 3),
        ({"integer": ([0], [1])}, [[0.5, 2.25], [0, 0]], 0.25),
        ({"boolean": True}, [[0, 3], [1, 0]], 2),
        ({"bounds": [0, 1]}, [[0, 3], [1, 0]], 2),
    ],
)
def test_the_check_knows_every_attribute(attributes, value, violation):
    problem = cp.Problem(cp.Minimize(distance(cp.Variable((2, 2), **attributes))))
    assert compiled_for(problem).judge([np.array(value) * 1.0])[1] == close(violation)


@pytest.mark.parametrize("has_product", [False, True])
@pytest.mark.parametrize(
    "attribute", ["integer", "boolean", "nonneg", "symmetric", "PSD", "diag", "hermitian", "imag"]
)
def test_a_variable_may_be_empty(attribute, has_product):
    x, none = cp.Variable(2, bounds=[-1, 2]), cp.Variable((0, 0), **{attribute: True})
    cost = x[0] * x[1] if has_product else cp.sum(x)
    assert solve(cp.Minimize(cost), [none == 0], best_of=4).value == close(-2)
    assert none.value.shape == (0, 0)


@pytest.mark.parametrize(("goal", "sense"), [(cp.Minimize, 1), (cp.Maximize, -1)])
def test_an_unbounded_integer_program_is_told_from_an_infeasible_one(goal, sense):
    x, z = cp.Variable(2, integer=True), cp.Variable(3, boolean=True)
    unbounded = cp.Problem(goal(sense * x[0]), [x[0] <= x[1]])
    assert (unbounded.solve(method="admm4pop"), unbounded.status) == (-sense * np.inf, "unbounded")
    odd_cycle = z + z[[1, 2, 0]] == 1
    infeasible = cp.Problem(unbounded.objective, [*unbounded.constraints, odd_cycle])
    assert (infeasible.solve(method="admm4pop"), infeasible.status) == (
        sense * np.inf,
        "infeasible",
    )


@pytest.mark.parametrize(("goal", "sense"), [(cp.Minimize, 1), (cp.Maximize, -1)])
def test_a_stopped_search_over_integers_keeps_its_bound(goal, sense):
    cost = market_split().objective.expr + 1000
    problem = cp.Problem(goal(sense * cost))
    with pytest.warns(UserWarning, match="user_limit"):
        problem.solve(
            method="admm4pop", bound=True, solver="HIGHS", solver_opts={"mip_max_nodes": 1}
        )
    found = report(problem)
    assert 1000 < sense * found.bound < sense * problem.value and not found.certified
    assert found.gap == close(abs(1 - found.bound / problem.value))


@pytest.mark.parametrize("solver", [None, "SCS", "CLARABEL"])
def test_a_solved_problem_can_be_copied(solver):
    x, top = cp.Variable(2), cp.Parameter(value=0.0)
    problem = solve(cp.Minimize(cp.sum_squares(x - 1)), [x <= top], solver=solver)
    for twin in copy.deepcopy(problem), pickle.loads(pickle.dumps(problem)):
        twin.parameters()[0].value = -1.0
        assert twin.solve(method="admm4pop", solver=solver) == close(8, 1e-4)
    assert problem.solve(method="admm4pop", solver=solver) == close(2, 1e-4)


@pytest.mark.parametrize(("least", "value"), [(-1, 0), (0, 0), (1, 2)])
def test_osqp_polishes_without_a_word(least, value, capfd):
    x = cp.Variable(2)
    assert solve(cp.Minimize(cp.sum_squares(x)), [x >= least]).value == close(value, 1e-9)
    assert capfd.readouterr() == ("", "")


def test_scs_reaches_the_optimum_in_stretches(monkeypatch):
    monkeypatch.setattr("cvxpop.api.interruptible.SCS_FIRST_WORK", 0)
    monkeypatch.setattr("cvxpop.api.interruptible.SCS_CHECK_INTERVAL", 2)
    X, C = cp.Variable((8, 8), PSD=True), np.random.default_rng(0).normal(size=(8, 8))
    problem = solve(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1])
    assert problem.value == close(np.linalg.eigvalsh(C + C.T)[0] / 2, 1e-4)
    assert problem.solver_stats.solver_name == "SCS"


def test_scip_tells_that_a_quadratic_program_is_unbounded():
    pytest.importorskip("pyscipopt")
    z = cp.Variable(2, integer=True)
    problem = cp.Problem(cp.Minimize(z[0] + z[1] ** 2), [z[0] <= z[1]])
    assert (problem.solve(method="admm4pop"), problem.status) == (-np.inf, "unbounded")


def test_a_semidefinite_constraint_may_be_empty():
    x = cp.Variable(bounds=[-1, 2])
    assert solve(cp.Minimize(x), [cp.Variable((0, 0)) >> 0], best_of=1).value == close(-1)


def test_a_large_program_is_solved_again_on_clarabel():
    x, least = cp.Variable(600), cp.Parameter(value=1.0)
    problem = solve(cp.Minimize(cp.sum(x)), [x >= least])
    least.value = 2.0
    assert (problem.value, problem.solve(method="admm4pop")) == (close(600), close(1200))


def test_a_wide_box_is_not_unbounded():
    x = cp.Variable(3, bounds=[np.array([-200, -0.1, -1e-5]), np.array([1e6, 10, 5e-5])])
    cost = cp.abs((x[0] / 100) ** 4 + 0.5) + 1e3 * x[1] + 1e5 * x[2]
    assert solve(cp.Minimize(cost)).value == close(-100.5)


def test_a_tiny_cost_is_minimized_in_every_variable():
    low, high = np.array([-1e4, 1e-3, -0.3]), np.array([300, 3e-3, 0.3])
    x, cost = cp.Variable(3, bounds=[low, high]), np.array([-1e-8, -2e-3, 7e-6])
    least = np.minimum(cost * low, cost * high).sum()
    assert solve(cp.Minimize(cost @ x)).value == pytest.approx(least, rel=1e-5)


def test_a_proof_of_infeasibility_beats_a_claim_of_unboundedness():
    x, y = cp.Variable(bounds=[0, 1e-3]), cp.Variable(bounds=[-1e6, 1e8])
    rows = [3e-4 * y + 1.5 * cp.maximum(1e5 * x, 1e-4 * y) <= -1.1, 100 * x <= -1e-3]
    problem = cp.Problem(cp.Maximize(2e11 * x), rows)
    problem.solve(method="admm4pop")
    assert problem.status == cp.INFEASIBLE


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("bound", [None, True])
def test_a_root_that_grows_without_end_is_not_optimal(bound):
    x, y = cp.Variable(bounds=[-2, np.inf]), cp.Variable(bounds=[0, 5])
    problem = cp.Problem(cp.Maximize(2 * y + 0.3 * cp.sqrt(x)))
    problem.solve(method="admm4pop", bound=bound)
    assert problem.status != cp.OPTIMAL and not report(problem).certified


def test_a_bound_counts_a_tiny_cost_on_a_wide_range():
    x = cp.Variable(2, bounds=[np.array([-1, -100]), np.array([3e-4, 300])])
    problem = solve(cp.Minimize(3e-2 * x[0] + 5e-9 * x[1]), bound=True)
    assert report(problem).bound <= -3e-2 - 5e-7 + 1e-10


def test_a_box_in_odd_units_is_not_infeasible():
    x = cp.Variable(bounds=[1e-5, 1e-3])
    assert solve(cp.Minimize(1000 * (0.5 * (x / 1e-5) ** 2))).value == close(500)
