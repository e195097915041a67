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
