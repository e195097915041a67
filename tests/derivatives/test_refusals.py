"""Where there is no derivative, the reason is given and nothing is changed."""

import copy

import cvxpy as cp
import numpy as np
import pytest

import cvxpop
from tests.derivatives.models import cost_and_right_side
from tests.helpers import close, solve

ACTIVE, SINGULAR, CONFLICT = "just becoming active", "Hessian is singular", "more constraints"
# Each gives a cost and constraints for the vector x and for p = 1, and the reason to expect.
CASES = {
    "weak bound": lambda x, p: (cp.sum_squares(x - p), [x[0] <= 1], ACTIVE),
    "weak bound at zero": lambda x, p: (cp.sum_squares(x - (p - 1)), [x >= 0], ACTIVE),
    "weak product": lambda x, p: (cp.sum_squares(x - p), [x[0] * x[1] <= 1], ACTIVE),
    "weak cone": lambda x, p: (cp.sum_squares(x - p), [cp.norm(x) <= np.sqrt(2)], ACTIVE),
    "weak matrix": lambda x, p: (cp.sum_squares(x - p), [cp.diag(x - [1, 0]) >> 0], ACTIVE),
    "weak sum": lambda x, p: (cp.sum_squares(x - p), [cp.norm1(x) <= 2], ACTIVE),
    "weak eigenvalue": lambda x, p: (
        cp.sum_squares(x - p),
        [cp.lambda_max(cp.diag(x - [0, 1])) <= 1],
        ACTIVE,
    ),
    "leaving a kink": lambda x, p: (cp.sum_squares(x - p) + 2 * cp.norm1(x), [], ACTIVE),
    "leaving a tip": lambda x, p: (cp.sum_squares(x - p) + 8**0.5 * cp.norm(x), [], ACTIVE),
    "friction at rest": lambda x, p: (
        cp.sum(cp.multiply(x, cp.abs(x))) + 2 * cp.sum_squares(x - (p - 1)),
        [],
        "at its kink",
    ),
    "two bounds": lambda x, p: (-cp.sum(x), [x <= p, x <= 1], CONFLICT),
    "degenerate vertex": lambda x, p: (-cp.sum(x), [x <= 1, cp.sum(x) <= 2 * p], CONFLICT),
    "equal only here": lambda x, p: (x @ x, [cp.sum(x) == p, 2 * cp.sum(x) == 2], CONFLICT),
    "a curve of minima": lambda x, p: ((x[0] * x[1] - p) ** 2, [x >= 0.1, x <= 9], SINGULAR),
    "a face of minima": lambda x, p: (p * x[0] + x[1], [cp.sum(x) >= 1, x >= 0], SINGULAR),
    "a circle of minima": lambda x, p: (-p * (x @ x), [x @ x == 1], SINGULAR),
    "flat minimum": lambda x, p: (cp.sum(x**4 + (p - 1) * x), [], SINGULAR),
    "flat, multiplied out": lambda x, p: (
        cp.sum(x**4 - 4 * x**3 + 6 * x**2 - 4 * p * x),
        [],
        SINGULAR,
    ),
    "kink of the data": lambda x, p: (cp.sum_squares(x - cp.abs(p - 1)), [], "abs.* has a kink"),
    "root of zero": lambda x, p: (cp.sum_squares(x - cp.sqrt(p - 1)), [], "edge of its domain"),
    "exact kink": lambda x, p: ((x[0] - p + 1) ** 2, [cp.abs(x[0]) == x[1]], "kink"),
    "exponent": lambda x, p: (cp.sum(cp.power(x, _two()) - p * x), [], "an exponent"),
}


def _two():
    return cp.Parameter(value=2.0)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("convex_if_possible", [False, True])
def test_no_derivative(case, convex_if_possible):
    x, y, p = cp.Variable(2), cp.Variable(2, bounds=[0, 3]), cp.Parameter(value=1.0)
    cost, constraints, reason = CASES[case](x, p)
    if not convex_if_possible:
        cost, constraints = cost + cp.sum(y), [*constraints, y[0] * y[1] == 1]
    problem, p.delta = solve(cp.Minimize(cost), constraints, best_of=2, ignore_dpp=True), 1.0
    for differentiate in cvxpop.backward, cvxpop.derivative:
        with pytest.raises(ValueError, match=reason):
            differentiate(problem)
    assert (p.gradient, x.delta) == (None, None)


def test_the_refusal_names_the_constraint_and_other_directions_are_answered():
    x, p = cp.Variable(2), cp.Parameter(2, value=[1.0, 1.0])
    problem = solve(cp.Minimize(cp.sum((x - p) ** 2)), [x[1] * x[1] <= 9, x[0] <= 1])
    with pytest.raises(ValueError, match=r"problem.constraints\[1\]"):
        cvxpop.backward(problem)
    p.delta = np.array([0.0, 2.0])
    cvxpop.derivative(problem)
    assert x.delta == close([0, 2], 1e-9)


def test_a_variable_whose_gradient_is_zero_may_be_undetermined():
    x, slack, p = cp.Variable(), cp.Variable(name="slack"), cp.Parameter(value=1.0)
    problem = solve(cp.Minimize((x - 3 * p) ** 2), [x * slack >= 1, slack <= 5])
    with pytest.raises(ValueError, match="slack is not determined"):
        cvxpop.backward(problem)
    slack.gradient = 0.0
    cvxpop.backward(problem)
    assert p.gradient == close(3, 1e-9)


def test_the_last_solve_must_be_ours_optimal_and_for_these_parameters():
    problem = cp.Problem(*cost_and_right_side())
    q = problem.parameters()[0]
    with pytest.raises(ValueError, match="last solve"):
        cvxpop.backward(problem)
    with pytest.warns(UserWarning, match="time limit"):
        problem.solve(method="admm4pop", time_limit=1e-9)
    with pytest.raises(ValueError, match="ended user_limit"):
        cvxpop.backward(problem)
    problem.solve(method="admm4pop", best_of=1)
    with pytest.raises(ValueError, match="copy"):
        cvxpop.backward(copy.deepcopy(problem))
    q.value[0] += 1e-9
    with pytest.raises(ValueError, match="has changed since"):
        cvxpop.derivative(problem)

    convex = solve(cp.Minimize(cp.sum_squares(cp.Variable(3) - q)))
    convex.solve()
    with pytest.raises(ValueError, match="last solve"):
        cvxpop.backward(convex)


@pytest.mark.parametrize(
    "delta", [np.ones(3), np.nan, 1j, "1", np.array([[0, 1], [0, 0]])], ids=str
)
def test_a_bad_delta_is_named(delta):
    S = cp.Parameter((2, 2), symmetric=True, value=np.eye(2), name="S")
    problem, S.delta = solve(cp.Minimize(cp.sum_squares(cp.Variable((2, 2)) - S))), delta
    with pytest.raises(ValueError, match="delta of S"):
        cvxpop.derivative(problem)
