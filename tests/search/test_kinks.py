"""Each model has one local minimum, and its start must pass a kink to get there."""

import cvxpy as cp
import numpy as np
import pytest

from tests.helpers import report, solve


def one_start(cost, constraints=(), **options):
    problem = solve(cp.Minimize(cost), constraints, best_of=1, **options)
    (start,) = report(problem).starts
    assert start.objective == pytest.approx(problem.value, abs=1e-5)
    return problem.value


@pytest.mark.parametrize("n", [1, 40])
@pytest.mark.parametrize("seed", range(3))
def test_a_rising_function_is_followed_down_through_its_kinks(n, seed):
    x = cp.Variable(n, bounds=[-1, 1], value=np.random.default_rng(seed).uniform(0.4, 1, n))
    # With abs(x - k) each product would be one smooth function.
    rising = 3 * x + sum(cp.multiply(x - k, cp.abs(k - x)) for k in (-0.5, 0.0, 0.3))
    value = one_start(cp.sum(rising))
    assert value == pytest.approx(n * (-3 - 0.25 - 1 - 1.69))


def test_a_kink_in_a_constraint_that_is_slack_holds_nothing_back():
    x, y = cp.Variable(bounds=[-2, 2], value=1.0), cp.Variable(bounds=[-1, 1], value=0.5)
    assert one_start((x + 1) ** 2 + y**2, [y * cp.abs(x) <= 5]) == pytest.approx(0, abs=1e-8)


def test_a_tie_of_three():
    x, y = cp.Variable(bounds=[-1, 1], value=0.5), cp.Variable(bounds=[-1, 1], value=0.5)
    bent = y * cp.max(cp.hstack([x, 2 * x, -x]))
    cost = 5 * x + 5 * (y - 0.5) ** 2 + bent
    assert one_start(cost) == pytest.approx(-4.55)  # at x = -1 and y = 0.4


def test_a_minimum_at_a_kink_stays():
    x, y = cp.Variable(value=1.0), cp.Variable(bounds=[1, 2])
    assert one_start(y * cp.abs(x - 0.3) + y) == pytest.approx(1)
    assert x.value == pytest.approx(0.3)


def test_a_floating_epigraph_does_not_hold_its_factor_at_zero():
    x, y = cp.Variable(bounds=[0.1, 0.2]), cp.Variable(nonneg=True)
    for seed in range(8):
        value = one_start(y * cp.exp(x) - 1.5 * y, [y <= 1], seed=seed, warm_start=False)
        assert value == pytest.approx(np.exp(0.1) - 1.5)


@pytest.mark.parametrize("n", [1, 20])
@pytest.mark.parametrize("best_of", [1, None])
def test_a_knot_of_a_spline_is_no_minimum(n, best_of):
    x = cp.Variable(n, bounds=[0, 80])
    hinges = 0.02 * cp.pos(x - 30) ** 3 - 0.05 * cp.pos(x - 50) ** 3 + 0.02 * cp.pos(x - 70) ** 3
    solve(cp.Minimize(cp.sum((x - 61) ** 2 + hinges)), best_of=best_of)
    root = np.roots([0.06, 2 - 3.6, 54 - 122]).max()  # of the slope between the first two knots
    assert x.value == pytest.approx(np.full(n, root), rel=1e-5)


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, "inf"])
@pytest.mark.parametrize("weight", [3.0, 100.0, 1e5])
@pytest.mark.parametrize("tip", [0.0, 0.3])
def test_a_norm_with_a_weight_of_no_known_sign_reaches_its_tip(p, weight, tip):
    x, one, w = cp.Variable(3, bounds=[-2, 3]), cp.Parameter(value=1.0), cp.Parameter(value=weight)
    problem = solve(cp.Minimize(one * cp.abs(x[0] - 1) + w * cp.norm(x - tip, p) + x[0] * x[1]))
    assert problem.value == pytest.approx(1 - tip + tip**2, rel=2e-5)


@pytest.mark.parametrize("root", [cp.norm, lambda v: cp.sqrt(v[0] ** 2 + v[1] ** 2)])
@pytest.mark.parametrize("weight", [100.0, 1e5])
def test_a_root_with_a_variable_as_its_weight_reaches_zero(root, weight):
    x, y = cp.Variable(2, bounds=[-2, 3]), cp.Variable()
    cost = 1 + x[0] * x[1] + x[0] + y * root(x - 0.3)
    problem = solve(cp.Minimize(cost), [y >= weight, y <= 2 * weight])
    assert problem.value == pytest.approx(1.39, rel=2e-5)


@pytest.mark.parametrize("start", [None, np.zeros(2)])
def test_a_tip_that_is_no_minimum_is_left(start):
    x = cp.Variable(2, bounds=[-2, 3], value=start)
    one_start(1 + cp.sum_squares(x) + 1.1 * x[0] + cp.Parameter(value=1.0) * cp.norm(x))
    assert x.value == pytest.approx([-0.05, 0], abs=1e-6)


def test_a_heavy_cusp_does_not_distort_the_sizes():
    x = cp.Variable(bounds=[-2, 3])
    assert one_start(1 + x + 1e8 * cp.sqrt(cp.abs(x))) == pytest.approx(1, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*stationary only")
@pytest.mark.parametrize("seed", [0, 2, 3, 6])
def test_a_norm_that_gains_without_end_is_not_optimal(seed):
    """Wherever -y is the larger entry, a lower y is better."""
    x, y = cp.Variable(bounds=[-np.inf, 5]), cp.Variable(bounds=[-np.inf, 2])
    n = cp.Variable(bounds=[-3, 5], integer=True)
    gain = 2 * cp.log((x - 2) * cp.norm(cp.hstack([n, y]), "inf")) + n / (1 + n**2)
    problem = cp.Problem(cp.Minimize(cp.exp(x) / 2 - gain))
    problem.solve(method="admm4pop", seed=seed)
    assert problem.status != cp.OPTIMAL or y.value > 1e-3 - abs(n.value)
