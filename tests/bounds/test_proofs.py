"""A bound assumes nothing, least of all about variables that have no bounds."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxpop
from cvxpop.bounds.dual_cones import is_inside, move_inside
from cvxpop.model.cones import EXP, NONNEG, POWER, PSD, SOC, Cone
from tests.helpers import close

SEEDS = st.integers(0, 2**32 - 1)
quick = settings(max_examples=6, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize("relaxation", ["mccormick", "shor", "moment"])
@pytest.mark.parametrize(
    "cost",
    [
        lambda x, y: x**2 - 1e-6 * x**3,
        lambda x, y: x**2 + y**2 + (2 + 1e-10) * x * y,
        lambda x, y: (x - y) ** 2 + 1e-12 * x * (y - 1) - 1e-12 * x * y,
        lambda x, y: x**4 + y**2 - (2 + 1e-9) * x**2 * y,
    ],
)
def test_the_slightest_endless_descent_leaves_no_bound(cost, relaxation):
    problem = cp.Problem(cp.Minimize(cost(cp.Variable(), cp.Variable())))
    assert cvxpop.bound(problem, relaxation) == -np.inf


def test_a_bound_holds_for_a_minimum_far_from_the_relaxation():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x**2 - 3e-6 * x**4 + 1e-12 * x**6))
    assert cvxpop.bound(problem, "moment", order=3) <= -1e6 * (1 + 4 / 3 * np.sqrt(2 / 3))


@pytest.mark.parametrize(
    "model, relaxation, least",
    [
        (lambda x, y: (x**4 + y**4 - 4 * x * y, []), "moment", -2),
        (lambda x, y: (x + y, [x**2 + y**2 == 1]), "mccormick", -np.sqrt(2)),
        (lambda x, y: (x * x + y * y + x * y - 3 * x, [x * (y - 1) <= 5]), "mccormick", -3),
        (lambda x, y: (cp.exp(x) - x + y**4 - y * y, []), "shor", 0.75),
    ],
)
def test_curvature_gives_a_bound_where_the_variables_have_none(model, relaxation, least):
    cost, constraints = model(cp.Variable(), cp.Variable())
    bound = cvxpop.bound(cp.Problem(cp.Minimize(cost), constraints), relaxation)
    assert bound == close(least, 1e-5) and bound <= least


def test_only_a_true_contradiction_among_free_variables_is_infeasible():
    x, y = cp.Variable(), cp.Variable()
    for slope, bound in ((1.0, np.inf), (1 + 1e-9, -np.inf)):  # the second holds from y = 1e9 on
        problem = cp.Problem(cp.Minimize(-x * y), [x - y >= 1, slope * y - x >= 0])
        assert cvxpop.bound(problem, "mccormick") == bound


@quick
@given(SEEDS)
def test_no_bound_passes_a_wide_grid(seed):
    """Coefficients over many decades put the minima far out, if there are any."""
    rng, x = np.random.default_rng(seed), cp.Variable(2)
    powers = [(4, 0), (0, 4), (2, 0), (0, 2), (3, 0), (1, 1), (1, 2), (0, 1)]
    weights = [rng.normal() * 10 ** rng.uniform(-3 * (sum(p) - 1), 0) for p in powers]
    weights[:2] = np.abs(weights[:2])
    low = rng.choice([-np.inf, -1e7, -3.0])

    def cost(a, b):
        return sum(c * a**i * b**j for c, (i, j) in zip(weights, powers))

    line = np.geomspace(1e-3, 1e12, 300)
    line = np.concatenate([-line, [0], line])
    least = cost(*np.meshgrid(line[line >= low], line)).min()
    problem = cp.Problem(cp.Minimize(cost(x[0], x[1])), [x[0] >= low] if low > -np.inf else [])
    for relaxation in ("mccormick", "shor", "moment"):
        assert cvxpop.bound(problem, relaxation) <= least + 1e-12 * abs(least)


@quick
@given(SEEDS)
def test_no_bound_passes_an_enumeration(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(3, integer=True, bounds=[-2, 3])
    Q, q, a = rng.normal(size=(3, 3)), rng.normal(size=3), rng.normal(size=3)
    points = np.stack(np.meshgrid(*[np.arange(-2, 4)] * 3), axis=-1).reshape(-1, 3)
    points = points[points @ a + points[:, 0] * points[:, 1] <= 1]
    unit = 10 ** rng.uniform(-9, 9)
    least = unit * np.min(np.sum(points @ Q * points, axis=1) + points @ q)
    cost = unit * (cp.quad_form(x, (Q + Q.T) / 2) + q @ x)
    problem = cp.Problem(cp.Minimize(cost), [a @ x + x[0] * x[1] <= 1])
    for relaxation in ("mccormick", "shor", "moment"):
        assert -np.inf < cvxpop.bound(problem, relaxation) <= least + 1e-12 * abs(least)


@pytest.mark.parametrize(
    "cone",
    [Cone(NONNEG, 3), Cone(SOC, 3), Cone(PSD, 3), Cone(EXP, 3), Cone(POWER, 3, (0.3, 0.7))],
    ids=lambda cone: cone.kind,
)
def test_a_multiplier_in_the_dual_cone_has_no_negative_product_with_the_cone(cone):
    rng = np.random.default_rng(0)
    members = np.array([s for s in rng.normal(size=(2000, 3)) if cone.distance(s) == 0])
    for z in rng.normal(size=(100, 3)):
        assert not is_inside(cone, z) or (members @ z).min() >= 0
        move_inside(cone, z, 0.0)
        assert is_inside(cone, z) and (members @ z).min() >= 0


def test_an_infeasible_convex_part_leaves_a_certificate_in_the_duals():
    x, y = cp.Variable(2), cp.Variable(2, bounds=[0, 3])
    rules = [x[0] - x[1] >= 1, 2 * x[1] - 2 * x[0] >= 0, x[0] <= 7, y[0] * y[1] == 1]
    problem = cp.Problem(cp.Minimize(x[0]), rules)
    assert problem.solve(method="admm4pop") == np.inf
    assert [rule.dual_value for rule in rules] == close([1, 0.5, 0, 0])


def test_the_certificate_covers_a_convex_quadratic():
    x, y = cp.Variable(2), cp.Variable(2)
    rules = [cp.sum_squares(x) <= 1, cp.sum(x) >= 2, y[0] * y[1] == 1]
    assert cp.Problem(cp.Minimize(x[0]), rules).solve(method="admm4pop") == np.inf
    a, b = (float(rule.dual_value) for rule in rules[:2])
    assert a > 0 and -(b**2) / (2 * a) - a + 2 * b > 0  # the least of the Lagrangian


@pytest.mark.parametrize("relaxation", ["shor", "moment"])
def test_a_constraint_whose_coefficients_overflow_is_left_out(relaxation):
    """The range of the logarithm of 0 ends at -1e300, whose square is no float."""
    x, y, z = cp.Variable(bounds=[0, 3]), cp.Variable(bounds=[1, 2]), cp.Variable(bounds=[1, 2])
    problem = cp.Problem(cp.Minimize(y * z), [x * x == 0, cp.log(x) ** 2 * z >= 1])
    assert cvxpop.bound(problem, relaxation) >= 1 - 1e-6
