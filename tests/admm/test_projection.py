import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cvxpop import project_bilinear
from cvxpop.admm.projection import project_blocks
from cvxpop.admm.splitting.splitting import EPIGRAPH, PRODUCT, SQUARE
from cvxpop.jit import kernel
from tests.helpers import close

MAGNITUDES = st.builds(
    lambda sign, power: sign * 10.0**power, st.sampled_from([-1, 1]), st.floats(-12, 12)
)
NUMBERS = MAGNITUDES | st.floats(-5, 5) | st.sampled_from([0.0, 1.0, -1.0, 2.0])
POINTS = st.tuples(NUMBERS, NUMBERS, NUMBERS)
POINTS |= st.builds(
    lambda a, ratio, c: (a, ratio * a, c),
    NUMBERS,
    st.sampled_from([1, -1, 1 + 1e-12, -1 + 1e-9]),
    NUMBERS,
)


def quintic_distance(vi, vj, vk):
    """The paper's equations (23) to (25). Every root's real part gives a point of the surface."""
    zj = np.roots([1, -vj, 2, vi * vk - 2 * vj, vi**2 - vk**2 + 1, -vj - vi * vk]).real
    zi = (vi + zj * vk) / (1 + zj**2)
    return np.sqrt(np.min((zi - vi) ** 2 + (zj - vj) ** 2 + (zi * zj - vk) ** 2))


@settings(max_examples=2000, derandomize=True, deadline=None, database=None)
@given(POINTS)
@example((0.0, 0.0, 1.0))
@example((2.0, -2.0, 0.0))
@example((0.0, 0.0, -1e12))
def test_it_is_on_the_surface_and_no_farther_than_the_quintics_point(v):
    a, b, c = z = project_bilinear(*v)
    assert abs(a * b - c) <= 1e-15 * abs(c) + 1e-300
    assert np.linalg.norm(np.subtract(z, v)) <= quintic_distance(*v) * (
        1 + 1e-9
    ) + 1e-14 * np.linalg.norm([*v, 1])


@pytest.mark.parametrize(
    "v",
    [
        (1e200, 1e200, 1.0),
        (1e300, -1e-300, 1e300),
        (0, 0, 1e308),
        (1e-320, 0, -3),
        (1e160, 1e140, 1e300),
    ],
)
def test_extreme_input_gives_a_point_no_worse_than_moving_one_coordinate(v):
    z = np.array(project_bilinear(*v))
    assert z[0] * z[1] == pytest.approx(z[2], rel=1e-14)
    assert abs(z - v).max() <= 1.001 * max(min(map(abs, v[:2])), abs(v[2]))


def test_it_broadcasts_and_leaves_its_input_alone():
    a = np.array([[1.0], [2.0]])
    assert project_bilinear(a, [1, 2, 3], 0)[2].shape == (2, 3)
    assert a.tolist() == [[1], [2]]
    with pytest.raises(ValueError, match="finite"):
        project_bilinear(np.nan, 1, 1)


def test_blocks_agree_with_a_search_over_the_surface():
    rng, project = np.random.default_rng(0), kernel(project_blocks)
    grid = np.linspace(-6, 6, 1201)
    for c, a, b in zip(rng.uniform(-4, 8, 20), *rng.uniform(-2, 2, (2, 20, 3))):
        distances = {}
        for kind, second in ((PRODUCT, b), (SQUARE, a), (EPIGRAPH, a)):
            za, zb, zc = np.empty(3), np.empty(3), np.empty(1)
            project(np.array([0, 3]), np.array([kind]), a, second, np.array([c]), za, zb, zc)
            assert za @ zb == close(min(zc[0], a @ a) if kind == EPIGRAPH else zc[0], 1e-9)
            distances[kind] = np.sum((za - a) ** 2 + (zb - second) ** 2) + (zc[0] - c) ** 2
        # Only the lengths of a + b and a - b can change.
        p, q = np.linalg.norm(a + b) / 2, np.linalg.norm(a - b) / 2
        s, t = np.meshgrid(grid, grid)
        assert distances[PRODUCT] == close(
            np.min(2 * (s - p) ** 2 + 2 * (t - q) ** 2 + (s**2 - t**2 - c) ** 2), 5e-3
        )
        assert distances[SQUARE] == close(
            np.min(2 * (grid - np.linalg.norm(a)) ** 2 + (grid**2 - c) ** 2), 5e-3
        )
        assert distances[EPIGRAPH] == close(0 if a @ a <= c else distances[SQUARE])
