"""Lasserre's moment relaxation over cliques. At order 1 it is Shor's."""

import itertools
import math
from collections import defaultdict

import numpy as np

from cvxpop import tuning
from cvxpop.bounds.cliques import chordal_cliques
from cvxpop.bounds.duality import Result
from cvxpop.bounds.moment_rows import MomentRows
from cvxpop.bounds.polynomials import Monomial, Polynomial, Polynomials, degree, variables
from cvxpop.errors import TooLargeError
from cvxpop.jit import Floats
from cvxpop.qop.flatten import Flat
from cvxpop.qop.model import Box
from cvxpop.search.watch import Watch

_UNIT: Polynomial = {(): 1.0}


class Moment:
    """Making one only plans it, and raises if it is too large. `box` limits the flat model's nodes."""

    def __init__(self, flat: Flat, box: Box, sizes: Floats, order: int) -> None:
        self._order, self._count = order, flat.first_inner
        self._system = system = Polynomials(flat, box, sizes, 2 * order)
        constraints = system.equalities + system.inequalities
        everything = [system.objective, *constraints, *system.cone_entries]
        groups = [set(monomial) for p in everything for monomial in p if monomial]
        used = set().union(*groups)
        if order == 1 and len(used) <= tuning.DENSE_SHOR:
            groups = [used]
        groups += [g for g in map(variables, constraints) if len(g) <= tuning.WIDEST_CONSTRAINT]
        self._cliques = chordal_cliques(groups, tuning.LARGEST_BLOCK)
        self._holding: dict[int, list[set[int]]] = defaultdict(list)
        for clique in self._cliques:
            for i in clique:
                self._holding[i].append(clique)
        self._positive = [(_UNIT, clique, order) for clique in self._cliques]
        self._positive += [
            (g, self._home(g), order - (degree(g) + 1) // 2) for g in system.inequalities
        ]
        self._blocks = [self._basis_size(clique, reach) for _, clique, reach in self._positive]
        self._check_size()

    def seconds(self) -> float:
        """A rough estimate of the time to solve it."""
        blocks = np.array(self._blocks, dtype=float)
        if blocks.max(initial=0) > tuning.LARGEST_INTERIOR_BLOCK:
            return float(np.sum(1e-5 * blocks**3 + 1e-3 * blocks**2))
        entries = blocks * (blocks + 1) / 2
        return float(np.sum(2e-9 * entries**3 + 1e-6 * entries**2 + 5e-5 * entries))

    def solve(self, watch: Watch) -> Result:
        """The bound, with the first moments as values of ONE and the variables."""
        system, rows = self._system, MomentRows(self._system)
        for g, clique, reach in self._positive:
            if watch.stopped():
                return Result(-np.inf)
            rows.add_semidefinite(g, self._basis(clique, reach))
        for h in system.equalities:
            if watch.stopped():
                return Result(-np.inf)
            rows.add_zeros(h, self._basis(self._home(h), 2 * self._order - degree(h)))
        for product in itertools.islice(self._linear_products(), tuning.MOST_CONSTRAINT_PRODUCTS):
            rows.add_semidefinite(product, [()])
        bound, moments = rows.minimize(watch)
        if moments is None:
            return Result(bound)
        first = np.array([moments.get((i,), 0.0) for i in range(self._count)])
        return Result(bound, system.center[: self._count] + system.radius[: self._count] * first)

    def _linear_products(self) -> "itertools.chain[Polynomial]":
        """The product of two linear inequalities in one clique is nonnegative too."""
        starting: dict[int, list[Polynomial]] = defaultdict(list)
        for g in self._system.inequalities:
            if degree(g) == 1:
                starting[min(variables(g))].append(g)

        def within(clique: set[int]) -> list[Polynomial]:
            return [g for i in sorted(clique) for g in starting[i] if variables(g) <= clique]

        pairs = (
            pair for clique in self._cliques for pair in itertools.combinations(within(clique), 2)
        )
        return itertools.chain(itertools.starmap(self._system.multiply, pairs))

    def _home(self, p: Polynomial) -> set[int]:
        """The largest clique that holds all its variables, or an empty one."""
        needed = variables(p)
        candidates = min((self._holding[i] for i in needed), key=len)
        return max((clique for clique in candidates if needed <= clique), key=len, default=set())

    def _basis(self, clique: set[int], reach: int) -> list[Monomial]:
        choose = itertools.combinations_with_replacement
        monomials = (m for d in range(reach + 1) for m in choose(sorted(clique), d))
        return [m for m in monomials if self._system.times(m, ()) == m]

    def _basis_size(self, clique: set[int], reach: int) -> int:
        signs = len(clique & self._system.signs)
        others = len(clique) - signs
        return sum(
            math.comb(signs, k) * math.comb(others + reach - k, others)
            for k in range(min(reach, signs) + 1)
        )

    def _check_size(self) -> None:
        largest = max(self._blocks, default=0)
        power = 2 if largest > tuning.LARGEST_INTERIOR_BLOCK else 4
        per_entry = tuning.FIRST_ORDER_ENTRY if power == 2 else 1 / 8
        if (
            largest > tuning.LARGEST_BLOCK
            or per_entry * sum(b**power for b in self._blocks) > tuning.MOMENT_ENTRIES
        ):
            count = sum(block > 1 for block in self._blocks)
            raise TooLargeError(
                f"it has {count:,} semidefinite blocks, the largest {largest:,} by {largest:,}"
            )
