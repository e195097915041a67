"""Estimate how large each node is, so that the methods can work in units near one."""

import numpy as np

from cvxpop import tuning
from cvxpop.jit import Floats, kernel
from cvxpop.qop.model import Box, Model
from cvxpop.qop.tape import ONE, Tape, scatter


def variable_sizes(flat: Model, reachable: Box) -> Floats:
    """The larger limit of each variable, unless it is so far out that it only means 'large'.

    Any other variable gets the size at which its terms balance the known ones beside them.
    """
    far = np.maximum(abs(reachable.lower), abs(reachable.upper))
    least = np.maximum(abs(reachable.clip(np.zeros(far.size))), 1.0)
    known = (far > 0) & (far <= tuning.WIDEST_BOX * least)
    size = np.where(known, far, least)
    if known.all():
        return size
    tape, owner, count = flat.tape, flat.tape.owners(), far.size
    factor, other = np.append(tape.left, tape.right), np.append(tape.right, tape.left)
    nearest_limit = abs(flat.box.clip(np.zeros(flat.size)))
    for _ in range(tuning.SIZE_WAVES):
        node_size, is_known = (
            node_sizes(flat, size),
            np.append(known, np.ones(flat.size - count, bool)),
        )
        term = abs(tape.coef) * node_size[tape.left] * node_size[tape.right]
        settled = is_known[tape.left] & is_known[tape.right] & (tape.right < count)
        level = nearest_limit.copy()
        np.maximum.at(level, owner[settled], term[settled])
        level[-1] = 0.0  # nothing makes the objective's terms balance
        excess = np.tile(np.log(level[owner] / term), 2) / np.where(is_known[other], 1, 2)
        usable = np.isfinite(excess) & ~is_known[factor]
        if not usable.any():
            break
        votes = np.bincount(factor[usable], minlength=count)
        growth = np.exp(scatter(count, factor[usable], excess[usable]) / np.maximum(votes, 1))
        if tuning.SIZE_MIN:
            lowest = np.full(count, np.inf)
            np.minimum.at(lowest, factor[usable], excess[usable])
            growth = np.where(votes > 0, np.exp(lowest), 1.0)
        size = np.where(
            known,
            size,
            np.clip(size * growth, least, np.clip(far, 1.0, tuning.LARGEST_GUESS * least)),
        )
        known = known | (votes > 0)
    return size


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
