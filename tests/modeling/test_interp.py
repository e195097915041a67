"""Measured curves, against numpy, scipy, enumeration of knots and linear programs."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.optimize import brentq

import cvxpop
from cvxpop import interp
from tests.helpers import close, instance_of, report, solve

MIN, MAX = cp.Minimize, cp.Maximize
XP, FP = np.array([0, 1, 2.5, 3, 5, 6, 8]), np.array([4, 1, 3, -2, 0, 5, 2.0])
GRID = np.linspace(0, 8, 160_001)
CURVES = {
    "linear": lambda x: np.interp(x, XP, FP),
    "cubic": CubicSpline(XP, FP),
    "pchip": PchipInterpolator(XP, FP),
}
each_kind = pytest.mark.parametrize("kind", CURVES)


@each_kind
def test_a_curve_evaluates_prints_and_pickles(kind):
    x = cp.Variable((2, 2), name="x", value=[[0, 0.3], [5.5, 8]])
    curve = interp(x, XP, FP, kind)
    for each in curve, copy.deepcopy(curve), pickle.loads(pickle.dumps(curve)):
        assert each.value == close(CURVES[kind](x.value), 1e-14)
        assert str(each) == f"interp(x, 7 points, {kind})"
    assert np.isnan(interp([-0.1, 8.1], XP, FP, kind).value).all()


@each_kind
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_bound_certifies_the_lowest_valley_in_any_units(kind, unit):
    x = cp.Variable()
    problem = solve(MIN(interp(x, XP * unit, FP / unit, kind) + 0.1 * x / unit**2), bound=True)
    best = np.min(CURVES[kind](GRID) + 0.1 * GRID)
    assert problem.value * unit == close(best)
    assert report(problem).certified and report(problem).bound * unit <= best + 1e-9


@each_kind
def test_a_curve_confines_its_argument(kind):
    x, y = cp.Variable(), cp.Variable(bounds=[0.7, 0.9])
    solve(MAX(x), [interp(0.3 * x + y, XP, FP, kind) <= 9])
    assert x.value == close(7.3 / 0.3)
    problem = cp.Problem(MIN(x), [interp(x, XP, FP, kind) <= -9])
    problem.solve(method="admm4pop")
    assert problem.status == cp.INFEASIBLE


def test_a_curve_is_one_node():
    xp = np.linspace(0, 1, 1000)
    problem = cp.Problem(MIN(interp(cp.Variable(), xp, np.sin(9 * xp))))
    assert instance_of(problem).model.size == 3


@pytest.mark.parametrize("start", XP)
def test_one_start_from_any_knot_ends_at_a_minimum(start):
    x = cp.Variable(value=start)
    solve(MIN(interp(x, XP, FP)), best_of=1)
    assert min(abs(x.value - np.array([1, 3, 8]))) < 1e-9


def test_a_peak_at_a_bound_is_no_minimum_though_its_slopes_average_upward():
    x = cp.Variable(bounds=[6, 8], value=6)
    solve(MIN(interp(x, XP, FP)), best_of=1)
    assert x.value == close(8)


@pytest.mark.parametrize("seed", range(3))
def test_convex_lines_reach_the_optimum_of_their_linear_program(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(9, bounds=[-1, 1])
    slopes, (A, B) = np.sort(rng.normal(size=6)), np.split(rng.normal(size=(15, 9)), [3])
    fp = 1e4 * np.append(0, np.cumsum(slopes * np.diff(XP)))
    u, rows = B @ x + 4, [A @ x == A @ rng.uniform(-0.3, 0.3, 9)]
    lines = [fp[k] / 1e4 + slopes[k] * (u - XP[k]) for k in range(6)]
    value = solve(MIN(cp.sum(interp(u, XP, fp))), rows, best_of=1).value
    program = cp.Problem(MIN(cp.sum(cp.maximum(*lines))), [*rows, u >= 0, u <= 8])
    assert value / 1e4 == close(program.solve(solver=cp.CLARABEL))


@pytest.mark.parametrize(
    ("prices", "best"), [([[1, 2, 6, 6], [2, 4, 6, 9]], 50), ([[6, 4, 2, 2], [9, 6, 4, 2]], 120)]
)
def test_a_demand_that_puts_every_plant_on_a_knot(prices, best):
    x, xp = cp.Variable(2), 10 * np.arange(5)
    costs = [interp(x[i], xp, 10 * np.cumsum([0, *prices[i]])) for i in (0, 1)]
    assert solve(MIN(sum(costs)), [cp.sum(x) == 30]).value == close(best)


@pytest.mark.parametrize(("kind", "noise"), [("linear", 0), ("pchip", 0), ("linear", 0.003)])
def test_a_trajectory_on_a_long_table_is_that_of_its_function(kind, noise):
    def cost(drag):
        v, u = cp.Variable(41, bounds=[0, 4]), cp.Variable(40, bounds=[-1, 3])
        steps = [v[0] == 0, cp.sum(v) == 55, v[1:] == v[:-1] + 0.2 * u - 0.02 * drag(v[:-1])]
        return solve(MIN(cp.sum_squares(u)), steps, best_of=1).value

    xp = np.linspace(0, 4, 1000)
    fp = np.exp(xp) * (1 + noise * np.random.default_rng(0).normal(size=1000))
    assert cost(lambda v: interp(v, xp, fp, kind)) == close(cost(cp.exp), 1e-5 + 3 * noise)


def test_lines_beside_integers_and_cones():
    n, x = cp.Variable(integer=True), cp.Variable(2)
    assert solve(MIN(interp(0.7 * n, XP, FP))).value == close(np.interp(3.5, XP, FP))
    disc = cp.SOC(cp.Constant(2.5), x - [3, 1.5])
    assert solve(MIN(interp(x[0], XP, FP) - 0.1 * x[1]), [disc]).value == close(-2.4)


@each_kind
def test_parameters_re_solves_and_derivatives(kind):
    x, level, gain = cp.Variable(bounds=[4.2, 5.9]), cp.Parameter(value=1.0), cp.Parameter(value=1)
    problem = cp.Problem(MIN(x), [interp(gain * x, XP, FP, kind) >= interp(level, [0, 8], [0, 4])])

    def root(level):
        return brentq(lambda x: CURVES[kind](x) - level / 2, 4.2, 5.9)

    for level.value in 1.0, 4.0, 2.0:
        assert problem.solve(method="admm4pop", best_of=1) == close(root(level.value))
    cvxpop.backward(problem)
    assert level.gradient == close((root(2.0001) - root(1.9999)) / 2e-4, 1e-5)
    assert gain.gradient == close(-root(2.0))
    levels = [0.5, 3.0, 7.0]
    assert cvxpop.solve_many(problem, {level: levels}).value == close([root(p) for p in levels])


def test_a_minimum_stays_at_its_knot_until_the_pull_is_strong_enough():
    x, pull = cp.Variable(), cp.Parameter()
    problem = cp.Problem(MIN(interp(x, [0, 1, 9], [1, 0, 8]) + (x - pull) ** 2))
    for pull.value, best, slope in (1.2, 1, 0), (1.49, 1, 0), (1.51, 1.01, 1), (0.6, 1, 0):
        problem.solve(method="admm4pop", best_of=1)
        assert problem.status == cp.OPTIMAL and x.value == close(best)
        cvxpop.backward(problem)
        assert pull.gradient == close(slope)


def test_an_argument_that_is_drawn_across_a_knot_has_no_derivative():
    x, y, p = cp.Variable(), cp.Variable(), cp.Parameter(value=3.0)
    problem = solve(MIN(y), [x == p, y >= interp(x, XP, FP)])
    with pytest.raises(ValueError, match="kink"):
        cvxpop.backward(problem)


@pytest.mark.parametrize(
    ("xp", "fp", "kind", "words"),
    [
        ([0, 2, 1], [0, 0, 0], "linear", r"xp\[1\] = 2 .* unsorted"),
        ([0, 1, 1], [0, 0, 0], "cubic", "repeated"),
        ([0, np.nan, 1], [0, 0, 0], "linear", r"xp\[1\] is NaN"),
        ([0, 1], [0, np.inf], "pchip", r"fp\[1\] is infinite"),
        ([0, 1], [0, 1, 2], "linear", "an fp for each xp"),
        ([0], [0], "linear", "two or more"),
        ([[0, 1]], [0, 1], "linear", "vector"),
        ([0, 1], [0, 1], "spline", "kind must be"),
        ([0, 1], cp.Parameter(2, value=[0, 1]), "linear", "Parameter"),
    ],
)
def test_bad_points_are_refused(xp, fp, kind, words):
    with pytest.raises((TypeError, ValueError), match=words):
        interp(cp.Variable(), xp, fp, kind)
