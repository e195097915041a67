"""A small change of the integers, after which the polish lets the continuous variables adjust."""

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box
from cvxpop.nlp.nlp import Nlp

TRIES = 20  # each is far cheaper than a polish that is bound to fail
ONE_SIDED = 0.2  # the share of the changes that only lower an integer, and of those that only raise


def switch(nlp: Nlp, x: Floats, share: float, rng: np.random.Generator) -> Floats:
    """The nodes x with a share of their nonzero integers exchanged, dropped or joined by others.

    Of a few such changes it is the first that interval propagation cannot refute.
    """
    model = nlp.flat.model
    integer, (lower, upper) = model.integer, model.box
    for _ in range(TRIES):
        moved = x.copy()
        for _ in range(max(1, int(share * np.count_nonzero(x[integer])))):
            falling = integer[moved[integer] > lower[integer]]
            rising, kind = integer[moved[integer] < upper[integer]], rng.random()
            if falling.size and kind < 1 - ONE_SIDED:
                moved[falling[rng.integers(falling.size)]] -= 1
            if rising.size and kind > ONE_SIDED:
                moved[rising[rng.integers(rising.size)]] += 1
        held = nlp.tolerances.holding(integer, moved)
        if propagate(model.tape, Box(held.lower, held.upper)) is not None:
            break
    return moved
