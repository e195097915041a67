"""Constraints whose Jacobian is ill-conditioned, from one start."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from tests.helpers import a_product, close, solve


@pytest.mark.parametrize("with_slopes", [False, True])
def test_second_differences_on_a_long_chain(with_slopes):
    n = 800
    r, growth = cp.Variable(n, bounds=[1, 3]), np.exp(1 / n**2)
    constraints = [r[:2] == 1, cp.multiply(r[:-2], r[2:]) >= growth * r[1:-1] ** 2]
    if with_slopes:
        constraints += [cp.diff(r) == cp.Variable(n - 1, bounds=[-4 / n, 4 / n])]
    i = np.arange(n)
    problem = solve(cp.Minimize(cp.sum(r)), constraints, best_of=1)
    assert problem.value == close(np.sum(growth ** (i * (i - 1) / 2)), 1e-5)


def test_a_long_line_with_losses_fed_from_both_ends():
    rng, n = np.random.default_rng(0), 400
    load, conductance = rng.uniform(0, 2 / n, n), 10 ** rng.uniform(3, 5, n - 1)
    v, supply = cp.Variable(n, bounds=[0.9, 1.1]), cp.Variable(2, bounds=[0, 2])
    current = cp.hstack([0, cp.multiply(conductance, v[:-1] - v[1:]), 0])
    fed = cp.hstack([supply[0], np.zeros(n - 2), supply[1]])
    balance = cp.multiply(v, cp.diff(current)) == fed - load

    def cost(first):
        """The cheaper end is at its highest voltage, and its supply settles all the rest."""
        voltage, flow = 1.1, first / 1.1
        for k in range(n - 1):
            flow -= load[k] / voltage
            voltage -= flow / conductance[k]
        return first + 1.03 * (load[-1] - flow * voltage)

    best = minimize_scalar(cost, bounds=(0.5, 1.0), options={"xatol": 1e-9}).fun
    problem = solve(cp.Minimize(supply @ [1, 1.03]), [balance], best_of=1)
    assert problem.value == close(best)


@pytest.mark.parametrize("offset, is_convex", [(0, True), (0, False), (1000, False)])
def test_the_convex_fit_to_smooth_concave_data_is_their_regression_line(offset, is_convex):
    t = np.linspace(1, 3, 1200)
    x, data = cp.Variable(t.size), offset + np.log(t)
    constraints = [cp.diff(x, 2) >= 0] + [a_product()] * (not is_convex)
    problem = solve(cp.Minimize(cp.sum_squares(x - data)), constraints, best_of=1)
    line = np.polyval(np.polyfit(t, data, 1), t)
    assert problem.value == close(np.sum((line - data) ** 2), 1e-3)
