"""Expressions that hold constraints or a problem of their own."""

import cvxpy as cp
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxpop
from tests.helpers import a_product, close, solve


def test_an_indicator_in_a_sum_binds():
    x = cp.Variable(bounds=[-5, 5])
    assert solve(cp.Minimize(2 * indicator([x >= 1]) + x**3)).value == close(1)


@pytest.mark.parametrize("hide", [cp.minimum, lambda a, b: -cp.maximum(-a, -b), cp.multiply])
def test_an_indicator_whose_infinity_may_be_hidden_is_refused(hide):
    x = cp.Variable(bounds=[-5, 5])
    with pytest.raises(cvxpop.NotPolynomialError, match="^indicator"):
        solve(cp.Minimize(hide(indicator([x >= 1]) + x, x**2)))


@pytest.mark.parametrize("convex", [True, False])
def test_a_support_function_is_solved(convex):
    x, y = cp.Variable(2), cp.Variable(2)
    support = cp.suppfunc(y, [cp.norm(y) <= 2])
    constraints = [x == [3, 4]] + ([] if convex else [a_product()])
    assert solve(cp.Minimize(support(x)), constraints, best_of=1).value == close(10, 1e-4)
    assert convex or y.value is None


@pytest.mark.parametrize("convex", [True, False])
def test_a_partial_problem_is_its_optimal_value(convex):
    x, y = cp.Variable(), cp.Variable()
    inner = cp.Problem(cp.Minimize(cp.abs(x - y) + 3 * cp.abs(y)), [y >= 0.25])
    constraints = [x >= 1] + ([] if convex else [a_product()])
    assert solve(cp.Minimize(partial_optimize(inner, [y])), constraints).value == close(1.5)


def test_a_partial_problem_is_refused_on_its_other_side():
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable()
    inner = partial_optimize(cp.Problem(cp.Minimize(cp.abs(x - y) + cp.abs(y))), [y])
    with pytest.raises(cvxpop.NotPolynomialError, match="^PartialProblem"):
        solve(cp.Maximize(inner))
