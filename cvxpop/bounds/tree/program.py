"""Keep one HiGHS linear program, which takes on each node in turn, in place where it can."""

from threading import current_thread, main_thread
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from cvxpop.bounds.repair import project
from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.bounds.tree.rows import NO_ROWS, SparseRows, stacked
from cvxpop.bounds.tree.safe_bound import WIDE, dual_bound, scale_columns, scale_rows
from cvxpop.convex.highs import LinearProgram
from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import pointers
from cvxpop.model.model import Box
from cvxpop.model.tape import ONE
from cvxpop.runtime.background import Stopped, run_apart
from cvxpop.runtime.deadline import Deadline

OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "solver": "simplex",
    "presolve": "off",  # it would discard the basis
    "simplex_scale_strategy": 0,  # each node's program is scaled to its own box already
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
NOISE = 1e-13  # A multiplier below this share of the largest is the simplex method's rounding.
MOST_PIVOTS = 20  # The most pivots for each row and column. A solve that takes more is cycling.
# A larger program runs on a thread of its own, since one solve could keep the user's thread from
# Ctrl-C for seconds.
QUICK_ENTRIES = 30_000
# The seconds of a solve, of each entry, and of each entry in a pivot. Unlike a clock, these
# estimates are the same in every run.
SOLVE_WORK, ENTRY_WORK, PIVOT_WORK = 3e-4, 2e-7, 7e-9
# In place, a cut stays until it has been unused for so many solves, and such cuts are this share of
# the rows. Removing any makes HiGHS factor its basis anew.
MEMORY, STALE_SHARE = 60, 0.2

_DUAL, _PRIMAL = 1, 4
_DEVEX, _STEEPEST_EDGE = 1, 2


class ProvenMinimum(NamedTuple):
    bound: float  # proven; inf if there is no point, and -inf if nothing is proven
    x: Floats | None = None
    residual: Floats = NO_ROWS.coef  # the reduced costs, with which the bound was proven
    prices: Floats = NO_ROWS.coef  # the size of the multipliers' terms on each node


class Basis:
    """This class makes a basis of HiGHS picklable. It is converted only when it has to travel."""

    def __init__(self, native: Any) -> None:
        self.native = native

    def __getstate__(self) -> list[bytes]:
        return [bytes(map(int, part)) for part in (self.native.col_status, self.native.row_status)]

    def __setstate__(self, state: list[bytes]) -> None:
        self.native = basis = highspy.HighsBasis()
        basis.col_status, basis.row_status = (list(map(highspy.HighsBasisStatus, s)) for s in state)
        basis.valid, basis.alien = True, False


class Program:
    def __init__(self, form: Formulation, deadline: Deadline, for_root: bool) -> None:
        """Set up HiGHS. Only the root has enough pivots to repay exact edge weights."""
        self._form, self._deadline = form, deadline
        self._highs: Any = highspy.Highs()
        for name, value in OPTIONS.items():
            self._highs.setOptionValue(name, value)
        pricing = _STEEPEST_EDGE if for_root else _DEVEX
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", pricing)
        self._continuous = np.zeros(form.tape.size, dtype=np.int32)
        self._center, self.unit = np.empty((2, form.tape.size))
        self._columns = np.arange(form.tape.size, dtype=np.int32)
        self.box = self.scope = form.box  # The rows hold within the scope.
        self.is_loaded = False
        self._cuts: SparseRows | None = None  # the last rows, if they have been copied out
        self.work, self._solves = 0.0, 0
        self._basis: Basis | None = None  # which HiGHS holds, if it is known

    def load(
        self,
        box: Box,
        scope: Box,
        envelopes: SparseRows,
        cuts: SparseRows,
        basis: Basis | None,
        capped: bool,
    ) -> None:
        """Load a node. The objective's upper bound is kept only if it is `capped`.

        Otherwise the objective is left free, so that its own bounds hide nothing.
        """
        form, unit, self.is_loaded = self._form, self.unit, True
        self.scope, self.rows, self._cuts = scope, stacked([form.equations, envelopes, cuts]), cuts
        self._first_cut, self._used = (
            self.rows.size - cuts.size,
            np.full(self.rows.size, self._solves),
        )
        scale_columns(form.tape, *scope, form.sizes, self._center, unit)
        low, high = self._take(box, capped)
        starts, index, value, side, self._gain = self._scaled(self.rows)
        other_side = side.copy()
        other_side[form.equations.size :] = np.inf
        self._goal = form.objective, 1.0
        cost = np.zeros(unit.size)
        cost[form.objective] = 1.0
        by_rows, minimize = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
        header = unit.size, side.size, int(starts[-1]), by_rows, minimize, 0.0
        self._highs.passModel(
            *header, cost, low, high, side, other_side, starts, index, value, self._continuous
        )
        if basis is not None:
            self._highs.setBasis(basis.native)

    def move(self, box: Box, basis: Basis | None) -> None:
        """Change the bounds in place to a box within the scope, and go back to a basis if given."""
        self._highs.changeColsBounds(self._columns.size, self._columns, *self._take(box, False))
        if basis is not None and basis is not self._basis:
            self._highs.setBasis(basis.native)

    def _take(self, box: Box, capped: bool) -> tuple[Floats, Floats]:
        self.box, objective = box, self._form.objective
        low, high = (box.lower - self._center) / self.unit, (box.upper - self._center) / self.unit
        low[ONE] = high[ONE] = 0.0
        low[objective], high[objective] = -np.inf, high[objective] if capped else np.inf
        return low, high

    @property
    def cuts(self) -> SparseRows:
        if self._cuts is None:
            self._cuts = self.rows.only(np.arange(self.rows.size) >= self._first_cut)
        return self._cuts

    def add(self, cuts: SparseRows) -> None:
        starts, index, value, side, gain = self._scaled(cuts)
        endless = np.full(cuts.size, np.inf)
        self._highs.addRows(cuts.size, side, endless, int(starts[-1]), starts[:-1], index, value)
        self.rows, self._gain = stacked([self.rows, cuts]), np.append(self._gain, gain)
        self._cuts, self._used = None, np.append(self._used, np.full(cuts.size, self._solves))

    def remove_slack(self, keep_recent: bool) -> None:
        """Remove the cuts that are basic, which leaves the basis optimal.

        With `keep_recent` only those go that have long been unused, once there are many of them.
        """
        is_old = self._used[self._first_cut :] <= self._solves - keep_recent * MEMORY
        if np.count_nonzero(is_old) <= keep_recent * STALE_SHARE * self.rows.size:
            return
        status, basic = self._highs.getBasicVariables()
        slack = np.sort(-1 - basic[basic < -self._first_cut]).astype(np.int32)
        slack = slack[is_old[slack - self._first_cut]]
        if slack.size and status == highspy.HighsStatus.kOk:
            self._highs.deleteRows(slack.size, slack)
            kept = np.ones(self.rows.size, dtype=bool)
            kept[slack] = False
            self.rows, self._gain, self._used = (
                self.rows.only(kept),
                self._gain[kept],
                self._used[kept],
            )
            self._cuts = None

    def basis(self) -> Basis | None:
        native = self._highs.getBasis()
        self._basis = Basis(native) if native.valid else None
        return self._basis

    def minimize(self, node: int, sign: float = 1.0) -> ProvenMinimum:
        """Return a proven lower bound on `sign * x[node]`, with the point that reaches it."""
        highs, is_new, self._basis = self._highs, self._goal != (node, sign), None
        if is_new:
            highs.changeColCost(self._goal[0], 0.0)
            highs.changeColCost(node, sign)
            self._goal = node, sign
        size = self.rows.size + self.unit.size
        highs.setOptionValue("simplex_strategy", _PRIMAL if is_new else _DUAL)
        highs.setOptionValue("simplex_iteration_limit", MOST_PIVOTS * size)
        highs.setOptionValue(
            "time_limit", highs.getRunTime() + max(self._deadline.remaining(), 0.0)
        )
        if self.rows.node.size > QUICK_ENTRIES and current_thread() is main_thread():
            run_apart(self._run_until, self._deadline)
        else:
            highs.run()
        is_known, pivots = highs.getInfoValue("simplex_iteration_count")
        pivots = max(pivots, 0) if is_known == highspy.HighsStatus.kOk else size
        self.work += SOLVE_WORK + self.rows.node.size * (ENTRY_WORK + PIVOT_WORK * pivots)
        status, cost = highs.getModelStatus(), np.zeros(self.unit.size)
        if status == highspy.HighsModelStatus.kInfeasible:
            _, exists, ray = highs.getDualRay()
            proven = exists and self._proven(cost, np.asarray(ray), self._center).bound > 0
            return ProvenMinimum(np.inf if proven else -np.inf)
        if status != highspy.HighsModelStatus.kOptimal:
            return ProvenMinimum(-np.inf)
        found, cost[node] = highs.getSolution(), sign
        x = self._center + self.unit * found.col_value
        return self._proven(cost, self.unit[node] * np.array(found.row_dual), x)

    def _run_until(self, stopped: Stopped) -> None:
        self._highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(stopped()))
        try:
            self._highs.run()
        finally:
            self._highs.cbSimplexInterrupt.clear()

    def _proven(self, cost: Floats, scaled: Floats, x: Floats) -> ProvenMinimum:
        y, equations = scaled * self._gain, self._form.equations.size
        y[abs(scaled) < NOISE * abs(scaled).max(initial=0.0)] = 0.0
        self._solves += 1
        self._used[y != 0] = self._solves
        for last in (False, True):
            np.maximum(y[equations:], 0.0, out=y[equations:])
            residual, terms = cost.copy(), np.empty(cost.size)
            bound = dual_bound(*self.rows, y, *self.box, x, self.unit, residual, terms)
            if last or not self._cancel(cost, y, x, residual):
                break
        return ProvenMinimum(bound, x, residual, terms)

    def _cancel(self, cost: Floats, y: Floats, x: Floats, residual: Floats) -> bool:
        """Move y to cancel the residuals that point to a far bound, and tell whether it moved."""
        lower, upper = self.box
        below, above = x - lower > WIDE * self.unit, upper - x > WIDE * self.unit
        if not np.any(below & (residual > 0) | above & (residual < 0)):
            return False
        free = below & (residual >= 0) | above & (residual <= 0)
        lengths, node, coef = self.rows
        columns = sp.csc_matrix((coef, node, pointers(lengths)), (x.size, y.size)).tocsr()[free]
        before = abs(y)
        self.work += 5 * SOLVE_WORK
        done = project(columns, -cost[free], y, before * self._gain)
        y[abs(y) < 1e-4 * before] = 0.0
        return done

    def _scaled(self, rows: SparseRows) -> tuple[Any, ...]:
        return _scaled(rows, self._center, self.unit)


def scaled_program(
    form: Formulation, box: Box, rows: SparseRows, integer: Ints
) -> tuple[LinearProgram, Floats, Floats]:
    """Return the program of rows that begin with the equations, and each node's center and unit."""
    center, unit = np.empty((2, form.tape.size))
    scale_columns(form.tape, *box, form.sizes, center, unit)
    unit[integer] = 1.0
    low, high = ((side - center) / unit for side in box)
    low[ONE] = high[ONE] = 0.0
    starts, index, value, side, _ = _scaled(rows, center, unit)
    A = sp.csc_array(sp.csr_array((value, index, starts), (rows.size, unit.size)))
    sides = Box(side, np.where(np.arange(rows.size) < form.equations.size, side, np.inf))
    cost = np.eye(1, unit.size, form.objective)[0]
    return LinearProgram(cost, A, sides, Box(low, high), integer), center, unit


def _scaled(rows: SparseRows, center: Floats, unit: Floats) -> tuple[Any, ...]:
    starts, index = (np.empty(n, dtype=np.int32) for n in (rows.size + 1, rows.node.size))
    value, side, gain = np.empty(index.size), np.empty(rows.size), np.empty(rows.size)
    scale_rows(*rows, center, unit, starts, index, value, side, gain)
    return starts, index[: starts[-1]], value[: starts[-1]], side, gain
