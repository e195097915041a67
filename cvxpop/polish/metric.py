"""How far each variable can move before the Lagrangian's curvature tells."""

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.model import Model
from cvxpop.model.tape import ONE

PROBES = 3  # of the curvature at each step; the steps average out their noise
PROBE_STEP = 1e-6  # of a radius: a derivative, yet far above rounding
RADIUS_RATE = 10.0  # a step's multipliers may be far off, so a radius changes by no more


def equilibrate(
    model: Model,
    x: Floats,
    y: Floats,
    slope: Floats,
    radius: Floats,
    unit: float,
    rng: np.random.Generator,
) -> Floats:
    """One step toward the radii in which each row of the Hessian has norm `unit`.

    Products of the Hessian with random signs estimate those norms, so it is never formed.
    """
    count = radius.size
    slope, squares = slope[:count], np.zeros(count)
    for step in rng.choice([-PROBE_STEP, PROBE_STEP], (PROBES, count)):
        step[ONE] = 0.0
        probe = model.at(x[:count] + step * radius)
        squares += (model.gradient(probe, y)[:count] - slope) ** 2
    norms = radius * np.sqrt(squares / PROBES) / (PROBE_STEP * unit)
    factor = np.clip(np.nan_to_num(norms**-0.5, nan=1.0), 1 / RADIUS_RATE, RADIUS_RATE)
    factor[ONE] = 1.0
    return radius * factor
