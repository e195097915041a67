"""Points that are stationary only in the lifted model, because of what lifting added to it.

At a tie of `abs` or `max` the added variables hold one piece, and hide a descent along the other.
An epigraph that nothing presses on floats above its atom, and gives a factor the wrong slope.
Either shows when the added variables are worked out afresh from a point close by.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cvxpop import tuning
from cvxpop.jit import Floats
from cvxpop.search.prepared import Prepared

Restate = Callable[[Floats], Floats]  # works out the added variables from the user's


def other_sides(prepared: Prepared, x: Floats, restate: Restate, seed: int) -> Iterator[Floats]:
    """Points next to x in the user's variables, but far from it and each other in the rest."""
    rng, size = np.random.default_rng(seed), np.maximum(abs(x), prepared.stick.size)
    seen = [x]
    for _ in range(tuning.KINK_DIRECTIONS):
        step = tuning.KINK_STEP * size * rng.standard_normal(x.size)
        for moved in (x + step, x - step):  # opposite steps take both sides of every tie
            side = restate(prepared.model.complete(moved)[: x.size])
            if all(np.any(abs(side - old) > tuning.KINK_JUMP * size) for old in seen):
                seen.append(side)
                yield side
