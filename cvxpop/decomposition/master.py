"""Combine the columns that the subproblems have replied, by a linear program on HiGHS.

Column j of subproblem i has the objective f_ij and the linking values v_ij. Dantzig and Wolfe's
master chooses weights w >= 0 that add up to 1 for each subproblem, in order to

    minimize  sum(w_ij f_ij)   subject to  (sum_j w_ij v_ij)_i  in  C.

Its duals are the prices at which the Lagrangian bound is greatest. C may be missed at a high cost,
so that there always is a solution.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpop.convex.highs import LinearProgram, leaving_threads_open, load
from cvxpop.decomposition.batch import SubproblemBatch
from cvxpop.decomposition.coordinator import Coordinator
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.model.model import Box

# The cost of missing C by one unit, in a subproblem's worth. It is the limit on the prices.
MISSING_COST = 1e3
# A column is left out if it costs so many times a subproblem's worth more than its cheapest.
DEAREST = 1e6
IDLE_ROUNDS = 3  # Pricing ends after so many rounds without a gain, since its starts are random.
PRICING_RHO = 1e-4  # This slight penalty keeps a subproblem bounded at any price.


class Hull(NamedTuple):
    """This holds a solution of the master, which lies in the convex hull of the columns."""

    objective: float
    x: Floats  # the linking values
    price: Floats


class Master:
    """This class holds the master for the copies in a box, and keeps its basis as columns come."""

    def __init__(self, coordinator: Coordinator, box: Box) -> None:
        self._coordinator, self.box, c = coordinator, box, coordinator
        # A linking row is one row of the program, and so is each copy, which equals its variable.
        rows, copies = c.links.rows, np.flatnonzero(c.is_copy)
        self._row = c.link.copy()
        self._row[copies] = rows + np.arange(copies.size)
        self._unit = np.zeros(rows + copies.size)
        self._unit[self._row], self._worth = c.unit, c.worth
        objective = self.columns()[0]
        self._least = np.nan_to_num(objective.min(axis=0), posinf=0.0)
        self._highs = load(self._program())
        self._taken = np.zeros((0, self._least.size), dtype=bool)

    def generate(self, rounds: int, tolerance: float) -> Hull | None:
        """Solve, and ask for new columns at the prices until they gain at most `tolerance`."""
        c, hull, idle = self._coordinator, self._solve(), 0
        for _ in range(rounds):
            if hull is None or c.deadline.stopped():
                break
            before = self.reduced_costs(hull.price)[1]
            c.ask(
                SubproblemBatch.z_step,
                c.penalty(hull.price, PRICING_RHO, hull.x),
                c.fresh,
                self.box,
            )
            has_gained = (before - self.reduced_costs(hull.price)[1]).sum() > tolerance
            if (idle := 0 if has_gained else idle + 1) == IDLE_ROUNDS:
                break
            hull = self._solve() or hull
        return hull

    def reduced_costs(self, price: Floats) -> tuple[Floats, Floats]:
        """Return by how much each column exceeds its subproblem's best at a price, and that."""
        objective, values = self.columns()
        costs = objective + np.array([self._coordinator.by_subproblem(price * v) for v in values])
        return costs - costs.min(axis=0), costs.min(axis=0)

    def columns(self) -> tuple[Floats, Floats]:
        """Return all replies. An objective is infinite if its copies are outside the box."""
        c = self._coordinator
        objective, values = map(np.array, zip(*c.columns))
        copies = values[:, c.is_copy].reshape(*objective.shape, -1)
        objective[(copies != self.box.clip(copies)).any(axis=-1)] = np.inf
        return objective, values

    def _solve(self) -> Hull | None:
        c, highs, (objective, _) = self._coordinator, self._highs, self.columns()
        new = objective - self._least <= DEAREST * self._worth
        new[: len(self._taken)] = False
        self._taken = np.vstack([self._taken, new[len(self._taken) :]])
        cost, A = self._weights(new)
        matrix = A.nnz, A.indptr[:-1].astype(np.int32), A.indices.astype(np.int32), A.data
        highs.addCols(cost.size, cost, np.zeros(cost.size), np.full(cost.size, np.inf), *matrix)
        highs.setOptionValue("time_limit", highs.getRunTime() + max(c.deadline.remaining(), 0.0))
        with leaving_threads_open():
            highs.run()
        solution = highs.getSolution()
        if highs.getModelStatus().name != "kOptimal":
            return None
        weights = np.array(solution.col_value)[-self._taken.sum() :]
        price = -(np.array(solution.row_dual)[: self._unit.size] * self._worth / self._unit)
        value = self._least.sum() + self._worth * highs.getObjectiveValue()
        return Hull(value, c.project(self._combined(self._taken, weights)), price[self._row])

    def _combined(self, taken: Mask, weights: Floats) -> Floats:
        by_column = np.zeros(taken.shape)
        by_column[taken] = weights
        return (by_column[:, self._coordinator.owner] * self.columns()[1]).sum(axis=0)

    def _weights(self, taken: Mask) -> tuple[Floats, sp.csc_array]:
        """Return the cost and the matrix for the weights of some columns."""
        c, (objective, values) = self._coordinator, self.columns()
        number: Ints = taken.cumsum().reshape(taken.shape) - 1
        reply, at = taken[:, c.owner].nonzero()
        owner, count = taken.nonzero()[1], int(taken.sum())
        entries = np.append(values[reply, at] / c.unit[at], np.ones(count))
        rows = np.append(self._row[at], self._unit.size + owner)
        columns = np.append(number[reply, c.owner[at]], np.arange(count))
        A = sp.csc_array((entries, (rows, columns)), (self._unit.size + taken.shape[1], count))
        return (objective - self._least)[taken] / self._worth, A

    def _program(self) -> LinearProgram:
        """Return the program without weights, in the linking variables and the misses of C."""
        c, unit, rows = self._coordinator, self._unit, self._coordinator.links.rows
        variable, count = c.link[c.is_copy] - rows, self.box.lower.size
        height, scale = unit.size + self._least.size, unit[rows : rows + count]
        ties = sp.csc_array(
            (-np.ones(variable.size), (self._row[c.is_copy], variable)), (height, count)
        )
        misses, ones = sp.eye_array(height, unit.size), np.ones(2 * unit.size)
        fixed = np.append(np.zeros(variable.size), np.ones(self._least.size))
        return LinearProgram(
            np.append(np.zeros(count), MISSING_COST * ones),
            sp.hstack([ties, misses, -misses], "csc"),
            Box(*(np.append(side[:rows] / unit[:rows], fixed) for side in c.links.bounds)),
            Box(
                *(np.append(side / scale, end * ones) for side, end in zip(self.box, (0.0, np.inf)))
            ),
        )
