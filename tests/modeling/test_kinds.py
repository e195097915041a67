"""Each kind of model that is accepted, against an optimum known in closed form."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpop.api.compiled import compiled_for
from cvxpop.modeling import internals
from tests.helpers import a_product, close, report, solve

M = np.array([[3.0, 1.0, 0.0], [1.0, 2.0, -1.0], [0.0, -1.0, -2.0]])
EIGENVALUES, SINGULAR = np.linalg.eigvalsh(M), np.linalg.svd(M, compute_uv=False)
MIN, MAX = cp.Minimize, cp.Maximize

# Each takes two scalars and two vectors of length 3, and gives (objective, constraints, optimum).
KINDS = {
    "indefinite form": lambda x, y, u, v: (MIN(u @ M @ u), [u @ u == 1], EIGENVALUES[0]),
    "two vectors": lambda x, y, u, v: (
        MAX(u @ M @ v),
        [u @ u <= 1, cp.sum_squares(v) <= 1],
        SINGULAR[0],
    ),
    "outer product": lambda x, y, u, v: (
        MIN(cp.sum_squares(cp.outer(u, v) - M)),
        [],
        SINGULAR[1:] @ SINGULAR[1:],
    ),
    "trace": lambda x, y, u, v: (
        MAX(cp.trace(M @ cp.outer(u, u))),
        [cp.norm(u) == 1],
        EIGENVALUES[2],
    ),
    "square bounded below": lambda x, y, u, v: (MIN(cp.abs(x - 0.5)), [x**2 >= 4], 1.5),
    "square of a polynomial": lambda x, y, u, v: (MIN((x**2 - 2) ** 2 + (x * y - 1) ** 2), [], 0),
    "odd power": lambda x, y, u, v: (MIN(x**3), [x >= -2], -8),
    "sixth power": lambda x, y, u, v: (MIN(x**6 + 6 * x), [], -5),
    "loop": lambda x, y, u, v: (MAX(sum(u[i] * u[i - 1] for i in range(3))), [cp.sum(u) == 3], 3),
    "cumprod": lambda x, y, u, v: (MAX(cp.cumprod(u)[2]), [u >= 0, cp.sum(u) == 6], 8),
    "ratio": lambda x, y, u, v: (MAX(x / (1 + x**2)), [], 0.5),
    "ratio of length 1": lambda x, y, u, v: (MIN(u[0]), [1 / u[:1] <= 2, u >= 0], 0.5),
    "negative denominator": lambda x, y, u, v: (MIN(1 / x), [x <= -0.5], -2),
    "denominator of known sign": lambda x, y, u, v: (
        MIN(cp.sum(np.array([1, 4, 9]) / (u - 100))),
        [u >= 100, cp.sum(u) <= 312],
        3,
    ),
    "negative power": lambda x, y, u, v: (MAX(x**-2 - y), [x * y == 1, x >= 0.25, x <= 2], 12),
    "no 0/0": lambda x, y, u, v: (MIN((x - 1) ** 2 + y**2), [x / y == 3, y >= 0], 0.1),
    "outside a ball": lambda x, y, u, v: (
        MIN(cp.sum_squares(u - 0.1)),
        [cp.norm(u) >= 1],
        (1 - 0.03**0.5) ** 2,
    ),
    "square of a distance's error": lambda x, y, u, v: (
        MIN((cp.norm(u) - 3) ** 2 + u @ u),
        [],
        4.5,
    ),
    "float exponent": lambda x, y, u, v: (MIN((cp.abs(x) - 3) ** 2.0 + x**2), [], 4.5),
    "concave denominator": lambda x, y, u, v: (MIN(1 / (cp.sqrt(x) - 1)), [x >= 4, x <= 9], 0.5),
    "abs maximized": lambda x, y, u, v: (MAX(cp.abs(x - 1)), [x >= -2, x <= 3], 3),
    "abs in a product": lambda x, y, u, v: (MIN(y * cp.abs(x)), [y >= -1, x >= -2, x <= 1], -2),
    "sqrt minimized": lambda x, y, u, v: (
        MIN(cp.sqrt(x) + cp.sqrt(y)),
        [x + y == 5, x >= 1, y >= 1],
        3,
    ),
    "sqrt at zero": lambda x, y, u, v: (MIN(cp.sqrt(x) + 2 * cp.sqrt(y)), [x + y == 4], 2),
    "sqrt of a product": lambda x, y, u, v: (MAX(cp.sqrt(x * y)), [x + y == 4], 2),
    "pos": lambda x, y, u, v: (MIN(x**2), [cp.pos(x - 1) >= 2], 9),
    "maximum": lambda x, y, u, v: (MIN(x**2 + 2 * y**2), [cp.maximum(x, y) >= 1], 1),
    "minimum": lambda x, y, u, v: (MIN((x - 3) ** 2 + (y - 2) ** 2), [cp.minimum(x, y) == 0], 4),
    "norm1 maximized": lambda x, y, u, v: (MAX(cp.norm1(u)), [u @ u <= 3], 3),
    "norm of a residual": lambda x, y, u, v: (
        MIN(cp.norm(cp.outer(u, v) - M, "fro")),
        [],
        np.hypot(*SINGULAR[1:]),
    ),
    "log": lambda x, y, u, v: (MAX(cp.log(1 + x * y)), [x + y == 2], np.log(2)),
    "exp": lambda x, y, u, v: (MIN(cp.exp(x) + cp.exp(y)), [x * y >= 1, x >= 0], 2 * np.e),
    "entropy": lambda x, y, u, v: (
        MAX(cp.sum(cp.entr(x * u))),
        [cp.sum(u) == 1, x == 1],
        np.log(3),
    ),
    "geo_mean": lambda x, y, u, v: (MAX(cp.geo_mean(u)), [u @ v <= 3, v >= 1, v <= 2], 1),
    "second-order cone": lambda x, y, u, v: (MIN(x + y), [cp.SOC(x * y, u), u[0] == 4, x >= 0], 4),
    "exponential cone": lambda x, y, u, v: (
        MIN(x + y),
        [cp.ExpCone(cp.Constant(2), cp.Constant(1), u[0]), u[0] == x * y, x >= 0],
        2 * np.e,
    ),
    "matrix inequality": lambda x, y, u, v: (
        MIN(x + y),
        [x * y * np.eye(3) >> M, x >= 0],
        2 * EIGENVALUES[2] ** 0.5,
    ),
    "lambda_max": lambda x, y, u, v: (
        MIN(cp.lambda_max(x * y * M)),
        [x >= 1, y >= 2],
        2 * EIGENVALUES[2],
    ),
    "sparse data": lambda x, y, u, v: (
        MIN(u @ (sp.csr_array(M) @ u)),
        [u @ u == 1],
        EIGENVALUES[0],
    ),
    "infinite bounds": lambda x, y, u, v: (MAX(x * y), [x + y == 2, x <= np.inf, u >= -np.inf], 1),
    "all fixed": lambda x, y, u, v: (MIN(x * y), [x == 2, y == -3], -6),
    "feasibility": lambda x, y, u, v: (MIN(0), [x * y == 6, x + y == 5], 0),
}


@pytest.mark.parametrize("kind", KINDS)
def test_kind(kind):
    objective, constraints, optimum = KINDS[kind](
        cp.Variable(), cp.Variable(), cp.Variable(3), cp.Variable(3)
    )
    assert solve(objective, constraints).value == close(optimum, 1e-5)


@pytest.mark.parametrize(
    ("attribute", "nearest"),
    [
        ({"nonneg": True}, lambda T: np.maximum(T, 0)),
        ({"nonpos": True}, lambda T: np.minimum(T, 0)),
        ({"bounds": [-1, 2]}, lambda T: np.clip(T, -1, 2)),
        ({"symmetric": True}, lambda T: (T + T.T) / 2),
        ({"diag": True}, lambda T: np.diag(np.diag(T))),
        ({"sparsity": ([0, 1], [1, 1])}, lambda T: T * [[0, 1], [0, 1]]),
        ({"PSD": True}, lambda T: np.diag([3.2, 0])),
        ({"NSD": True}, lambda T: np.diag([0, -2.6])),
        ({"integer": True}, np.round),
        ({"boolean": True}, lambda T: T > 0.5),
        ({"integer": ([0, 1], [0, 0])}, lambda T: np.column_stack([T[:, 0].round(), T[:, 1]])),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_attribute(attribute, nearest):
    target = np.array([[3.2, 0.7], [-0.7, -2.6]])
    X, gain = cp.Variable((2, 2), **attribute), cp.Variable(bounds=[1, 2])
    solve(cp.Minimize(gain * cp.sum_squares(X - target)))
    value = X.value_sparse if "sparsity" in attribute else X.value
    value = value.toarray() if sp.issparse(value) else value
    assert value == close(1.0 * nearest(target), 1e-4)
    if attribute in ({"integer": True}, {"boolean": True}):
        assert np.array_equal(value, nearest(target))


def test_a_complex_square_root():
    z = cp.Variable(complex=True)
    solve(cp.Maximize(cp.real(z)), [z * z == -5 + 12j])
    assert z.value == close(2 + 3j)


def test_the_least_complex_norm_that_reaches_a_receiver_needs_no_cone():
    w, channel = cp.Variable(3, complex=True), np.array([1 + 1j, 2, -1j])
    problem = solve(MIN(cp.norm(w)), [cp.abs(channel @ w) >= 2])
    assert problem.value == close(2 / np.linalg.norm(channel))
    assert not compiled_for(problem).lift(problem).model().cones.cones


def test_a_hermitian_square_root():
    H, root = cp.Variable((2, 2), hermitian=True), np.array([[2, 1j], [-1j, 3]])
    solve(cp.Maximize(cp.real(cp.trace(H))), [root @ root == H @ H])
    assert H.value == close(root)


def test_a_problem_without_products_is_left_to_the_convex_solver():
    x = cp.Variable(3)
    objective, constraints = cp.Minimize(cp.norm(M @ x - 1) + cp.sum_squares(x)), [x >= 0.1]
    plain = cp.Problem(objective, constraints)
    expected, dual = plain.solve(), constraints[0].dual_value
    problem = solve(objective, constraints)
    assert problem.value == expected
    assert np.array_equal(constraints[0].dual_value, dual)
    assert problem.solver_stats.solver_name == plain.solver_stats.solver_name
    assert report(problem).violation < 1e-6


def test_a_convex_quadratic_over_integers_needs_no_mixed_integer_solver(monkeypatch):
    monkeypatch.setattr(internals, "has_mip_solver", lambda problem: False)
    x = cp.Variable(2, integer=True)
    solve(cp.Minimize(cp.sum_squares(x - np.array([1.4, -2.7]))))
    assert x.value.tolist() == [1, -3]


def test_new_variables_do_not_take_the_ids_of_a_loaded_model():
    """A model unpickled in a new process holds ids that cvxpy's counter has yet to reach."""
    for ahead in range(1, 5):
        first = cp.Variable().id + 100
        x = cp.Variable(bounds=[-1, 2], var_id=first + ahead)
        y = cp.Variable(bounds=[0, 1], var_id=first + ahead + 1)
        problem = cp.Problem(cp.Minimize(x * y + x - 3 * y), [x + y <= 1])
        while cp.Variable().id < first - 1:
            pass
        assert problem.solve(method="admm4pop") == close(-5, 1e-4)


def test_boolean_entries_may_be_listed_by_their_coordinates():
    """The form that cvxpy documents, and from 1.10 on the only meaning of a list."""
    x = cp.Variable(3, boolean=[(0,), (2,)])
    assert solve(cp.Minimize(cp.sum(cp.abs(x - 0.4))), [a_product()]).value == close(0.8, 1e-4)


def test_an_indefinite_quad_form_takes_a_complex_vector():
    x, H = cp.Variable(2, complex=True), np.array([[1, 1j], [-1j, -2]])
    problem = solve(cp.Minimize(cp.quad_form(x, H)), [cp.sum_squares(x) <= 1])
    assert problem.value == close(np.linalg.eigvalsh(H)[0], 1e-4)


def test_integers_with_an_exponential_cone_do_not_go_to_a_solver_without_one():
    pytest.importorskip("pyscipopt")  # takes integers with second-order cones, and no others
    x = cp.Variable(integer=True, bounds=[-5, 5])
    assert solve(cp.Minimize(cp.exp(x) - 3 * x)).value == close(np.e - 3, 1e-4)


def test_a_batch_of_hermitian_matrices_may_be_semidefinite():
    X = cp.Variable((3, 2, 2), hermitian=True)
    constraints = [X >> 0, cp.real(X[:, 0, 0]) == 1, cp.real(X[:, 1, 1]) == 1, a_product()]
    assert solve(cp.Minimize(cp.sum(cp.real(X))), constraints, best_of=1).value == close(0, 1e-4)


def test_a_batch_of_diagonal_matrices_gets_its_value():
    X = cp.Variable((2, 2, 2), diag=True)
    assert solve(cp.Minimize(cp.sum(X)), [X >= -1, a_product()]).value == close(-4, 1e-4)


def test_it_needs_no_class_called_huber(monkeypatch):
    """From cvxpy 1.10 on, cp.huber is a function that returns one of two atoms."""
    atom, x = cp.huber, cp.Variable(bounds=[-1, 3])
    monkeypatch.setattr(cp, "huber", lambda x, M=1: atom(x, M))
    assert solve(MAX(cp.huber(x) + x * x)).value == close(14)
