"""How far each variable can move before the Lagrangian's curvature tells."""

import numpy as np

from cvxpop import tuning
from cvxpop.jit import Floats
from cvxpop.qop.model import Model
from cvxpop.qop.optimality import Point
from cvxpop.qop.tape import ONE


def equilibrate(
    model: Model, point: Point, radius: Floats, unit: float, rng: np.random.Generator
) -> Floats:
    """One step toward the radii in which each row of the Hessian has norm `unit`.

    Products of the Hessian with random signs estimate those norms, so it is never formed.
    """
    count = radius.size
    slope, squares = model.gradient(point.x, point.duals)[:count], np.zeros(count)
    for step in rng.choice([-tuning.PROBE_STEP, tuning.PROBE_STEP], (tuning.PROBES, count)):
        step[ONE] = 0.0
        probe = model.at(point.x[:count] + step * radius)
        squares += (model.gradient(probe, point.duals)[:count] - slope) ** 2
    norms = radius * np.sqrt(squares / tuning.PROBES) / (tuning.PROBE_STEP * unit)
    factor = np.clip(
        np.nan_to_num(norms**-0.5, nan=1.0), 1 / tuning.RADIUS_RATE, tuning.RADIUS_RATE
    )
    factor[ONE] = 1.0
    return radius * factor
