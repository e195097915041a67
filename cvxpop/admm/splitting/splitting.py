"""This module splits a model into a convex program and the products that tie its variables."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpop.admm.splitting.convexity import convex_cost, gains_by_erring, sums_of_squares
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import mask, pointers, scatter
from cvxpop.model.cones import Cones
from cvxpop.model.function_ranges import convexity
from cvxpop.model.model import Box, Model
from cvxpop.model.tape import ONE, from_terms
from cvxpop.presolve.simplify import simplify

PRODUCT_MARGIN = 0.05  # A product's bounds lie this share of its range out. More lets it stray.

PRODUCT, SQUARE, EPIGRAPH = range(3)  # a @ b == c, a @ a == c, a @ a <= c
GRAPH, ABOVE_GRAPH = 3, 4  # f(a) == c, f(a) <= c; for a concave f, both sides are negated


class Entries(NamedTuple):
    """This is a sparse matrix whose repeated entries add up. scipy's take too long to make."""

    row: Ints
    column: Ints
    value: Floats

    def joined(self, row: Ints, column: Ints, value: Any) -> "Entries":
        more = np.broadcast_arrays(row, column, value)
        return Entries(*map(np.concatenate, zip(self, more)))

    def matrix(self, rows: int, columns: int) -> sp.csc_matrix:
        return sp.csc_matrix((self.value, (self.row, self.column)), shape=(rows, columns))


class Blocks(NamedTuple):
    """In each of these blocks, the sum of `coef * v[left] * v[right]` equals `gain * v[out]`.

    That is the value of `node` in the model. Triples, which are single products, come first.
    Last come the graphs, in which `coef * f(v[left])` takes the place of the sum.
    """

    ptr: Ints
    left: Ints
    right: Ints
    coef: Floats
    out: Ints
    gain: Floats
    kind: Ints
    node: Ints
    function: Ints  # of each block, and zero unless it is a graph

    @property
    def triples(self) -> int:
        return int(np.count_nonzero((np.diff(self.ptr) == 1) & (self.kind == PRODUCT)))


class Merged(NamedTuple):
    """These are the equalities `coef * product + ... == 0` that each became a block."""

    block: Ints
    node: Ints
    coef: Floats


@dataclass(frozen=True)
class Splitting:
    """This problem minimizes v'Pv / 2 + q'v, with (v, Av) in `box`, over cones, blocks and
    integers.

    P is given by its upper triangle. The model's variables come first in v, in their order.
    """

    model: Model
    node: Ints  # whose value each variable has, and whose definition each row is
    is_bound: Mask  # whether an entry of `box` is the bound of that node
    P: Entries
    q: Floats  # without the model's cost on its variables, which may change between solves
    A: Entries
    box: Box
    cones: Cones  # on the variables, with -1 for a constant entry
    blocks: Blocks
    merged: Merged
    folded: Mask  # the nodes whose cost is in P
    offset: float  # the constant that P and q leave out of their cost

    @property
    def n(self) -> int:
        return self.q.size

    @property
    def m(self) -> int:
        return self.node.size - self.q.size

    def with_product_bounds(self, reachable: Box) -> "Splitting":
        """Bound each product a little beyond what its factors allow.

        Without that a product runs off while rho is small, and is slow to return. The margin
        keeps these bounds inactive at a feasible point, so they take no multiplier.
        """
        at = self.blocks.out[self.blocks.out >= self.model.free.size]
        low, high = reachable.lower[self.node[at]], reachable.upper[self.node[at]]
        margin = PRODUCT_MARGIN * np.where(high - low < np.inf, high - low, 1.0)
        lower, upper = self.box.lower.copy(), self.box.upper.copy()
        lower[at], upper[at] = (
            np.maximum(lower[at], low - margin),
            np.minimum(upper[at], high + margin),
        )
        return replace(self, box=Box(lower, upper))

    def linear_cost(self, model: Model) -> Floats:
        """Return the whole of q, with the cost that `model` puts on its variables."""
        q, count = self.q.copy(), model.free.size
        q[:count] += model.cost[1 : count + 1]
        return q


def split(model: Model, triples_only: bool = False) -> Splitting:
    """Return a model's splitting. `triples_only` gives each product of a sum its own variable."""
    model = _separate(model, triples_only)
    tape, size = model.tape, model.size
    owner, product, folded = tape.owners(), tape.products(), convex_cost(model)
    cost = np.where(folded | (np.arange(size) <= model.free.size), 0.0, model.cost)
    gone = folded & (tape.uses() == 0) & ~model.constrained
    live = ~gone[owner]
    used = np.bincount(np.append(tape.left[live], tape.right[live]), minlength=size)
    used += np.bincount(model.cones.node, minlength=size)

    merged_node, product_term, other_term = _merged_equalities(model, product & (cost == 0), used)
    merged_product = tape.right[product_term]
    is_block = product & ~gone
    base, gain, shift = _inlined_factors(model, ~product & (used == 0) & ~model.constrained)
    gone[np.concatenate([merged_node, merged_product, np.flatnonzero(base != np.arange(size))])] = (
        True
    )
    left, right = tape.left[folded[owner]], tape.right[folded[owner]]
    is_variable = (product | (used > 0) | (tape.term_counts() == 0)) & ~gone
    is_variable[base[left]] = is_variable[base[right]] = True
    is_variable[ONE] = False
    number = is_variable.cumsum() - 1
    variables = np.flatnonzero(is_variable)

    weight = (model.cost[owner] * tape.coef)[folded[owner]]
    cost += scatter(size, base[left], weight * gain[left] * shift[right])
    cost += scatter(size, base[right], weight * gain[right] * shift[left])
    i, j = number[base[left]], number[base[right]]
    curvature = weight * gain[left] * gain[right] * np.where(i == j, 2, 1)

    rows = np.flatnonzero(~product & ~gone & (tape.term_counts() > 0))
    node = np.append(variables, rows)
    is_bound = np.append(np.ones(variables.size, dtype=bool), ~is_variable[rows])
    out, out_gain = number.copy(), np.ones(size)
    out[merged_product] = number[tape.right[other_term]]
    out_gain[merged_product] = -tape.coef[other_term] / tape.coef[product_term]
    blocks = _blocks(model, is_block, number, out, out_gain, triples_only)
    block_of = np.zeros(size, dtype=np.int64)
    block_of[blocks.node] = np.arange(blocks.node.size)
    return Splitting(
        model=model,
        node=node,
        is_bound=is_bound,
        P=Entries(np.minimum(i, j), np.maximum(i, j), curvature),
        q=cost[variables],
        A=_linear_rows(model, rows, is_variable, number),
        box=_box(model, node, is_bound, variables.size),
        cones=model.cones._replace(node=number[model.cones.node]),
        blocks=blocks,
        merged=Merged(block_of[merged_product], merged_node, tape.coef[product_term]),
        folded=folded,
        offset=float(weight @ (shift[left] * shift[right])),
    )


def _separate(model: Model, each_term: bool) -> Model:
    """Move the products out of nodes that have linear terms too, or out of every sum.

    Each function gets a node of its own.
    """
    tape, owner = model.tape, model.tape.owners()
    is_product, is_graph = tape.left != ONE, tape.function != 0
    is_mixed = mask(model.size, owner[~is_product | is_graph]) & (tape.term_counts() > 1)
    moved = is_product & is_mixed[owner]
    if each_term:
        kept_whole = convex_cost(model) & (tape.uses() == 0) & ~model.constrained
        moved |= is_product & ((tape.term_counts() > 1) & ~kept_whole)[owner]
    if not moved.any():
        return model
    source, alone = owner[moved], is_graph[moved]
    opens = np.append(True, (source[1:] != source[:-1]) | alone[:-1]) | alone | each_term
    new = np.arange(model.size) + np.bincount(source[opens], minlength=model.size).cumsum()
    made = source[opens] + np.arange(np.count_nonzero(opens))
    owner = new[owner]
    owner[moved] = made[opens.cumsum() - 1]
    links = new[source[opens]], np.zeros_like(made), made, np.ones(made.size), np.zeros_like(made)
    terms = zip((owner, new[tape.left], new[tape.right], tape.coef, tape.function), links)
    separated = replace(
        model,
        tape=from_terms(new[-1] + 1, *map(np.concatenate, terms), table=tape.table),
        cost=scatter(new[-1] + 1, new, model.cost),
        rows=model.rows._replace(node=new[model.rows.node]),
        cones=model.cones._replace(node=new[model.cones.node]),
    )
    return simplify(separated)[0]


def _merged_equalities(model: Model, candidate: Mask, used: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the equalities between a node and a product that is used nowhere else.

    With each come the product's term and the other node's.
    """
    tape, (lower, upper) = model.tape, model.box
    pairs = np.flatnonzero((lower == 0) & (upper == 0) & (tape.term_counts() == 2) & (used == 0))
    alone = candidate & (used == 1) & (tape.uses() == 1) & ~model.constrained
    first = tape.ptr[pairs]
    product = first + ~alone[tape.right[first]]
    other = 2 * first + 1 - product
    usable = (tape.left[first] == ONE) & alone[tape.right[product]] & (tape.right[other] != ONE)
    usable &= tape.uses()[pairs] == 0
    return pairs[usable], product[usable], other[usable]


def _inlined_factors(model: Model, candidate: Mask) -> tuple[Ints, Floats, Floats]:
    """Write each node as `gain * x[base] + shift`, so that (x - w)**2 needs no new variable."""
    tape, size = model.tape, model.size
    base, gain, shift = np.arange(size), np.ones(size), np.zeros(size)
    pairs = np.flatnonzero(candidate & (tape.term_counts() == 2))
    first = tape.ptr[pairs]
    constant = first + (tape.right[first] != ONE)
    usable = tape.right[constant] == ONE
    nodes, linear, constant = pairs[usable], (2 * first + 1 - constant)[usable], constant[usable]
    base[nodes], gain[nodes], shift[nodes] = (
        tape.right[linear],
        tape.coef[linear],
        tape.coef[constant],
    )
    return base, gain, shift


def _linear_rows(model: Model, nodes: Ints, is_variable: Mask, number: Ints) -> Entries:
    """Return A. A node's row defines its variable if it has one, and else takes its bounds."""
    tape = model.tape
    terms, row = tape.terms(nodes)
    constant = tape.right[terms] == ONE
    terms, defining = terms[~constant], np.flatnonzero(is_variable[nodes])
    return Entries(
        np.append(row[~constant], defining),
        number[np.append(tape.right[terms], nodes[defining])],
        np.append(tape.coef[terms], -np.ones(defining.size)),
    )


def _box(model: Model, node: Ints, is_bound: Mask, variables: int) -> Box:
    """Return the bounds of the variables and then of the rows, less their constant terms."""
    tape = model.tape
    constant = np.flatnonzero(tape.right == ONE)
    owner = tape.ptr.searchsorted(constant, side="right") - 1
    offset = scatter(model.size, owner, tape.coef[constant])[node]
    offset[:variables] = 0.0
    return Box(*(np.where(is_bound, side[node], 0.0) - offset for side in model.box))


def _blocks(
    model: Model, is_block: Mask, number: Ints, out: Ints, gain: Floats, triples_only: bool
) -> Blocks:
    """Return the blocks of these nodes: the triples, then the other products, then the graphs."""
    tape, kind = model.tape, np.full(model.size, PRODUCT)
    if not triples_only:
        squares = is_block & sums_of_squares(tape, np.ones(model.size))
        if squares.any():
            kind[squares] = np.where(gains_by_erring(model)[0][squares], SQUARE, EPIGRAPH)
    terms = tape.function.nonzero()[0]
    graphs = tape.owners()[terms]
    kind[graphs] = GRAPH
    if graphs.size and not triples_only:
        bend = tape.coef[terms] * convexity(tape.functions(terms), -np.inf, np.inf)
        rising, falling = (gains[graphs] for gains in gains_by_erring(model))
        kind[graphs[(bend > 0) & ~rising | (bend < 0) & ~falling]] = ABOVE_GRAPH
    counts = tape.term_counts()
    triple = is_block & (counts == 1) & (kind == PRODUCT)
    nodes = np.concatenate(
        [triple.nonzero()[0], (is_block & ~triple & (kind < GRAPH)).nonzero()[0], graphs]
    )
    terms, _ = tape.terms(nodes)
    factors = number[tape.left[terms]], number[tape.right[terms]], tape.coef[terms]
    results = out[nodes], gain[nodes], kind[nodes], nodes, tape.function[tape.ptr[nodes]]
    return Blocks(pointers(counts[nodes]), *factors, *results)
