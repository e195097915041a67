"""Index a flat model by factor instead of by node, so that a move touches only its own terms.

Every node r is quadratic in earlier ones, so when one factor a changes by d,

    r changes by  (g[a, r] + h[a, r] d) d,    and    g[b, r] changes by  q[a, b, r] d,

where g is the partial derivative, h the coefficient of a^2 and q that of a b. An entry is a pair
(a, r). With g kept up to date a move is judged from its entries alone, and only a move that is
made pays for its products. A term that is a function of a is evaluated afresh.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpop.jit import Floats, Ints, kernel, unsigned
from cvxpop.linalg.arrays import mask, pointers, scatter
from cvxpop.model.tape import ONE, Tape, from_terms
from cvxpop.nlp.flatten import Flat

MOST_EXPANDED_TERMS = 2_000_000  # The most terms to multiply out, which take half a second.
LEAST_CORNER_VARIABLES = 12  # The fewest variables of a box to anneal. The starts cover fewer.
MOST_TERMS = 20_000_000  # The largest model to anneal. Beyond it the arrays take gigabytes.


class Incidence(NamedTuple):
    """This class holds the entries: `ptr[a]:ptr[a + 1]` for node a, the objective's first."""

    ptr: Ints
    owner: Ints  # r, by entry
    linear: Floats  # the coefficient of a
    square: Floats  # h
    pair_ptr: Ints  # the products of node a, sorted by their other factor
    other: Ints  # b
    mirror: Ints  # the entry (b, r)
    coef: Floats  # q
    row_ptr: Ints  # the entries of variables in node r
    row_entry: Ints
    row_variable: Ints
    function_ptr: Ints  # the terms that are functions of node a
    function: Ints
    function_owner: Ints
    function_coef: Floats
    table: Floats
    level: Ints  # by node: 0 for variables and outputs, and for an inner node its depth

    @property
    def is_quadratic_objective(self) -> bool:
        """Tell whether every variable enters the objective directly, and nothing else."""
        return not self.function.size and bool((self.owner == self.level.size - 1).all())

    def partials(self, cost: Floats, x: Floats) -> Floats:
        """Return the partial derivatives g at the nodes x, for a flat model's cost."""
        factor = np.arange(x.size).repeat(np.diff(self.ptr))
        weight = self.coef * x.repeat(np.diff(self.pair_ptr))
        g = self.linear + 2 * self.square * x[factor] + scatter(factor.size, self.mirror, weight)
        g[self.ptr[1:-2]] += cost[1:-1]
        return g


def _is_combinatorial(flat: Flat) -> bool:
    """Tell whether there are integers, or many corners of a box that is the only constraint."""
    model = flat.model
    if model.integer.size:
        return True
    if flat.first_output < model.size - 1 or model.free.size < LEAST_CORNER_VARIABLES:
        return False
    width = (model.box.upper - model.box.lower)[model.free]
    return not model.cones.cones and 0 < width.min() <= width.max() < np.inf


def incidence_of(flat: Flat) -> Incidence | None:
    """Return the model's incidence, or None if it has nothing to anneal or is too large."""
    if not _is_combinatorial(flat) or flat.model.tape.coef.size > MOST_TERMS:
        return None
    tape = _expanded(flat)
    size, plain, functions = tape.size, tape.function == 0, np.flatnonzero(tape.function)
    functions = functions[np.argsort(tape.right[functions], kind="stable")]
    owner, left, right, coef = (part[plain] for part in (tape.owners(), *tape[1:4]))

    def key(factor: Ints, node: Ints) -> Ints:
        return factor * size + (size - 1 - node)

    real, pairs = right != ONE, (left != ONE) & (left != right)
    a, b = np.append(left[pairs], right[pairs]), np.append(right[pairs], left[pairs])
    keys = key(right[real], owner[real]), key(b, np.tile(owner[pairs], 2))
    in_objective = np.arange(1, size - 1) * size
    entries, where = np.unique(np.concatenate([*keys, in_objective]), return_inverse=True)
    own, mirror = where[: keys[0].size], where[keys[0].size :][: a.size]
    factor, node = entries // size, size - 1 - entries % size
    by_pair = np.argsort(a * size + b, kind="stable")
    direct = np.flatnonzero(factor < flat.first_inner)
    direct = direct[np.argsort(node[direct], kind="stable")]
    level = np.zeros(size, dtype=np.int64)
    if tape.ptr[flat.first_output]:
        _depths(tape, level[: flat.first_output])
    return Incidence(
        ptr=pointers(np.bincount(factor, minlength=size)),
        owner=unsigned(node),
        linear=scatter(entries.size, own, (coef * (left == ONE))[real]),
        square=scatter(entries.size, own, (coef * (left == right))[real]),
        pair_ptr=pointers(np.bincount(a, minlength=size)),
        other=unsigned(b[by_pair]),
        mirror=unsigned(mirror[by_pair]),
        coef=np.tile(coef[pairs], 2)[by_pair],
        row_ptr=pointers(np.bincount(node[direct], minlength=size)),
        row_entry=unsigned(direct),
        row_variable=unsigned(factor[direct]),
        function_ptr=pointers(np.bincount(tape.right[functions], minlength=size)),
        function=tape.function[functions],
        function_owner=unsigned(tape.owners()[functions]),
        function_coef=tape.coef[functions],
        table=tape.table,
        level=level,
    )


def _expanded(flat: Flat) -> Tape:
    """Return the tape with its linear inner nodes multiplied out, unless that is too large."""
    tape = flat.model.tape
    size, owner = tape.size, tape.owners()
    linear = mask(size, np.arange(flat.first_inner, flat.first_output)) & ~tape.products()
    is_function = tape.function != 0
    linear[tape.right[is_function]] = False
    if not linear.any():
        return tape
    inlined, kept = linear[owner], np.flatnonzero(~linear)
    at = np.append(owner[inlined], kept), np.append(tape.right[inlined], kept)
    basis = sp.csr_array((np.append(tape.coef[inlined], np.ones(kept.size)), at), (size, size))
    while linear[basis.indices].any():
        if _most_entries(basis, basis) > MOST_EXPANDED_TERMS:
            return tape
        basis = basis @ basis
    owner, left, right, coef = (
        part[~inlined & ~is_function] for part in (owner, tape.left, tape.right, tape.coef)
    )
    for _ in range(2):  # substitute in the right factors, then exchange the two
        heads, row = np.unique(owner * size + left, return_inverse=True)
        factors = sp.csr_array((coef, (row, right)), (heads.size, size))
        if _most_entries(factors, basis) > MOST_EXPANDED_TERMS + tape.coef.size:
            return tape
        product = (factors @ basis).tocoo()
        owner, right = np.divmod(heads[product.row], size)
        left, coef = product.col.astype(np.int64), product.data
    heads, row = np.unique(owner * size + np.minimum(left, right), return_inverse=True)
    merged = sp.csr_array((coef, (row, np.maximum(left, right))), (heads.size, size)).tocoo()
    owner, left = np.divmod(heads[merged.row], size)
    products = owner, left, merged.col, merged.data, np.zeros(owner.size)
    functions = (part[is_function] for part in tape.columns())
    return from_terms(size, *map(np.concatenate, zip(products, functions)), table=tape.table)


def _most_entries(A: sp.csr_array, B: sp.csr_array) -> float:
    """Return an upper bound on the number of entries of `A @ B`."""
    rows = np.arange(A.shape[0]).repeat(np.diff(A.indptr))
    reached = np.count_nonzero(mask(B.shape[1], B.indices))
    return np.minimum(scatter(A.shape[0], rows, np.diff(B.indptr)[A.indices]), reached).sum()


@kernel
def _depths(tape: Tape, level: Ints) -> None:
    for j in range(level.size):
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            level[j] = max(level[j], 1 + max(level[tape.left[t]], level[tape.right[t]]))
