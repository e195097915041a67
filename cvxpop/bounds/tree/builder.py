"""Build a tape in which every node is a sum of nodes, one product or one function."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.tape import ONE, Tape, from_terms

Sum = dict[int, float]  # the coefficient of each node
# The depth to which sums are written out. It is enough for (x - a) @ (Q @ (x - a)), and a long
# recurrence would fill in.
NESTING = 3
MOST_DEGREE = 16  # Higher monomials are not compared, since listing their factors may explode.


def summed(terms: Iterable[tuple[int, float]]) -> Sum:
    total: Sum = defaultdict(float)
    for j, coef in terms:
        total[j] += coef
    return total


class Builder:
    """This class builds the tape. Equal sums are one node, and so are equal monomials."""

    def __init__(self, count: int, table: Floats) -> None:
        self.size, self._table = count, table
        self.sums: dict[int, Sum] = {}
        self.products: dict[int, tuple[int, int]] = {}
        self.functions: dict[int, tuple[int, int]] = {}
        self.partners: dict[int, set[int]] = defaultdict(set)  # what each node is multiplied by
        self.bounds: dict[int, tuple[float, float]] = {}  # of the nodes that are constraints
        self.switches: dict[int, int] = {}  # a boolean that makes a node zero by being zero
        self._monomials: dict[int, tuple[int, ...]] = {ONE: ()}
        self._known: dict[object, int] = {}

    def sum(self, terms: Sum, shared: bool = True) -> int:
        terms = {j: coef for j, coef in terms.items() if coef != 0}
        if shared and list(terms.values()) == [1.0] and ONE not in terms:
            return next(iter(terms))
        node = self._node(frozenset(terms.items()) if shared else object())
        self.sums.setdefault(node, terms)
        if not terms:
            self.bound(node, 0.0, 0.0)
        return node

    def product(self, a: int, b: int) -> int:
        if (node := self.existing_product(a, b)) is None:
            monomial = self._monomial(a, b)
            node = self._node(monomial)
            self.products[node] = min(a, b), max(a, b)
            self.partners[a].add(b)
            self.partners[b].add(a)
            if len(monomial) <= MOST_DEGREE:
                self._monomials[node] = monomial
        return node

    def existing_product(self, a: int, b: int) -> int | None:
        return a + b if ONE in (a, b) else self._known.get(self._monomial(a, b))

    def unnested(self, node: int) -> Sum:
        """Return a node as a sum, with the sums within it written out."""
        terms = {node: 1.0}
        for _ in range(NESTING):
            parts = ((coef, self.sums.get(j, {j: 1.0})) for j, coef in terms.items())
            terms = summed((i, coef * own) for coef, part in parts for i, own in part.items())
        return terms

    def function(self, function: int, a: int) -> int:
        node = self._node(("function", function, a))
        self.functions[node] = function, a
        return node

    def bound(self, node: int, lower: float, upper: float) -> None:
        low, high = self.bounds.get(node, (-np.inf, np.inf))
        self.bounds[node] = max(low, lower), min(high, upper)

    def require_zero(self, terms: Sum) -> None:
        self.bound(self.sum(terms), 0.0, 0.0)

    def tape(self) -> Tape:
        terms = [(j, ONE, i, c, 0.0) for j, parts in self.sums.items() for i, c in parts.items()]
        terms += [(j, a, b, 1.0, 0.0) for j, (a, b) in self.products.items()]
        terms += [(j, a, a, 1.0, function) for j, (function, a) in self.functions.items()]
        *nodes, coef, function = np.array(terms).reshape(-1, 5).T
        owner, left, right = (part.astype(np.int64) for part in nodes)
        return from_terms(self.size, owner, left, right, coef, function, table=self._table)

    def _monomial(self, a: int, b: int) -> tuple[int, ...]:
        return tuple(sorted(self._monomials.get(a, (a,)) + self._monomials.get(b, (b,))))

    def _node(self, key: object) -> int:
        node = self._known.setdefault(key, self.size)
        self.size += node == self.size
        return node
