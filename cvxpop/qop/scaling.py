"""Estimate how large each node is, so that the methods can work in units near one."""

import numpy as np

from cvxpop import tuning
from cvxpop.jit import Floats, Mask, kernel
from cvxpop.qop.model import Box, Model
from cvxpop.qop.tape import ONE, Tape


def variable_sizes(flat: Model, reachable: Box) -> Floats:
    """The larger limit of each variable, unless it is so far out that it only means 'large'.

    Any other variable gets the size at which its terms balance the known ones beside them. Too
    small a guess does less harm than too large a one, so the least is taken.
    """
    far = np.maximum(abs(reachable.lower), abs(reachable.upper))
    near = abs(reachable.clip(np.zeros(far.size)))
    least = np.maximum(near, 1.0)
    known = (far > 0) & (far <= tuning.WIDEST_BOX * least)
    size, most = np.where(known, far, least), np.clip(far, 1.0, tuning.LARGEST_GUESS * least)
    if known.all():
        return size
    # A variable is small only where every one of its terms would otherwise be far too large.
    growth = _growth(flat, size, known, floor=1.0)[1]
    small = ~known & (growth > 0) & (growth < 1 / tuning.NEAR_ONE)
    size, known = np.where(small, np.maximum(size * growth, near), size), known | small
    for _ in range(tuning.SIZE_WAVES):
        growth = _growth(flat, size, known, floor=0.0)[0]
        found = ~known & (growth < np.inf)
        grown = found & (growth > tuning.NEAR_ONE)
        if not grown.any():
            break
        size, known = np.where(grown, np.clip(size * growth, least, most), size), known | found
    return size


def _growth(flat: Model, size: Floats, known: Mask, floor: float) -> tuple[Floats, Floats]:
    """The least and the most that each variable must grow for one of its terms to match the
    known terms and the limits of its node, which count as `floor` if they are less."""
    tape, owner, count = flat.tape, flat.tape.owners(), size.size
    sizes, known = node_sizes(flat, size), np.append(known, np.ones(flat.size - count, dtype=bool))
    term = abs(tape.coef) * sizes[tape.left] * sizes[tape.right]
    settled = known[tape.left] & known[tape.right] & (tape.right < count)
    # A lone product has no coefficient of its own, except in a row.
    unit = np.where(flat.row_gain > 0, 1 / flat.row_gain, tape.term_counts() > 1)
    limit = abs(flat.box.clip(np.zeros(flat.size)))
    level = np.where(
        (flat.box.lower == flat.box.upper) & (limit > 0), limit, np.maximum(limit, floor * unit)
    )
    np.maximum.at(level, owner[settled], term[settled])
    level[-1] = 0.0  # nothing makes the objective's terms balance
    factor, other = np.append(tape.left, tape.right), np.append(tape.right, tape.left)
    growth = np.tile(level[owner] / term, 2) ** np.where(known[other], 1.0, 0.5)
    usable = (growth > 0) & ~known[factor]
    least, most = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(least, factor[usable], growth[usable])
    np.maximum.at(most, factor[usable], growth[usable])
    return least, most


def node_sizes(model: Model, sizes: Floats) -> Floats:
    """The size of every node, when ONE and the variables have the given sizes."""
    result = np.ones(model.size)
    result[: sizes.size] = sizes
    _spread(model.tape, result)
    return result


@kernel
def _spread(tape: Tape, size: Floats) -> None:
    """A product is as large as its factors make it, and a sum as its largest term."""
    for j in range(size.size):
        largest = 0.0
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            if tape.right[t] != ONE:
                largest = max(largest, abs(tape.coef[t]) * size[tape.left[t]] * size[tape.right[t]])
        if largest > 0:
            size[j] = min(max(largest, 1e-100), 1e100)
