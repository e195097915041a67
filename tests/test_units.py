"""Verdicts and answers do not depend on the user's units, nor on the origin."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxpop
from tests.bounds.test_tree import subject_for
from tests.helpers import close, report, solve

SEEDED = settings(max_examples=30, derandomize=True, deadline=None, database=None)
DECADES = st.integers(-9, 9)


def near(value, tolerance=1e-5):
    return pytest.approx(value, rel=tolerance, abs=0)


def random_polynomials(seed, x):
    """An objective and a constraint in two unknowns, for numbers and expressions alike."""
    a, b = np.random.default_rng(seed).uniform(-1, 1, (2, 7))
    monomials = [x[0], x[1], x[0] * x[1], x[0] ** 2, x[1] ** 2, x[0] ** 3, x[0] * x[1] ** 2]
    return sum(map(lambda c, m: c * m, a, monomials)), sum(
        map(lambda c, m: c * m, b, monomials)
    ) - 0.3


def random_model(seed, unit=(1, 1), origin=(0, 0), weight=1, row=1):
    z = cp.Variable(2)
    x = [(z[i] - origin[i] * unit[i]) / unit[i] for i in range(2)]
    cost, rule = random_polynomials(seed, x)
    low, high = (np.multiply(unit, np.add(origin, side)) for side in (-2, 2))
    return cp.Problem(cp.Minimize(weight * cost), [row * rule <= 0, z >= low, z <= high]), z


@SEEDED
@given(
    st.integers(0, 999),
    st.tuples(DECADES, DECADES),
    st.tuples(*[st.sampled_from([0, 3, -1e3, 4e5])] * 2),
    DECADES,
    st.integers(-13, 3),
)
def test_units_and_origin_change_neither_status_nor_certificate(seed, unit, origin, weight, row):
    plain, _ = random_model(seed)
    moved, _ = random_model(seed, 10.0 ** np.array(unit), origin, 10.0**weight, 10.0**row)
    for problem in (plain, moved):
        problem.solve(method="admm4pop", bound=True)
    assert moved.status == plain.status == cp.OPTIMAL
    assert report(moved).certified == report(plain).certified
    assert moved.value == near(10.0**weight * plain.value)


@SEEDED
@given(st.integers(0, 999), st.tuples(DECADES, DECADES), DECADES, st.integers(-13, 3))
def test_no_small_feasible_step_from_an_optimal_point_descends(seed, unit, weight, row):
    unit = 10.0 ** np.array(unit)
    problem, z = random_model(seed, unit, weight=10.0**weight, row=10.0**row)
    problem.solve(method="admm4pop", best_of=1)
    assert problem.status == cp.OPTIMAL
    here = z.value / unit
    around = here[:, None] + np.random.default_rng(0).uniform(-1e-3, 1e-3, (2, 4000))
    cost, rule = random_polynomials(seed, around.clip(-2, 2))
    value, excess = random_polynomials(seed, here)
    assert excess <= 1e-6
    assert cost[rule <= 0].min(initial=np.inf) >= value - 1e-6


def test_a_tiny_margin_is_not_met_by_zero():
    x = cp.Variable(2)
    rule = (1e-3 * x[0]) ** 2 >= (1e-3 * x[1]) ** 2 + 1e-7
    assert solve(cp.Minimize(cp.sum_squares(x)), [rule]).value == near(0.1)
    assert solve(cp.Minimize(x[0] ** 2), [(1e-9 * x[0]) ** 2 >= 1e-19]).value == near(0.1)


def test_a_tiny_row_holds_in_a_problem_without_products():
    x = cp.Variable(2)
    assert solve(cp.Minimize(cp.sum_squares(x)), [1e-13 * cp.sum(x) >= 2e-13]).value == near(2)


def test_the_worse_of_two_links_in_watts():
    """At the optimum the first sender is at full power, and the two ratios are equal."""
    p = cp.Variable(2, nonneg=True)
    sinr = 1e-10 * p / (np.array([[0, 1e-4], [1e-11, 0]]) @ p + 1e-13)
    other = np.roots([1e-4, 1e-13, -0.2 * 2.1e-12]).max()
    assert solve(cp.Maximize(cp.min(sinr)), [p <= 0.2]).value == near(1e-10 * other / 2.1e-12)


def test_a_tiny_residual_is_driven_to_zero():
    cov, w, level = np.diag([1e-4, 4e-4, 9e-4]), cp.Variable(3, nonneg=True), cp.Variable()
    solve(cp.Minimize(cp.sum_squares(cp.multiply(w, cov @ w) - level)), [cp.sum(w) == 1])
    assert w.value == near(np.array([6, 3, 2]) / 11)


@pytest.mark.parametrize("reach", [1e3, 1e6, 1e9])
def test_starts_go_to_the_ends_of_a_wide_range(reach):
    x = cp.Variable(bounds=[-reach, reach])
    cost = (x - 1) ** 2 + x - 4 * x**4 / reach**2
    assert solve(cp.Minimize(cost)).value == near(-3 * reach**2 + reach + 1, 1e-2)


@pytest.mark.parametrize("far", [1e2, 1e5])
def test_starts_go_to_where_the_terms_balance(far):
    x, y = cp.Variable(), cp.Variable()
    cost = x**2 - 3 * x**4 / far**2 + x**6 / far**4 + (y - 1) ** 2 + (x - y) ** 2 / far
    assert solve(cp.Minimize(cost)).value == near(-(far**2) * (1 + (32 / 27) ** 0.5), 1e-2)


def test_a_far_bound_changes_nothing():
    x, values = cp.Variable(2), []
    for rules in ([], [x <= 1e10], [x <= 1e10, x >= -1e12, cp.sum(x) <= 1e15]):
        cost = cp.sum_squares(x - 3) + x[0] * x[1]
        values.append(solve(cp.Minimize(cost), [x @ x <= 4, *rules], warm_start=False).value)
    assert values == near([24 - 12 * np.sqrt(2)] * 3)


def test_a_point_is_found_on_a_map():
    corner, x = np.array([5e5, 4.2e6]), cp.Variable(2)
    anchors, truth = corner + [[0, 0], [1000, 0], [0, 1000]], corner + [300, 450]
    solve(cp.Minimize(sum((cp.norm(x - a) - np.hypot(*(truth - a))) ** 2 for a in anchors)))
    assert x.value == pytest.approx(truth, abs=1e-5)


@pytest.mark.parametrize("power", [3, 9])
def test_a_flat_point_on_a_slope_is_left(power):
    x, y = cp.Variable(bounds=[-2, None], value=1.0), cp.Variable(value=1.0)
    problem = solve(cp.Minimize(x**power + y**4 + 5), best_of=1)
    assert problem.value == near(5 - 2**power)


def test_a_point_that_uses_the_tolerance_does_not_win():
    x = cp.Variable(value=(1e-4 * (1 - 9e-7)) ** 0.5)
    assert solve(cp.Minimize(x), [x**2 >= 1e-4, x >= 0]).value == near(1e-2, 1e-7)


def messages(objective, constraints):
    problem = cp.Problem(objective, constraints)
    with warnings.catch_warnings(action="ignore"):
        cvxpop.solve(problem, best_of=4)
    return problem.status, report(problem).message


def test_a_tiny_violation_is_set_beside_its_terms():
    x, y = cp.Variable(bounds=[-1, 1]), cp.Variable(bounds=[-1, 1])
    status, message = messages(
        cp.Minimize(x), [y <= 1, 1e-8 * (x**4 - 2 * x**2 * y + y**2) == -3e-8]
    )
    assert status in (cp.USER_LIMIT, cp.INFEASIBLE)
    assert status == cp.INFEASIBLE or "constraint 1 by 3.0e-08, where its terms are" in message


def test_tiny_bounds_that_cross_are_not_optimal():
    x, y = cp.Variable(), cp.Variable(bounds=[1, 2])
    status, message = messages(cp.Minimize(x * y), [x >= 2e-9, x <= 1e-9])
    assert status == cp.USER_LIMIT
    assert "constraint 0 by 1.0e-09, where its terms are 3.0e-09" in message


def test_rounding_names_the_constraint_and_its_terms():
    x = cp.Variable(bounds=[1e8, 2e8])
    status, message = messages(cp.Minimize(x), [x >= 0, x * x - 2e16 == 1])
    assert status == cp.OPTIMAL_INACCURATE
    assert "constraint 1 by" in message and "terms are 4.0e+16. That is only rounding" in message


def test_a_saddle_that_is_nearly_a_valley_is_not_optimal():
    x, y = cp.Variable(), cp.Variable()
    status, _ = messages(cp.Minimize(x * x + y * y + 2.0000000001 * x * y), [])
    assert status != cp.OPTIMAL


def test_a_shift_leaves_no_rounding_that_passes_for_a_size():
    rng, x = np.random.default_rng(0), cp.Variable(30, bounds=[0, 1])
    Q, c = rng.normal(size=(30, 30)), rng.normal(size=30)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x - 0.3, Q + Q.T) + c @ x))
    assert subject_for(problem).sizes.min() > 1e-2  # the box is 1 wide


@pytest.mark.parametrize("best_of", [1, None])
@pytest.mark.parametrize("cap", [1e9, 1e14, 1e20])
def test_a_far_cap_on_a_product_does_not_pass_an_objective_for_zero(cap, best_of):
    """The slopes 4 w x^3 are equal at the minimum."""
    weight, x = np.array([1.0, 8.0, 27.0, 1e-3]), cp.Variable(4)
    rules = [x[0] * x[1] <= cap, x[2] * x[3] <= cap, cp.sum(x) == 1]
    solve(cp.Minimize(weight @ x**4), rules, best_of=best_of)
    assert x.value == close(weight ** (-1 / 3) / np.sum(weight ** (-1 / 3)), 1e-4)


@pytest.mark.parametrize("cap", [1e6, 1e9, 1e20])
def test_a_far_cap_leaves_the_sizes_and_admm_alone_as_they_are_without_it(cap):
    weight, x = np.array([1.0, 8.0, 27.0, 1e-3]), cp.Variable(4)
    rules = [x[0] * x[1] <= cap, x[2] * x[3] <= cap, cp.sum(x) == 1]
    problem = solve(cp.Minimize(weight @ x**4), rules, polish=False, best_of=1)
    assert x.value == close(weight ** (-1 / 3) / np.sum(weight ** (-1 / 3)), 1e-4)
    assert subject_for(problem).sizes.max() < 10
