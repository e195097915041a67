"""Models as people write them, which `bound=True` proves optimal."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from tests.helpers import report, solve


def certified_value(objective, constraints=()):
    problem = solve(objective, constraints, bound=True)
    assert report(problem).certified
    return problem.value


@pytest.mark.parametrize("big_m", [False, True])
def test_a_few_assets_of_many(big_m):
    rng, n = np.random.default_rng(0), 18
    loadings = rng.normal(0.5, 0.5, (n, 2))
    cov = 1e-4 * (loadings @ loadings.T + np.diag(rng.uniform(0.5, 3, n)))
    least = min(
        1 / weights.sum()
        for k in range(1, 4)
        for held in itertools.combinations(range(n), k)
        if (weights := np.linalg.solve(cov[np.ix_(held, held)], np.ones(k))).min() >= 0
    )
    w, z = cp.Variable(n, bounds=[0, 1]), cp.Variable(n, boolean=True)
    position = w if big_m else cp.multiply(z, w)
    rules = [cp.sum(position) == 1, cp.sum(z) <= 3] + [w <= z] * big_m
    value = certified_value(cp.Minimize(cp.quad_form(position, cov)), rules)
    assert value == pytest.approx(least, rel=1e-4)


def test_pooling_in_tonnes_with_an_unbounded_quality():
    """Haverly's first problem, whose published optimum is 400, in other units."""
    fill, draw, direct = (cp.Variable(2, nonneg=True) for _ in range(3))
    quality, sold = cp.Variable(nonneg=True), draw + direct
    rules = [cp.sum(fill) == cp.sum(draw), sold <= [1e5, 2e5]]
    rules += [[3000, 1000] @ fill == quality * cp.sum(draw)]
    rules += [quality * draw + 2000 * direct <= cp.multiply([2500, 1500], sold)]
    profit = [9, 15] @ sold - [6, 16] @ fill - 10 * cp.sum(direct)
    assert certified_value(cp.Maximize(profit), rules) == pytest.approx(4e5, rel=1e-4)


def test_the_sum_rate_of_two_links_in_watts():
    """Each of two links is best off or at full power."""
    own, cross = np.array([1e-10, 5e-11]), np.array([[0, 5e-12], [2e-12, 0]])
    corners = map(np.array, itertools.product([0, 0.2], repeat=2))
    most = max(np.log(1 + own * p / (cross @ p + 1e-13)).sum() for p in corners)
    p = cp.Variable(2, bounds=[0, 0.2])
    rate = cp.sum(cp.log(1 + cp.multiply(own, p) / (cross @ p + 1e-13)))
    assert certified_value(cp.Maximize(rate)) == pytest.approx(most, rel=1e-4)


def test_a_convex_form_typed_as_a_product_of_sums():
    rng, x = np.random.default_rng(0), cp.Variable(25)
    A, b = rng.normal(size=(30, 25)), rng.normal(size=25)
    problem = solve(cp.Minimize(x @ (A.T @ A @ x) + b @ x), [cp.abs(x) <= 9], bound="branch")
    assert report(problem).certified
    assert problem.value == pytest.approx(-b @ np.linalg.solve(A.T @ A, b) / 4, rel=1e-6)


def test_an_angle_without_bounds():
    length, angle = cp.Variable(bounds=[0, 4]), cp.Variable()
    miss = (length * cp.nlp.cos(angle) - 3) ** 2 + (length * cp.nlp.sin(angle) - 4) ** 2
    assert certified_value(cp.Minimize(miss)) == pytest.approx(1)


def test_a_wavy_quartic_without_bounds():
    """The moments bound the variables, and only the tree can follow the sine."""

    def cost(x, y, sin):
        return x**4 + y**4 - 3 * x * x * y + x * y + sin(4 * x)

    least = cost(*np.meshgrid(*[np.linspace(-3, 3, 801)] * 2), np.sin).min()
    value = certified_value(cp.Minimize(cost(cp.Variable(), cp.Variable(), cp.nlp.sin)))
    assert least - 1e-2 <= value <= least
