"""Arrange a discrete model as a tape that can be computed one variable at a time.

Each sum becomes a chain of partial sums, one for each variable at which some of its terms become
known, with the bounds that the ranges of the other terms leave it. Products are nested as in
Horner's rule, so that the last variables, which change most often, cost the least.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cvxpop.bounds.tree.builder import MOST_DEGREE
from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.jit import Floats, Ints
from cvxpop.model.tape import ONE, Tape, from_terms

ROUNDING = 1e-12  # The slack on a node's bounds for rounding, relative to its largest terms.

Monomial = tuple[int, ...]  # of entries
Polynomial = list[tuple[Monomial, float]]
Term = tuple[int, int, float, float]  # two entries, a coefficient and a function
_UNCHECKED = -np.inf, np.inf, -np.inf


class PartialSums(NamedTuple):
    """This class holds the new tape, and the bounds against which its nodes are checked.

    The nodes `ptr[k]:ptr[k + 1]` are the k-th variable and all that it settles.
    """

    tape: Tape
    ptr: Ints
    first: Floats  # each variable's least value
    step: Floats
    choices: Ints
    lower: Floats
    upper: Floats
    rest: Floats  # the least that the objective adds to a partial sum of it, and elsewhere -inf
    objective: int


class _SumBuilder:
    """This class lists the nodes of the new tape, in an order in which they can be computed.

    Each entry has a node's depth, its terms, and the three numbers that it is checked against.
    """

    def __init__(self, form: Formulation) -> None:
        self._form, count = form, form.first_inner
        self.entries: list[tuple] = [(j, [], *_UNCHECKED) for j in range(count)]
        self.place = {j: j for j in range(count)}
        self._factors: dict[int, Monomial] = {j: (j,) for j in range(1, count)} | {ONE: ()}
        self._slack = ROUNDING * np.maximum(*map(abs, form.box))
        for j in range(count, form.tape.size):
            self._add_node(j)

    def _add_node(self, j: int) -> None:
        tape, (lower, upper), factors = self._form.tape, self._form.box, self._factors
        terms = slice(tape.ptr[j], tape.ptr[j + 1])
        nodes, coefs = tape.right[terms], tape.coef[terms]
        if nodes.size and (a := int(tape.left[tape.ptr[j]])) != ONE:
            function, monomial = tape.function[tape.ptr[j]], factors[a] + factors[int(nodes[0])]
            if not function and len(monomial) <= MOST_DEGREE and not self._form.is_constraint[j]:
                factors[j] = monomial
                return
            left = self._horner([(factors[a], 1.0)])
            right = left if a == nodes[0] else self._horner([(factors[nodes[0]], 1.0)])
            ends = lower[j] - self._slack[j], upper[j] + self._slack[j], -np.inf
            factors[j] = (self._add([(left, right, 1.0, function)], ends),)
            return
        by_depth = defaultdict(list)
        for i, coef in zip(nodes.tolist(), coefs.tolist()):
            by_depth[max(map(self._depth, factors[i]), default=1)].append((i, coef))
        self._slack[j] += abs(coefs) @ self._slack[nodes]
        ranges = np.sort([coefs * lower[nodes], coefs * upper[nodes]], axis=0)
        rest = ranges.sum(axis=1) + self._slack[j] * np.array([-1, 1])
        partial: list[Term] = []
        for _, own in sorted(by_depth.items()) or [(1, [])]:
            rest -= ranges[:, np.isin(nodes, [i for i, _ in own])].sum(axis=1)
            ends = lower[j] - rest[1], upper[j] - rest[0], -np.inf
            ends = (-np.inf, np.inf, rest[0]) if j == self._form.objective else ends
            entry = self._add(partial + self._grouped([(factors[i], c) for i, c in own]), ends)
            partial = [(ONE, entry, 1.0, 0.0)]
        factors[j], self.place[j] = (entry,), entry

    def _horner(self, polynomial: Polynomial) -> int:
        """Return an entry for a polynomial, of which as much as possible is computed early."""
        partial: list[Term] = []
        for term in sorted(self._grouped(polynomial), key=lambda term: self._depth(term[1])):
            partial = [(ONE, self._add([*partial, term], _UNCHECKED), 1.0, 0.0)]
        return partial[0][1]

    def _grouped(self, polynomial: Polynomial) -> list[Term]:
        """Return one term for each factor that is the last of some monomials to be known."""
        groups: dict[int, Polynomial] = defaultdict(list)
        for monomial, coef in polynomial:
            *others, last = sorted(monomial, key=self._depth) or [ONE]
            groups[last].append((tuple(others), coef))
        return [
            (self._horner(own), last, 1.0, 0.0)
            if any(monomial for monomial, _ in own)
            else (ONE, last, sum(coef for _, coef in own), 0.0)
            for last, own in groups.items()
        ]

    def _add(self, terms: list[Term], ends: tuple[float, float, float]) -> int:
        depth = max((self._depth(j) for term in terms for j in term[:2]), default=1)
        self.entries.append((max(depth, 1), terms, *ends))
        return len(self.entries) - 1

    def _depth(self, entry: int) -> int:
        return self.entries[entry][0]


def partial_sums(form: Formulation) -> PartialSums:
    builder, (lower, upper), count = _SumBuilder(form), form.box, form.first_inner
    depths, terms, *checks = zip(*builder.entries)
    order = np.argsort(depths, kind="stable")
    new = np.argsort(order)
    table = [(k, *term) for k, own in enumerate(terms) for term in own]
    *nodes, coef, function = np.array(table).reshape(-1, 5).T
    owner, left, right = (new[part.astype(np.int64)] for part in nodes)
    low, high, rest = (np.array(check)[order] for check in checks)
    step = form.lattice.step[np.argsort(form.lattice.node)]
    return PartialSums(
        tape=from_terms(order.size, owner, left, right, coef, function, table=form.tape.table),
        ptr=np.append(new[1:count], order.size),
        first=lower[1:count].copy(),
        step=step,
        choices=np.round((upper - lower)[1:count] / step).astype(np.int64) + 1,
        lower=low,
        upper=high,
        rest=rest,
        objective=int(new[builder.place[form.objective]]),
    )
