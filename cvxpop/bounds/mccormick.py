"""Solve the McCormick relaxation, which holds each product between its envelopes over a box."""

import numpy as np
import scipy.sparse as sp

from cvxpop.admm.splitting.splitting import Entries, split
from cvxpop.bounds.duality import ROUNDING, ProvenBound, Relaxation
from cvxpop.bounds.estimators import fixed_lines
from cvxpop.bounds.planes import corners, planes
from cvxpop.convex.conic import cone_vectors, conic_form
from cvxpop.jit import Floats
from cvxpop.linalg.arrays import row_norms
from cvxpop.linalg.ldl import is_semidefinite
from cvxpop.model.cones import SOC, Cone
from cvxpop.model.intervals import propagate_below
from cvxpop.model.model import Box, Model
from cvxpop.model.table import FunctionArray
from cvxpop.model.tape import ONE
from cvxpop.nlp.scaling import node_sizes
from cvxpop.runtime.deadline import Deadline

FAR = 1e8  # A bound beyond this many sizes is left out, since a solver cannot resolve it.
TIGHTENING_GAIN = 0.05  # A round that shrinks no range by this share is the last.
INTERIOR = 1e-7  # The margin around a tightened range, in sizes, so that it keeps an interior.
DEFINITE = 1e-13  # The rounding error of a test of definiteness, relative to the diagonal.
# The shares of its diagonal that are added to a convex cost, in turn, to make it definite. The last
# is enough for any.
CONVEXIFYING = 0.0, 1e-12, 1e-8


class McCormick:
    """This class relaxes the points whose objective is at most `cutoff` to a convex program."""

    def __init__(self, model: Model, sizes: Floats) -> None:
        self._s = s = split(model, triples_only=True)
        self._q, self._P = s.linear_cost(model), s.P.matrix(s.n, s.n)
        self._offset, self._sizes = s.offset + model.cost[ONE], sizes
        self._offset -= ROUNDING * (abs(s.offset) + abs(model.cost[ONE]))
        self._box: Box | None = s.model.box
        self._tangent_at = np.zeros(s.n)
        self.cutoff = np.inf

    def variable_box(self) -> Box | None:
        """Return the bounds of ONE and the variables, or None if no point is left."""
        count = self._sizes.size
        return self._box and Box(self._box.lower[:count], self._box.upper[:count])

    def solve(self, deadline: Deadline) -> ProvenBound:
        """Return the bound, with the values of ONE and the variables where it is reached."""
        self._box = self._box and propagate_below(self._s.model, self._box, self.cutoff)
        if self._box is None:
            return ProvenBound(np.inf)
        relaxation, d = self._relaxation(self._box)
        scale = sp.diags(d)
        P, charge = _surely_convex((scale @ self._P @ scale).tocsc(), relaxation.box)
        bound, w, _ = relaxation.minimize(self._q * d, deadline, P)
        bound = bound if bound == np.inf else bound - charge
        if w is None:
            return ProvenBound(bound)
        self._tangent_at = w * d
        return ProvenBound(
            bound + self._offset, np.append(1.0, self._tangent_at[: self._sizes.size - 1])
        )

    def tightening_work(self) -> float:
        s = self._s
        factors = np.union1d(s.blocks.left, s.blocks.right).size
        return 2.0 * factors * (100 + s.n + s.A.value.size + 10 * s.blocks.left.size)

    def tighten(self, deadline: Deadline) -> bool:
        """Minimize and maximize each factor, and tell whether any range shrank by much."""
        if self._box is None:
            return False
        s, (lower, upper) = self._s, (side.copy() for side in self._box)
        relaxation, d = self._relaxation(self._box, below_cutoff=True)
        for j in np.union1d(s.blocks.left, s.blocks.right):
            node, direction = s.node[j], (np.arange(s.n) == j) * d
            if deadline.stopped():
                break
            low, high = (
                sign * relaxation.minimize(sign * direction, deadline).bound for sign in (1, -1)
            )
            margin = INTERIOR * d[j]
            lower[node], upper[node] = (
                max(lower[node], low - margin),
                min(upper[node], high + margin),
            )
            if lower[node] > upper[node]:
                self._box = None
                return True
        before, self._box = self._box.upper - self._box.lower, Box(lower, upper)
        return bool(np.any(upper - lower < (1 - TIGHTENING_GAIN) * before))

    def _relaxation(self, box: Box, below_cutoff: bool = False) -> tuple[Relaxation, Floats]:
        """Return the relaxation over a box in the scaled variables v / d, and d."""
        s, n = self._s, self._s.n
        far, count = np.maximum(abs(box.lower), abs(box.upper)), self._sizes.size
        near = (far[:count] > 0) & (far[:count] < FAR * self._sizes)
        guess = node_sizes(s.model, np.where(near, far[:count], self._sizes))[s.node[:n]]
        lower, upper, far = (side[s.node[:n]] for side in (*box, far))
        d = np.where((far > 0) & (far < FAR * guess), far, guess)
        lower, upper = (
            np.where(lower > -FAR * d, lower, -np.inf),
            np.where(upper < FAR * d, upper, np.inf),
        )
        parts = [
            (sp.identity(n), lower, upper),
            (s.A.matrix(s.m, n), s.box.lower[n:], s.box.upper[n:]),
        ]
        parts += [self._envelopes(lower, upper), self._estimators(lower, upper, d)]
        if below_cutoff and self.cutoff < np.inf:
            v, (P, charge) = self._tangent_at, _surely_convex(self._P, Box(lower, upper))
            slope = P @ v + P.T @ v - P.diagonal() * v
            level = self.cutoff - self._offset + slope @ v / 2 + charge
            parts.append((sp.csr_matrix(self._q + slope), np.array([-np.inf]), np.array([level])))
        matrices, lows, highs = zip(*parts)
        rows = sp.vstack(matrices, format="csr") @ sp.diags(d)
        norm = row_norms(rows)
        limits = Box(np.concatenate(lows) / norm, np.concatenate(highs) / norm)
        vectors, shift, cones = self._cones(d)
        conic = conic_form((sp.diags(1 / norm) @ rows).tocsr(), limits, vectors, shift, cones)
        return Relaxation(conic, Box(lower / d, upper / d)), d

    def _envelopes(self, lower: Floats, upper: Floats) -> tuple[sp.csc_matrix, Floats, Floats]:
        """Return the rows that hold each product between its planes, and their bounds."""
        blocks, n, ends = self._s.blocks, self._s.n, np.append(lower, upper)
        products = np.flatnonzero(blocks.function == 0)
        which, first, second, sign = corners(blocks.left[products], blocks.right[products], n)
        known = np.isfinite(ends[first] * ends[second])
        at, p, q = products[which[known]], ends[first[known]], ends[second[known]]
        a, b, row = blocks.left[at], blocks.right[at], np.arange(at.size)
        own, of_a, of_b, constant = planes(p, q, sign[known], a == b).T
        entries = Entries(row, blocks.out[at], own * blocks.gain[at] / blocks.coef[at])
        matrix = entries.joined(row, a, of_a).joined(row, b, of_b).matrix(row.size, n)
        return matrix, -constant, np.full(row.size, np.inf)

    def _estimators(
        self, lower: Floats, upper: Floats, sizes: Floats
    ) -> tuple[sp.csc_matrix, Floats, Floats]:
        """Return the rows that hold each function between lines, and their bounds."""
        blocks = self._s.blocks
        graphs = np.flatnonzero(blocks.function)
        a = blocks.left[graphs]
        function = FunctionArray(self._s.model.tape.table, blocks.function[graphs])
        which, side, slope, intercept = fixed_lines(
            function, lower[a], upper[a], self._tangent_at[a], sizes[a]
        )
        at, row = graphs[which], np.arange(which.size)
        entries = Entries(row, blocks.out[at], side * blocks.gain[at] / blocks.coef[at])
        matrix = entries.joined(row, a[which], -side * slope).matrix(row.size, self._s.n)
        return matrix, side * intercept, np.full(row.size, np.inf)

    def _cones(self, d: Floats) -> tuple[sp.csr_matrix, Floats, tuple[Cone, ...]]:
        """Return the model's cones, and a * a <= c for each square: norm(c - 1, 2a) <= c + 1."""
        s, blocks = self._s, self._s.blocks
        square = np.flatnonzero((blocks.left == blocks.right) & (blocks.function == 0))
        a, c, row = blocks.left[square], blocks.out[square], 3 * np.arange(square.size)
        gain = blocks.gain[square] / blocks.coef[square] * d[c] / d[a] ** 2
        entries = Entries(row, c, gain).joined(row + 1, c, gain).joined(row + 2, a, 2.0)
        own, own_shift = cone_vectors(s.cones, d)
        vectors = sp.vstack([own, entries.matrix(3 * square.size, s.n)], format="csr")
        shift = np.append(own_shift, np.tile([1.0, -1.0, 0.0], square.size))
        return vectors, shift, s.cones.cones + (Cone(SOC, 3),) * square.size


def _surely_convex(P: sp.csc_matrix, box: Box) -> tuple[sp.csc_matrix, float]:
    """Return P with a diagonal that makes it surely semidefinite, and the most that this adds.

    A form that passes for convex may still curve down slightly, and far out in the box that
    decides.
    """
    if P.nnz == np.count_nonzero(P.diagonal()):
        return P, 0.0
    far = np.maximum(abs(box.lower), abs(box.upper))
    used, far = P.diagonal() > 0, np.where(far < np.inf, far, 0.0)
    for share in CONVEXIFYING:
        added = share * P.diagonal() * (far > 0)
        raised = (P + sp.diags(added)).tocsc()
        if is_semidefinite(sp.coo_array((raised + sp.triu(P, 1).T)[used][:, used]), -DEFINITE):
            return raised, float(added @ far**2) / 2
    return P, np.inf
