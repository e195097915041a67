"""Solve Lasserre's moment relaxation over cliques. At order 1 it is Shor's."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from cvxpop.bounds.cliques import chordal_cliques
from cvxpop.bounds.duality import LARGEST_INTERIOR_MATRIX, ProvenBound
from cvxpop.bounds.moment_rows import MomentRows
from cvxpop.bounds.polynomials import Monomial, Polynomial, Polynomials, degree, variables
from cvxpop.errors import TooLargeError
from cvxpop.runtime.deadline import Deadline

LARGEST_MATRIX = 250  # The largest side of a moment matrix, which takes SCS about two minutes.
MOMENT_ENTRIES = 1e8  # The most entries in the solver's factors, for about 3 GiB in all.
FIRST_ORDER_ENTRY = 100  # How many of those one entry of a matrix counts for under SCS.
WIDEST_CONSTRAINT = 12  # A constraint on more variables gets no clique, which would be huge.
# Up to this many variables Shor's relaxation is one matrix, which is cheap and admits every product
# of constraints.
DENSE_SHOR = 40
PRODUCT_TERMS = 100_000  # The most terms in products of constraints, which are quadratically many.

_UNIT: Polynomial = {(): 1.0}


class Moment:
    """This class holds a moment relaxation. Making one only plans it, and raises if too large."""

    def __init__(self, system: Polynomials, order: int) -> None:
        self._system, self._order = system, order
        constraints = system.equalities + system.inequalities
        everything = [system.objective, *constraints, *system.cone_entries]
        groups = [set(monomial) for p in everything for monomial in p if monomial]
        used = set().union(*groups)
        if order == 1 and len(used) <= DENSE_SHOR:
            groups = [used]
        groups += [g for g in map(variables, constraints) if len(g) <= WIDEST_CONSTRAINT]
        self._cliques = chordal_cliques(groups, LARGEST_MATRIX)
        self._holding: dict[int, list[set[int]]] = defaultdict(list)
        for clique in self._cliques:
            for i in clique:
                self._holding[i].append(clique)
        self._positive = [(_UNIT, clique, order) for clique in self._cliques]
        self._positive += [
            (g, max(self._homes(g), key=len, default=set()), order - (degree(g) + 1) // 2)
            for g in system.inequalities
        ]
        self._sides = [
            self._basis_size(clique, degree_cap) for _, clique, degree_cap in self._positive
        ]
        self._check_size()

    def seconds(self) -> float:
        """Return a rough estimate of the time to solve it."""
        sides = np.array(self._sides, dtype=float)
        if sides.max(initial=0) > LARGEST_INTERIOR_MATRIX:
            return float(np.sum(1e-5 * sides**3 + 1e-3 * sides**2))
        entries = sides * (sides + 1) / 2
        return float(np.sum(4e-9 * entries**3 + 1e-6 * entries**2 + 5e-5 * entries))

    def solve(self, deadline: Deadline) -> ProvenBound:
        """Return the bound, with the first moments as values of ONE and the variables."""
        system, rows = self._system, MomentRows(self._system)
        vanishing: dict[int, list[Polynomial]] = defaultdict(list)  # by `id` of a clique
        for h in system.equalities:
            homes, degree_cap = self._homes(h), 2 * self._order - degree(h)
            rows.add_zeros(
                h, sorted({()}.union(*(self._basis(home, degree_cap) for home in homes)))
            )
            for home in homes:
                vanishing[id(home)].append(h)
            if deadline.stopped():
                return ProvenBound(-np.inf)
        for g, clique, degree_cap in self._positive:
            rows.add_semidefinite(g, self._reduced_basis(clique, degree_cap, vanishing[id(clique)]))
            if deadline.stopped():
                return ProvenBound(-np.inf)
        terms = 0
        for product in self._linear_products():
            terms += len(product)
            if terms > PRODUCT_TERMS or deadline.stopped():
                break
            rows.add_semidefinite(product, [()])
        bound, moments = rows.minimize(deadline)
        return ProvenBound(bound, None if moments is None else system.point(moments))

    def _linear_products(self) -> Iterator[Polynomial]:
        """Yield the products of two linear inequalities in one clique, which are nonnegative."""
        starting: dict[int, list[Polynomial]] = defaultdict(list)
        for g in self._system.inequalities:
            if degree(g) == 1:
                starting[min(variables(g))].append(g)
        for clique in self._cliques:
            within = [g for i in sorted(clique) for g in starting[i] if variables(g) <= clique]
            yield from itertools.starmap(self._system.multiply, itertools.combinations(within, 2))

    def _homes(self, p: Polynomial) -> list[set[int]]:
        """Return the cliques that hold all the variables of p."""
        needed = variables(p)
        candidates = min((self._holding[i] for i in needed), key=len)
        return [clique for clique in candidates if needed <= clique]

    def _reduced_basis(
        self, clique: set[int], degree_cap: int, equalities: list[Polynomial]
    ) -> list[Monomial]:
        """Return the basis without the monomials that the equalities express by others.

        Those would make the moment matrix singular.
        """
        basis, multiply = self._basis(clique, degree_cap), self._system.multiply
        zeros = [
            multiply(h, {m: 1.0})
            for h in equalities
            for m in self._basis(clique, degree_cap - degree(h))
        ]
        if not zeros:
            return basis
        # The weights make those of the highest degree go first.
        table = [[p.get(m, 0.0) * 10.0 ** len(m) for m in basis[1:]] for p in zeros]
        R, pivots = scipy.linalg.qr(table, mode="r", pivoting=True)
        rank = np.count_nonzero(abs(R.diagonal()) > 1e-8 * abs(R[0, 0]))
        return [basis[0], *(basis[1 + k] for k in np.sort(pivots[rank:]))]

    def _basis(self, clique: set[int], degree_cap: int) -> list[Monomial]:
        choose = itertools.combinations_with_replacement
        monomials = (m for d in range(degree_cap + 1) for m in choose(sorted(clique), d))
        return [m for m in monomials if self._system.times(m, ()) == m]

    def _basis_size(self, clique: set[int], degree_cap: int) -> int:
        signs = len(clique & self._system.signs)
        others = len(clique) - signs
        return sum(
            math.comb(signs, k) * math.comb(others + degree_cap - k, others)
            for k in range(min(degree_cap, signs) + 1)
        )

    def _check_size(self) -> None:
        largest = max(self._sides, default=0)
        power = 2 if largest > LARGEST_INTERIOR_MATRIX else 4
        per_entry = FIRST_ORDER_ENTRY if power == 2 else 1 / 8
        if (
            largest > LARGEST_MATRIX
            or per_entry * sum(side**power for side in self._sides) > MOMENT_ENTRIES
        ):
            count = sum(side > 1 for side in self._sides)
            raise TooLargeError(
                f"it has {count:,} semidefinite matrices, the largest {largest:,} by {largest:,}"
            )
