"""A tape is a straight-line program: each node sums products and functions of earlier nodes."""

from typing import Any, NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, Mask, inlined, int64, kernel
from cvxpop.linalg.arrays import chunks, mask, pointers, scatter
from cvxpop.model import function_ranges
from cvxpop.model.functions import derivative
from cvxpop.model.table import FunctionArray

ONE = 0  # the node whose value is always 1, which makes linear and constant terms products too


class Tape(NamedTuple):
    """Node j is the sum of `coef[t] * x[left[t]] * x[right[t]]` over t in `ptr[j]:ptr[j + 1]`.

    A node without terms is a free variable. Always `left <= right < j`, so a term is linear
    when `left` is ONE, and constant when `right` is too. If `function[t]` is not zero, `left` and
    `right` are one node, and the term is `coef[t] * f(x[right[t]])`, for the f at that place in
    `table`. A tape that is made of another's terms keeps its table as it is.
    """

    ptr: Ints
    left: Ints
    right: Ints
    coef: Floats
    function: Ints
    table: Floats

    @property
    def size(self) -> int:
        return self.ptr.size - 1

    def term_counts(self) -> Ints:
        return self.ptr[1:] - self.ptr[:-1]

    def owners(self) -> Ints:
        """Return the node that each term belongs to."""
        return np.arange(self.size).repeat(self.term_counts())

    def columns(self) -> tuple[Ints, Ints, Ints, Floats, Ints]:
        """Return each term's owner, factors, coefficient and function, for `from_terms`."""
        return self.owners(), self.left, self.right, self.coef, self.function

    def functions(self, terms: Any) -> FunctionArray:
        """Return the functions of some terms, each of which must have one."""
        return FunctionArray(self.table, self.function[terms])

    def products(self) -> Mask:
        """Mark the nodes that hold a product or a function."""
        return mask(self.size, self.owners()[self.left != ONE])

    def factors(self) -> Mask:
        """Mark the left factor of every term, and the right one of those that are not linear."""
        factor = mask(self.size, self.left)
        for part in chunks(self.left.size):
            factor[self.right[part][self.left[part] != ONE]] = True
        return factor

    def squares(self) -> Mask:
        """Mark the terms that are the square of a node other than ONE."""
        return (self.left == self.right) & (self.left != ONE) & (self.function == 0)

    def term_values(self, x: Floats) -> Floats:
        values, at = x[self.left] * x[self.right], self.function.nonzero()
        values[at] = function_ranges.values(self.functions(at), x[self.right[at]])
        return self.coef * values

    def term_sums(self, x: Floats) -> Floats:
        """Return the sum of the absolute values of each node's terms. NaN counts as zero."""
        return scatter(self.size, self.owners(), np.nan_to_num(abs(self.term_values(x))))

    def uses(self) -> Ints:
        """Count how often each node is a factor of a term."""
        return np.bincount(self.left, None, self.size) + np.bincount(self.right, None, self.size)

    def terms(self, nodes: Ints) -> tuple[Ints, Ints]:
        """Return the terms of `nodes`, and for each term its owner's position in `nodes`."""
        counts = self.ptr[nodes + 1] - self.ptr[nodes]
        position = np.arange(nodes.size).repeat(counts)
        first = self.ptr[nodes] - (counts.cumsum() - counts)
        terms = first.repeat(counts)
        terms += np.arange(terms.size)
        return terms, position

    def first_terms(self, ptr: Ints) -> "Tape":
        """Return the tape of the first terms, divided among nodes by `ptr`. It shares them."""
        left, right, coef, function = (array[: ptr[-1]] for array in self[1:5])
        return Tape(ptr, left, right, coef, function, self.table)


def blank(size: int, terms: int, table: Floats) -> Tape:
    """Return a tape of zeros. Those that are never written take no memory."""
    ptr, left, right, function = (np.zeros(n, dtype=np.int64) for n in (size + 1, *[terms] * 3))
    return Tape(ptr, left, right, np.zeros(terms), function, table)


def from_terms(
    size: int, owner: Ints, left: Ints, right: Ints, coef: Floats, function: Ints, *, table: Floats
) -> Tape:
    """Gather terms, given in any order, into a tape. It shares the arrays that need no change."""
    order = owner.argsort(kind="stable") if np.any(owner[1:] < owner[:-1]) else slice(None)
    if np.any(left > right):
        left, right = np.minimum(left, right), np.maximum(left, right)
    function = function[order] if function.any() else np.zeros(owner.size, dtype=np.int64)
    ptr, function = pointers(np.bincount(owner, minlength=size)), np.asarray(function, np.int64)
    return Tape(ptr, left[order], right[order], coef[order], function, table)


def with_linear_terms(tape: Tape, size: int, owner: Ints, node: Ints, coef: Floats) -> Tape:
    """Return the tape extended to `size` nodes, with `coef * x[node]` added to each `owner`."""
    more = owner, np.zeros_like(owner), node, coef, np.zeros_like(owner)
    return from_terms(size, *map(np.concatenate, zip(tape.columns(), more)), table=tape.table)


@inlined
def unpacked(tape: Tape, t: int) -> tuple[Any, Any, float]:
    """Return a term's nodes and coefficient. The nodes are unsigned, which makes indexing fast."""
    at = np.uint64(t)
    return np.uint64(tape.left[at]), np.uint64(tape.right[at]), tape.coef[at]


@inlined
def is_function(tape: Tape, t: int) -> bool:
    left, right, _ = unpacked(tape, t)
    return left == right and tape.function[t] != 0


@inlined
def term_function(tape: Tape, t: int, x: float, order: int) -> float:
    """Return a derivative of a term's function at x, without the term's coefficient."""
    return derivative(tape.table[tape.function[t] :], x, order)


@inlined
def term_value(tape: Tape, t: int, x: Floats) -> float:
    left, right, coef = unpacked(tape, t)
    if is_function(tape, t):
        return coef * term_function(tape, t, x[right], int64(0))
    return coef * x[left] * x[right]


@inlined
def term_slopes(tape: Tape, t: int, x: Floats) -> tuple[float, float]:
    """Return a term's derivatives by its left and right node. For a function each is f' / 2."""
    left, right, coef = unpacked(tape, t)
    if is_function(tape, t):
        half = coef * term_function(tape, t, x[right], int64(1)) / 2
        return half, half
    return coef * x[right], coef * x[left]


@inlined
def term_curvature(tape: Tape, t: int, x: Floats) -> float:
    """Return the derivative of either of `term_slopes` by the other node."""
    if is_function(tape, t):
        return tape.coef[t] * term_function(tape, t, x[tape.right[t]], int64(2)) / 2
    return tape.coef[t]


@kernel
def copy_terms(tape: Tape, nodes: Ints, new: Ints, left_out: Mask, out: Tape) -> None:
    """Give node k of `out` the terms of `nodes[k]`, with each factor j renumbered as `new[j]`.

    The linear terms on the nodes that are `left_out` are not copied. A negative `nodes[k]` stands
    for one linear term, on the node `-1 - nodes[k]`. If the terms keep their order, then `out` may
    share their arrays.
    """
    end = 0
    for k in range(nodes.size):
        j = nodes[k]
        if j < 0:
            out.left[end], out.right[end], out.coef[end] = ONE, new[-1 - j], 1.0
            end += 1
        else:
            for t in range(tape.ptr[j], tape.ptr[j + 1]):
                a, b, coef = unpacked(tape, t)
                if a != ONE or not left_out[b]:
                    out.left[end], out.right[end] = min(new[a], new[b]), max(new[a], new[b])
                    out.coef[end] = coef
                    if out.function[end] != tape.function[t]:
                        out.function[end] = tape.function[t]
                    end += 1
        out.ptr[k + 1] = end


@kernel
def forward(tape: Tape, x: Floats, first: int) -> None:
    """Compute the defined nodes from `first` on, in place."""
    for j in range(first, x.size):
        if tape.ptr[j] < tape.ptr[j + 1]:
            total = 0.0
            for t in range(tape.ptr[j], tape.ptr[j + 1]):
                total += term_value(tape, t, x)
            x[j] = total


@kernel
def backward(tape: Tape, x: Floats, weight: Floats) -> None:
    """Turn `weight` into the derivative of `weight @ x` with respect to each node, in place."""
    for j in range(x.size - 1, 0, -1):
        own = weight[j]
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            (left, right, _), (by_left, by_right) = unpacked(tape, t), term_slopes(tape, t, x)
            weight[left] += own * by_left
            weight[right] += own * by_right
