"""This module finds the convex quadratics in a tape, however they were written."""

import numpy as np
import scipy.sparse as sp

from cvxpop.jit import Ints, Mask, kernel
from cvxpop.linalg.arrays import mask
from cvxpop.linalg.ldl import is_semidefinite
from cvxpop.model.model import Model
from cvxpop.model.tape import ONE, Tape

MOST_FORMS_TESTED = 20  # Only this many forms are tested singly, since each test factors one.


def sums_of_squares(tape: Tape, sign: np.ndarray) -> Mask:
    """Return the nodes that are sums of squares once they are multiplied by their `sign`."""
    owner = tape.owners()
    square = tape.squares() & (tape.coef * sign[owner] > 0)
    return tape.products() & ~mask(tape.size, owner[~square & (tape.left != ONE)])


def convex_cost(model: Model) -> Mask:
    """Return product nodes whose costs add up to a convex quadratic in their factors."""
    tape = model.tape
    convex = sums_of_squares(tape, model.cost)
    only_cost = (model.cost != 0) & (tape.uses() == 0) & ~model.constrained
    others = tape.products() & only_cost & ~convex
    others[tape.owners()[tape.function != 0]] = False
    if not others.any():
        return convex
    if _is_convex(model, np.flatnonzero(convex | others)):
        return convex | others
    forms = np.flatnonzero(others & (tape.term_counts() > 2))
    for node in forms[:MOST_FORMS_TESTED]:
        convex[node] = _is_convex(model, node[None])
    return convex


def _is_convex(model: Model, nodes: Ints) -> bool:
    """Tell whether the costs of these nodes add up to a convex quadratic."""
    tape = model.tape
    terms, position = tape.terms(nodes)
    weight = model.cost[nodes][position] * tape.coef[terms]
    quadratic = tape.left[terms] != ONE
    left, right, weight = (
        tape.left[terms][quadratic],
        tape.right[terms][quadratic],
        weight[quadratic],
    )
    squared = mask(tape.size, left[(left == right) & (weight > 0)])
    if not (squared[left] & squared[right]).all():
        return False
    number = squared.cumsum() - 1
    half = sp.coo_array((weight, (number[left], number[right])), shape=(number[-1] + 1,) * 2)
    return is_semidefinite(sp.coo_array(half + half.T))


def gains_by_erring(model: Model) -> tuple[Mask, Mask]:
    """Return the nodes where too high a value could help the cost or a row, and where too low.

    A convex node that is not among the first may be relaxed to its epigraph.
    """
    in_cone = mask(model.size, model.cones.node)
    rising = (model.cost < 0) | (model.box.lower > -np.inf) | in_cone
    falling = (model.cost > 0) | (model.box.upper < np.inf) | in_cone
    _pass_down(model.tape, rising, falling)
    return rising, falling


@kernel
def _pass_down(tape: Tape, rising: Mask, falling: Mask) -> None:
    """Mark the operands of each marked node. A factor of a product may gain either way."""
    for j in range(rising.size - 1, 0, -1):
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            a, b = tape.left[t], tape.right[t]
            if a != ONE:
                rising[a] = falling[a] = rising[b] = falling[b] = True
            rising[b] |= rising[j] if tape.coef[t] > 0 else falling[j]
            falling[b] |= falling[j] if tape.coef[t] > 0 else rising[j]
