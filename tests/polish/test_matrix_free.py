import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpop.api.compiled import Compiled, compiled_for
from cvxpop.model.model import Box
from cvxpop.nlp import scaling
from cvxpop.nlp.flatten import flatten
from cvxpop.polish import choice
from cvxpop.polish.matrix_free import method as matrix_free
from cvxpop.polish.matrix_free.preconditioner import Preconditioner, row_hessians
from cvxpop.polish.matrix_free.sweeps import Sweeps
from cvxpop.presolve.presolve import presolve
from tests.helpers import close, report, solve

rng = np.random.default_rng(0)
A, B = rng.standard_normal((2, 150, 150))
U, V, X = cp.Variable((70, 6)), cp.Variable((6, 60)), cp.Variable((40, 40))
x, y = cp.Variable(150), cp.Variable(150)
SEEN = rng.random((70, 60)) < 0.9
COSTS = {
    "a product": (cp.sum_squares(U @ V - A[:70, :60]), ["Product"]),
    "some of its entries": (cp.sum_squares((U @ V - 1)[SEEN]), ["Product"]),
    "a symmetric product": (cp.sum_squares(X @ X.T - A[:40, :40]), ["Product"]),
    "a product of products": (
        cp.sum_squares((X @ cp.Variable((40, 40))) @ X),
        ["Product", "Product"],
    ),
    "a matrix times a vector": (x @ (A @ x), ["Linear"]),
    "a symmetric matrix times a vector": (y @ ((A + A.T) @ x), ["Linear"]),
    "a matrix times a matrix": (cp.sum((A[:40, :40] @ X) ** 4), ["Linear"]),
    "a bilinear form": (cp.sum(cp.multiply(A, cp.outer(x, y))), []),
    "a long sum of squares": (cp.sum_squares(cp.outer(x, y) - A), ["Dot"]),
    "functions": (cp.sum(cp.exp(cp.multiply(x, y))) + cp.sum(x**3), []),
}


def stages(problem):
    return compiled_for(problem)._instance.stages


@pytest.fixture
def only_matrix_free(monkeypatch):
    monkeypatch.setattr(choice, "MOST_TERMS", 0)


@pytest.mark.parametrize("name", COSTS)
def test_the_sweeps_agree_with_the_tape_and_with_differences(name):
    cost, kinds = COSTS[name]
    problem = cp.Problem(cp.Minimize(cost))
    flat = flatten(presolve(Compiled(problem).lift(problem).model(), eliminate=True)[0])
    model, first = flat.model, flat.first_inner
    sweeps = Sweeps(model.tape, first)
    assert [type(each).__name__ for each in sweeps.products] == kinds

    at, along = np.random.default_rng(1).standard_normal((2, first))
    at[0], along[0] = 1.0, 0.0
    nodes, dx, dw = np.zeros((3, model.size))
    nodes[:first], dx[:first], w = at, along, model.cost.copy()
    sweeps.values(nodes)
    sweeps.adjoints(nodes, w)
    sweeps.tangents(nodes, dx)
    sweeps.adjoint_tangents(nodes, dx, w, dw)

    def gradient(step):
        return model.gradient(model.at(at + step * along), np.zeros(model.size))[1:first]

    assert nodes == close(model.at(at), 1e-10)
    assert w[1:first] == close(gradient(0.0), 1e-9)
    difference = (gradient(1e-5) - gradient(-1e-5)) / 2e-5
    assert dw[1:first] == pytest.approx(difference, abs=1e-7 * abs(difference).max())


@pytest.mark.parametrize("start", [None, 1.0])
def test_dense_factors_reach_the_error_of_the_svd_without_a_factorization(start):
    rng = np.random.default_rng(2)
    data = rng.standard_normal((200, 4)) @ rng.standard_normal((4, 150)) + rng.random((200, 150))
    U, V = cp.Variable((200, 4)), cp.Variable((4, 150))
    if start:  # equal columns stay equal under exact steps
        U.value, V.value = np.full(U.shape, start), np.full(V.shape, start)
    problem = solve(cp.Minimize(cp.sum_squares(U @ V - data)), best_of=1)
    assert problem.status == "optimal"
    assert problem.value == close(np.sum(np.linalg.svd(data, compute_uv=False)[4:] ** 2))
    assert stages(problem).polish.choice.sweeps.products and stages(problem).admm is None
    problem.solve(method="admm4pop", best_of=1, max_iter=3, warm_start=False)
    assert (problem.status, problem.solver_stats.num_iters) == ("optimal", 3)
    assert stages(problem).admm.kkt is None


def test_the_row_hessians_of_the_preconditioner_are_gram_matrices():
    """Each row of U has the Hessian 2 V V' in the cost |U V - data|^2."""
    V, rows = np.random.default_rng(0).random((4, 30)), np.arange(1, 21).reshape(5, 4)

    def hessian_times(direction):
        return np.append(0.0, direction[rows] @ (2 * V @ V.T))

    hessians = row_hessians(rows, hessian_times, np.full(21, 7.0), np.random.default_rng(1))
    assert hessians.matrices == close(np.tile(2 * V @ V.T, (5, 1, 1)))
    free, v = np.arange(21) % 3 > 0, np.arange(21.0)
    norm = Preconditioner(np.ones(21), [hessians], np.ones(21), free)
    assert norm.solve(hessian_times(v * free) + v) == close(v * free)


def test_nonnegative_factors_take_few_newton_steps():
    rng = np.random.default_rng(0)
    data = rng.random((150, 8)) @ rng.random((8, 150)) + 0.01 * rng.normal(size=(150, 150))
    U, V = cp.Variable((150, 8), nonneg=True), cp.Variable((8, 150), nonneg=True)
    problem = solve(cp.Minimize(cp.sum_squares(U @ V - data)), best_of=1, history=True)
    assert problem.value == close(np.sum(np.linalg.svd(data, compute_uv=False)[8:] ** 2))
    assert len(report(problem).history) < 120


def test_the_least_eigenvalue_of_a_graph_that_fills_in():
    i, j = np.random.default_rng(3).integers(3000, size=(2, 15_000))
    half, x = sp.csr_array((np.ones(i.size), (i, j)), (3000, 3000)), cp.Variable(3000)
    sphere = cp.sum_squares(x) == 1
    problem = solve(cp.Minimize(x @ ((half + half.T) @ x)), [sphere], best_of=1)
    least = sp.linalg.eigsh(half + half.T, 1, which="SA", v0=np.ones(3000))[0][0]
    assert (problem.status, problem.value) == ("optimal", close(least))
    assert sphere.dual_value == close(-least, 1e-5)
    assert stages(problem).polish.choice.sweeps is not None


def test_a_chain_keeps_the_barrier_method():
    x = cp.Variable(20_000)
    cost = cp.sum_squares(x[1:] - x[:-1] ** 2) + cp.sum_squares(x - 1)
    problem = solve(cp.Minimize(cost), best_of=1)
    assert stages(problem).polish.choice.sweeps is None


@pytest.mark.parametrize("unit, weight", [(1, 1), (1e-4, 1e8), (1e5, 1e-7)])
def test_bounds_equalities_and_inequalities_in_any_units(only_matrix_free, unit, weight):
    v = cp.Variable(4, bounds=[unit, 5 * unit], value=unit * np.array([1, 5, 5, 1]))
    x = v / unit
    cost = x[0] * x[3] * cp.sum(x[:3]) + x[2]
    constraints = [cp.prod(x) >= 25, cp.sum_squares(x) == 40, x[0] * x[1] <= 20]
    problem = solve(cp.Minimize(weight * cost), constraints, best_of=1)
    assert problem.status == "optimal"
    assert problem.value / weight == close(17.0140173)  # problem 71 of Hock and Schittkowski


def test_a_function_whose_slope_is_infinite_at_a_bound(only_matrix_free):
    energy, p = np.linspace(0, 6, 30), cp.Variable(30, nonneg=True)
    cost = energy @ p - cp.sum(cp.entr(p)) + (cp.sum(p) - 1) * p[0]  # the last term vanishes
    problem = solve(cp.Minimize(cost), [cp.sum(p) == 1], best_of=1)
    assert problem.value == close(-np.log(np.exp(-energy).sum()), 1e-5)


def test_it_finds_that_a_problem_is_unbounded(only_matrix_free):
    x = cp.Variable(2)
    with pytest.warns(UserWarning, match="beyond all bounds"):
        assert cp.Problem(cp.Minimize(x[0] * x[1] + x[0])).solve(method="admm4pop") == -np.inf


def test_the_barrier_takes_over_where_it_fails(monkeypatch):
    monkeypatch.setattr(choice, "CHEAP_STEP", 0)
    monkeypatch.setattr(choice, "PRODUCTS_PER_STEP", 0)
    monkeypatch.setattr(matrix_free, "MOST_STEPS", 2)
    x, y = cp.Variable(value=-1.2), cp.Variable(value=1.0)
    problem = solve(cp.Minimize(100 * (y - x**2) ** 2 + (1 - x) ** 2), best_of=1)
    assert stages(problem).polish.choice.sweeps is not None
    assert (problem.status, x.value) == ("optimal", close(1, 1e-5))


def test_sizes_fitted_to_a_sample_follow_the_units_of_common_and_rare_variables(monkeypatch):
    monkeypatch.setattr(scaling, "SAMPLED_TERMS", 5000)
    U, V, z = cp.Variable((120, 4)), cp.Variable((4, 120)), cp.Variable(3)
    cost = cp.sum_squares(U @ V - 1e6) + cp.sum_squares(1e3 * z**2 - 1e7)
    problem = cp.Problem(cp.Minimize(cost))
    flat = flatten(presolve(Compiled(problem).lift(problem).model(), eliminate=True)[0])
    assert scaling._sample(flat.model).size < flat.model.tape.coef.size / 2
    free = Box(*(side[: flat.first_inner] for side in flat.model.box))
    decades = np.log10(scaling.variable_sizes(flat.model, free).balanced[1:])
    assert decades == pytest.approx(np.repeat([3, 2], [960, 3]), abs=0.5)
