import cvxpy as cp
import numpy as np

from tests.helpers import close, solve


def test_many_rows_with_a_zero_product_end_at_the_minimum():
    """Batteries lose energy both ways, so at positive prices none would charge and discharge."""
    rng, shape = np.random.default_rng(0), (30, 24)
    charge, discharge = cp.Variable(shape, bounds=[0, 25]), cp.Variable(shape, bounds=[0, 25])
    stored = cp.Variable((30, 25), bounds=[0, 100])
    load = rng.uniform(20, 80, shape).sum(axis=0) + cp.sum(charge - discharge, axis=0)
    cost = cp.Minimize(rng.uniform(0.02, 0.3, 24) @ load + 0.5 * cp.max(load))
    gained = 0.95 * charge - 0.002 * charge**2 - discharge / 0.95
    ends = [stored[:, 0] == 50, stored[:, -1] == 50]
    convex = cp.Problem(cost, [cp.diff(stored, axis=1) <= gained, *ends]).solve(cp.CLARABEL)
    rules = [cp.diff(stored, axis=1) == gained, *ends, cp.multiply(charge, discharge) == 0]
    assert solve(cost, rules, best_of=2, warm_start=False).value == close(convex, 1e-5)
