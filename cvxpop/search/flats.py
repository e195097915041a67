"""Find descents from points that pass as stationary only because they are flat, like x**9 at 0.

Such a slope is small without cancelling. So it is followed downhill in steps that double, for as
long as the Lagrangian falls. So is the ray from the origin, along which an objective whose terms
nearly cancel may fall without end. Far out on the tail of a function no slope can be followed, so a
variable that is flat there is put back at its size.
"""

from collections.abc import Iterator

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.model import Model
from cvxpop.nlp.optimality import (
    FAR_OUT,
    KKT_TARGET,
    SAME_MINIMUM,
    STATIONARY,
    Point,
    Tolerances,
    measure,
    uncancelled_slopes,
)

# The most variables that are followed singly. In a joint step, one at its minimum blocks the rest.
MOST_ALONE = 8
# The shortest first step, as a share of a size. A true minimum then shows at once above rounding.
LEAST_STEP = 1e-3
# The most doublings of a step, which take it far beyond any variable's size.
MOST_DOUBLINGS = 40


def descents(model: Model, tolerances: Tolerances, point: Point) -> Iterator[Floats]:
    """Yield starts, as ONE and the variables, from which a polish may end below a flat point."""
    if not point.is_flat or point.error > STATIONARY:
        return
    held = tolerances.holding(model.integer, point.x)
    slope = uncancelled_slopes(model, held, point)
    if slope.any():
        without = _without_negligible_duals(model, held, point)
        slope = slope * (uncancelled_slopes(model, held, without) != 0)
    x, weight = point.x[: slope.size], tolerances.cost + model.node_duals(point.duals)
    on_tail = (slope * x > 0) & (abs(x) > FAR_OUT * tolerances.size)
    if on_tail.any() and model.tape.function.any():
        yield np.where(on_tail, np.sign(x) * tolerances.size, x)
    level = weight @ point.x
    step = -np.sign(slope) * np.maximum(abs(x), LEAST_STEP * tolerances.balanced)
    steepest = np.argsort(-abs(slope * step))[: min(MOST_ALONE, np.count_nonzero(slope))]
    alone = [np.where(np.arange(x.size) == i, step, 0.0) for i in steepest if steepest.size > 1]
    for direction in (step, x, *alone):
        least = level
        for doublings in range(MOST_DOUBLINGS):
            trial = model.complete(x + 2.0**doublings * direction)
            value = weight @ trial
            if not value <= least or not direction.any():
                break
            least = value
            if level - least > SAME_MINIMUM * point.scale:
                # The Lagrangian is blind to a cone's curvature, so far outside one it says nothing.
                is_near = (
                    not model.cones.cones
                    or measure(model, tolerances, trial, point.duals).violation <= 1
                )
                yield from [trial[: x.size]] if is_near else []
                break


def _without_negligible_duals(model: Model, tolerances: Tolerances, point: Point) -> Point:
    """Return the point without the tiny multipliers that the barrier leaves on inactive rows."""
    rows, duals = model.rows, point.duals
    worth = abs(duals.rows * rows.gain) * np.maximum(abs(point.x), tolerances.floor)[rows.node]
    kept = np.where(worth < KKT_TARGET * point.scale, 0.0, duals.rows)
    return point._replace(duals=duals._replace(rows=kept))
