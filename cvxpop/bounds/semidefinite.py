"""Set up the moment relaxation of the points that lie in a box and below a cutoff."""

import numpy as np

from cvxpop.bounds.moment import Moment
from cvxpop.bounds.polynomials import Polynomials
from cvxpop.bounds.standing import INTEGRALITY, Subject
from cvxpop.jit import Floats, Mask
from cvxpop.linalg.arrays import mask
from cvxpop.model.intervals import propagate_below
from cvxpop.model.model import Box
from cvxpop.model.tape import ONE, Tape
from cvxpop.runtime.deadline import Deadline

WIDENING = 1.01  # The factor on a proven radius. It far exceeds rounding, and harms no tree.


def plan(subject: Subject, order: int, cutoff: float, guess: Floats | None) -> Moment | None:
    """Return the relaxation, or None if the bounds leave no point. Raise if it is too large."""
    system = _system(subject, order, cutoff, guess)
    return None if system is None else Moment(system, order)


def confined(subject: Subject, order: int, cutoff: float, guess: Floats, deadline: Deadline) -> Box:
    """Return the subject's box, with bounds on its unbounded factors if the moments prove some."""
    lower, upper = subject.box
    nodes = np.flatnonzero(
        _in_factors(subject.flat.model.tape)[: lower.size] & (upper - lower == np.inf)
    )
    if not nodes.size or (system := _system(subject, order, cutoff, guess)) is None:
        return subject.box
    system.aim_at_distance(cutoff, nodes)
    distance = WIDENING * np.sqrt(max(-Moment(system, order).solve(deadline).bound, 0.0))
    center, reach = system.center[nodes], distance * system.radius[nodes]
    lower, upper = lower.copy(), upper.copy()
    lower[nodes] = np.maximum(lower[nodes], np.nextafter(center - reach, -np.inf))
    upper[nodes] = np.minimum(upper[nodes], np.nextafter(center + reach, np.inf))
    return Box(lower, upper)


def _in_factors(tape: Tape) -> Mask:
    """Return a mask of the nodes on which some factor depends."""
    owner, found = tape.owners(), np.zeros(tape.size, dtype=bool)
    while True:
        terms = (tape.left != ONE) | found[owner]
        before, found = found, mask(tape.size, np.append(tape.left[terms], tape.right[terms]))
        if np.array_equal(before, found):
            return found


def _system(
    subject: Subject, order: int, cutoff: float, guess: Floats | None
) -> Polynomials | None:
    flat, model = subject.flat, subject.flat.model
    lower, upper = model.box.lower.copy(), model.box.upper.copy()
    lower[: flat.first_inner], upper[: flat.first_inner] = subject.box
    if (box := propagate_below(model, Box(lower, upper), cutoff)) is None:
        return None
    box.lower[model.integer] = np.ceil(box.lower[model.integer] - INTEGRALITY)
    box.upper[model.integer] = np.floor(box.upper[model.integer] + INTEGRALITY)
    if np.any(box.lower > box.upper):
        return None
    guess = np.zeros(model.size) if guess is None else guess
    return Polynomials(flat, box, subject.sizes, guess, 2 * order)
