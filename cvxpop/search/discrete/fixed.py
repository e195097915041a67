"""Polish a point with its integers fixed, in the sizes that those leave the other variables.

A size must suit every choice of the integers, and may be a million times too large for one. The
reciprocal of z + 1e-6 in a perspective is such a variable.
"""

import numpy as np

from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import FAR_SMALLER, Point, Tolerances
from cvxpop.polish.paths import CLOSE_PATH, LOW_PATH, Path
from cvxpop.polish.polisher import Polisher

FORCED = 1e-10  # A range below this share of its size is one value, widened for rounding.


def implied_box(nlp: Nlp, point: Point) -> Box | None:
    """Return the bounds that the point's integers imply, or None if they leave no point."""
    model = nlp.flat.model
    held = nlp.tolerances.holding(model.integer, point.x)
    return propagate(model.tape, Box(held.lower, held.upper))


def polish_within_reach(
    nlp: Nlp, polisher: Polisher, point: Point, path: Path, box: Box | None
) -> Point:
    """Polish with no variable's size far above its range in the `implied_box`."""
    if box is None or nlp.is_unbounded(point) or not (sized := _sized(nlp, box)):
        return polisher.polish(point, path)
    return polisher.polish_within(point, path, sized.holding(nlp.flat.model.integer, point.x))


def polish_without_forced(nlp: Nlp, polisher: Polisher, point: Point, box: Box) -> Point:
    """Polish with the variables held that the box forces, and then briefly with them free.

    A variable that a boolean switches off leaves the barrier no interior, and it may fail there.
    """
    integer, count = nlp.flat.model.integer, nlp.flat.first_inner
    forced = np.flatnonzero((box.upper - box.lower <= FORCED * nlp.sizes)[:count])
    if np.isin(forced[1:], integer).all():
        return point
    sized = _sized(nlp, box) or nlp.tolerances
    point = polisher.polish_within(
        point, LOW_PATH, sized.holding(np.union1d(forced, integer), point.x)
    )
    if not nlp.is_feasible(point):
        return point
    return polisher.polish_within(point, CLOSE_PATH, sized.holding(integer, point.x))


def _sized(nlp: Nlp, box: Box) -> Tolerances | None:
    """Return the tolerances with the sizes cut to the box, or None if none is far too large."""
    tolerances, size = nlp.tolerances, nlp.tolerances.size
    reach = np.maximum(-box.lower, box.upper)[: size.size]
    is_smaller = (FORCED * size < reach) & (reach < FAR_SMALLER * size)
    is_smaller[nlp.flat.model.integer] = False
    if nlp.smooth or not is_smaller.any():
        return None
    reach = np.where(is_smaller, reach, np.inf)
    balanced = np.minimum(tolerances.balanced, reach)
    return tolerances._replace(size=np.minimum(size, reach), balanced=balanced)
