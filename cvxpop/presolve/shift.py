"""This module moves the origin near the solution, so that a size says how far a variable moves.

A variable that only occurs in sums such as x - a is centered where those sums are least, in the
sense of least squares. One with narrow bounds far from zero is centered between them.

Variables whose differences are constrained share one center. With one each, the constraints would
be left with the data's differences, which on a fine grid are far less than the variables must move.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import mask, pointers, scatter
from cvxpop.linalg.least_squares import least_squares
from cvxpop.model.model import Model
from cvxpop.model.tape import ONE, from_terms

# A center must be this many times its spread from zero. A nearer one gains less than the terms that
# it adds would cost.
FAR = 20.0
# The relative accuracy of the fit, which is high because a center may be many digits larger than
# its spread.
ACCURACY = 1e-13
STEPS = 100  # The most steps of the fit. A rough center still removes most of the distance.
ROUNDING = 1e-14  # A sum of coefficients counts as zero below this share of its terms.


def find_center(model: Model) -> Floats | None:
    """Return the new origin of ONE and the variables, or None if the present one will do."""
    tape, count = model.tape, model.free.size + 1
    lower, upper = (side[:count] for side in model.box)
    width, factor = upper - lower, tape.factors()
    narrow, center = (abs(lower) > FAR * width) & (width > 0), np.zeros(count)
    center[narrow] = lower[narrow] + width[narrow] / 2
    if not factor[1:count].all():
        _fit_sums(model, factor, center)
    # A cone's entry and a function's argument have no constant term that could take the shift.
    held = np.append(model.cones.node, tape.right[tape.function != 0])
    center[held[held < count]] = 0.0
    center[model.integer] = center[model.integer].round()
    return center if center.any() else None


def _fit_sums(model: Model, factor: np.ndarray, center: Floats) -> None:
    """Add to `center` that of each variable that is not a factor, but stands in sums that are."""
    tape, count = model.tape, center.size
    of_variables = ~mask(model.size, tape.owners()[(tape.left != ONE) | (tape.right >= count)])
    sums = ((factor | mask(model.size, model.cones.node)) & of_variables)[count:].nonzero()[0]
    terms, row = tape.terms(sums + count)
    column, coef = tape.right[terms], tape.coef[terms]
    moves = (~factor[:count] & (center == 0))[column] & (column != ONE)
    known = np.where(column == ONE, 1.0, center[column])
    b = -scatter(sums.size, row, coef * known)
    row, column, coef = row[moves], column[moves], coef[moves]
    if not b[row].any():
        return
    weight = 1 / np.maximum(scatter(sums.size, row, coef**2), 1e-300)
    ptr, found = pointers(np.bincount(row, minlength=sums.size)), np.zeros(count)
    b[np.diff(ptr) == 0] = 0.0
    # Start at the roots of sums of one variable: what an inexact fit leaves would pass for a size.
    alone = (np.diff(ptr) == 1)[row] & (coef != 0)
    found[column[alone]] = b[row[alone]] / coef[alone]
    accuracy = ACCURACY**2 * float((weight * b) @ b)
    misfit = least_squares(ptr, column, coef, b, weight, found, STEPS, accuracy)
    spread = np.zeros(count)
    np.maximum.at(spread, column, (abs(misfit) * np.sqrt(weight))[row])
    group = _compared(model, of_variables, mask(count, column))
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, group, found)
    np.maximum.at(high, group, found)
    found, spread = (low[group] + high[group]) / 2, np.maximum(spread, high[group] - low[group])
    inside = np.clip(found, model.box.lower[:count], model.box.upper[:count])
    center += np.where((abs(inside) > FAR * spread) & (found != 0), inside, 0.0)


def _compared(model: Model, is_linear: Mask, moves: Mask) -> Ints:
    """Return a label for each variable. Two share one if a linear row bounds their difference."""
    tape, count, (lower, upper) = model.tape, moves.size, model.box
    rows = (is_linear & (np.isfinite(lower) | np.isfinite(upper)))[count:].nonzero()[0]
    terms, row = tape.terms(rows + count)
    column = tape.right[terms]
    coef = tape.coef[terms] * moves[column]
    cancels = abs(scatter(rows.size, row, coef)) < ROUNDING * scatter(rows.size, row, abs(coef))
    tied = cancels[row] & (coef != 0)
    if not tied.any():
        return np.arange(count)
    size = count + rows.size
    links = sp.coo_array((coef[tied], (column[tied], count + row[tied])), shape=(size, size))
    return connected_components(links, directed=False)[1][:count]


def shifted(model: Model, center: Floats) -> Model:
    """Return the model in the variables x - center. The other nodes keep their values."""
    tape, offset = model.tape, np.zeros(model.size)
    offset[: center.size] = center
    terms, product = tape.columns(), tape.function == 0
    functions = [array[~product] for array in terms]
    owner, a, b, coef = (array[product] for array in terms[:4])
    none = np.zeros_like(a)
    parts = [
        (owner, a, b, coef),
        (owner, none, b, coef * offset[a]),
        (owner, none, a, coef * offset[b]),
        (owner, none, none, coef * offset[a] * offset[b]),
    ]
    owner, a, b, coef = map(np.concatenate, zip(*parts))
    owner, a, b, coef = (each[coef != 0] for each in (owner, a, b, coef))
    order = np.lexsort((b, a, owner))
    owner, a, b, coef = owner[order], a[order], b[order], coef[order]
    first = np.append(True, (np.diff(owner) != 0) | (np.diff(a) != 0) | (np.diff(b) != 0))
    first = first[: owner.size].nonzero()[0]
    total = np.add.reduceat(coef, first)
    real = abs(total) > ROUNDING * np.add.reduceat(abs(coef), first)
    kept, rows = first[real], model.rows
    moved = rows.gain * offset[rows.node]
    products = owner[kept], a[kept], b[kept], total[real], np.zeros(kept.size)
    cost = model.cost.copy()
    cost[ONE] += model.cost @ offset
    return replace(
        model,
        cost=cost,
        tape=from_terms(
            model.size, *map(np.concatenate, zip(products, functions)), table=tape.table
        ),
        rows=rows._replace(lower=rows.lower - moved, upper=rows.upper - moved),
    )
