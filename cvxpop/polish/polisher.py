"""This module runs the polish for a start, by whichever method the model has."""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Ints
from cvxpop.linalg.ldl import Analyze
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import Point, Tolerances
from cvxpop.polish.barrier import newton
from cvxpop.polish.barrier.method import Barrier
from cvxpop.polish.choice import Choice
from cvxpop.polish.corners.method import CornerPolish, CornerSetup, set_up_corners
from cvxpop.polish.matrix_free.method import MatrixFree
from cvxpop.polish.paths import STIFF_PATH, Path
from cvxpop.polish.protocol import PolishMethod
from cvxpop.polish.through_cones import Found, through_smooth_form
from cvxpop.runtime.monitor import Recorder


class PolishSetup(NamedTuple):
    """This is what the polishes of all starts share."""

    choice: Choice
    corners: CornerSetup | None = None  # if the model has piecewise linear functions

    def new_buffers(self) -> newton.Buffers | None:
        """Return the barrier's arrays for one thread, or None if the polish begins matrix-free."""
        return newton.buffers(self.choice.system) if self.choice.sweeps is None else None

    def describe(self) -> str:
        return self.choice.describe()


def set_up_polish(flat: Flat, analyze: Analyze) -> PolishSetup:
    """Choose and prepare the polish of a flat model without cones."""
    corners = set_up_corners(flat, analyze) if flat.model.broken_lines.size else None
    return PolishSetup(corners.for_curves if corners else Choice(flat, analyze), corners)


class Polisher:
    """This takes points to better ones, and counts the work on a start's recorder."""

    def __init__(
        self, nlp: Nlp, setup: PolishSetup, buffers: newton.Buffers | None, recorder: Recorder
    ) -> None:
        self._nlp, self._setup, self._buffers, self._recorder = nlp, setup, buffers, recorder

    def polish(self, point: Point, path: Path) -> Point:
        """Return the point with its continuous variables polished, if that makes it better."""
        nlp, model = self._nlp, self._nlp.flat.model
        if model.integer.size == model.free.size or nlp.is_unbounded(point):
            return point
        return self.polish_within(point, path, nlp.tolerances.holding(model.integer, point.x))

    def follow(self, point: Point, path: Path, tolerances: Tolerances) -> Point:
        """Return where the method ends within these bounds, even if that is no better."""
        return self._run(point, path, tolerances)[0]

    def polish_within(self, point: Point, path: Path, tolerances: Tolerances) -> Point:
        """Do the same for each variable that these bounds leave free, and round the integers."""
        found, runaway = self._run(point, path, tolerances)
        if runaway is not None and not self._nlp.is_feasible(found):
            # If the others can make it feasible with that variable held, the problem is unbounded.
            found, _ = self._run(found, STIFF_PATH, tolerances.holding(runaway, found.x))
        return self._nlp.better(found, point)

    def _run(self, point: Point, path: Path, tolerances: Tolerances) -> tuple[Point, Ints | None]:
        """Return where the method ends, and the variable that diverged, if one did."""
        nlp, choice, model = self._nlp, self._setup.choice, self._nlp.flat.model
        if point.violation == np.inf or self._recorder.deadline.stopped():
            return point, None
        if nlp.smooth is not None:
            smooth = Polisher(nlp.without_cones, self._setup, self._buffers, self._recorder)
            return through_smooth_form(nlp, smooth._run, self._recorder, point, path, tolerances)
        if corners := self._setup.corners:
            walk = CornerPolish(nlp, corners, self._run_on, self._recorder, tolerances)
            return walk.polish(point, path)

        y = model.node_duals(point.duals) if path.warm else None
        if choice.sweeps is not None:
            deadline = self._recorder.deadline
            method = MatrixFree(nlp, tolerances, choice, point.x, y, deadline)
            found = self._follow(method, choice.sweeps.work())
            if deadline.stopped() or not method.gives_way:
                return found, method.runaway()
            point = nlp.better(found, point)
        buffers = self._buffers or newton.buffers(choice.system)
        barrier = Barrier(
            nlp.flat, tolerances, choice.system, buffers, point.x, y, path, nlp.feas_tol
        )
        return self._follow(barrier, choice.step_work), barrier.runaway()

    def _run_on(
        self, nlp: Nlp, choice: Choice, point: Point, path: Path, held: Tolerances
    ) -> Found:
        buffers = self._buffers if choice is self._setup.choice else None
        return Polisher(nlp, PolishSetup(choice), buffers, self._recorder)._run(point, path, held)

    def _follow(self, method: PolishMethod, step_work: float) -> Point:
        """Run a method to its end or to the deadline, and return the point that it reaches."""

        def reached() -> Point:
            x, y = method.point()
            return self._nlp.measure_by_nodes(x, y)

        self._recorder.run(method, step_work, "polish", lambda: _record(reached()), method.halt)
        return reached()


def _record(point: Point) -> tuple[float, ...]:
    return point.objective, point.violation, point.error, np.nan
