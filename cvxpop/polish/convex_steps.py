"""The polish for a model with cones: convex steps, each on the model with its products linearized.

A step keeps the convex part of the Lagrangian's curvature. A proximal term stands in for the rest,
and its weight follows what the last step met. It measures each variable by a radius of its own, or
the most curved one would set the step of all.
"""

import numpy as np
import scipy.sparse as sp

from cvxpop.convex.conic import clarabel_solver, cone_vectors, conic_form
from cvxpop.jit import Floats
from cvxpop.linalg.ldl import is_semidefinite
from cvxpop.model.cones import NONNEG, ZERO, Cone
from cvxpop.model.model import Box, Duals
from cvxpop.model.tape import ONE, forward
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.optimality import KKT_TARGET, Point, Tolerances, measure
from cvxpop.nlp.scaling import node_sizes
from cvxpop.polish.metric import equilibrate
from cvxpop.splitting.splitting import Entries

NEAR_ONE = 8.0  # a guess within this factor of 1 is no better than 1
CONVEX_STEPS = 200  # they converge only linearly
MOST_IDLE_CONVEX_STEPS = 15  # and not monotonically
CONVEX_KKT_TARGET = 1e-7  # about what Clarabel delivers
CLARABEL_SETTINGS = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
FIRST_PROXIMAL_WEIGHT = 0.5  # allows a step of about the variables' radii
RADIUS_RANGE = 1e-4, 10.0  # of a variable's size; one without curvature must still be held
LEAST_PROXIMAL_WEIGHT = 1e-7  # keeps each step bounded
LINEARIZATION_ERROR = 0.5  # of a node's size; beyond it a step has left its model behind
FIRST_ELASTIC_PRICE = 100.0  # above most multipliers, and easy on Clarabel
LAST_ELASTIC_PRICE = 1e6  # beyond it the cost is lost in Clarabel's tolerance


class ConvexSteps:
    def __init__(self, flat: Flat, tolerances: Tolerances, start: Point, feas_tol: float) -> None:
        self._model, self._tolerances, self._feas_tol = flat.model, tolerances, feas_tol
        self._first, self._now, self._best = flat.first_inner, start, start
        model, tape = flat.model, flat.model.tape
        box, vectors = (
            Box(tolerances.lower, tolerances.upper),
            cone_vectors(model.cones, np.ones(model.size)),
        )
        nodes = sp.identity(model.size, format="csr")
        self._fixed = conic_form(nodes, box, *vectors, model.cones.cones)
        self._fixed_entries = sp.coo_matrix(self._fixed.A)
        self._owner = tape.owners()
        self._elastic = np.arange(flat.first_output, model.size - 1)
        self._convex_cost = self._convex_cost_terms()
        self._weight, self._price = FIRST_PROXIMAL_WEIGHT, FIRST_ELASTIC_PRICE
        self._radius, self._rng = tolerances.size, np.random.default_rng(0)
        self.steps, self._idle = 0, 0

    @property
    def running(self) -> bool:
        return self.steps < CONVEX_STEPS and self._idle < MOST_IDLE_CONVEX_STEPS

    def point(self) -> Point:
        return self._best

    def advance(self, count: int) -> None:
        for _ in range(count):
            if self.running:
                self.steps += 1
                self._step()

    def _convex_cost_terms(self) -> np.ndarray:
        """The objective's products, if together they are convex."""
        tape = self._model.tape
        terms = (self._owner == tape.size - 1) & (tape.left != ONE)
        half = sp.coo_array(
            (tape.coef[terms], (tape.left[terms], tape.right[terms])), (tape.size,) * 2
        )
        return terms & is_semidefinite(sp.coo_array(half + half.T))

    def _scales(self, y: Floats, slope: Floats) -> tuple[Floats, float]:
        """Bring the radii up to date, and give the size here of each node and of the objective."""
        model, tolerances, now = self._model, self._tolerances, abs(self._now.x[: self._first])
        terms = model.cost * node_sizes(model, np.maximum(now, KKT_TARGET * tolerances.size))
        unit = max(float(np.max(abs(terms)[1:])), tolerances.usual_objective)
        radius = equilibrate(model, self._now.x, y, slope, self._radius, unit, self._rng)
        self._radius = np.clip(radius, *np.outer(RADIUS_RANGE, np.maximum(now, tolerances.size)))
        # A guessed size far beyond its radius would drown the rest in the solver's error.
        size = np.minimum(tolerances.size, NEAR_ONE * self._radius)
        return node_sizes(model, np.maximum(now, size)), unit

    def _step(self) -> None:
        model, tape, x = self._model, self._model.tape, self._now.x
        y = model.node_duals(self._now.duals)
        slope = model.gradient(x, y)
        size, unit = self._scales(y, slope)
        weight = slope[self._owner] * tape.coef
        kept = (tape.left == tape.right) & (tape.left != ONE) & (weight > 0) | self._convex_cost
        i, j = tape.left[kept], tape.right[kept]
        curvature = weight[kept] * size[i] * size[j] * np.where(i == j, 2, 1) / unit
        variables, metric = np.arange(self._first), (size[: self._first] / self._radius) ** 2
        P = Entries(i, j, curvature).joined(variables, variables, self._weight * metric)
        solved = self._solve(P, size, unit)
        if solved is None:
            self._weight, self._idle = 10 * self._weight, self._idle + 5
            return
        step, duals, stretch = solved
        predicted = x + step * size
        trial = np.clip(predicted, self._tolerances.lower, self._tolerances.upper)
        forward(tape, trial, 0)
        # What linearizing left out of the Lagrangian, beyond the curvature that the step knew.
        error = np.append(np.zeros(self._first), (trial - predicted)[self._first :])
        known = curvature @ (step[i] * step[j] * np.where(i == j, 1, 2))
        unknown = 2 * (model.cost + model.node_duals(duals)) @ error / unit - known
        length = metric @ step[: self._first] ** 2
        needed = unknown / length if length > 1e-14 else self._weight
        wild = np.max(abs(error) / size) > LINEARIZATION_ERROR
        if wild or not needed <= 1.8 * self._weight + 0.8 * known / max(length, 1e-14):
            self._weight = max(2 * self._weight, needed) if needed < np.inf else 10 * self._weight
            return
        self._weight = max(needed, self._weight / 3, LEAST_PROXIMAL_WEIGHT)
        if stretch > 1e-7 and self._price < LAST_ELASTIC_PRICE:
            self._price *= 10
        self._accept(measure(model, self._tolerances, trial, duals))

    def _accept(self, point: Point) -> None:
        def distance(p: Point) -> float:
            return max(p.error, p.violation) + (1e10 if p.violation > self._feas_tol else 0.0)

        moved = abs(point.objective - self._now.objective) > 1e-7 * point.scale
        self._idle = 0 if moved or distance(point) < 0.9 * distance(self._best) else self._idle + 1
        self._now = point
        if distance(point) <= distance(self._best) or point.beats(self._best, self._feas_tol):
            self._best = point
        if distance(point) <= CONVEX_KKT_TARGET and point.violation <= 0.01 * self._feas_tol:
            self._best = point
            self._idle = MOST_IDLE_CONVEX_STEPS

    def _solve(self, P: Entries, size: Floats, unit: float) -> tuple[Floats, Duals, float] | None:
        """Each node's linearized step, in its size. Outputs may miss their bounds, at a price."""
        model, tape, x, fixed = self._model, self._model.tape, self._now.x, self._fixed
        n, first, count, base = model.size, self._first, self._elastic.size, fixed.b.size
        entries, defined, stretches = self._fixed_entries, np.arange(first, n), np.arange(2 * count)
        A = Entries(entries.row, entries.col, entries.data * size[entries.col])
        for a, b in ((tape.left, tape.right), (tape.right, tape.left)):
            slope = tape.coef * x[b] * size[a] / size[self._owner]
            real = a != ONE
            A = A.joined(base + self._owner[real] - first, a[real], slope[real])
        A = A.joined(base + defined - first, defined, -1.0)
        signs = np.repeat([1.0, -1.0], count)
        A = A.joined(base + np.tile(self._elastic, 2) - first, n + stretches, signs)
        A = A.joined(base + defined.size + stretches, n + stretches, -1.0)
        b = np.append(fixed.b - fixed.A @ x, np.zeros(defined.size + 2 * count))
        cones = (*fixed.cones, Cone(ZERO, defined.size), Cone(NONNEG, 2 * count))
        conic = fixed._replace(A=A.matrix(b.size, n + 2 * count), b=b, cones=cones)
        q = np.append(model.cost * size / unit, np.full(2 * count, self._price))
        q[ONE] = 0.0
        if not np.isfinite(conic.A.data.sum() + b.sum() + P.value.sum()):
            return None
        result = clarabel_solver(P.matrix(q.size, q.size), q, conic, **CLARABEL_SETTINGS).solve()
        step, z = np.array(result.x), np.array(result.z)
        if "Infeasible" in str(result.status) or not np.isfinite(step.sum() + z.sum()):
            return None
        bounds, in_cones = fixed.multipliers(z[:base] * unit, n)
        step[self._elastic] -= step[n : n + count] - step[n + count :]
        return step[:n], Duals(model.row_duals(bounds), in_cones), float(step[n:].sum())
