"""Find descents from points that are stationary only because of the variables that lifting added.

To restate a point is to work those variables out afresh from the user's. A true minimum survives
that, at the point and next to it. These do not:

- At a tie of `abs` or `max` the added variables hold one piece, and hide a descent along the other.
- An epigraph that nothing presses on floats above its atom, and gives a factor the wrong slope.
- A row whose factors all vanish, as t^2 = x'x does at the tip of a norm, has no gradient. Its
  multiplier grows without bound, so a violation far below the floor can balance any slope.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import SAME_MINIMUM, Point

# The distance of the trial points, in the variables' sizes. The polish stops nearer to a tie.
KINK_STEP = 1e-4
# The least change of an added variable that shows a kink. Such a step moves nothing smooth as far.
KINK_JUMP = 1e-2
# The number of random directions. One covers ties of two pieces, and the others ties of more.
KINK_DIRECTIONS = 3
KINK_DOUBLINGS = 14  # So many doublings of a step take it to about the variables' sizes.

Restate = Callable[[Floats], Floats]  # works out the added variables from the user's


class Original(NamedTuple):
    """This holds the user's problem, as functions of ONE and the presolved variables."""

    restate: Restate
    evaluate: Callable[[Floats], tuple[float, float]]  # the objective as minimized, the violation
    has_kinks: bool = True  # False if every added variable is a smooth function of the user's


def other_sides(
    nlp: Nlp, point: Point, restate: Restate, seed: int
) -> Iterator[tuple[Point, Ints]]:
    """Yield starts across the kinks at a point, each with the variables that restating changed.

    They are next to it in the user's variables, but far from it and each other in the added ones.
    A start that is plainly lower is yielded too, since inflated multipliers can hide any slope.
    """
    x, lower = nlp.variables(point), point.objective - SAME_MINIMUM * point.scale
    rng, size = np.random.default_rng(seed), np.maximum(abs(x), nlp.tolerances.size)
    seen = [x]
    for _ in range(KINK_DIRECTIONS):
        step = KINK_STEP * size * rng.standard_normal(x.size)
        for moved in (x + step, x - step):  # opposite steps take both sides of every tie
            moved = nlp.flat.model.complete(moved)[: x.size]
            start = _downhill(nlp, point, side := restate(moved), restate)
            is_new = all(np.any(abs(side - old) > KINK_JUMP * size) for old in seen)
            if is_new or nlp.is_feasible(start) and start.objective < lower:
                seen.append(side)
                yield start, np.flatnonzero(side != moved)


def _downhill(nlp: Nlp, point: Point, side: Floats, restate: Restate) -> Point:
    """Return the point `side`, or a farther one in its direction if the objective falls there.

    A polish can be drawn back to a tie from next to it, but must not end above its start.
    """
    x, best, found = nlp.variables(point), point, nlp.measure(side)
    start = found
    for doublings in range(1, KINK_DOUBLINGS + 1):
        if not (nlp.is_feasible(found) and found.objective < best.objective):
            break
        start = best = found
        moved = nlp.flat.model.complete(x + 2.0**doublings * (side - x))
        found = nlp.measure(restate(moved[: x.size]))
    return start
