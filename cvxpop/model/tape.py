"""A polynomial model as a straight-line program: every node is quadratic in earlier ones."""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, Mask, kernel

ONE = 0  # the node whose value is always 1, which makes linear and constant terms products too


class Tape(NamedTuple):
    """Node j is the sum of `coef[t] * x[left[t]] * x[right[t]]` over t in `ptr[j]:ptr[j + 1]`.

    A node without terms is a free variable. Always `left <= right < j`, so a term is linear
    when `left` is ONE, and constant when `right` is too.
    """

    ptr: Ints
    left: Ints
    right: Ints
    coef: Floats

    @property
    def size(self) -> int:
        return self.ptr.size - 1

    def term_counts(self) -> Ints:
        return self.ptr[1:] - self.ptr[:-1]

    def owners(self) -> Ints:
        """The node that each term belongs to."""
        return np.arange(self.size).repeat(self.term_counts())

    def products(self) -> Mask:
        """The nodes that hold a product."""
        return mask(self.size, self.owners()[self.left != ONE])

    def uses(self) -> Ints:
        """In how many terms each node is a factor."""
        return np.bincount(np.concatenate([self.left, self.right]), minlength=self.size)

    def terms(self, nodes: Ints) -> tuple[Ints, Ints]:
        """The terms of `nodes`, and for each term the position in `nodes` of its owner."""
        counts = self.ptr[nodes + 1] - self.ptr[nodes]
        position = np.arange(nodes.size).repeat(counts)
        first = self.ptr[nodes] - (counts.cumsum() - counts)
        return np.arange(position.size) + first[position], position


def from_terms(size: int, owner: Ints, left: Ints, right: Ints, coef: Floats) -> Tape:
    """Gather terms, given in any order, into a tape."""
    order = owner.argsort(kind="stable")
    left, right = np.minimum(left, right), np.maximum(left, right)
    return Tape(
        pointers(np.bincount(owner, minlength=size)), left[order], right[order], coef[order]
    )


def pointers(counts: Ints) -> Ints:
    ptr = np.zeros(counts.size + 1, dtype=np.int64)
    counts.cumsum(out=ptr[1:])
    return ptr


def mask(size: int, indices: Ints) -> Mask:
    chosen = np.zeros(size, dtype=bool)
    chosen[indices] = True
    return chosen


def scatter(size: int, indices: Ints, values: Floats) -> Floats:
    """The sum of the values that fall on each index."""
    return np.bincount(indices, values, size).astype(float, copy=False)


@kernel
def forward(tape: Tape, x: Floats, first: int) -> None:
    """Compute the defined nodes from `first` on, in place."""
    for j in range(first, x.size):
        if tape.ptr[j] < tape.ptr[j + 1]:
            total = 0.0
            for t in range(tape.ptr[j], tape.ptr[j + 1]):
                total += tape.coef[t] * x[tape.left[t]] * x[tape.right[t]]
            x[j] = total


@kernel
def backward(tape: Tape, x: Floats, weight: Floats) -> None:
    """Turn `weight` into the derivative of `weight @ x` with respect to each node, in place."""
    for j in range(x.size - 1, 0, -1):
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            weight[tape.left[t]] += weight[j] * tape.coef[t] * x[tape.right[t]]
            weight[tape.right[t]] += weight[j] * tape.coef[t] * x[tape.left[t]]
