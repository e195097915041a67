"""Write the constraints of a moment relaxation as rows, with one unknown for each monomial."""

import math

import numpy as np
import scipy.sparse as sp

from cvxpop.bounds.duality import Relaxation
from cvxpop.bounds.polynomials import FAR, Monomial, Polynomial, Polynomials
from cvxpop.convex.conic import Conic
from cvxpop.jit import Floats, Mask
from cvxpop.model.cones import NONNEG, PSD, ZERO, Cone
from cvxpop.model.model import Box
from cvxpop.runtime.deadline import Deadline


class MomentRows:
    """This class collects the rows in groups, each a semidefinite matrix or a list of zeros.

    A group has a member for each monomial of its basis. Each row belongs to a pair of members, and
    is dropped when either member is.
    """

    def __init__(self, system: Polynomials) -> None:
        self._system = system
        self._columns: dict[Monomial, int] = {(): 0}
        self._entries: list[tuple[int, int, float]] = []
        self._pairs: list[tuple[int, int]] = []
        self._groups: list[tuple[str, int]] = []  # the kind of each, and its number of members
        self._members = 0

    def add_semidefinite(self, g: Polynomial, basis: list[Monomial]) -> None:
        """Require g times the outer product of `basis` to be positive semidefinite."""
        for j, second in enumerate(basis):
            for i, first in enumerate(basis[: j + 1]):
                self._add_row(g, self._system.times(first, second), i, j)
        self._close(PSD, len(basis))

    def add_zeros(self, h: Polynomial, basis: list[Monomial]) -> None:
        """Require h times each monomial of `basis` to be zero."""
        for i, monomial in enumerate(basis):
            self._add_row(h, monomial, i, i)
        self._close(ZERO, len(basis))

    def minimize(self, deadline: Deadline) -> tuple[float, dict[Monomial, float] | None]:
        """Return the bound on the objective, and the moments that reach it."""
        system, own_rows = self._system, len(self._pairs)
        for p in system.cone_entries:
            self._add_row(p, (), 0, 0)
        costly = [self._column(monomial) for monomial in system.objective]
        c = np.zeros(len(self._columns))
        c[costly] = list(system.objective.values())
        row, column, value = np.array(self._entries).reshape(-1, 3).T
        M = sp.csr_matrix(
            (value, (row.astype(int), column.astype(int))), (len(self._pairs), c.size)
        )
        M.eliminate_zeros()
        box = self._box()
        alive, kept = self._prune(M, c, box, own_rows)
        M = M[kept]
        used = np.flatnonzero((M.getnnz(axis=0) > 0) | (c != 0))
        used = used[used > 0]
        none = np.zeros(0)
        conic = Conic(
            -M[:, used].tocsc(), M[:, 0].toarray().ravel(), self._cones(alive), none, none
        )
        relaxation = Relaxation(conic, Box(box.lower[used], box.upper[used]))
        bound, w, _ = relaxation.minimize(c[used], deadline)
        monomials = list(self._columns)
        moments = None if w is None else {monomials[k]: moment for k, moment in zip(used, w)}
        return bound + c[0] if np.isfinite(c[0]) else -np.inf, moments

    def _column(self, monomial: Monomial) -> int:
        return self._columns.setdefault(monomial, len(self._columns))

    def _add_row(self, p: Polynomial, factor: Monomial, i: int, j: int) -> None:
        row, weight = len(self._pairs), 1.0 if i == j else math.sqrt(2)
        for monomial, value in p.items():
            self._entries.append(
                (row, self._column(self._system.times(monomial, factor)), weight * value)
            )
        self._pairs.append((self._members + i, self._members + j))

    def _close(self, kind: str, members: int) -> None:
        self._groups.append((kind, members))
        self._members += members

    def _box(self) -> Box:
        far = np.maximum(abs(self._system.box.lower), abs(self._system.box.upper)).tolist()
        far = [limit if limit < FAR else np.inf for limit in far]  # as in the rows
        upper = np.array([math.prod(far[i] for i in monomial) for monomial in self._columns])
        upper[np.isnan(upper)] = 0.0  # zero times infinity
        return Box(-upper, upper)

    def _prune(self, M: sp.csr_matrix, c: Floats, box: Box, own_rows: int) -> tuple[Mask, Mask]:
        """Return the members and the rows that stay, without those whose multiplier must vanish.

        An unbounded moment can always meet such a row. Dropping it changes no bound, but gives the
        dual the interior that a proof needs.
        """
        first, second = np.array(self._pairs, dtype=int).reshape(-1, 2).T
        is_zero = np.repeat(
            [kind == ZERO for kind, _ in self._groups] + [False], [n for _, n in self._groups] + [1]
        )
        own = np.arange(first.size) < own_rows
        equality, one_sided = is_zero[first], own & (first == second) & ~is_zero[first]
        alive, unlimited = np.ones(self._members + 1, dtype=bool), box.upper == np.inf
        positive, negative = (M > 0).T.astype(float), (M < 0).T.astype(float)
        present = positive + negative
        while True:
            kept = alive[first] & alive[second]
            two_sided = present @ (kept & ~one_sided)
            may_rise = unlimited & (two_sided + negative @ kept == 0)
            may_fall = unlimited & (two_sided + positive @ kept == 0)
            absorbs = unlimited & (present @ kept == 1) & (present @ (kept & equality) == 1)
            idle = kept & (present.T @ ((may_rise | may_fall | absorbs) & (c == 0)) > 0)
            if not idle.any():
                return alive, kept
            alive[first[idle]] = False

    def _cones(self, alive: Mask) -> tuple[Cone, ...]:
        cones: list[Cone] = []
        counts = np.append(0, alive.cumsum())[np.cumsum([0] + [n for _, n in self._groups])]
        for (kind, _), left in zip(self._groups, np.diff(counts).tolist()):
            if kind == PSD and left > 1:
                cones.append(Cone(PSD, left * (left + 1) // 2))
            elif left:
                kind = ZERO if kind == ZERO else NONNEG
                earlier = cones.pop().size if cones and cones[-1].kind == kind else 0
                cones.append(Cone(kind, earlier + left))
        return (*cones, *self._system.cones)
