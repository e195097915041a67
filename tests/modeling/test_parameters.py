import cvxpy as cp
import numpy as np
import pytest

from tests.helpers import a_product, close, solve

Q = np.array([[2.0, 0.3], [0.3, 1.0]])

# Each has the optimum on the right, for positive p, where x + y == 2 and x, y >= 0.
USES = {
    "in the cost": lambda p, x, y: (cp.Maximize(x * y + p * (x + y)), [], lambda p: 1 + 2 * p),
    "on a product": lambda p, x, y: (cp.Maximize(p * x * y), [], lambda p: p),
    "not DPP": lambda p, x, y: (
        cp.Maximize(p * (p * x) * (y / p) * cp.exp(p)),
        [],
        lambda p: p * np.exp(p),
    ),
    "as a limit": lambda p, x, y: (cp.Maximize(x * y), [x <= 1 / p], lambda p: (2 - 1 / p) / p),
    "in a factor": lambda p, x, y: (cp.Minimize((x + p) * (y + p)), [], lambda p: p * (2 + p)),
    "as an exponent": lambda p, x, y: (cp.Maximize(cp.power(x, p) + x * y), [], lambda p: 2**p),
    "on a norm": lambda p, x, y: (cp.Minimize(p * cp.abs(x - 3) + x * y), [], lambda p: p),
}


@pytest.mark.parametrize("use", USES)
def test_a_re_solve_uses_the_new_value(use):
    p, x, y = cp.Parameter(), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    objective, constraints, optimum = USES[use](p, x, y)
    problem = cp.Problem(objective, [x + y == 2, *constraints])
    for p.value in (2.0, 3.0, 2.0):
        assert problem.solve(method="admm4pop") == close(optimum(p.value))


def test_a_parameter_may_pass_through_zero_and_change_sign():
    p, x = cp.Parameter(), cp.Variable(2, bounds=[1, 2])
    problem = cp.Problem(cp.Minimize(p * x[0] * x[1] + x[0]))
    for p.value, optimum in ((0.0, 1), (-1.0, -2), (3.0, 4)):
        assert problem.solve(method="admm4pop") == close(optimum)


def test_a_parameter_in_a_variables_bounds():
    p = cp.Parameter()
    x = cp.Variable(bounds=[-1, p])
    problem = cp.Problem(cp.Maximize(x**3))
    for p.value in (2.0, 3.0):
        assert problem.solve(method="admm4pop") == close(p.value**3)


def test_an_unset_parameter_is_cvxpys_error():
    x = cp.Variable()
    with pytest.raises(cp.error.ParameterError, match="weight"):
        cp.Problem(cp.Minimize(cp.Parameter(name="weight") * x**3)).solve(method="admm4pop")


def test_a_power_cone_follows_the_parameter_in_its_exponent():
    x, alpha = cp.Variable(3), cp.Parameter(pos=True, value=0.3)
    cone = cp.PowCone3D(x[0], x[1], x[2], alpha)
    problem = solve(cp.Maximize(x[2]), [cone, x[0] == 4, x[1] == 1, a_product()], best_of=1)
    alpha.value = 0.8
    assert problem.solve(method="admm4pop", best_of=1) == close(4**0.8, 1e-4)


@pytest.mark.parametrize(
    "matrix",
    [
        lambda: cp.Parameter(nonneg=True, value=1.0) * Q,
        lambda: cp.Parameter((2, 2), PSD=True, value=Q / 2) + Q / 2,
        lambda: cp.psd_wrap(cp.Parameter((2, 2), value=Q)),
    ],
    ids=["scaled", "sum", "wrapped"],
)
def test_quad_form_takes_a_matrix_made_of_parameters(matrix):
    x = cp.Variable(2)
    problem = solve(cp.Minimize(cp.quad_form(x, matrix())), [x >= 0.5, a_product()])
    assert problem.value == close(0.9, 1e-4)


def test_a_perspective_follows_the_parameter_in_its_function():
    p, x, s = cp.Parameter(), cp.Variable(), cp.Variable(nonneg=True)
    cost = cp.perspective(cp.square(x - p), s)
    problem = cp.Problem(cp.Minimize(cost), [x == 1, s == 2, a_product()])
    for p.value in (1.0, 2.0):
        assert problem.solve(method="admm4pop", best_of=1) == close((1 - 2 * p.value) ** 2 / 2)


def test_a_new_bound_gives_new_duals():
    start, cap, x = cp.Parameter(), cp.Parameter(), cp.Variable(4)
    rules = [x[0] == start, x[1] == 2 * x[2], 3 * x[3] + 1 <= cap, x[0] * x[1] == 4]
    problem = cp.Problem(cp.Maximize(x[3] - x[2] ** 2), rules)
    for start.value, cap.value in ((1.0, 4.0), (2.0, 7.0), (-0.5, 2.5)):
        a = start.value
        assert problem.solve(method="admm4pop", best_of=1) == close((cap.value - 1) / 3 - 4 / a**2)
        assert [c.dual_value for c in rules[:3]] == close([8 / a**3, 2 / a, 1 / 3])


def test_a_bound_may_change_in_size_and_in_kind():
    low, high, x = cp.Parameter(), cp.Parameter(), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(x[0] + 4 * x[1]), [x[0] * x[1] >= low, x[0] * x[1] <= high])
    for low.value, high.value in ((1, 2), (4, 4), (1e-14, 4), (1e6, np.inf), (9, 10), (16, 17)):
        value = problem.solve(method="admm4pop")
        assert value == pytest.approx(4 * low.value**0.5, rel=1e-6)
    low.value = 18
    assert problem.solve(method="admm4pop") == np.inf


def test_new_coefficients_may_change_the_structure():
    a, x = cp.Parameter(2), cp.Variable(2, bounds=[-3, 3])
    problem = cp.Problem(cp.Minimize((a @ x - 1) * (x[0] + x[1] - 1) + x @ x))
    for a.value in ([1.0, 1.0], [1.0, 0.9], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.1, 0.9]):
        hessian = np.add.outer(a.value, a.value) + 2 * np.eye(2)
        problem.solve(method="admm4pop", best_of=1)
        assert x.value == close(np.linalg.solve(hessian, a.value + 1), 1e-4)


@pytest.mark.parametrize(("integer", "ends"), [(False, (2.0, 1.0)), (True, (1.2, 1.8))])
def test_bounds_that_were_equal_and_then_leave_no_point_are_infeasible(integer, ends):
    low, high = cp.Parameter(value=1.0), cp.Parameter(value=1.0)
    x = cp.Variable(integer=integer, bounds=[low, high])
    problem = solve(cp.Minimize(x * cp.Variable(bounds=[-2, 3])))
    low.value, high.value = ends
    assert (problem.solve(method="admm4pop"), problem.status) == (np.inf, "infeasible")


@pytest.mark.parametrize("is_frozen", [False, True])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_logic_takes_expressions_of_boolean_parameters(shape, is_frozen):
    a, x = cp.Variable(shape, boolean=True), cp.Variable(bounds=[1, 2])
    off = cp.Parameter(boolean=True)
    cost = x ** cp.Parameter(value=1.0) if is_frozen else x
    either = cp.logic.Or(a, cp.logic.Not(off), cp.logic.And(a, off))
    problem = cp.Problem(cp.Minimize(cost * cp.sum(either)))
    for off.value in 0, 1:
        assert problem.solve(method="admm4pop") == close(a.size * (1 - off.value))
