"""The multipliers of redundant rows can cancel at any size, and must excuse no slope."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpop.model.model import Duals
from cvxpop.nlp.optimality import STATIONARY
from tests.helpers import stages_of


@pytest.mark.parametrize("sign", [1, -1])
def test_a_point_on_a_slope_is_not_stationary(sign):
    x, y = cp.Variable(), cp.Variable()
    nlp = stages_of(cp.Problem(cp.Minimize(x), [x * y == 1, x * y**3 == y**2])).nlp
    point = nlp.measure(np.ones(3), Duals(1e8 * np.array([1.0, sign]), np.zeros(0)))
    assert point.violation == 0 and point.error > STATIONARY
