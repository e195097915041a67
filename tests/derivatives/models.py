"""Models whose solutions are smooth in their Parameters. Each function builds one anew."""

import cvxpy as cp
import numpy as np

import cvxpop


def _parameter(*shape, seed=0, **attributes):
    value = np.random.default_rng(seed).normal(size=shape)
    return cp.Parameter(shape, value=abs(value) + 0.5 if attributes else value, **attributes)


def cost_and_right_side():
    x, q, b = cp.Variable(3), _parameter(3), cp.Parameter(value=10.0)
    cost = (x[0] * x[1]) ** 2 + cp.sum_squares(x) + x[1] * x[2] + q @ x
    return cp.Minimize(cost), [x[1] * x[2] + x[0] == b]


def eigenvector():
    x, A = cp.Variable(3), _parameter(3, 3)
    return cp.Maximize(x @ (A @ x)), [cp.sum_squares(x) == 1, x[0] >= 0]


def bounds_of_variables():
    low, high = cp.Parameter(3, value=[-1.0, 0.2, -3]), cp.Parameter(value=1.5)
    x = cp.Variable(3, bounds=[low, high])
    return cp.Minimize(cp.sum_squares(x - np.array([3, -1, 0.3])) + x[0] * x[2] / 4), []


def not_dpp():
    x, p, q = cp.Variable(2), cp.Parameter(value=-1.3), cp.Parameter(2, value=[0.5, 0.8])
    cost = cp.sum_squares(x - p**3 * q) / cp.norm(q) + p * p * (q[0] * x[0]) * x[1] / 9
    return cp.Minimize(cost), [x[0] * x[1] <= cp.exp(p) + cp.max(q)]


def matrix_bound():
    X, U = cp.Variable((2, 3)), _parameter(3, pos=True)
    target = np.array([[3, 0.1, 3], [0.2, 3, 0.1]])
    return cp.Minimize(cp.sum_squares(X - target) + X[0, 1] * X[1, 0]), [X <= U]


def symmetric_matrix():
    X, S = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3), symmetric=True)
    S.value = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 5]])
    return cp.Minimize(-cp.trace(X)), [X @ X == S]


def ratio_and_root():
    x, p = cp.Variable(2, bounds=[0.1, 10]), _parameter(2, pos=True)
    return cp.Minimize(x[0] / x[1] + p[0] * x[1] + p[1] / cp.sqrt(x[0])), []


def redundant_constraints():
    x, p = cp.Variable(3, nonneg=True), cp.Parameter(value=2.0)
    rules = [x[0] * x[1] == p, 2 * x[0] * x[1] == 2 * p, x[2] >= 0, x[2] * x[0] >= 0, x[0] <= 9]
    return cp.Minimize(x[0] + 2 * x[1] + x[2]), rules


def inactive_atoms():
    x, p = cp.Variable(2), cp.Parameter(2, value=[1.0, 2.0])
    rules = [x[0] * x[1] == 1, cp.norm1(x) <= 20, cp.max(x) >= -5, x[0] / x[1] <= 30]
    return cp.Minimize(cp.sum_squares(x - p)), rules


def inactive_cones():
    x, p = cp.Variable(2), cp.Parameter(2, value=[1.0, 2.0])
    matrix = cp.bmat([[x[0], x[0] * x[1]], [x[0] * x[1], p[0]]])
    rules = [x[0] * x[1] == 1, cp.lambda_max(matrix) + cp.norm(x - p) <= 9]
    return cp.Minimize(cp.sum_squares(x - p)), rules


def lasso_with_a_product():
    x, b, weight = cp.Variable(4), cp.Parameter(4, value=[2, 0.1, -3, -0.2]), _parameter(pos=True)
    return cp.Minimize(cp.sum_squares(x - b) + x[0] * x[2] / 2 + weight * cp.norm1(x)), []


def concave_kink():
    x, p = cp.Variable(2), cp.Parameter(2, value=[1.0, -0.5])
    return cp.Minimize(cp.sum_squares(x - p) - cp.abs(x[0] - x[1])), []


def exact_absolute_value():
    x, y, p = cp.Variable(), cp.Variable(), cp.Parameter(2, value=[-2.0, 1.0])
    return cp.Minimize((x - p[0]) ** 2 + (y - p[1]) ** 2), [cp.abs(x) == y]


def integers():
    x, on = cp.Variable(3, nonneg=True), cp.Variable(3, boolean=True)
    p, most = cp.Parameter(3, value=[3.0, 1, 2]), cp.Parameter(value=2.5)
    return cp.Minimize(cp.sum_squares(x - p) + x[0] * x[2] / 2), [x <= most * on, cp.sum(on) <= 2]


def complex_numbers():
    z, c = cp.Variable(2, complex=True), cp.Parameter(2, complex=True, value=[1 + 2j, -1j])
    return cp.Minimize(cp.sum_squares(z - c)), [z[0] * z[1] == 1 + 1j]


def polynomial_atom():
    x, c = cp.Variable(2), cp.Parameter(4, value=[1.0, 2.0, -1.0, 0.5])
    return cp.Minimize(cvxpop.polynomial(x, [[4, 0], [0, 2], [1, 1], [1, 0]], c)), []


def second_order_cone():
    x, p, radius = cp.Variable(3), _parameter(3), cp.Parameter(value=0.3)
    return cp.Minimize(cp.sum_squares(x - 2 * p) + x[0] * x[1]), [cp.norm(x) <= radius]


def tip_of_a_cone():
    X, B = cp.Variable((2, 2)), cp.Parameter((2, 2), value=[[3, 2], [0.1, 0.2]])
    penalty = cp.sum(cp.norm(X, axis=1))
    return cp.Minimize(cp.sum_squares(X - B) + X[0, 0] * X[0, 1] + penalty), []


def semidefinite_cone():
    X, B = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3), value=np.diag([2.0, 1, -1]) + 0.3)
    return cp.Minimize(cp.sum_squares(X - B) + X[0, 0] * X[1, 1] / 4), []


def logarithms():
    x, w = cp.Variable(2, nonneg=True), _parameter(2, pos=True)
    gain = w[0] * cp.log(1 + x[0] * x[1]) + cp.sum(cp.entr(x)) - cp.log_sum_exp(cp.multiply(w, x))
    return cp.Maximize(gain + cp.sum(x)), [cp.sum(x) <= 1]


def power_cone():
    x, p = cp.Variable(3), cp.Parameter(3, value=[1.0, 2.0, -3.0])
    cone = cp.PowCone3D(x[0], x[1], x[2], 0.3)
    return cp.Minimize(cp.sum_squares(x - p) + x[0] * x[1] / 4), [cone]


def convex_linear_program():
    x, A, b, c = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3), cp.Parameter(2)
    A.value, b.value, c.value = np.array([[1, 2], [3, 1], [1, 1]]), [4, 6, 9], [1, 1]
    return cp.Maximize(c @ x), [A @ x <= b, x >= 0]


def convex_least_squares():
    x, A, b = cp.Variable(4, nonneg=True), _parameter(6, 4), _parameter(6, seed=1)
    return cp.Minimize(cp.sum_squares(A @ x - b)), [cp.sum(x) == 1]


def convex_norms():
    x, A, b = cp.Variable(3), _parameter(5, 3), _parameter(5, seed=1)
    return cp.Minimize(cp.norm(A @ x - b) + 0.3 * cp.norm1(x)), []


def convex_eigenvalue():
    X, C = cp.Variable((3, 3), PSD=True), _parameter(3, 3)
    return cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1]


def convex_entropy():
    x, a = cp.Variable(3), _parameter(3)
    return cp.Maximize(cp.sum(cp.entr(x)) + a @ x), [cp.sum(x) == 1]


def convex_with_integers():
    x, n, p = cp.Variable(), cp.Variable(integer=True), cp.Parameter(value=2.7)
    return cp.Maximize(x + 2 * n), [x + n <= p, x >= 0]


SMOOTH = {name: f for name, f in dict(vars()).items() if callable(f) and name[0] != "_"}
