"""Derivatives against closed forms, difference quotients and cvxpy's own."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpop
from tests.derivatives.models import SMOOTH
from tests.helpers import close, solve


def drawn(leaf, rng):
    value = rng.normal(size=leaf.shape)
    value = value + 1j * rng.normal(size=leaf.shape) if leaf.is_complex() else value
    return (value + value.T) / 2 if leaf.attributes["symmetric"] else value


def with_directions(problem):
    rng = np.random.default_rng(0)
    for parameter in problem.parameters():
        parameter.delta = drawn(parameter, rng)
    for variable in problem.variables():
        variable.gradient = drawn(variable, rng)
    return problem


@pytest.mark.parametrize("name", SMOOTH)
def test_both_modes_agree_with_central_differences(name):
    problem, step = with_directions(solve(*SMOOTH[name](), best_of=8)), 1e-2
    variables, parameters = problem.variables(), problem.parameters()
    cvxpop.derivative(problem)
    cvxpop.backward(problem)
    forward = sum(np.vdot(v.gradient, v.delta).real for v in variables)
    assert sum(np.vdot(p.gradient, p.delta).real for p in parameters) == close(forward, 1e-9)

    middle, ends = [p.value for p in parameters], []
    for sign in 1, -1:
        for parameter, value in zip(parameters, middle):
            parameter.value = value + sign * step * parameter.delta
        problem.solve(method="admm4pop", best_of=1)
        ends.append([v.value for v in variables])
    for variable, above, below in zip(variables, *ends):
        assert variable.delta == close((above - below) / (2 * step), 3e-3)


@pytest.mark.parametrize("name", [n for n in SMOOTH if "convex" in n and "integers" not in n])
def test_convex_models_get_cvxpys_own_derivatives(name):
    pytest.importorskip("diffcp")
    ours = with_directions(solve(*SMOOTH[name](), requires_grad=True))
    theirs = with_directions(cp.Problem(*SMOOTH[name]()))
    theirs.solve(requires_grad=True, eps=1e-11, mode="dense")
    cvxpop.backward(ours), cvxpop.derivative(ours), theirs.backward(), theirs.derivative()
    for mine, other in zip(ours.parameters(), theirs.parameters()):
        assert mine.gradient == close(other.gradient, 1e-5)
    for mine, other in zip(ours.variables(), theirs.variables()):
        assert mine.delta == close(other.delta, 1e-5)


@pytest.mark.parametrize("cost_unit", [1e-9, 1.0, 1e7])
@pytest.mark.parametrize(("unit", "origin"), [(1.0, 0.0), (1e-7, 0.0), (1e4, 0.0), (1.0, 1e5)])
def test_a_closed_form_holds_in_any_units(cost_unit, unit, origin):
    """The cheapest rectangle of a given area has the sides sqrt(area * price[::-1] / price)."""
    x, area, price = cp.Variable(2), cp.Parameter(value=8.0), cp.Parameter(2, value=[1.0, 2.0])
    sides = (x - origin) / unit
    rules = [sides[0] * sides[1] >= area, sides >= 0, sides <= 50]
    problem = solve(cp.Minimize(cost_unit * price @ sides), rules, best_of=2)
    x.gradient = np.array([1 / unit, 0])
    cvxpop.backward(problem)
    assert (area.gradient, price.gradient) == (close(1 / 4, 1e-9), close([-2, 1], 1e-9))


@pytest.mark.parametrize(("p", "slope"), [(1e-6, 0), (-1e-6, 0.5), (1e-12, 0), (-1e-12, 0.5)])
def test_a_solution_just_beside_a_kink_has_the_derivative_of_its_side(p, slope):
    """x = min(p / 2, 0), which the solver's tolerance cannot tell from 0."""
    x, y, target = cp.Variable(), cp.Variable(2, bounds=[0, 3]), cp.Parameter(value=p)
    problem = solve(cp.Minimize(x**2 - target * x + cp.sum(y)), [x <= 0, y[0] * y[1] == 1])
    cvxpop.backward(problem)
    assert target.gradient == close(slope, 1e-9)


@pytest.mark.parametrize("least", [-1.0, -22.0, -25.0, -28.0, -80.0])
def test_softmax_even_where_a_share_underflows(least):
    x, score = cp.Variable(3), cp.Parameter(3, value=[0.0, 1.0, least])
    problem = with_directions(solve(cp.Maximize(cp.sum(cp.entr(x)) + score @ x), [cp.sum(x) == 1]))
    cvxpop.derivative(problem)
    share = np.exp(score.value) / np.exp(score.value).sum()
    assert x.delta == close(share * (score.delta - share @ score.delta), 1e-9)


def test_a_root_may_stay_at_zero_but_not_leave_it():
    x, least = cp.Variable(2), cp.Parameter(value=0.0)
    demand = cp.Parameter(value=2.0)
    problem = solve(cp.Minimize([1, 3] @ cp.sqrt(x)), [cp.sum(x) == demand, x >= least])
    demand.delta = 1.0
    cvxpop.derivative(problem)
    assert x.delta == close([1, 0], 1e-9)
    with pytest.raises(ValueError, match="no derivative"):
        cvxpop.backward(problem)


def test_a_constraint_on_integers_alone_has_no_say():
    x, on = cp.Variable(2), cp.Variable(2, boolean=True)
    count, p = cp.Parameter(value=1.0), cp.Parameter(2, value=[1.0, 3.0])
    cost = cp.sum_squares(cp.multiply(on, x) - p) + cp.sum_squares(x)
    problem = solve(cp.Minimize(cost), [cp.sum(on) <= count])
    cvxpop.backward(problem)
    assert (count.gradient, p.gradient) == (0, close([0, 0.5], 1e-9))


def test_a_large_projection_on_a_simplex_whose_sum_is_stated_twice():
    """On the support, x = q - mean(q) + constant. The sums are dense rows of the KKT matrix."""
    x, rng = cp.Variable(1500, nonneg=True), np.random.default_rng(0)
    q = cp.Parameter(x.size, value=np.where(rng.random(x.size) < 0.5, -9, rng.random(x.size)))
    rules = [cp.sum(x) == x.size, cp.sum(2 * x) == 2 * x.size]
    problem = with_directions(solve(cp.Minimize(cp.sum_squares(x - q)), rules))
    cvxpop.derivative(problem)
    support = q.value > 0
    assert x.delta == close(support * (q.delta - q.delta[support].mean()), 1e-9)
