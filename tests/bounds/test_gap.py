"""A certificate means the same in any units, about any origin, and at an optimum of 0."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpop.bounds.gap import gap_scale, relative_gap
from tests.helpers import close, instance_of, report, solve


@pytest.mark.parametrize("unit, shift", [(1e-8, 0), (1e8, 0), (1e-8, 1e3)])
def test_units_and_origin_do_not_change_the_gap(unit, shift):
    def gap(unit, shift):
        x, A = cp.Variable(8, bounds=[shift - 1, shift + 1]), rng().normal(size=(8, 8))
        cost = unit * cp.quad_form(x - shift, A + A.T)
        return report(solve(cp.Minimize(cost), bound="mccormick", gap_tol=10)).gap

    def rng():
        return np.random.default_rng(3)

    assert gap(1, 0) > 1e-3
    assert gap(unit, shift) == close(gap(1, 0), 1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    "model",
    [
        lambda x, y: ((x * y - 1) ** 2 + (x - 1) ** 2, []),
        lambda x, y: (x * y, [x >= 0, y >= 0, x + y <= 1]),
        lambda x, y: (x**4 - 2 * x**2 + 1 + y * y, []),
        lambda x, y: (x + y - 2, [x * y >= 1, x >= 0, y >= 0]),
        lambda x, y: (cp.Constant(0), [x * y == 1]),
    ],
)
def test_an_optimum_of_zero_is_certified(model, unit):
    cost, constraints = model(cp.Variable(), cp.Variable())
    problem = solve(cp.Minimize(unit * cost), constraints, bound=True)
    assert report(problem).certified and problem.value / unit == close(0)


@pytest.mark.parametrize("width, weight", [(3, 0), (1e3, 0), (3, 1e9)])
def test_a_local_minimum_of_zero_is_not_certified_by_a_wide_box_or_a_heavy_term(width, weight):
    """The global minimum is about -0.3, near x = 2."""

    x, y = cp.Variable(bounds=[-width, width], value=0), cp.Variable(bounds=[0, 1], value=0)
    problem = cp.Problem(cp.Minimize(x**2 * ((x - 2) ** 2 - 0.08) + weight * y))
    problem.solve(method="admm4pop", best_of=1)
    flat = instance_of(problem).stages.nlp.flat
    origin, sizes = np.array([1.0, 0.0, 0.0]), np.array([1.0, width, 1.0])
    assert relative_gap(0.0, -0.3, gap_scale(flat.model, sizes, origin, 0.0)) > 0.1


def test_a_small_objective_is_not_certified_by_its_smallness():
    x, A = cp.Variable(12, bounds=[-1, 1]), np.random.default_rng(0).normal(size=(12, 12))
    problem = solve(cp.Minimize(1e-8 * cp.quad_form(x, A + A.T)), bound="mccormick")
    assert not report(problem).certified and report(problem).gap > 1e-2


def test_gap_tol_sets_what_is_certified():
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    problem = solve(cp.Maximize(x * y), [x + y <= 1], bound="mccormick", gap_tol=2)
    assert report(problem).certified and 1e-2 < report(problem).gap <= 1  # the envelope gives 1/2
