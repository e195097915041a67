"""Points that are stationary only in the lifted model, because of what lifting added to it.

At a tie of `abs` or `max` the added variables hold one piece, and hide a descent along the other.
An epigraph that nothing presses on floats above its atom, and gives a factor the wrong slope.
Either shows when the added variables are worked out afresh from a point close by.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cvxpop.jit import Floats
from cvxpop.nlp.nlp import Nlp

KINK_STEP = 1e-4  # of a variable's size: beyond how far from a tie the polish stops
KINK_JUMP = 1e-2  # far more than such a step moves anything smooth
KINK_DIRECTIONS = 3  # one covers ties of two, and the others are for ties of more

Restate = Callable[[Floats], Floats]  # works out the added variables from the user's


def other_sides(nlp: Nlp, x: Floats, restate: Restate, seed: int) -> Iterator[Floats]:
    """Points next to x in the user's variables, but far from it and each other in the rest."""
    rng, size = np.random.default_rng(seed), np.maximum(abs(x), nlp.tolerances.size)
    seen = [x]
    for _ in range(KINK_DIRECTIONS):
        step = KINK_STEP * size * rng.standard_normal(x.size)
        for moved in (x + step, x - step):  # opposite steps take both sides of every tie
            side = restate(nlp.flat.model.complete(moved)[: x.size])
            if all(np.any(abs(side - old) > KINK_JUMP * size) for old in seen):
                seen.append(side)
                yield side
