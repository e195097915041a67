import cvxpy as cp
import numpy as np
import pytest

from cvxpop import compiled
from cvxpop.settings import Settings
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


def test_a_new_cost_reuses_the_lifting_and_the_factors():
    q, x = cp.Parameter(2), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(q @ x), [x @ x == 1])
    kept = []
    for q.value in ([3.0, 4.0], [-4.0, 3.0]):
        assert problem.solve(method="admm4pop") == close(-5)
        state = compiled.compiled_for(problem)
        instance = state.instance(state.lift(problem), Settings())
        kept.append((instance.parametric, instance.stages.admm.kkt, instance.workspace))
    assert all(first is second for first, second in zip(*kept))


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
