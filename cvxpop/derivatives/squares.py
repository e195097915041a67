"""Read the objective of a lifted model as a weighted sum of squared residuals, or refuse it.

The model is taken before presolve, which would merge repeated measurements and fold those that
are constant into the objective.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpop.derivatives.structure import depend_on
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import mask
from cvxpop.model.model import Model
from cvxpop.model.tape import ONE, Tape

CANCELLED = 1e-12  # A weight or a difference below this share of its terms is only their rounding.
MOST_CORRELATED = 5000  # The matrix of so many correlated residuals is factored in a second.


class NotSquaresError(Exception):
    """This error says what an objective has besides squares, and marks any variables at fault."""

    def __init__(self, reason: str, variables: Mask) -> None:
        super().__init__(reason)
        self.variables = variables


class Squares(NamedTuple):
    """The objective is a constant and the sum of the squares of `matrix @ x`, for the nodes x."""

    matrix: sp.csr_array
    has_penalty: bool  # whether beside data there are squares with none, as in ridge regression


def squares_of(model: Model, slopes: sp.csr_array, x: Floats, added: Mask) -> Squares:
    """Return the residuals, given the nodes' Jacobian at x and the variables that lifting added."""
    tape = model.tape
    is_zero = tape.coef == 0
    tape = tape._replace(left=tape.left * ~is_zero, right=tape.right * ~is_zero)
    owner, is_linear = tape.owners(), tape.left == ONE
    links = sp.csr_array(
        (tape.coef[is_linear], (tape.right[is_linear], owner[is_linear])), (tape.size, tape.size)
    )
    weight = path_sums(links, sp.csr_array(model.cost[:, None])).toarray().ravel()
    in_sum = mask(tape.size, model.free) & (weight != 0)
    if in_sum.any():
        reason = (
            "a norm, a kink or a ratio that is not squared"
            if added[in_sum].all()
            else "a linear term"
        )
        raise NotSquaresError(reason, in_sum)
    terms = np.flatnonzero(~is_linear & (weight[owner] != 0))
    left, right, weight = tape.left[terms], tape.right[terms], (weight[owner] * tape.coef)[terms]

    def refuse(reason: str, at_fault: Mask) -> None:
        if at_fault.any():
            columns = abs(slopes[np.append(left[at_fault], right[at_fault])]).sum(axis=0)
            raise NotSquaresError(reason, columns != 0)

    refuse("a function that is not squared", tape.function[terms] != 0)
    ratio = _ratios(slopes, x, left, right)
    is_square = np.isfinite(ratio)
    weight, left = np.where(is_square, weight * ratio, weight), np.where(is_square, right, left)
    refuse("a square with a negative weight", is_square & (weight < 0))
    # A residual that is zero whatever the variables are, as under a mask, is no measurement.
    counts = (weight != 0) & (depend_on(tape, model.free) | (x != 0))[right]
    is_bare = _is_bare(tape, added)[right]
    refuse("the square of a square or of a kink", counts & is_bare & is_bare[counts].all())
    refuse("a product that is no square", counts & ~mask(tape.size, right[is_square])[left])
    refuse("a product that is no square", counts & ~mask(tape.size, right[is_square])[right])
    if not counts.any():
        raise NotSquaresError("no squares", in_sum)
    if is_square[counts].all():
        entries = np.sqrt(weight[counts]), (np.arange(counts.sum()), right[counts])
        matrix = sp.csr_array(entries, (counts.sum(), tape.size))
    elif (matrix := _whitened(left[counts], right[counts], weight[counts], tape.size)) is None:
        refuse("a quadratic form that is not definite, or is too large", counts & ~is_square)

    # The squares of one atom share their node, or else their weight.
    sums = np.where(tape.term_counts()[owner[terms]] > 1, owner[terms], -weight)[counts]
    has_data = (~is_bare & _has_data(tape)[right])[counts]
    return Squares(matrix, bool(has_data.any() and np.setdiff1d(sums, sums[has_data]).size))


def path_sums(links: sp.csr_array, start: sp.csr_array) -> sp.csr_array:
    """Return the sum of `links ** k @ start` over all k, for a strictly triangular matrix."""
    parts = [start.tocoo()]
    while (start := links @ start).nnz:
        parts.append(start.tocoo())
    data, row, column = map(np.concatenate, zip(*((p.data, p.row, p.col) for p in parts)))
    return sp.csr_array((data, (row, column)), start.shape)


def _ratios(slopes: sp.csr_array, x: Floats, left: Ints, right: Ints) -> Floats:
    """Return each left factor over its right one, or NaN unless they are multiples of each other.

    They are if their values and slopes are, as in `(w * r) @ r`.
    """
    probes = np.random.default_rng(0).standard_normal((slopes.shape[1], 2))
    both = np.column_stack([x, slopes @ probes])
    a, b = both[left], both[right]
    largest = np.arange(len(b)), abs(b).argmax(axis=1)
    ratio = np.nan_to_num(a[largest] / b[largest])
    allowed = np.sqrt(CANCELLED) * (abs(a) + CANCELLED * abs(a).max(axis=1, keepdims=True))
    is_multiple = (abs(a - ratio[:, None] * b) <= allowed).all(axis=1)
    return np.where(left == right, 1.0, np.where(is_multiple, ratio, np.nan))


def _whitened(left: Ints, right: Ints, weight: Floats, size: int) -> sp.csr_array | None:
    """Return the Cholesky factor of a quadratic form in nodes, or None if it has none."""
    nodes, places = np.unique([left, right], return_inverse=True)
    if nodes.size > MOST_CORRELATED:
        return None
    form = sp.coo_array((weight / 2, tuple(places.reshape(2, -1))), (nodes.size,) * 2).toarray()
    try:
        factor = sp.coo_array(np.linalg.cholesky(form + form.T).T)
    except np.linalg.LinAlgError:
        return None
    return sp.csr_array((factor.data, (factor.row, nodes[factor.col])), (nodes.size, size))


def _is_bare(tape: Tape, added: Mask) -> Mask:
    """Mark the nodes that add up only squares, and variables that lifting added."""
    owner, is_defined, bare = tape.owners(), tape.term_counts() > 0, added
    while True:
        is_own = tape.squares() | (tape.left == ONE) & bare[tape.right]
        more = added | is_defined & ~mask(tape.size, owner[~is_own])
        if np.array_equal(more, bare):
            return bare
        bare = more


def _has_data(tape: Tape) -> Mask:
    """Mark the nodes that are not linear in the variables, or have a constant term."""
    is_plain = (tape.left == ONE) & (tape.right != ONE) | (tape.coef == 0)
    return depend_on(tape, np.unique(tape.owners()[~is_plain]))
