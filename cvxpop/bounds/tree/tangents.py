"""Write the tangents of the convex terms and rows that `recognition.py` has found.

Each is valid wherever it is taken, so the point of a relaxation only decides how useful it is.
"""

import numpy as np

from cvxpop.bounds.estimators import FIXED_PLACES, closest_lines
from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.bounds.tree.rows import SparseRows, rows_of_table
from cvxpop.jit import Floats, Mask
from cvxpop.linalg.arrays import mask, pointers
from cvxpop.model.model import Box
from cvxpop.model.table import CODES

ROUNDING = 1e-12  # The share by which a mean's tangent is raised, for the rounding of its weights.
SMALLEST = 1e-7  # The least base at which a tangent is taken, in sizes. At zero it is vertical.
FARTHEST = 1e7  # The largest argument of a perspective at which a tangent is taken.
LARGEST_EXPONENT = 30.0  # The same for the argument of exp.
LEAST_VIOLATION = 1e-8  # The least violation that is cut off, relative to the terms of the cut.


def recognized_tangents(form: Formulation, box: Box, x: Floats) -> list[SparseRows]:
    """Return a tangent at x for each mean and each perspective, in tables that are not empty."""
    found = [_of_means(form, box, x)] if form.means.gain.size else []
    return found + ([_of_perspectives(form, x)] if form.perspectives.node.size else [])


def first_recognized(form: Formulation, box: Box, guess: Floats) -> list[SparseRows]:
    """Return tangents at a guess, and at points spread over the box with the booleans at 1."""
    found = recognized_tangents(form, box, guess)
    width = box.upper - box.lower
    is_boolean = mask(width.size, form.lattice.node) & (width == 1)
    count = len(FIXED_PLACES)  # It is prime, so each node takes every place, in its own order.
    for k in range(count if found else 0):
        share = np.take(FIXED_PLACES, k * (1 + np.arange(width.size) % (count - 1)) % count)
        x = np.where(width < np.inf, box.lower + np.where(is_boolean, 1, share) * width, guess)
        found += recognized_tangents(form, box, form.at(x))
    return found


def violated(rows: SparseRows, x: Floats) -> Mask:
    return rows.at(x) < -LEAST_VIOLATION * rows._replace(coef=abs(rows.coef)).at(abs(x))


def _of_means(form: Formulation, box: Box, x: Floats) -> SparseRows:
    """Return tangents of geometric means, which hold by the inequality of the means."""
    (lengths, node, weight), place, gain, is_term = form.means
    first, c = pointers(lengths)[:-1], x[node[place]]
    logs = np.log(np.fmax(x[node], SMALLEST * form.sizes[node]))
    # A term that is far too low would give a steep tangent, so it is taken at its true value.
    short = np.log(gain * abs(c)) - np.add.reduceat(weight * logs, first)
    raised = np.fmin(logs[first] + short / weight[first], np.log(box.upper[node[first]]))
    logs[first] = np.where(is_term, np.fmax(logs[first], raised), logs[first])
    means = np.add.reduceat(weight * logs, first).repeat(lengths)
    coef = (1 + ROUNDING) * weight * np.exp(means - logs)
    coef[place] -= np.where(c < 0, -gain, gain)
    return SparseRows(lengths, node, coef).only(np.isfinite(np.add.reduceat(coef, first)))


def _of_perspectives(form: Formulation, x: Floats) -> SparseRows:
    """Return the tangent of each f at top / scale, multiplied by the scale."""
    node, function, scale, top, side, gain = form.perspectives
    at = np.clip(np.nan_to_num(x[top] / x[scale]), -FARTHEST, FARTHEST)
    at = np.where(function.places == CODES["exp"], np.minimum(at, LARGEST_EXPONENT), at)
    endless = np.full(node.size, np.inf)
    which, side, slope, intercept = closest_lines(function, -endless, endless, at, side)
    coef = side * np.array([gain[which], -slope, -intercept])
    return rows_of_table(np.column_stack([node, top, scale])[which], coef.T)
