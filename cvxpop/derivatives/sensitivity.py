"""Apply the implicit function theorem to the KKT conditions, and check each of its hypotheses.

If the conditions r(v, p) = 0 hold at the unknowns v, then K dv = -B dp, where K and B are the
Jacobians of r by v and by the Parameters p (Fiacco, 1976). K may be singular where that does no
harm: redundant constraints leave multipliers open, and inactive atoms leave their own variables
open. So in place of a rank test, a direction dp is accepted if
  - the system has a solution,
  - a tiny step either way along it keeps the active set, and
  - rounding errors in v would not change it.
What holds for a random direction holds for all, which is how `backward` is checked.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpop.api.translation import Solution
from cvxpop.derivatives import refusals
from cvxpop.derivatives.active_set import check_active_set, loose_nodes
from cvxpop.derivatives.kkt import INSET, ROUNDING, KktSystem
from cvxpop.derivatives.newton import Newton
from cvxpop.derivatives.refusals import NoDerivativeError
from cvxpop.derivatives.structure import KktStructure, depend_on
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.model.function_ranges import values
from cvxpop.model.functions import signed_power
from cvxpop.model.model import Model
from cvxpop.model.tape import ONE, forward

NEAR_KINK = 1e-8  # The relative change of the Parameters over which the active set must hold.
TIE = 1e-7  # Candidates of a maximum that are nearer than this many units count as equal.
# An argument stays at its knot if it moves by less than this share of the Parameters' change.
HELD_AT_KNOT = 1e-5
CONFLICTING = 1e-7  # The share of a right-hand side left unmet at which a system has no solution.
UNSTEADY = 1e-3  # The relative change in a derivative that rounding in the solution may cause.


class DataJacobian(NamedTuple):
    """This class holds the Jacobians of a model's numbers by the entries of the Parameters."""

    coef: sp.csr_array
    cost: sp.csr_array
    lower: sp.csr_array  # of the rows, as is the next
    upper: sp.csr_array


class Sensitivity:
    """This class differentiates one solution by the Parameters.

    `loose` marks the nodes that can move without breaking the linearized conditions.
    """

    def __init__(self, model: Model, solution: Solution, data: DataJacobian) -> None:
        x = solution.x.copy()
        x[ONE] = 1.0
        forward(model.tape, x, 0)
        self._structure, self._data = KktStructure(model, x, solution.sizes), data
        self.size = model.size
        newton = Newton(self._structure, x, solution.lifted_duals)
        self._converged = newton.converge()
        self._system = newton.system
        tape, at = model.tape, np.flatnonzero(model.tape.function)
        at = at[tape.functions(at).are(signed_power(2).derivative)]  # its curvature jumps at zero
        x, unit = self._system.point.x, self._structure.unit
        if np.any((abs(x) < TIE * unit)[tape.right[at]]):
            raise NoDerivativeError(refusals.KINK)
        lines = model.broken_lines
        bends = values(tape.functions(lines), x[tape.right[lines]], 2) != 0
        self._at_knots = tape.right[lines[bends]]
        self._B = self._by_parameters(self._system)
        self.loose = loose_nodes(self._system)

    def check_kinks(self, restate: Callable[[Floats], Floats]) -> None:
        """Refuse a tie in a maximum that is written as a convex combination of its candidates.

        There the weights are free, and the constraints that keep the combination the largest can
        hold the tie in place, although the user's model would leave it. `restate` works the weights
        out from the user's variables, and they jump at a tie.
        """
        structure, system = self._structure, self._system
        move, variables = np.zeros(self.size), structure.continuous
        move[variables] = np.random.default_rng(0).standard_normal(variables.size)
        above, below = (restate(system.point.x + s * TIE * structure.unit * move) for s in (1, -1))
        jumps = variables[(abs(above - below) > structure.unit)[variables]]
        held = (system.active.side != 0) & ~structure.equality
        if (held & depend_on(structure.model.tape, jumps))[structure.defined].any():
            raise NoDerivativeError(refusals.KINK)

    def forward(self, dp: Floats, size: float, wanted: Mask) -> Floats:
        """Return the change of each node for dp, whose `size` is relative to the Parameters."""
        system = self._system
        if not self._converged:
            raise NoDerivativeError(refusals.DEGENERATE)
        dv, left = system.solver.solve(-self._B @ dp)
        terms_size = abs(system.matrix) @ abs(dv) + abs(self._B) @ abs(dp)
        reach = HELD_AT_KNOT * size * self._structure.unit
        if self._at_knots.size and (abs(system.by_node(dv).x) > reach)[self._at_knots].any():
            raise NoDerivativeError(refusals.KNOT)
        # Unlike a Newton iteration, one solve leaves in each entry the errors of the largest.
        largest = (system.solver.scale * terms_size).max() / system.solver.scale
        self._check_solved(abs(left) > CONFLICTING * terms_size + ROUNDING * largest)
        noise = system.noise(terms_size + largest)
        if system.terms.at_edge.size:  # an argument that stays there moves by about its inset
            unit = self._structure.unit[self._structure.unknown]
            noise[: unit.size] += 10 * INSET * unit * abs(dv[: unit.size] / unit).max()
            dv = np.where(abs(dv) <= noise, 0.0, dv)
        self._check_active_set(np.where(abs(dv) <= noise, 0.0, dv), noise, dp, NEAR_KINK / size)
        self._check_steady(dv, wanted)
        return system.by_node(dv).x

    def backward(self, gradient: Floats) -> Floats:
        """Turn a gradient by node into one by the Parameters. Only `forward` runs the checks."""
        seed, unknown = np.zeros(self._B.shape[0]), self._structure.unknown
        seed[: unknown.size] = gradient[unknown]
        return -self._B.T @ self._system.solver.solve(seed)[0] + 0.0

    def _binding_rows(self, system: KktSystem) -> tuple[Ints, Mask]:
        """Return a row that states each active bound, and whether that is its upper bound."""
        structure, rows = self._structure, self._structure.model.rows
        row = np.zeros((2, structure.model.size), dtype=np.int64)
        for side, (own, tightest) in enumerate(
            [(rows.lower, structure.lower), (rows.upper, structure.upper)]
        ):
            binding = np.flatnonzero(own == tightest[rows.node])
            row[side, rows.node[binding]] = binding
        is_upper = system.active.side[system.held] > 0
        return row[is_upper.astype(int), system.held], is_upper

    def _by_parameters(self, system: KktSystem) -> sp.csr_array:
        """Return B, the Jacobian of the conditions by the Parameters."""
        structure, data, terms = self._structure, self._data, system.terms
        tape, owner = structure.model.tape, structure.owner
        shape, term = (tape.size, owner.size), np.arange(owner.size)
        weight = system.point.weight[owner]
        slopes = np.append(weight * terms.by_left, weight * terms.by_right)
        pull = sp.csr_array((slopes, (np.append(tape.left, tape.right), np.tile(term, 2))), shape)
        value = sp.csr_array((terms.value, (owner, term)), shape)
        row, is_upper = self._binding_rows(system)
        parts = [
            (data.cost + pull @ data.coef)[structure.unknown],
            (value @ data.coef)[structure.defined],
            -sp.vstack([data.lower, data.upper], "csr")[row + is_upper * data.lower.shape[0]],
        ]
        on_faces = system.residual.size - sum(part.shape[0] for part in parts)
        return sp.vstack([*parts, sp.csr_array((on_faces, data.cost.shape[1]))], "csr")

    def _check_solved(self, unmet: Mask) -> None:
        if unmet[: self._structure.unknown.size].any():
            raise NoDerivativeError(refusals.DEGENERATE)
        if unmet.any():
            marked = self._system.by_node(unmet.astype(float))
            rows = np.flatnonzero(marked.y[self._structure.model.rows.node])
            raise NoDerivativeError(refusals.CONFLICT, rows, np.flatnonzero(marked.z))

    def _check_active_set(self, dv: Floats, noise: Floats, dp: Floats, reach: float) -> None:
        system, node = self._system, self._structure.model.rows.node
        step, noise = system.as_step(dv), system.by_node(noise).x[node]
        closing = [
            abs(step.x[node] - bound @ dp) - noise - ROUNDING * (abs(bound) @ abs(dp))
            for bound in (self._data.lower, self._data.upper)
        ]
        check_active_set(system, step, closing, reach)

    def _check_steady(self, dv: Floats, wanted: Mask) -> None:
        """Raise if rounding in the point changes dv, as it does at a nearly singular Hessian."""
        system, structure = self._system, self._structure
        draw = np.random.default_rng(1).standard_normal(dv.size)
        shake = system.solver.solve(system.tolerance(system.terms_size) * draw)[0]
        shaken = KktSystem(structure, system.point.plus(system.as_step(shake)), system.active)
        change = system.solver.solve((shaken.matrix - system.matrix) @ dv)[0]
        scaled = abs(dv / system.solver.scale)
        size = max(scaled[: structure.unknown.size].max(), UNSTEADY * scaled.max())
        if np.any(abs(system.by_node(change / system.solver.scale).x[wanted]) > UNSTEADY * size):
            raise NoDerivativeError(refusals.DEGENERATE)
