import numpy as np
import pytest

from cvxpop.model.cone_projection import cone_table, projected
from cvxpop.model.cones import EXP, POWER, PSD, SOC, Cone

CONES = [Cone(SOC, 4), Cone(PSD, 6), Cone(EXP, 3), Cone(POWER, 3, (0.3, 0.7))]
CONES += [Cone(POWER, 4, (0.2, 0.3, 0.5))]


def dual_distance(cone, y):
    """Each dual cone is a linear image of its cone."""
    if cone.kind == EXP:
        y = np.array([-y[1], -y[0], np.e * y[2]])
    return cone.distance(y / np.append(cone.exponents, 1.0))


@pytest.mark.parametrize("cone", CONES, ids=lambda cone: cone.kind)
def test_a_projection_splits_a_point_as_in_moreaus_theorem(cone):
    table, rng = cone_table((cone,)), np.random.default_rng(0)
    for v in rng.normal(size=(500, cone.size)) * 10 ** rng.uniform(-2, 0, (500, cone.size)):
        v *= rng.random(cone.size) < 0.9
        z = projected(table, 1e-9 * v) / 1e-9
        assert cone.distance(z) <= 1e-9 and dual_distance(cone, z - v) <= 1e-7
        assert abs(z @ (z - v)) <= 1e-9
