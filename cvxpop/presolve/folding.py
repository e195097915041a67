"""Fold the Parameter nodes of a model into its numbers, once for all of their values.

A node that depends on Parameters alone is a constant in any one solve. So a term c * p * x, where p
is such a node, is the linear term (c p) * x. Folding leaves a model without those nodes, whose
structure is the same for all values. Its coefficients, costs and bounds are the nodes of a second
tape, whose variables are the entries of theta. One sweep of that tape updates the model.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, Mask, kernel
from cvxpop.linalg.arrays import mask, scatter
from cvxpop.model import function_ranges
from cvxpop.model.model import Model
from cvxpop.model.open_model import CONSTANT
from cvxpop.model.table import STANDARD, FunctionArray
from cvxpop.model.tape import ONE, Tape, forward, from_terms, term_value
from cvxpop.presolve.shift import ROUNDING

# The first numbers. Each of the first two is its own index, so that code for a model's numbers,
# which writes 0 and 1, serves for their indices too.
ZERO, UNIT, FIRST_ENTRY = range(3)


class Folded(NamedTuple):
    """This holds a tape of numbers, and which of them each number of a model is."""

    numbers: Tape
    values: Floats  # those that no Parameter changes, and NaN for the others
    coef: Ints
    cost: Ints
    lower: Ints  # of the rows, as is the next
    upper: Ints

    def at(self, theta: Floats) -> Floats:
        """Return all the numbers for one theta."""
        numbers = self.values.copy()
        numbers[FIRST_ENTRY : FIRST_ENTRY + theta.size] = theta
        work_out(self.numbers, numbers, FIRST_ENTRY)
        return numbers

    def open_numbers(self) -> Ints:
        """Return the indices of the numbers that theta changes, its own entries first."""
        return np.flatnonzero(np.isnan(self.values))

    def model(self, structure: Model, theta: Floats) -> Model:
        """Return the model of that structure for one theta."""
        numbers = self.at(theta)
        rows = structure.rows._replace(lower=numbers[self.lower], upper=numbers[self.upper])
        tape = structure.tape._replace(coef=numbers[self.coef])
        return Model(tape, numbers[self.cost], rows, structure.cones, structure.integer)


class Numbers:
    """This class builds the tape of numbers. It works out at once those that are not open."""

    def __init__(self, entries: int) -> None:
        self.values = np.append([0.0, 1.0], np.full(entries, np.nan))
        self.table = STANDARD  # that of the model that is folded
        self._terms: list[tuple[np.ndarray, ...]] = []

    def sums(
        self, owner: Ints, left: Ints, right: Ints, coef: Floats, function: Ints, count: int
    ) -> Ints:
        """Add `count` numbers with these terms, and return their indices."""
        first, at = self.values.size, function.nonzero()[0]
        known = np.append(self.values, np.full(count, np.nan))  # a factor may be a new number
        terms = known[left] * known[right]
        terms[at] = function_ranges.values(
            FunctionArray(self.table, function[at]), known[right[at]]
        )
        known[first:] = scatter(count, owner, coef * terms)
        self.values, is_open = known, np.isnan(known[first + owner])
        self._terms.append(tuple(a[is_open] for a in (first + owner, left, right, coef, function)))
        return first + np.arange(count)

    def products(self, a: Floats, b: Floats) -> Floats:
        """Return the indices of the products of the numbers at the indices a and b."""
        left, right, ones = a.astype(np.int64), b.astype(np.int64), np.ones(a.size)
        return 1.0 * self.sums(np.arange(a.size), left, right, ones, 0 * ones, a.size)

    def totals(self, owner: Ints, summands: Ints, count: int) -> Ints:
        """Return the indices of `count` sums of numbers."""
        ones = np.ones(owner.size)
        return self.sums(owner, np.full(owner.size, UNIT), summands, ones, 0 * ones, count)

    def folded(self, model: Model) -> Folded:
        """Return the finished tape, for a model that holds indices in place of its numbers."""
        tape = from_terms(
            self.values.size, *map(np.concatenate, zip(*self._terms)), table=self.table
        )
        indices = model.tape.coef, model.cost, model.rows.lower, model.rows.upper
        return Folded(tape, self.values, *(each.astype(np.int64) for each in indices))


def fold(model: Model, entries: Ints, bound_entry: Ints, numbers: Numbers) -> Model:
    """Return the model without its Parameter nodes, with an index for each of its numbers.

    Nodes 1, 2 and so on are the given entries of theta. `bound_entry` names the entry that is
    added to each bound of the first rows.
    """
    tape, owner = model.tape, model.tape.owners()
    is_constant, numbers.table = _constant_nodes(tape, entries.size), tape.table
    number = np.full(model.size, UNIT)
    number[1 : 1 + entries.size] = FIRST_ENTRY + entries
    worked_out = np.flatnonzero(is_constant & (tape.term_counts() > 0))
    number[worked_out] = numbers.values.size + np.arange(worked_out.size)
    terms, position = tape.terms(worked_out)
    factors = number[tape.left[terms]], number[tape.right[terms]]
    numbers.sums(position, *factors, tape.coef[terms], tape.function[terms], worked_out.size)

    # A constant stays a node if a row or a cone refers to it. Such nodes come last.
    is_referred = mask(model.size, np.append(model.rows.node, model.cones.node))
    referred = np.flatnonzero((is_referred & is_constant)[1:]) + 1
    kept = np.concatenate([[ONE], np.flatnonzero(~is_constant), referred])
    new = np.zeros(model.size, dtype=np.int64)
    new[kept] = np.arange(kept.size)

    terms, factor = np.flatnonzero(~is_constant[owner]), np.where(is_constant, ONE, new)
    left, right, function = tape.left[terms], tape.right[terms], tape.function[terms]
    of_constant = np.where(is_constant[right], function, 0)
    ends = np.sort([factor[left], factor[right]], axis=0)
    keys = np.column_stack([new[owner[terms]], *ends, function - of_constant])
    keys, group = np.unique(keys, axis=0, return_inverse=True)
    factors = number[left], number[right]
    coef = numbers.sums(group.ravel(), *factors, tape.coef[terms], of_constant, len(keys))
    none = np.zeros_like(referred)
    folded = from_terms(
        kept.size,
        np.append(keys[:, 0], new[referred]),
        np.append(keys[:, 1], none),
        np.append(keys[:, 2], none),
        1.0 * np.append(coef, number[referred]),
        np.append(keys[:, 3], none),
        table=tape.table,
    )

    costly, cost = np.flatnonzero(model.cost), np.zeros(kept.size)
    nodes, group = np.unique(factor[costly], return_inverse=True)
    units, zeros = np.full(costly.size, UNIT), np.zeros(costly.size)
    cost[nodes] = numbers.sums(group, units, number[costly], model.cost[costly], zeros, nodes.size)
    lower, upper = (_bounds(*side, numbers) for side in zip(model.rows[2:], bound_entry))
    rows = model.rows._replace(node=new[model.rows.node], lower=lower, upper=upper)
    cones = model.cones._replace(node=new[model.cones.node])
    return replace(
        model, tape=folded, cost=cost, rows=rows, cones=cones, integer=new[model.integer]
    )


@kernel
def work_out(tape: Tape, numbers: Floats, first: int) -> None:
    """Compute the open numbers from `first` on, and take a sum that cancels for zero.

    Its rounding error would pass for a constant of the model, and so for a size.
    """
    for j in range(first, numbers.size):
        if tape.ptr[j] < tape.ptr[j + 1]:
            total, terms = 0.0, 0.0
            for t in range(tape.ptr[j], tape.ptr[j + 1]):
                term = term_value(tape, t, numbers)
                total, terms = total + term, terms + abs(term)
            numbers[j] = 0.0 if abs(total) < ROUNDING * terms else total


@kernel
def largest_change(reference: Floats, numbers: Floats, open_numbers: Ints, entries: int) -> float:
    """Return the largest factor by which a number has shrunk, or an entry of theta has grown.

    A sum of entries may grow from nothing, as a constant does that was centered.
    """
    change = 1.0
    for k in range(open_numbers.size):
        before, after = abs(reference[open_numbers[k]]), abs(numbers[open_numbers[k]])
        if after < before:
            change = max(change, before / after)
        elif after > before and k < entries:
            change = max(change, after / before)
    return change


def _constant_nodes(tape: Tape, parameters: int) -> Mask:
    """Return which nodes depend on no variable."""
    x = np.where(np.arange(tape.size) <= parameters, 0.0, np.nan)
    forward(
        tape._replace(coef=np.ones(tape.coef.size), function=np.zeros_like(tape.function)), x, 0
    )
    return x == 0


def _bounds(offset: Floats, entry: Ints, numbers: Numbers) -> Floats:
    """Return the indices of the bounds, each of which is its offset plus any entry of theta."""
    rows, count = np.flatnonzero(entry != CONSTANT), offset.size
    owner, units = np.append(np.arange(count), rows), np.full(count + rows.size, UNIT)
    summands = np.append(units[:count], FIRST_ENTRY + entry[rows])
    coef = np.append(offset, np.ones(rows.size))
    return 1.0 * numbers.sums(owner, units, summands, coef, np.zeros(owner.size), count)
