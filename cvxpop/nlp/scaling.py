"""This module estimates how large each node is, so that the methods can work in units near one.

A term c * x[a] * x[b] of node j suggests that log|c| + s[a] + s[b] = s[j], where s is the logarithm
of a node's size, and a bound on a constraint suggests its own size. A robust least-squares fit of
s, as in the scaling of Curtis and Reid, gives the sizes at which terms balance. They follow any
change of the user's units, and only where the model leaves a size open is it taken for 1.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, Mask, kernel
from cvxpop.linalg.arrays import mask
from cvxpop.linalg.least_squares import least_squares
from cvxpop.model.functions import magnitude
from cvxpop.model.model import Box, Model
from cvxpop.model.records import DEGREE, HEIGHT, WIDTH
from cvxpop.model.tape import ONE, Tape, is_function

# A bound beyond this many balanced sizes is not taken for a size, since it may stand for infinity.
WIDEST_BOX = 1e4
# The weight of the objective's terms, which nothing makes balance, and of a cap. A cap is a bound
# that allows zero, and so may never be reached.
WEAK_EVIDENCE = 0.3
# A misfit beyond this, a factor of e, counts by its magnitude rather than by its square.
OUTLIER = 1.0
FAR_MISFIT = 7.0  # A misfit beyond this, a factor of 1,000, shows that a bound is no size.
# The steps of conjugate gradients in each round, after which the terms are weighed anew. Three more
# rounds are enough to set aside a coefficient that is only a rounding error.
FIT_STEPS = 40, 15, 15, 15
FIT_ACCURACY = 2e-2  # The error allowed in each logarithm, since a size need only be roughly right.
# A larger model is fitted to a sample of about this many terms, which takes a tenth of a second.
SAMPLED_TERMS = 100_000
# The sample must expect this many terms of a node, or else it takes all. Then hardly any node in a
# million is left without an equation.
ENOUGH_TERMS = 14


class Sizes(NamedTuple):
    """This holds two estimates of the size of ONE and of each variable."""

    balanced: Floats  # at which a variable's terms match those beside them, within its bounds
    extent: Floats  # its larger bound, unless that is far beyond the balanced size


def variable_sizes(flat: Model, reachable: Box) -> Sizes:
    """Return the sizes of a flat model's variables, which `reachable` bounds."""
    far = np.maximum(abs(reachable.lower), abs(reachable.upper))
    near = abs(reachable.clip(np.zeros(far.size)))
    bounded = (far > 0) & (far < np.inf)
    fitted = _balance(flat, np.where(bounded, far, np.where(near > 0, near, 1.0)), bounded)
    balanced = np.minimum(np.maximum(fitted, near), np.where(bounded, far, np.inf))
    return Sizes(balanced, np.where(bounded & (far <= WIDEST_BOX * balanced), far, balanced))


def _sample(flat: Model) -> Ints:
    """Return the terms to fit. Those of a dense product say the same many times over.

    A node with few terms is taken whole, unless it serves only the objective and holds only common
    factors, as the residuals of a factorization do. Of those a random share is taken.
    """
    tape, total = flat.tape, flat.tape.coef.size
    if total <= 2 * SAMPLED_TERMS:
        return np.arange(total)
    rng, counts, uses, end = np.random.default_rng(0), tape.term_counts(), tape.uses(), tape.ptr[-2]
    share = max(SAMPLED_TERMS / total, 2 * ENOUGH_TERMS / max(np.median(uses[flat.free]), 1))
    if share > 0.5:
        return np.arange(total)
    is_rare, is_short = share * uses < ENOUGH_TERMS, share * counts < ENOUGH_TERMS
    taken = is_rare[tape.left] | is_rare[tape.right]
    is_kept = flat.constrained | ~is_short | (counts == 0) | (rng.random(tape.size) < share)
    is_kept[tape.left[:end]] = is_kept[tape.right[:end]] = is_kept[-1] = True
    is_kept[tape.ptr.searchsorted(taken.nonzero()[0], "right") - 1] = True
    taken |= is_short.repeat(counts) | mask(total, rng.integers(total, size=int(share * total)))
    return np.flatnonzero(taken & is_kept.repeat(counts) & is_kept[tape.right])


def _balance(flat: Model, guess: Floats, bounded: Mask) -> Floats:
    """Return the fitted sizes of ONE and the variables.

    `guess` settles what the terms leave open. For a `bounded` variable it is the farther bound.
    """
    tape, objective, (lower, upper) = flat.tape, flat.size - 1, flat.box
    real = _sample(flat)
    real = real[(tape.coef[real] != 0) & ((real < tape.ptr[-2]) | (tape.right[real] != ONE))]
    costly = flat.cost[1 : guess.size].nonzero()[0] + 1
    near = abs(flat.box.clip(np.zeros(flat.size)))
    cap = np.minimum(np.where(upper > 0, upper, np.inf), np.where(lower < 0, -lower, np.inf))
    level = np.where(near > 0, near, cap)
    rows = (level[guess.size :] < np.inf).nonzero()[0] + guess.size

    terms = real.size
    nodes = np.zeros((terms + costly.size + rows.size, 3), dtype=np.int32)
    nodes[:terms, 0], nodes[:terms, 1] = tape.left[real], tape.right[real]
    nodes[:terms, 2] = np.arange(flat.size).repeat(np.diff(real.searchsorted(tape.ptr)))
    nodes[terms:, 2] = objective
    nodes[terms : terms + costly.size, 1], nodes[terms + costly.size :, 2] = costly, rows
    b = -np.log(abs(np.concatenate([tape.coef[real], flat.cost[costly], level[rows]])))
    trust = np.where(nodes[:, 2] == objective, WEAK_EVIDENCE, 1.0)
    trust[terms + costly.size :][near[rows] == 0] = WEAK_EVIDENCE
    value = (nodes != ONE) * np.array([1.0, 1.0, -1.0])
    at = tape.function[real].nonzero()[0]
    if at.size:
        degree, height, width = map(tape.functions(real[at]).fact, (DEGREE, HEIGHT, WIDTH))
        value[at, 0], value[at, 1] = 0.0, degree
        b[at] -= np.log(np.where(height > 0, height, 1.0))
        trust[at[height == 0]] = 0.0
        count = int(np.count_nonzero(width))  # these arguments suggest their own size
        nodes = np.vstack([nodes, nodes[at[width > 0]]])
        value = np.vstack([value, np.tile([1.0, 0.0, 0.0], (count, 1))])
        b = np.append(b, np.log(width[width > 0]))
        trust = np.append(trust, np.full(count, WEAK_EVIDENCE))

    start, is_cap = np.log(node_sizes(flat, guess)), near[rows] == 0
    caps = terms + costly.size + np.flatnonzero(is_cap)
    s = _fit(nodes, value, b, trust, start.copy(), guess.size)
    if caps.size and np.any((s[rows] - np.log(level[rows]))[~is_cap] > FAR_MISFIT / 2):
        # The caps have outvoted a constant. Without them, only what they alone settle stays put.
        doubt = trust.copy()
        doubt[caps] = 0.0
        unaided = _fit(nodes, value, b, doubt, s.copy(), guess.size)
        is_far = np.log(level[rows[is_cap]]) - unaided[rows[is_cap]] > FAR_MISFIT
        if is_far.any():
            trust[caps[is_far]] = 0.0
            s = _fit(nodes, value, b, trust, unaided, guess.size)
    # A variable that the fit puts far beyond its bound would take its neighbours there too.
    beyond = np.flatnonzero(bounded & (s - start > FAR_MISFIT)[: guess.size])
    if beyond.size:
        nodes = np.vstack([nodes, np.outer(beyond, [0, 0, 1]).astype(np.int32)])
        value = np.vstack([value, np.tile([0.0, 0.0, -1.0], (beyond.size, 1))])
        b, trust = np.append(b, -start[beyond]), np.append(trust, np.ones(beyond.size))
        s = _fit(nodes, value, b, trust, s, guess.size)
    return np.exp(s[: guess.size].clip(-230, 230))


def _fit(nodes: Ints, value: Floats, b: Floats, trust: Floats, s: Floats, count: int) -> Floats:
    """Bring `(value * s[nodes]).sum(axis=1)` near b by reweighted least squares, and return s."""
    ptr, weight, accuracy = np.arange(0, value.size + 1, 3), trust, FIT_ACCURACY**2 * count
    for steps in FIT_STEPS:
        misfit = abs(
            least_squares(ptr, nodes.ravel(), value.ravel(), b, weight, s, steps, accuracy)
        )
        if misfit.max(initial=0.0) <= 2 * OUTLIER:
            break
        weight = trust / np.maximum(misfit, OUTLIER)
    return s


def node_sizes(model: Model, sizes: Floats) -> Floats:
    """Return the size of every node, when ONE and the variables have the given sizes."""
    result = np.ones(model.size)
    result[: sizes.size] = sizes
    spread_sizes(model.tape, result)
    return result


@kernel
def spread_sizes(tape: Tape, size: Floats) -> None:
    """Fill in each defined node's size, which is that of its largest term other than a constant."""
    for j in range(size.size):
        largest = 0.0
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            if is_function(tape, t):
                own = magnitude(tape.table[tape.function[t] :], size[tape.right[t]])
                largest = max(largest, abs(tape.coef[t]) * own)
            elif tape.right[t] != ONE:
                largest = max(largest, abs(tape.coef[t]) * size[tape.left[t]] * size[tape.right[t]])
        if largest > 0:
            size[j] = min(max(largest, 1e-100), 1e100)
