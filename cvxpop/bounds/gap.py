"""Measure the relative gap between an objective and a bound, on which every certificate rests.

It is (value - bound) / abs(value). That depends neither on units nor on the origin, but no bound
could ever certify an optimum of 0. So a value that cannot be told from 0 is measured against a
small share of how much the objective varies around the point instead.
"""

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.model import Model

ZERO_STEP = 1e-7  # The accuracy with which a local method places a variable, in its size.
ZERO_VALUE = 1e-13  # How near it gets to a flat minimum, relative to the objective's variation.
# The gap's scale at an optimum of 0, relative to the objective's variation. At the default gap_tol,
# that asks for about what a relaxation resolves.
ZERO_SCALE = 1e-3
ROUNDING = 2e-15  # The rounding error of a sum, relative to its terms.
STEPS = 4.0 ** -np.arange(14)  # The steps that probe the objective, in sizes, to below ZERO_STEP.
NEARLY_QUADRATIC = 4.0  # The growth of the curvature at which higher powers have taken over.


def relative_gap(value: float, bound: float, scale: float) -> float:
    """Return the gap between a value and a bound, where `scale` is the point's `gap_scale`."""
    if bound >= value:
        return 0.0
    return (value - bound) / scale if 0 < scale < np.inf and value < np.inf else np.inf


def gap_scale(model: Model, sizes: Floats, x: Floats, value: float) -> float:
    """Return what the gap is relative to, at a point with the objective `value`.

    x begins with ONE and the variables, and `sizes` holds their typical sizes.
    """
    x = x[: sizes.size]
    directions = np.random.default_rng(0).uniform(0.5, 1.0, (2, x.size)) * sizes
    directions[1] *= np.random.default_rng(1).choice([-1.0, 1.0], x.size)
    directions[:, 0] = 0.0
    directions = np.vstack([directions, -directions])
    lower, upper = (side[: x.size] for side in model.box)
    here = model.at(x)

    def around(step: float) -> list[Floats]:
        return [model.at(np.clip(x + step * d, lower, upper)) for d in directions]

    def variation(step: float) -> float:
        changes = np.array([model.cost @ (there - here) for there in around(step)])
        return float(abs(changes[np.isfinite(changes)]).max(initial=0.0))

    noise = ROUNDING * _terms(model, here)
    resolution = variation(ZERO_STEP) + noise
    if abs(value) > resolution + ZERO_VALUE * variation(1.0):
        return abs(value)
    # A wide box says nothing of the detail near the point, so look no further than the objective
    # is about quadratic. And one heavy term must not hide the others, so the least slope counts.
    curvatures = np.array([variation(step) + noise for step in STEPS]) / STEPS**2
    step = STEPS[np.argmax(curvatures <= NEARLY_QUADRATIC * curvatures.min())]
    slopes = [
        abs(model.gradient(there, np.zeros(model.size))[1 : x.size]) for there in around(step)
    ]
    effects = np.fmax.reduce(slopes) * step * sizes[1:]
    effects = effects[(effects > noise) & (effects < np.inf)]
    least = float(effects.min()) if effects.size else 0.0
    if abs(value) > resolution + ZERO_VALUE * least:
        return abs(value)
    return max(abs(value), ZERO_SCALE * least)


def _terms(model: Model, x: Floats) -> float:
    """Return the total size of the objective's terms, each weighted by its effect on it."""
    tape, effect = model.tape, abs(model.gradient(x, np.zeros(model.size)))
    terms = effect[tape.owners()] * abs(tape.term_values(x))
    return float(abs(model.cost) @ abs(x) + terms[np.isfinite(terms)].sum())
