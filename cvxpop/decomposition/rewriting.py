"""Rewrite a flat model, so that it splits more finely and its subproblems are easier.

- Lifting makes a reciprocal a variable r, with the row r d = c. Where d is positive, r becomes the
  node c / d again. Else the reciprocals of a linking variable would all be links themselves, and a
  start from a random r would have to cross many decades.
- A long sum inside a product or a function, such as the total in a price, ties all its terms. It
  becomes a variable, and a new row holds it equal to the sum.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import mask
from cvxpop.model.functions import power
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box, Model, Rows
from cvxpop.model.table import TableBuilder
from cvxpop.model.tape import ONE, from_terms
from cvxpop.nlp.nlp import Nlp

LEAST_SUM = 4  # A shorter sum ties too little to matter.
LONG_SHARE = 1 / 3  # A sum is long if it has this share of the terms of the longest.
MOST_SUMS = 4  # With more long sums than this, they are part of the subproblems.


class Rewritten(NamedTuple):
    """This holds a model with the same minimum as a flat one. Its nodes may be in any order."""

    model: Model
    objective: int  # its node
    source: Ints  # for each node, the flat model's that has its value, or ONE for an added row's
    reciprocals: Ints = np.zeros((2, 0), dtype=np.int64)  # the flat nodes of each r and of its row

    def with_reciprocal_duals(self, flat: Model, x: Floats, y: Floats) -> Floats:
        """Return the flat nodes' multipliers, with those at which each r is stationary."""
        (r, row), y = self.reciprocals, y.copy()
        for _ in range(2 if r.size else 0):  # the second serves a reciprocal within another
            y[row] -= np.nan_to_num(flat.gradient(x, y)[r] * x[r] / x[row])
        return y


def as_it_is(flat: Model) -> Rewritten:
    return Rewritten(flat, flat.size - 1, np.arange(flat.size))


def reachable_nodes(nlp: Nlp) -> Box:
    """Return bounds on the flat model's nodes that hold every feasible point."""
    model, count = nlp.flat.model, nlp.flat.first_inner
    box = Box(*(np.append(own, rest[count:]) for own, rest in zip(nlp.reachable, model.box)))
    return propagate(model.tape, box, sweeps=1) or box


def without_reciprocals(nlp: Nlp) -> Rewritten:
    """Return the flat model, with a node in the place of each variable that is a reciprocal."""
    flat, tape = nlp.flat.model, nlp.flat.model.tape
    (r, d, row), owner, size = _reciprocals(nlp), tape.owners(), flat.size
    if not r.size:
        return as_it_is(flat)
    place = np.arange(size, dtype=float)
    place[r] = np.maximum(d, nlp.flat.first_inner - 1) + 0.5
    source = place.argsort(kind="stable")
    source = source[~mask(size, row)[source]]
    new = np.zeros(size, dtype=np.int64)
    new[source] = np.arange(source.size)

    functions, factor = TableBuilder(tape.table), flat.box.lower[row] / tape.coef[tape.ptr[row]]
    inverse: tuple[Any, ...] = r, d, d, factor, np.full(r.size, functions.add(power(-1.0)))
    kept: Any = (column[~mask(size, row)[owner]] for column in tape.columns())
    columns: Any = list(map(np.append, kept, inverse))
    terms = *(new[nodes] for nodes in columns[:3]), *columns[3:]
    is_implied = mask(size, r[factor > 0]) & (flat.box.lower <= 0) & (flat.box.upper == np.inf)
    rows = Rows(*(each[~(mask(size, row) | is_implied)[flat.rows.node]] for each in flat.rows))
    model = Model(
        from_terms(source.size, *terms, table=functions.table()),
        flat.cost[source],
        rows._replace(node=new[rows.node]),
        flat.cones._replace(node=new[flat.cones.node]),
        new[flat.integer],
    )
    return Rewritten(model, source.size - 1, source, np.array([r, row]))


def _reciprocals(nlp: Nlp) -> tuple[Ints, Ints, Ints]:
    """Return the nodes r, d and r d of the rows r d == c that can define their variable r."""
    flat, tape, (lower, upper) = nlp.flat.model, nlp.flat.model.tape, nlp.flat.model.box
    is_plain = (lower == upper) & (lower != 0) & ~mask(flat.size, flat.cones.node)
    row = np.flatnonzero(is_plain & (tape.term_counts() == 1))
    if not row.size:
        return row, row, row
    factors = tape.left[tape.ptr[row]], tape.right[tape.ptr[row]]
    r, d, row = np.append(*factors), np.append(*factors[::-1]), np.tile(row, 2)
    first_user = np.full(flat.size, flat.size)
    for factor in (tape.left, tape.right):
        np.minimum.at(first_user, factor, tape.owners())
    usable = (r != ONE) & (d != ONE) & (r != d) & (r < nlp.flat.first_inner) & (first_user[r] > d)
    usable &= (reachable_nodes(nlp).lower[d] > 0) & ~np.isin(r, flat.integer)
    # Of two variables, the one with fewer bounds of its own is the reciprocal.
    bounds = 1 * (lower > 0) + (upper < np.inf)
    usable &= (d >= nlp.flat.first_inner) | (bounds[r] < bounds[d])
    once = np.flatnonzero(usable)[np.unique(r[usable], return_index=True)[1]]
    once = once[~np.isin(d[once], r[once])]
    return r[once], d[once], row[once]


def with_sums_as_variables(rewritten: Rewritten) -> Rewritten | None:
    """Return the model with a variable for each long inner sum, or None if it has not a few."""
    model, tape = rewritten.model, rewritten.model.tape
    counts = tape.term_counts() * (tape.uses() > 0)
    sums = np.flatnonzero(counts >= max(LONG_SHARE * counts.max(), LEAST_SUM))
    if not 0 < sums.size <= MOST_SUMS:
        return None
    added, ones, moved = model.size + np.arange(sums.size), np.ones(sums.size), np.arange(tape.size)
    moved[sums] = added
    old: tuple[Any, ...] = moved[tape.owners()], *tape.columns()[1:], *model.rows
    new: tuple[Any, ...] = added, 0 * sums, sums, -ones, 0 * sums, added, ones, 0 * ones, 0 * ones
    *terms, node, gain, lower, upper = map(np.append, old, new)
    model = replace(
        model,
        tape=from_terms(added[-1] + 1, *terms, table=tape.table),
        cost=np.append(model.cost, 0 * ones),
        rows=Rows(node, gain, lower, upper),
    )
    return rewritten._replace(model=model, source=np.append(rewritten.source, ONE * sums))
