"""Replace sizes that prove far too large at a point with the point's own magnitudes.

Where terms vanish, a point is judged against a floor, which is a share of their usual size. That
size is a guess, and a high power can make it wrong by many orders, so that a minimum passes for
zero. A true zero sinks under each new floor, and any other minimum comes to stand above one.
"""

from typing import Any

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.tape import ONE
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import (
    FAR_SMALLER,
    KKT_TARGET,
    STATIONARY,
    VANISHED_OBJECTIVE,
    VANISHED_ROW,
    Point,
)
from cvxpop.nlp.scaling import node_sizes

# The tolerance of an exact polish. The barrier aims a hundred times lower, which is near rounding.
EXACT_TOLERANCE = 1e-12
# The share of the objective's constant below which a change of the objective is near its rounding.
LOST_BESIDE_CONSTANT = 1e-12
# The least floor of the objective. Sizes sink no further, so a true zero would pass a lower floor.
LEAST_UNIT = 1e-100
# The share of the other variables below which one counts as zero. Its powers might underflow.
NEGLIGIBLE = 1e-20


def in_own_sizes(nlp: Nlp, point: Point) -> Nlp | None:
    """Return the model in the sizes of a feasible point, or None if the usual sizes serve.

    They are in doubt if the point is not stationary, or if its objective seems to have vanished.
    """
    tolerances, model, is_zero = nlp.tolerances, nlp.flat.model, has_vanished(nlp, point)
    if not (nlp.is_feasible(point) and (is_zero or point.error > STATIONARY)):
        return None
    own = tolerances.sized_by(point.x)
    if own is None:
        return None
    # A variable that is as good as zero has no size of its own, so it shrinks with the others.
    shares = abs(nlp.variables(point)) / tolerances.balanced
    share = shares[shares < FAR_SMALLER].max(initial=0.0)
    sizes = np.where(shares < NEGLIGIBLE * share, share * tolerances.balanced, own.balanced)
    least = own._replace(size=np.where(sizes == own.balanced, own.size, sizes), balanced=sizes)
    unit = VANISHED_OBJECTIVE * float(abs(model.cost * node_sizes(model, least.balanced))[1:].max())
    if is_zero and LEAST_UNIT < unit < FAR_SMALLER * tolerances.unit:
        return nlp.with_sizes(least).with_unit(unit)
    return nlp.with_sizes(own) if point.error > STATIONARY else None


def exact_at(nlp: Nlp, x: Floats) -> Nlp:
    """Return the model in which each row must hold to the rounding of its own terms at x."""
    model = nlp.flat.model
    terms = model.tape.term_sums(model.complete(x))[model.rows.node]
    floors = np.where(terms > 0, VANISHED_ROW * terms, np.inf)
    return nlp.with_floors(floors, min(nlp.feas_tol, EXACT_TOLERANCE))


def has_vanished(nlp: Nlp, point: Point) -> bool:
    """Tell whether the objective cannot be told from zero.

    That is so below its floor, below its rounding error, and below the change that the violation
    could cause.
    """
    return bool(is_like_zero(point, nlp.tolerances.unit, nlp.tolerances.cost[ONE]))


def is_like_zero(point: Point, unit: Any, constant: Any) -> Any:
    """Do the test of `has_vanished` from the floor and the cost's constant, on arrays too."""
    by_violation = np.maximum(KKT_TARGET, 2 * point.violation) * point.sensitivity
    floor = np.maximum(np.maximum(unit, LOST_BESIDE_CONSTANT * abs(constant)), by_violation)
    return (abs(point.objective) <= floor) | (abs(point.objective - constant) <= floor)
