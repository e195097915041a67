"""Ways to leave a minimum for one nearby. Each changes a copy of ONE and the variables, by about
the share `strength` of all that it could change."""

import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.nlp.nlp import Nlp

PLACES = 12  # tried for a relocated block: a few find a gap, and each costs an evaluation


def redraw(x: Floats, drawn: Floats, strength: float, rng: np.random.Generator) -> Floats:
    """Take some of the variables from another point."""
    redrawn = rng.random(x.size) < strength
    redrawn[rng.integers(1, x.size)] = True
    return np.where(redrawn, drawn, x)


def shake(x: Floats, drawn: Floats, strength: float) -> Floats:
    """Move all of the variables part of the way to another point."""
    return x + strength * (drawn - x)


def swap(x: Floats, blocks: Ints, strength: float, rng: np.random.Generator) -> Floats:
    """Exchange the values of pairs of blocks."""
    x, pairs = x.copy(), max(1, int(strength * len(blocks) / 2))
    first, second = rng.permutation(blocks)[: 2 * pairs].reshape(2, pairs, -1)
    x[first], x[second] = x[second], x[first]
    return x


def relocate(
    nlp: Nlp, x: Floats, blocks: Ints, strength: float, rng: np.random.Generator
) -> Floats:
    """Move blocks to the least crowded of a few places in the region that all of them span."""
    model, x = nlp.flat.model, x.copy()
    low, high = x[blocks].min(axis=0), x[blocks].max(axis=0)
    for block in rng.permutation(blocks)[: max(1, int(strength * len(blocks) / 2))]:
        places, crowding = rng.uniform(low, high, (PLACES, block.size)), []
        for place in places:
            x[block] = place
            nodes = model.at(x)
            crowding.append(np.sum(abs(nodes - model.box.clip(nodes)) / nlp.sizes))
        x[block] = places[np.argmin(crowding)]
    return x
