"""Laws of physics and economics in their own units, where one factor undoes another's size."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import cvxpop
from tests.helpers import close, report, solve, stages_of


def test_a_huge_factor_before_a_tiny_exponential():
    T = np.linspace(300, 420, 25)
    A, E = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    rates = 3e9 * np.exp(-75e3 / (8.314 * T))
    solve(cp.Minimize(cp.sum_squares(A * cp.exp(-E / (8.314 * T)) - rates)))
    assert [A.value / 3e9, E.value / 75e3] == close([1, 1], 1e-3)


def test_a_tiny_factor_before_a_huge_exponential():
    V = np.linspace(0.3, 0.7, 40) / 0.02585
    leakage, ideality = cp.Variable(nonneg=True), cp.Variable(bounds=[1, 2])
    current = 2e-12 * (np.exp(V / 1.4) - 1)
    solve(cp.Minimize(cp.sum_squares(leakage * (cp.exp(V / ideality) - 1) - current)))
    assert [leakage.value / 2e-12, ideality.value] == close([1, 1.4], 1e-3)


def test_no_price_is_left_on_the_tail_of_its_demand():
    market, decay, cost = (
        np.random.default_rng(0).uniform([1e3, 0.01, 2], [1e5, 0.2, 20], (60, 3)).T
    )
    price, best = cp.Variable(60, nonneg=True), cost + 1 / decay
    demand = cp.multiply(market, cp.exp(-cp.multiply(decay, price)))
    problem = solve(cp.Maximize((price - cost) @ demand), best_of=1)
    assert problem.value == close(market / decay @ np.exp(-decay * best), 1e-4)


@pytest.mark.parametrize("exponent", [1, 0.852])
def test_flows_in_a_ring_of_pipes(exponent):
    """Each flow is the first less the draws so far, and the losses around the ring cancel."""
    rng, n = np.random.default_rng(0), 200
    friction, draw = rng.uniform(1e2, 1e4, n), rng.uniform(1e-4, 2e-3, n - 1)
    drawn = np.append(0, draw.cumsum())
    first = brentq(lambda t: friction @ ((t - drawn) * abs(t - drawn) ** exponent), 0, drawn[-1])
    flow, head = cp.Variable(n), cp.Variable(n)
    loss = cp.multiply(cp.multiply(friction, flow), cp.abs(flow) ** exponent)
    rules = [-cp.diff(flow) == draw, head - head[np.roll(np.arange(n), -1)] == loss, head >= 20]
    solve(cp.Minimize(head[0]), rules, best_of=1)
    assert flow.value == close(first - drawn)


PRODUCTS = {
    "an entry written twice": (lambda x: -x[0] * (2 * cp.abs(x[0])), 18, True),
    "a sum written twice": (lambda x: cp.abs(x[0] - 2 * x[1]) * (x[0] - 2 * x[1]), -25, True),
    "two entries": (lambda x: x[1] * cp.abs(x[0]), 3, False),
    "two sums": (lambda x: cp.abs(x[0] - 3 * x[1]) * (x[0] - 2 * x[1]), -30, False),
}


@pytest.mark.parametrize(("product", "value", "is_function"), PRODUCTS.values(), ids=PRODUCTS)
def test_only_equal_arguments_make_a_signed_power(product, value, is_function):
    x, y = cp.Variable(2), cp.Variable()
    problem = solve(cp.Minimize(cp.sum_squares(x - [-3, 1])), [y == product(x)])
    assert y.value == close(value, 1e-4)
    assert stages_of(problem).nlp.flat.model.tape.function.any() == is_function


def test_a_signed_power_is_certified_and_has_a_standard_form():
    x = cp.Variable(bounds=[-1, 3])
    problem = solve(cp.Minimize(x * cp.abs(x) - 3 * x), bound=True)
    assert problem.value == close(-2.25) and report(problem).certified
    assert len(cvxpop.to_qop(problem).triples) > 0
