"""Points at which the objective only seems to have vanished.

An objective far below its usual size is judged against a floor. But that size is a guess, which a
high power can make wrong by many orders. So if the variables are far below their sizes too, the
floor is lowered to match and the point is polished again. A true zero sinks under each new floor,
while any other minimum comes to stand above one.
"""

from collections.abc import Callable

from cvxpop.model.tape import ONE
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import FAR_SMALLER, KKT_TARGET, STATIONARY, VANISHED_OBJECTIVE, Point
from cvxpop.nlp.scaling import node_sizes
from cvxpop.search.attempt import Outcome

MOST_FLOORS = 2  # each is 1e-8 of the objective's size at the last point, or less
LOST_BESIDE_CONSTANT = 1e-12  # so small a change of the objective is near its rounding


def below_the_floor(
    nlp: Nlp, outcome: Outcome, resume: Callable[[Nlp, Outcome], Outcome]
) -> tuple[Nlp, Outcome]:
    """By what to judge points from now on, and the outcome as it is judged by that."""
    lowered, further = nlp, outcome
    for _ in range(MOST_FLOORS):
        if (found := _with_lower_floor(lowered, further.point)) is None:
            break
        lowered, further = found, resume(found, further)
        point = further.point
        if not nlp.is_feasible(point) or point.objective > outcome.point.objective + point.scale:
            break
        if point.error <= STATIONARY and not _has_vanished(lowered, point):
            return lowered, further
        point = nlp.measure(point.x, point.duals)
        if point.error <= STATIONARY and point.objective < outcome.point.objective:
            outcome = further._replace(point=point)
    return nlp, outcome


def _has_vanished(nlp: Nlp, point: Point) -> bool:
    """Or it is no more than rounding, or the slightest violation, could make it."""
    value, constant = point.objective, nlp.tolerances.cost[ONE]
    by_violation = max(KKT_TARGET, 2 * point.violation) * point.sensitivity
    floor = max(nlp.tolerances.unit, LOST_BESIDE_CONSTANT * abs(constant), by_violation)
    return bool(min(abs(value), abs(value - constant)) <= floor)


def _with_lower_floor(nlp: Nlp, point: Point) -> Nlp | None:
    tolerances, model = nlp.tolerances, nlp.flat.model
    if not (_has_vanished(nlp, point) and nlp.is_feasible(point)):
        return None
    if (own := tolerances.sized_by(point.x)) is None:
        return None
    unit = VANISHED_OBJECTIVE * float(abs(model.cost * node_sizes(model, own.balanced))[1:].max())
    return nlp.with_unit(unit) if 0 < unit < FAR_SMALLER * tolerances.unit else None
