"""Approximate a flat model within a box by a mixed-integer linear program.

A product with a fixed factor is linear. Any other gets a column of its own between McCormick's
planes, which is exact if a factor is a boolean. Where that would take too many columns, a product
is replaced by its tangent at the present point, as in a step of Frank and Wolfe. So is every
function.
"""

import numpy as np
import scipy.sparse as sp

from cvxpop.bounds.planes import corners, planes
from cvxpop.convex.highs import LinearProgram
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import row_norms
from cvxpop.model.function_ranges import values
from cvxpop.model.model import Box, Model
from cvxpop.model.tape import ONE

MOST_PRODUCTS = 6000  # The most columns for products. With more, HiGHS never gets past the root.
# The points where tangents touch a square, as multiples of its present argument.
TANGENTS = np.array([0.5, 0.8, 1.25, 2.0])
ELASTIC_PRICE = 1e3  # The price of violating a row by its size, relative to the largest cost.


def linearize(
    model: Model, sizes: Floats, x: Floats, box: Box, elastic: Mask
) -> tuple[LinearProgram, Floats, Floats]:
    """Return the program, the unit of each column, and each column's value at x.

    The first columns are the nodes. `box` bounds every node, and finitely if it is a factor. The
    `elastic` outputs may miss it.
    """
    tape, size, owner = model.tape, model.size, model.tape.owners()
    lifted = _lifted_terms(model, box.lower < box.upper)
    pairs, column = np.unique(tape.left[lifted] * size + tape.right[lifted], return_inverse=True)
    a, b = np.divmod(pairs, size)
    slack = np.flatnonzero(elastic)
    width = size + pairs.size + slack.size

    at = box.clip(x)
    i, j = tape.left[~lifted], tape.right[~lifted]
    coef, function = tape.coef[~lifted], tape.function[~lifted]
    row, by_left, by_right, curved = owner[~lifted], coef * at[j], coef * at[i], function != 0
    by_left[curved] = 0.0
    by_right[curved] = coef[curved] * values(tape.functions(~lifted)[curved], at[j[curved]], 1)
    constant = tape.term_values(at)[~lifted] - by_left * at[i] - by_right * at[j]
    defined, stretches = np.flatnonzero(tape.term_counts()), np.arange(width - slack.size, width)
    definitions = _matrix(
        (size, width),
        (row, i, by_left),
        (row, j, by_right),
        (row, np.full(row.size, ONE), constant),
        (owner[lifted], size + column, tape.coef[lifted]),
        (slack, stretches, np.sign(at - x)[slack]),
        (defined, defined, np.full(defined.size, -1.0)),
    )[defined]
    envelopes = _envelopes(a, b, at, box, width)

    unit = np.concatenate([sizes, sizes[a] * sizes[b], sizes[slack]])
    unit[model.integer] = 1.0
    A = sp.vstack([definitions, envelopes], format="csr") @ sp.diags_array(unit)
    A.eliminate_zeros()
    A = sp.diags_array(1 / row_norms(A[:, 1:])) @ A
    upper = np.append(np.zeros(defined.size), np.full(envelopes.shape[0], np.inf))
    cost = np.append(model.cost, np.zeros(width - size)) * unit
    cost[ONE] = 0.0
    cost /= abs(cost).max() or 1.0
    cost[stretches] = ELASTIC_PRICE
    columns = Box(
        np.concatenate([box.lower, np.full(pairs.size, -np.inf), np.zeros(slack.size)]) / unit,
        np.append(box.upper, np.full(width - size, np.inf)) / unit,
    )
    rows = Box(np.zeros(upper.size), upper)
    start = np.concatenate([at, at[a] * at[b], abs(at - x)[slack]]) / unit
    return LinearProgram(cost, sp.csc_array(A), rows, columns, model.integer), unit, start


def _lifted_terms(model: Model, varies: Mask) -> Mask:
    """Return the products that get columns: all, or else those of the constraints, or none."""
    tape = model.tape
    lifted = varies[tape.left] & varies[tape.right] & (tape.function == 0)
    for terms in (lifted, lifted & (tape.owners() < model.size - 1)):
        if np.unique(tape.left[terms] * model.size + tape.right[terms]).size <= MOST_PRODUCTS:
            return terms
    return np.zeros_like(lifted)


def _envelopes(a: Ints, b: Ints, x: Floats, box: Box, width: int) -> sp.csr_array:
    """Return the planes around the products a * b, and some tangents of squares, as rows >= 0."""
    which, first, second, sign = corners(a, b, x.size)
    lower, upper, ends = box.lower[a], box.upper[a], np.concatenate(box)
    points = np.vstack([x[a], (lower + upper) / 2, np.outer(TANGENTS, x[a])])
    inside = (a == b) & (upper - lower != 1) & (lower < points) & (points < upper)
    p, q = np.append(ends[first], points[inside]), np.append(ends[second], points[inside])
    which, sign = np.append(which, inside.nonzero()[1]), np.append(sign, np.ones(inside.sum()))
    columns = x.size + which, a[which], b[which], np.full(which.size, ONE)
    coef, row = planes(p, q, sign, (a == b)[which]), np.arange(which.size)
    return _matrix((which.size, width), *zip([row] * 4, columns, coef.T))


def _matrix(shape: tuple[int, int], *entries: tuple[Ints, Ints, Floats]) -> sp.csr_array:
    row, column, value = map(np.concatenate, zip(*entries))
    return sp.csr_array((value, (row, column)), shape)
