"""The McCormick relaxation: each product between its envelopes, over limits that it tightens."""

import numpy as np
import scipy.sparse as sp

from cvxpop import tuning
from cvxpop.bounds.duality import Relaxation, Result
from cvxpop.jit import Floats
from cvxpop.qop.cones import SOC, Cone
from cvxpop.qop.conic import cone_vectors, conic_form
from cvxpop.qop.intervals import propagate_below
from cvxpop.qop.model import Box, Model
from cvxpop.qop.splitting import Entries, split
from cvxpop.qop.tape import ONE
from cvxpop.search.watch import Watch


class McCormick:
    """It covers the points whose objective is at most `cutoff`."""

    def __init__(self, model: Model, sizes: Floats) -> None:
        self._s = s = split(model, triples_only=True)
        self._q, self._P = s.linear_cost(model), s.P.matrix(s.n, s.n)
        self._offset, self._sizes = s.offset + model.cost[ONE], sizes
        self._box: Box | None = s.model.box
        self._tangent_at = np.zeros(s.n)
        self.cutoff = np.inf

    def variable_box(self) -> Box | None:
        """The limits of ONE and the variables."""
        count = self._sizes.size
        return self._box and Box(self._box.lower[:count], self._box.upper[:count])

    def solve(self, watch: Watch) -> Result:
        """The bound, with the values of ONE and the variables where it is reached."""
        self._box = self._box and propagate_below(self._s.model, self._box, self.cutoff)
        if self._box is None:
            return Result(np.inf)
        relaxation, d = self._relaxation(self._box)
        scale = sp.diags(d)
        bound, w = relaxation.minimize(self._q * d, watch, (scale @ self._P @ scale).tocsc())
        if w is None:
            return Result(bound)
        self._tangent_at = w * d
        return Result(
            bound + self._offset, np.append(1.0, self._tangent_at[: self._sizes.size - 1])
        )

    def tightening_work(self) -> float:
        s = self._s
        factors = np.union1d(s.blocks.left, s.blocks.right).size
        return 2.0 * factors * (100 + s.n + s.A.value.size + 10 * s.blocks.left.size)

    def tighten(self, watch: Watch) -> bool:
        """Minimize and maximize each factor over the relaxation. Did any range shrink by much?"""
        if self._box is None:
            return False
        s, (lower, upper) = self._s, (side.copy() for side in self._box)
        relaxation, d = self._relaxation(self._box, below_cutoff=True)
        for j in np.union1d(s.blocks.left, s.blocks.right):
            node, direction = s.node[j], (np.arange(s.n) == j) * d
            if watch.stopped():
                break
            low, high = (
                sign * relaxation.minimize(sign * direction, watch).bound for sign in (1, -1)
            )
            margin = 1e-7 * d[j]  # keeps an interior for the next solves
            lower[node], upper[node] = (
                max(lower[node], low - margin),
                min(upper[node], high + margin),
            )
            if lower[node] > upper[node]:
                self._box = None
                return True
        before, self._box = self._box.upper - self._box.lower, Box(lower, upper)
        return bool(np.any(upper - lower < (1 - tuning.TIGHTENING_GAIN) * before))

    def _relaxation(self, box: Box, below_cutoff: bool = False) -> tuple[Relaxation, Floats]:
        """In the variables v / d."""
        s, n = self._s, self._s.n
        lower, upper = (side[s.node[:n]] for side in box)
        far = np.maximum(abs(lower), abs(upper))
        guess = np.append(self._sizes[1:], np.ones(n + 1 - self._sizes.size))
        d = np.where((far > 0) & (far < 1e10), far, guess)
        parts = [
            (sp.identity(n), lower, upper),
            (s.A.matrix(s.m, n), s.box.lower[n:], s.box.upper[n:]),
        ]
        parts += self._envelopes(lower, upper)
        if below_cutoff and self.cutoff < np.inf:
            v, P = self._tangent_at, self._P
            slope = P @ v + P.T @ v - P.diagonal() * v
            level = self.cutoff - self._offset + slope @ v / 2
            parts.append((sp.csr_matrix(self._q + slope), np.array([-np.inf]), np.array([level])))
        matrices, lows, highs = zip(*parts)
        rows = sp.vstack(matrices, format="csr") @ sp.diags(d)
        norm = np.maximum(abs(rows).max(axis=1).toarray().ravel(), 1e-300)
        norm[norm == 1e-300] = 1.0
        limits = Box(np.concatenate(lows) / norm, np.concatenate(highs) / norm)
        vectors, shift, cones = self._cones(d)
        conic = conic_form((sp.diags(1 / norm) @ rows).tocsr(), limits, vectors, shift, cones)
        return Relaxation(conic, Box(lower / d, upper / d)), d

    def _envelopes(
        self, lower: Floats, upper: Floats
    ) -> list[tuple[sp.csc_matrix, Floats, Floats]]:
        """At each corner (p, q) of the factors' box, (a - p) * (b - q) has a known sign."""
        blocks, parts = self._s.blocks, []
        for first, second in ((lower, lower), (upper, upper), (lower, upper), (upper, lower)):
            known = np.flatnonzero(
                np.maximum(abs(first[blocks.left]), abs(second[blocks.right])) < 1e10
            )
            a, b, row = blocks.left[known], blocks.right[known], np.arange(known.size)
            p, q = first[a], second[b]
            entries = Entries(row, blocks.out[known], blocks.gain[known] / blocks.coef[known])
            matrix = entries.joined(row, a, -q).joined(row, b, -p).matrix(known.size, self._s.n)
            endless = np.full(known.size, np.inf)
            parts.append(
                (matrix, -p * q, endless) if first is second else (matrix, -endless, -p * q)
            )
        return parts

    def _cones(self, d: Floats) -> tuple[sp.csr_matrix, Floats, tuple[Cone, ...]]:
        """The model's own, and a * a <= c for each square, as norm(c - 1, 2a) <= c + 1."""
        s, blocks = self._s, self._s.blocks
        square = np.flatnonzero(blocks.left == blocks.right)
        a, c, row = blocks.left[square], blocks.out[square], 3 * np.arange(square.size)
        gain = blocks.gain[square] / blocks.coef[square] * d[c] / d[a] ** 2
        entries = Entries(row, c, gain).joined(row + 1, c, gain).joined(row + 2, a, 2.0)
        own, own_shift = cone_vectors(s.cones, d)
        vectors = sp.vstack([own, entries.matrix(3 * square.size, s.n)], format="csr")
        shift = np.append(own_shift, np.tile([1.0, -1.0, 0.0], square.size))
        return vectors, shift, s.cones.cones + (Cone(SOC, 3),) * square.size
