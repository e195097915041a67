"""The polish as a start uses it: from a point to a better one, or else the same."""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Ints
from cvxpop.model.model import Duals
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import Point, Tolerances
from cvxpop.polish import newton
from cvxpop.polish.barrier import Barrier
from cvxpop.polish.convex_steps import ConvexSteps
from cvxpop.polish.paths import STIFF_PATH, Path
from cvxpop.recorder import Recorder


class PolishSetup(NamedTuple):
    """What all starts share. A model with cones has no Newton system, and takes convex steps."""

    system: newton.System | None
    step_work: float

    def new_buffers(self) -> newton.Buffers | None:
        return None if self.system is None else newton.buffers(self.system)


def set_up_polish(flat: Flat) -> PolishSetup:
    """The work of a step is in nanoseconds, fitted to timings."""
    model = flat.model
    work = 500 + 100 * model.size + 20 * model.tape.coef.size
    if model.cones.cones:
        return PolishSetup(None, 8e5 + 100 * work + model.cones.work())
    system = newton.newton_system(flat)
    return PolishSetup(
        system, work + 10 * system.pattern.indices.size + 0.3 * system.pattern.flops()
    )


class Polisher:
    def __init__(
        self, nlp: Nlp, setup: PolishSetup, buffers: newton.Buffers | None, recorder: Recorder
    ) -> None:
        self._nlp, self._setup, self._buffers, self._recorder = nlp, setup, buffers, recorder

    def polish(self, point: Point, path: Path) -> Point:
        """Move the continuous variables, with the integers fixed."""
        nlp, model = self._nlp, self._nlp.flat.model
        if model.integer.size == model.free.size or nlp.has_escaped(point):
            return point
        return self.polish_within(point, path, nlp.tolerances.holding(model.integer, point.x))

    def polish_within(self, point: Point, path: Path, tolerances: Tolerances) -> Point:
        """Move every variable that these bounds leave free. Integers are rounded at the end."""
        found, runaway = self._run(point, path, tolerances)
        if runaway is not None and not self._nlp.is_feasible(found):
            # With a variable held where it ran off to, the others may make the point feasible.
            found, _ = self._run(found, STIFF_PATH, tolerances.holding(runaway, found.x))
        return self._nlp.better(found, point)

    def _run(self, point: Point, path: Path, tolerances: Tolerances) -> tuple[Point, Ints | None]:
        """Where the method ends, and the variable that grew beyond all bounds, if one did."""
        nlp, (system, work), buffers = self._nlp, self._setup, self._buffers
        if point.violation == np.inf or self._recorder.deadline.stopped():
            return point, None
        if system is None or buffers is None:
            steps = ConvexSteps(nlp.flat, tolerances, point, nlp.feas_tol)
            self._recorder.run(steps, work, "polish", lambda: _record(steps.point()))
            return nlp.measure(steps.point().x, steps.point().duals), None

        model = nlp.flat.model
        y = model.node_duals(point.duals) if path.warm else 0.0
        barrier = Barrier(nlp.flat, tolerances, system, buffers, point.x, y, path, nlp.feas_tol)

        def reached() -> Point:
            x, y = barrier.point()
            return nlp.measure(x, Duals(model.row_duals(y), point.duals.cones))

        self._recorder.run(barrier, work, "polish", lambda: _record(reached()))
        return reached(), barrier.runaway()


def _record(point: Point) -> tuple[float, ...]:
    return point.objective, point.violation, point.error, np.nan
