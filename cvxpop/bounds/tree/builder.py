"""Build a tape in which every node is a sum of nodes, one product or one function."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.functions import power
from cvxpop.model.model import Box
from cvxpop.model.records import DEGREE
from cvxpop.model.table import FunctionArray, TableBuilder
from cvxpop.model.tape import ONE, Tape, from_terms

Sum = dict[int, float]  # the coefficient of each node
# The depth to which sums are written out. It is enough for (x - a) @ (Q @ (x - a)), and a long
# recurrence would fill in.
NESTING = 3
MOST_DEGREE = 16  # Higher monomials are not compared, since listing their factors may explode.


class Perspective(NamedTuple):
    """This class says that a product equals `gain * scale * f(top / scale)`."""

    function: int
    scale: int
    top: int
    side: float  # 1 if f is convex on all of its domain, and -1 if it is concave
    gain: float  # 1 or -1


def exponents(function: FunctionArray) -> Floats:
    """Return the exponent of each function that is a power, and zero for any other."""
    return np.where(
        function.are(power(1).derivative) & (function.places > 0), function.fact(DEGREE), 0.0
    )


def summed(terms: Iterable[tuple[int, float]]) -> Sum:
    total: Sum = defaultdict(float)
    for j, coef in terms:
        total[j] += coef
    return total


class Builder:
    """This class builds the tape. Equal sums are one node, and so are equal monomials."""

    def __init__(self, count: int, table: Floats) -> None:
        self.size = self.count = count
        self.table, self._powers = table, dict[float, int]()
        self.sums: dict[int, Sum] = {}
        self.products: dict[int, tuple[int, int]] = {}
        self.functions: dict[int, tuple[int, int]] = {}
        self.partners: dict[int, set[int]] = defaultdict(set)  # what each node is multiplied by
        self.bounds: dict[int, tuple[float, float]] = {}  # of the nodes that are constraints
        self.switches: dict[int, int] = {}  # a boolean that makes a node zero by being zero
        self.booleans: set[int] = set()
        self.reciprocals: dict[int, int] = {}  # of the nodes that are denominators
        self.denominators: dict[int, int] = {}  # of the nodes that are reciprocals
        self.perspectives: dict[int, Perspective] = {}
        self._retired: list[tuple[int, int, int, float, int]] = []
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

    def power(self, a: int, exponent: float) -> int:
        if exponent not in self._powers:
            table = TableBuilder(self.table)
            self._powers[exponent], self.table = table.add(power(exponent)), table.table()
        node = self.function(self._powers[exponent], a)
        if exponent == -1:
            self.reciprocals[a], self.denominators[node] = node, a
        return node

    def root_of(self, node: int) -> int | None:
        """Return the node of which this one is the square, if there is one."""
        a, b = self.products.get(node, (None, ONE))
        return a if a == b else None

    def bound(self, node: int, lower: float, upper: float) -> None:
        low, high = self.bounds.get(node, (-np.inf, np.inf))
        self.bounds[node] = max(low, lower), min(high, upper)

    def require_zero(self, terms: Sum) -> None:
        self.bound(self.sum(terms), 0.0, 0.0)

    def retire(self, nonlinear: list[int], idle_sums: set[int]) -> None:
        """Leave some products and functions to propagation alone, with the idle sums of them."""
        gone = set(nonlinear)
        for j in sorted(idle_sums):
            if not gone.isdisjoint(self.sums[j]):
                gone.add(j)
        self._retired += [term for term in self._terms() if term[0] in gone]
        for j in gone:
            self.sums.pop(j, None), self.functions.pop(j, None), self.products.pop(j, None)
        self._known = {key: j for key, j in self._known.items() if j not in gone}
        self.partners.clear()
        for a, b in self.products.values():
            self.partners[a].add(b)
            self.partners[b].add(a)

    def box(self, known: dict[int, tuple[float, float]]) -> Box:
        """Return the bounds of the constraints, together with others that are `known` to hold."""
        box = Box(np.full(self.size, -np.inf), np.full(self.size, np.inf))
        for j, (lower, upper) in (*self.bounds.items(), *known.items()):
            box.lower[j], box.upper[j] = max(box.lower[j], lower), min(box.upper[j], upper)
        return box

    def _terms(self) -> list[tuple[int, int, int, float, int]]:
        terms = [(j, ONE, i, c, 0) for j, parts in self.sums.items() for i, c in parts.items()]
        terms += [(j, a, b, 1.0, 0) for j, (a, b) in self.products.items()]
        return terms + [(j, a, a, 1.0, function) for j, (function, a) in self.functions.items()]

    def tape(self) -> Tape:
        terms = self._terms() + self._retired
        *nodes, coef, function = np.array(terms).reshape(-1, 5).T
        owner, left, right = (part.astype(np.int64) for part in nodes)
        return from_terms(self.size, owner, left, right, coef, function, table=self.table)

    def _monomial(self, a: int, b: int) -> tuple[int, ...]:
        return tuple(sorted(self._monomials.get(a, (a,)) + self._monomials.get(b, (b,))))

    def _node(self, key: object) -> int:
        node = self._known.setdefault(key, self.size)
        self.size += node == self.size
        return node
