"""Terms and rows that are convex in disguise. Every claim of convexity is tested by sampling."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvxpop.bounds.tree.formulate import formulate
from cvxpop.bounds.tree.nodes import first_node, violated_tangents
from cvxpop.bounds.tree.rows import stacked
from cvxpop.model.cones import split
from tests.bounds.test_tree import assert_proven, subject_for
from tests.helpers import report, solve

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")


@pytest.fixture
def quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


def form_of(row, lower=(0.1, 0.1, 0.1)):
    """The formulation of a row in three variables, under a linear objective."""
    x = cp.Variable(3, bounds=[np.array(lower), np.full(3, 4.0)])
    return formulate(subject_for(cp.Problem(cp.Minimize(cp.sum(x)), [row(*x)])))


def feasible_samples(form, rng, count=150):
    """Points of the stated box, with all nodes worked out, at which the constraints hold."""
    lower, upper = (np.clip(side[: form.first_inner], -20, 20) for side in form.box)
    shares = np.clip(rng.uniform(-0.1, 1.1, (count, lower.size)), 0, 1)
    points = np.array([form.at(lower + share * (upper - lower)) for share in shares])
    margin = 1e-11 * (1 + abs(points))
    holds = (form.box.lower - margin <= points) & (points <= form.box.upper + margin)
    return points[(holds & np.isfinite(points)).all(axis=1)]


def assert_cuts_hold(form, rng):
    """Take cuts at points where the nodes are wrong, and test them at feasible points."""
    points = feasible_samples(form, rng)
    if (box := form.tightened(form.box, np.inf)) is None:
        assert not points.size
        return 0
    cuts = [first_node(form, form.at(box.clip(np.ones(form.tape.size)))).cuts]
    for _ in range(6):
        wrong = form.at(box.clip(rng.uniform(-4, 4, form.tape.size)))
        wrong[1:] *= rng.lognormal(size=wrong.size - 1)
        cuts.append(violated_tangents(form, box, np.nan_to_num(box.clip(wrong)), 0 * wrong))
    rows = stacked([form.equations, *cuts])
    for x in points:
        assert np.all(rows.at(x) >= -1e-10 * rows._replace(coef=abs(rows.coef)).at(abs(x)))
        for cone, s in split(form.cones.cones, form.cones.gain * x[form.cones.node]):
            assert cone.distance(s) <= 1e-9
    return len(points)


CONVEX = {
    "reciprocal": lambda x, y, z: 3 / x + 1 / (y + z) <= 4,
    "square over a sum": lambda x, y, z: (x - y) ** 2 / (z + 1) <= 1,
    "squares over a variable": lambda x, y, z: (x * x + 2 * y * y + 1) / z <= 9,
    "saturation": lambda x, y, z: x / (1 + x) >= y / 5,
    "perspective of log": lambda x, y, z: (z + 1e-6) * cp.log(1 + x / (z + 1e-6)) >= y / 2,
    "perspective of exp": lambda x, y, z: z * cp.exp(x / z - 2) <= y,
    "perspective of a square": lambda x, y, z: z * ((x / z) ** 2 - 3 * (x / z)) + y <= 2,
    "entropy": lambda x, y, z: x * cp.log(x) + y * cp.log(y / z) <= 1,
    "hyperbola": lambda x, y, z: x * y * z >= 2,
    "rotated cone": lambda x, y, z: z * z <= x * y,
    "falling signomial": lambda x, y, z: x**-0.3 * y**-1.7 / z + z <= 5,
    "one high power": lambda x, y, z: x**2.6 * y**-0.5 * z**-1.1 + x <= 7,
    "concave signomial": lambda x, y, z: x**0.31 * y**0.57 * z**0.12 >= x,
    "root of a product": lambda x, y, z: x * cp.sqrt(y) * cp.sqrt(z) / x >= x,
}
NOT_CONVEX = {
    "a ratio": lambda x, y, z: x / y + z <= 3,
    "the wrong side of a reciprocal": lambda x, y, z: 3 / x + y >= 4,
    "the wrong side of a perspective": lambda x, y, z: z * cp.log(1 + x / z) <= y,
    "a perspective of a wave": lambda x, y, z: z * cp.nlp.sin(x / z) <= y,
    "a square below a cubic": lambda x, y, z: z * z <= x * y * y,
    "too low a power": lambda x, y, z: x**2.5 * y**-0.5 * z**-1.1 + x <= 7,
    "too high a degree": lambda x, y, z: x**0.32 * y**0.57 * z**0.12 >= x,
    "two positive powers": lambda x, y, z: x**2.5 * y**1.5 / z + x <= 7,
}


@pytest.mark.parametrize("name", [*CONVEX, *NOT_CONVEX])
def test_a_row_is_called_convex_only_if_it_is(name):
    form = form_of((CONVEX | NOT_CONVEX)[name])
    assert form.is_convex == (name in CONVEX)
    assert assert_cuts_hold(form, np.random.default_rng(0)) > 10


@pytest.mark.parametrize(
    "row",
    [
        lambda x, y, z: x * y >= 1,
        lambda x, y, z: z * z <= x * y,
        lambda x, y, z: z * z + 1 <= x * y,
        lambda x, y, z: x * x + z * z <= y * y,
        lambda x, y, z: x * y * y >= x * z,
        lambda x, y, z: (x * x) ** 0.7 * y**-0.2 <= 2,
        lambda x, y, z: z * x / (y + 4) + x * x / (y + 4) <= 2,
        lambda x, y, z: (x - 5) * cp.exp(y / (x - 5)) <= z - 3,
    ],
)
@pytest.mark.parametrize("lower", [(0, 0, -4), (-4, 0.5, 0), (-4, -4, -4)])
def test_a_row_that_is_convex_on_a_part_of_the_box_loses_no_point(row, lower):
    assert assert_cuts_hold(form_of(row, lower), np.random.default_rng(0)) > 0


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32 - 1))
def test_no_cut_of_a_random_signomial_removes_a_feasible_point(seed):
    rng = np.random.default_rng(seed)
    powers = rng.choice([0, 0, -2, -1, -0.37, 0.2, 1 / 3, 0.5, 1, 2, 3.3], (2, 3))
    powers[0, 0], sign = powers[0, 0] or -1, rng.choice([-1, 1], 2)

    def row(*x):
        terms = [np.prod([b**p for b, p in zip(x, own) if p]) for own in powers]
        return sign[0] * terms[0] + sign[1] * terms[1] <= sign.sum() + 0.3 * x[0] * x[1] / x[1]

    assert assert_cuts_hold(form_of(row, (0.01, 0.01, 0.01)), rng) > 0


def test_the_hull_of_a_choice_among_discs_is_proven():
    """The nearest point of five discs, written with the usual perspective at z + 1e-6."""
    centres, radii = np.random.default_rng(0).uniform(2, 9, (5, 2)), np.linspace(0.5, 1.5, 5)
    z, parts = cp.Variable(5, boolean=True), cp.Variable((5, 2), bounds=[0, 12])
    s, (u, v) = z + 1e-6, (parts[:, 0], parts[:, 1])
    inside = (u / s) ** 2 + (v / s) ** 2 + cp.multiply((centres**2).sum(axis=1) - radii**2, z)
    inside -= 2 * cp.multiply(centres[:, 0], u / s) + 2 * cp.multiply(centres[:, 1], v / s)
    rules = [cp.sum(z) == 1, u <= 12 * z, v <= 12 * z, cp.multiply(s, inside) <= 0]
    problem = solve(cp.Minimize(cp.sum(parts)), rules, bound="branch")
    least = (1 + 1e-6) * (centres.sum(axis=1) - np.sqrt(2) * radii).min()
    assert_proven(problem, least, 1e-4)
    assert report(problem).nodes < 10


def test_a_long_signomial_of_integers_is_proven():
    cost, power = np.array([3.0, 1, 4, 2, 5, 1.5]), np.array([0.11, 0.23, 0.07, 0.19, 0.27, 0.13])
    n = cp.Variable(6, integer=True, bounds=[1, 6])
    row = np.prod([n[k] ** power[k] for k in range(6)]) >= 3.1
    problem = solve(cp.Minimize(cost @ n), [row], bound="branch", best_of=1)
    table = np.array(list(itertools.product(range(1, 7), repeat=6)))
    assert_proven(problem, (table @ cost)[np.prod(table**power, axis=1) >= 3.1].min(), 0.0)


def test_a_product_of_roots_is_proven_without_a_split():
    """The best bundle under a Cobb-Douglas utility spends on each good its share of the weights."""
    x, price, weight = cp.Variable(3, bounds=[0, 20]), np.array([1, 2, 3]), [1 / 2, 1 / 4, 1 / 5]
    utility = np.prod([x[k] ** weight[k] for k in range(3)])
    problem = solve(cp.Minimize(-utility), [price @ x <= 10], bound="branch", best_of=1)
    assert_proven(problem, -np.prod((10 * np.array(weight) / sum(weight) / price) ** weight), 0.0)
    assert report(problem).nodes == 1
