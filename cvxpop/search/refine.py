"""Which finishes one start gets. None of them ever makes its point worse."""

import numpy as np

from cvxpop import tuning
from cvxpop.polish.barrier import Finish
from cvxpop.polish.convex_steps import ConvexSteps
from cvxpop.polish.tabu import Reach, nearest_corner, tabu_search
from cvxpop.qop.model import Duals
from cvxpop.qop.optimality import Point, Yardstick
from cvxpop.search.job import Driver
from cvxpop.search.prepared import Workspace
from cvxpop.search.starts import Origin


class Refiner:
    def __init__(self, driver: Driver, workspace: Workspace) -> None:
        self._driver, self._workspace = driver, workspace
        self._prepared, self._feas_tol = driver.job.prepared, driver.job.feas_tol

    def refine(self, point: Point, origin: Origin) -> Point:
        prepared = self._prepared
        if origin.relaxed:
            point = self._better(self._finish(point, origin.path, prepared.stick), point)
        best = self._polish(point, origin.path)
        for parts in (1,) if prepared.model.integer.size else origin.grids:
            if prepared.moves is not None and not self._driver.watch.stopped():
                best = self._search(best, prepared.moves.divided(parts), origin)
        if origin.given and origin.duals is None:  # with multipliers ADMM has stayed there
            best = self._better(best, prepared.measure(origin.x, best.duals))
        if best.violation <= self._feas_tol and best.error > tuning.STATIONARY:
            # The barrier led away from a better point, or gave up on it. Stay close this time.
            best = self._polish(best, tuning.CLOSE_PATH)
        return best

    def _polish(self, point: Point, path: tuple[float, float]) -> Point:
        """Refine the continuous variables, with the integers fixed."""
        model = self._prepared.model
        if model.integer.size == model.free.size or self._prepared.has_escaped(
            point, self._feas_tol
        ):
            return point
        stick = self._prepared.stick.holding(model.integer, point.x)
        return self._better(self._finish(point, path, stick), point)

    def _finish(self, point: Point, path: tuple[float, float], stick: Yardstick) -> Point:
        prepared, system, buffers = self._prepared, self._prepared.system, self._workspace.buffers
        if point.violation == np.inf or self._driver.watch.stopped():
            return point
        if system is None or buffers is None:
            steps = ConvexSteps(prepared.flat, stick, point, self._feas_tol)
            self._driver.drive(
                steps, prepared.finish_work, "polish", lambda: (*steps.point()[2:5], np.nan)
            )
            return prepared.measure(steps.point().x, steps.point().duals)

        model = prepared.flat.model
        # Far from the path's end, the multipliers of a rough point only mislead.
        y = model.node_duals(point.duals) if path[0] <= tuning.WARM_PATH[0] else 0.0
        finish = Finish(model.tape, stick, system, buffers, point.x, y, path, self._feas_tol)

        def reached() -> Point:
            x, y = finish.point()
            return prepared.measure(x, Duals(model.row_duals(y), point.duals.cones))

        self._driver.drive(
            finish, prepared.finish_work, "polish", lambda: (*reached()[2:5], np.nan)
        )
        found, runaway = reached(), finish.runaway()
        if runaway is None or found.violation <= self._feas_tol or path == tuning.STIFF_PATH:
            return found
        # With a variable held where it ran off to, the others may make the point feasible.
        return self._finish(found, tuning.STIFF_PATH, stick.holding(runaway, found.x))

    def _search(self, point: Point, moves: Reach, origin: Origin) -> Point:
        prepared, model, stick = self._prepared, self._prepared.flat.model, self._prepared.stick
        start = point.x if model.integer.size else nearest_corner(stick, moves, point.x)
        if start is None:
            return point
        start = model.complete(start[: prepared.flat.first_inner])
        price = (
            max(abs(model.cost * prepared.sizes)[1:].max(), stick.usual_objective) / prepared.sizes
        )
        x, work = tabu_search(model.tape, stick, moves, price, start, self._feas_tol, origin.seed)
        self._driver.work += work
        if np.array_equal(x[moves.variable], start[moves.variable]):
            return point
        return self._better(self._polish(prepared.measure(x, point.duals), tuning.LOW_PATH), point)

    def _better(self, point: Point, other: Point) -> Point:
        return other if other.beats(point, self._feas_tol) else point
