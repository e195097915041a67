"""Take a solution from the solver's tolerance to rounding error, and settle its active set.

At the solver's tolerance a small slack cannot be told from a small multiplier. The primal-dual
active-set method (Hintermüller, Ito and Kunisch, 2002) is Newton's method on the KKT conditions,
and before each step it takes a bound for active if its multiplier outweighs its slack. It converges
in a few steps at a regular solution and slowly at a singular one, which makes it a test as well.
"""

import numpy as np

from cvxpop.derivatives.kkt import ActiveSet, KktPoint, KktSystem
from cvxpop.derivatives.structure import KktStructure
from cvxpop.jit import Floats
from cvxpop.model.model import Duals

MOST_STEPS = 20  # The limit on steps. Three are usual, and each wrong active set may cost one.
UNIT_ERRORS = 2e-15  # A relative error of about ten roundings.
CANCELLED = 1e-9  # A value below this share of the step that led to it is that step's rounding.
UNBALANCED = 1e-3  # The share of its terms by which removing noise may upset stationarity.


class Newton:
    def __init__(self, structure: KktStructure, x: Floats, duals: Duals) -> None:
        self._structure, model = structure, structure.model
        y = model.node_duals(duals._replace(cones=0 * duals.cones))
        point = KktPoint(x, model.gradient(x, model.node_duals(duals)), y, duals.cones)
        self.system = self._at(point)

    def _at(self, point: KktPoint) -> KktSystem:
        structure = self._structure
        push, side = structure.unit**2 / structure.cost_unit * point.y, np.zeros(point.x.size, int)
        for sign, bound in (1, structure.upper), (-1, structure.lower):
            slack = bound - point.x
            slack[abs(slack) <= UNIT_ERRORS * (abs(point.x) + structure.unit)] = 0.0
            side[sign * (push - slack) > 0] = sign
        side[structure.equality] = 1
        return KktSystem(structure, point, ActiveSet(side, structure.faces(point.x, point.z)))

    def converge(self) -> bool:
        """Step until the conditions hold to rounding, and then set to zero what is only noise."""
        for _ in range(MOST_STEPS):
            system = self.system
            tolerance = system.tolerance(system.terms_size)
            if not np.all(abs(system.residual) <= tolerance):
                self.system = self._at(self._stepped(system))
                continue
            self.system, n = self._at(self._cleaned(system)), self._structure.unknown.size
            if np.all(
                abs(self.system.residual[:n]) <= (tolerance + UNBALANCED * system.terms_size)[:n]
            ):
                return True
            # A needed multiplier passed for noise, as it can beside the tip of a cone.
            self.system = self._at(system.point._replace(x=self.system.point.x))
        return False

    def _stepped(self, system: KktSystem) -> KktPoint:
        # To answer rounding errors would only spread them to the equations whose terms are zero.
        is_noise = abs(system.residual) <= UNIT_ERRORS * system.terms_size
        solver, residual = system.solver, np.where(is_noise, 0.0, system.residual)
        vector, left = solver.solve(-residual)
        step = system.as_step(vector)
        # The solution is near, so a step of more than a unit comes of a wrong guess.
        moved = system.point.plus(step, 1 / max(self._length(step), 1.0))
        point = KktPoint(
            *(np.where(abs(a) < CANCELLED * abs(b), 0.0, a) for a, b in zip(moved, step))
        )
        if abs(solver.scale * left).max() < 0.1 * abs(solver.scale * residual).max():
            return point
        # The equations have no solution, so the active set is wrong. Their remainder is a ray.
        signs = np.where(np.arange(left.size) < self._structure.unknown.size, 1.0, -1.0)
        return self._past_first_bound(point, system, system.by_node(signs * solver.scale**2 * left))

    def _length(self, step: KktPoint) -> float:
        return abs(step.x / self._structure.unit)[self._structure.continuous].max(initial=0.0)

    def _past_first_bound(self, point: KktPoint, system: KktSystem, ray: KktPoint) -> KktPoint:
        """Follow a ray just past the first change of the active set, if that is within a unit."""
        structure, side = self._structure, system.active.side
        slack = np.where(ray.x > 0, structure.upper - point.x, point.x - structure.lower)
        to_bound = np.where((side == 0) & (ray.x != 0), slack / abs(ray.x), np.inf)
        to_zero = np.where(~structure.equality & (side * ray.y < 0), abs(point.y / ray.y), np.inf)
        length = min(to_bound.min(), to_zero.min())
        if not length * self._length(ray) <= 1:
            return point
        return point.plus(ray, 1.001 * length)

    def _cleaned(self, system: KktSystem) -> KktPoint:
        structure, point = self._structure, system.point
        noise = system.noise(system.terms_size)
        is_noise = abs(system.unknowns) <= noise
        point = point.plus(system.by_node(np.where(is_noise, system.unknowns, 0.0)), -1.0)
        x, reach = point.x, system.by_node(noise).x
        for bound in structure.lower, structure.upper:
            x = np.where(abs(x - bound) <= reach, bound, x)
        return point._replace(x=x)
