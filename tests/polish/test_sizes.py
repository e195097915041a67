"""Models whose fitted sizes are far off, or whose constraints are degenerate, from one start."""

import cvxpy as cp
import numpy as np
import pytest

from tests.helpers import close, solve


@pytest.mark.parametrize("n, degree", [(10, 9), (20, 7)])
def test_powers_that_end_far_below_their_bounds(n, degree):
    shares, powers = cp.Variable(n, bounds=[0, 1]), cp.Variable((degree, n), nonneg=True)
    steps = [powers[0] == shares, powers[1:] == cp.multiply(powers[:-1], shares[None, :])]
    problem = solve(cp.Minimize(cp.sum(powers[-1])), [cp.sum(shares) == 1, *steps], best_of=1)
    assert problem.value == pytest.approx(n / n**degree, rel=1e-5)


@pytest.mark.parametrize("distance", [0.3, 0.9])
def test_a_minimum_at_an_isolated_point_of_a_curve(distance):
    """The point is on a circle or at its center, where the constraint has no slope."""
    point = cp.Variable(2, value=[0.1, 0.1])
    squared, cost = cp.sum(point**2), cp.sum_squares(point - [distance, 0])
    problem = solve(cp.Minimize(cost), [squared**2 == 25 * squared], best_of=1)
    assert problem.value == pytest.approx(distance**2, rel=2e-5)


@pytest.mark.parametrize("n, floor, elasticity", [(12, 1e-4, 2), (20, 1e-5, 1.5)])
def test_prices_far_above_their_floor_are_found_from_the_users_values(n, floor, elasticity):
    """Each market clears or its price is at the floor. Only the first price sets a level."""
    rng, before = np.random.default_rng(0), np.arange(n) - 1
    known, share = np.append(1, rng.uniform(0.7, 1.4, n - 1)), rng.uniform(0.2, 0.8, n)
    price, index = cp.Variable(n, value=np.ones(n)), cp.Variable(n, value=np.ones(n))

    def mean(p):
        return (cp.multiply(share, p**0.5) + cp.multiply(1 - share, p[before] ** 0.5)) ** 2

    excess = (mean(known).value / known) ** elasticity - (index / price) ** elasticity
    markets = [price >= floor, excess >= 0, cp.multiply(price - floor, excess) == 0]
    constraints = [price[0] == 1, index >= floor, index == mean(price), *markets]
    solve(cp.Minimize(price[-1]), constraints, best_of=1)
    assert price.value == close(known, 1e-5)
