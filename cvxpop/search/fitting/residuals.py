"""These kernels compute the residuals of a regression and their derivatives.

They compute again only the nodes that depend on an unknown that has changed, and solve each
equality for its dependent variable by Newton's method.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, inner, int64, kernel
from cvxpop.model.tape import term_slopes, term_value, unpacked
from cvxpop.search.fitting.regression import Regression

MOST_ROOT_STEPS = 100  # Far from a root, Newton's method may only halve the distance in a step.
ROOT_ACCURACY = 1e-9  # After a relative step this small, the error is that of rounding.
# The work of a term, of one that is skipped, and of a multiplication in dense algebra.
TERM_WORK, SKIP_WORK, FLOP_WORK = 4.0, 1.0, 0.7


class Evaluated(NamedTuple):
    """This holds the last evaluation of a regression. A thread needs its own."""

    x: Floats
    tangent: Floats  # by node, as are the next two
    local: Floats  # a tangent within one equality, and otherwise zero
    slope: Floats  # of its equality by each dependent variable
    residual: Floats  # of the rows that count, which are the squares and the violated inequalities
    rows: Ints  # their number, and then their places
    work: Floats  # one number, which adds up


def new_evaluated(regression: Regression) -> Evaluated:
    size, rows = regression.tape.size, regression.node.size
    by_node = np.full(size, np.nan), np.zeros(size), np.zeros(size), np.zeros(size)
    return Evaluated(*by_node, np.zeros(rows), np.zeros(rows + 1, dtype=np.uint32), np.zeros(1))


@inner
def evaluate(regression: Regression, at: Evaluated, u: Floats) -> float:
    """Return the sum of squares at ONE and the unknowns u, or infinity where it has no value."""
    x, changed, done = at.x, 0, 0
    for k in range(u.size):
        if x[regression.unknowns[k]] != u[k]:
            x[regression.unknowns[k]], changed = u[k], changed | 1 << k
    for place in range(regression.order.size):
        if regression.equality[place] and regression.depends[regression.order[place]] & changed:
            _values(regression, at, done, place, changed)
            _solve(regression, at, place)
            done = regression.equality[place] + 1
    _values(regression, at, done, regression.order.size, changed)
    total, count = 0.0, 0
    for i in range(regression.node.size):
        value, low, high = x[regression.node[i]], regression.low[i], regression.high[i]
        if low == high or not low <= value <= high:
            residual = regression.weight[i] * (value - (low if value < low else high))
            at.residual[count], at.rows[count + 1] = residual, i
            total, count = total + residual * residual, count + 1
    at.rows[0] = count
    at.work[0] += SKIP_WORK * (regression.order.size + 2 * regression.node.size)
    return total if total < np.inf else np.inf


@inner
def differentiate(regression: Regression, at: Evaluated, k: int, column: Floats) -> None:
    """Write the derivatives of the residuals by unknown k, and leave the nodes' in `at.tangent`."""
    tangent, bit, done = at.tangent, 1 << k, 0
    for j in regression.order:
        tangent[j] = 0.0
    for i in range(regression.unknowns.size):
        tangent[regression.unknowns[i]] = i == k
    for place in range(regression.order.size):
        v, last = regression.order[place], regression.equality[place]
        if last and regression.depends[v] & bit:
            _tangents(regression, at, tangent, done, last + 1, bit)
            tangent[v], done = -tangent[regression.order[last]] / at.slope[v], place + 1
    _tangents(regression, at, tangent, done, regression.order.size, bit)
    for i in range(at.rows[0]):
        row = at.rows[i + 1]
        column[i] = regression.weight[row] * tangent[regression.node[row]]
    at.work[0] += SKIP_WORK * (regression.order.size + at.rows[0])


@kernel
def tangents_at(
    regression: Regression, at: Evaluated, points: Floats, k: int, nodes: Ints, out: Floats
) -> None:
    """Write the derivatives of some nodes by unknown k at each point, or NaN without a value."""
    for s in range(len(points)):
        is_defined = evaluate(regression, at, points[s]) < np.inf
        differentiate(regression, at, k, at.residual)
        for i in range(nodes.size):
            out[s, i] = at.tangent[nodes[i]] if is_defined else np.nan


@inner
def multipliers(regression: Regression, at: Evaluated, y: Floats) -> None:
    """Write to y the equalities' multipliers, which make the dependent variables stationary."""
    tape, order, pull, end = regression.tape, regression.order, at.tangent, regression.order.size
    for j in order:
        pull[j] = 0.0
    for i in range(at.rows[0]):
        row = at.rows[i + 1]
        pull[regression.node[row]] += 2 * regression.weight[row] * at.residual[i]
    for place in range(order.size - 1, -2, -1):
        if place >= 0 and not regression.equality[place]:
            continue
        last = regression.equality[place] if place >= 0 else -1
        for p in range(end - 1, place, -1):
            j = order[p]
            if p == last:
                y[j] = pull[j] = -_along_equality(regression, at, place) / at.slope[order[place]]
            for t in range(tape.ptr[j], tape.ptr[j + 1]):
                (a, b, _), (by_a, by_b) = unpacked(tape, t), term_slopes(tape, t, at.x)
                pull[a] += pull[j] * by_a
                pull[b] += pull[j] * by_b
        end = place


@inner
def _values(regression: Regression, at: Evaluated, first: int, end: int, bits: int) -> None:
    """Compute the nodes at these places of the order, if they depend on any of the bits."""
    tape, x, terms = regression.tape, at.x, 0
    for place in range(np.uint64(first), np.uint64(end)):
        j = regression.order[place]
        if regression.depends[j] & bits:
            total, start, stop = 0.0, tape.ptr[j], tape.ptr[j + np.uint32(1)]
            for t in range(start, stop):
                total += term_value(tape, t, x)
            x[j], terms = total, terms + stop - start
    at.work[0] += TERM_WORK * terms


@inner
def _tangents(
    regression: Regression, at: Evaluated, tangent: Floats, first: int, end: int, bits: int
) -> None:
    """Do as `_values` does for a tangent. A dependent variable's is set to zero."""
    tape, terms = regression.tape, 0
    for place in range(np.uint64(first), np.uint64(end)):
        j = regression.order[place]
        if regression.depends[j] & bits:
            total, start, stop = 0.0, tape.ptr[j], tape.ptr[j + np.uint32(1)]
            for t in range(start, stop):
                a, b, _ = unpacked(tape, t)
                if tangent[a] != 0 or tangent[b] != 0:
                    by_a, by_b = term_slopes(tape, t, at.x)
                    total += by_a * tangent[a] + by_b * tangent[b]
            tangent[j], terms = total, terms + stop - start
    at.work[0] += TERM_WORK * terms


@inner
def _along_equality(regression: Regression, at: Evaluated, place: int) -> float:
    """Set the slope of the equality of the dependent variable at this place.

    Return the slope by that variable of `at.tangent` times the nodes that lead to the equality.
    """
    order, local, last, total = regression.order, at.local, regression.equality[place], 0.0
    local[order[place]] = 1.0
    _tangents(regression, at, local, place + 1, last + 1, int64(-1))
    at.slope[order[place]] = local[order[last]]
    for p in range(place, last + 1):
        total, local[order[p]] = total + at.tangent[order[p]] * local[order[p]], 0.0
    return total


@inner
def _solve(regression: Regression, at: Evaluated, place: int) -> None:
    """Solve an equality for its variable, which becomes NaN if no root is found within bounds."""
    x, v, last = at.x, regression.order[place], regression.equality[place]
    row, is_linear = regression.order[last], np.isnan(regression.guess[v])
    lower, upper = regression.node_lower[v], regression.node_upper[v]
    x[v], has_ended = 0.0 if is_linear else regression.guess[v], False
    for steps in range(MOST_ROOT_STEPS + 2):
        _values(regression, at, place + 1, last + (not has_ended), int64(-1))
        if has_ended:
            return
        _along_equality(regression, at, place)
        step = (regression.node_lower[row] - x[row]) / at.slope[v]
        has_ended = is_linear or not abs(step) > ROOT_ACCURACY * abs(x[v])
        if not has_ended:  # It goes at most halfway to a bound, where a domain may end.
            step = min(max(step, (lower - x[v]) / 2), (upper - x[v]) / 2)
        x[v] += step
        if steps == MOST_ROOT_STEPS:
            x[v], has_ended = np.nan, True
