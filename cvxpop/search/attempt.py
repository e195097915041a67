"""One start: ADMM, then the finish, keeping the best point that either of them reaches."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxpop import tuning
from cvxpop.admm.iteration import CONVERGED
from cvxpop.admm.run import Helpers, Run, Schedule
from cvxpop.jit import Floats
from cvxpop.polish.barrier import Finish
from cvxpop.polish.convex_steps import ConvexSteps
from cvxpop.polish.tabu import tabu_search
from cvxpop.qop.model import Duals
from cvxpop.qop.optimality import Point, measure
from cvxpop.qop.tape import mask
from cvxpop.report import Iteration
from cvxpop.search.prepared import Prepared, Workspace
from cvxpop.search.starts import Hints, Origin
from cvxpop.search.watch import INTERRUPT, Watch


class Job(NamedTuple):
    """All that a worker needs to run any start of a search."""

    prepared: Prepared
    hints: Hints
    max_iter: int
    eps_abs: float
    eps_rel: float
    feas_tol: float
    sense: float  # -1 under Maximize, for the objectives that the user is shown
    history: bool


class Outcome(NamedTuple):
    point: Point
    converged: bool  # of ADMM, as are the iterations and the residuals
    iterations: int
    primal_residual: float
    dual_residual: float
    work: float
    admm_seconds: float
    polish_seconds: float
    history: tuple[Iteration, ...]


class Attempt:
    """With `heard`, every iteration goes to the watch's listeners."""

    def __init__(self, job: Job, workspace: Workspace, watch: Watch, heard: bool = False) -> None:
        self._job, self._prepared, self._workspace, self._watch = (
            job,
            job.prepared,
            workspace,
            watch,
        )
        self._heard = heard and bool(watch.listeners)
        self._history: list[Iteration] = []
        self._work = tuning.START_WORK

    def run(self, origin: Origin, helpers: Helpers | None = None) -> Outcome:
        began = time.perf_counter()
        admm = self._admm(origin, helpers)
        point = self._measure(admm.variables(best=True), admm.duals())
        if point.violation == np.inf:  # an overflow costs only the way from the origin
            point = self._measure(origin.x[1:], self._prepared.model.no_duals())
        handed_over = time.perf_counter()
        if self._prepared.variant.polish:
            point = self._polish(point, origin)
        state = admm.state
        return Outcome(
            point,
            bool(state["status"] == CONVERGED),
            int(state["iteration"]),
            float(state["primal"]),
            float(state["dual"]),
            self._work,
            handed_over - began,
            time.perf_counter() - handed_over,
            tuple(self._history),
        )

    def _admm(self, origin: Origin, helpers: Helpers | None) -> Run:
        job, prepared = self._job, self._prepared
        rho = origin.rho if prepared.rho is None else prepared.rho
        plan = Schedule(rho, prepared.rho is None, job.max_iter, job.eps_abs, job.eps_rel)
        x = prepared.layout.splitting.model.at(origin.x)
        run = Run(prepared.layout, self._workspace.step, prepared.q, x, origin.duals, plan)
        state = run.state

        def record() -> tuple[float, ...]:
            point = self._measure(run.variables(best=False), prepared.model.no_duals())
            return point.objective, state["primal"], state["dual"], state["rho"] / state["unit"]

        work = prepared.iteration_work()
        self._drive(run, lambda count: run.advance(count, helpers), work, "admm", record)
        self._work += work * state["iteration"]
        return run

    def _polish(self, point: Point, origin: Origin) -> Point:
        prepared = self._prepared
        best = self._better(self._finish(point, origin.mu, origin.delta), point)
        if prepared.moves is not None and not self._watch.stopped():
            best = self._search_integers(best, origin)
        if origin.given:
            best = self._better(best, self._measure(origin.x[1:], best.duals))
        if best.violation <= self._job.feas_tol and best.error > tuning.STATIONARY:
            # The barrier led away from a better point, or gave up on it. Stay close this time.
            best = self._better(self._finish(best, tuning.CLOSE_MU, tuning.CLOSE_MU), best)
        return best

    def _search_integers(self, point: Point, origin: Origin) -> Point:
        prepared, job = self._prepared, self._job
        model, stick = prepared.flat.model, prepared.stick
        assert prepared.moves is not None
        price = max(abs(model.cost * prepared.sizes)[1:].max(), stick.unit) / prepared.sizes
        x, work = tabu_search(
            model.tape, stick, prepared.moves, price, point.x, job.feas_tol, origin.seed
        )
        self._work += work
        if np.array_equal(x[model.integer], point.x[model.integer]):
            return point
        found = self._measure(x[1 : prepared.flat.first_inner], point.duals)
        return self._better(
            self._better(self._finish(found, origin.mu, origin.delta), found), point
        )

    def _finish(self, point: Point, mu: float, delta: float) -> Point:
        """Refine the continuous variables, with the integers fixed."""
        prepared, job = self._prepared, self._job
        model, stick, work = prepared.flat.model, self._stick(point.x), prepared.finish_work()
        if (
            model.integer.size == model.free.size
            or point.violation == np.inf
            or self._watch.stopped()
        ):
            return point
        if prepared.system is None or self._workspace.buffers is None:
            finish: Any = ConvexSteps(prepared.flat, stick, point, job.feas_tol)
            current = finish.point
        else:
            y = model.node_duals(point.duals) * (tuning.USE_DUALS or mu <= tuning.WARM_MU)
            finish = Finish(
                model.tape,
                stick,
                prepared.system,
                self._workspace.buffers,
                point.x,
                y,
                mu,
                delta,
                job.feas_tol,
            )

            def current() -> Point:
                x, y = finish.point()
                return self._measure(
                    x[1 : stick.size.size], Duals(model.row_duals(y), point.duals.cones)
                )

        def record() -> tuple[float, ...]:
            return *current()[2:], np.nan

        self._drive(finish, finish.advance, work, "polish", record)
        self._work += work * finish.steps
        self.fin = finish
        return current()

    def _drive(
        self,
        method: Any,
        advance: Callable[[int], None],
        work: float,
        stage: str,
        record: Callable[[], Any],
    ) -> None:
        """Advance a method in stretches short enough for Ctrl-C and the time limit."""
        recorded = self._heard or self._job.history
        stretch = 1 if recorded else max(1, int(tuning.STRETCH_WORK / work))
        try:
            while method.running and not self._watch.stopped():
                advance(stretch)
                if recorded:
                    objective, *rest = map(float, record())
                    count = len(self._history) + 1
                    self._history.append(
                        Iteration(stage, count, self._job.sense * objective, *rest)
                    )
                if self._heard:
                    self._watch.tell(0, self._history[-1])
        except KeyboardInterrupt:
            self._watch.stop(INTERRUPT)

    def _stick(self, x: Floats) -> Any:
        """The limits, with each integer fixed at its value in x."""
        stick, integer = self._prepared.stick, self._prepared.model.integer
        if not integer.size:
            return stick
        fixed = mask(x.size, integer)
        return stick._replace(
            lower=np.where(fixed, x, stick.lower), upper=np.where(fixed, x, stick.upper)
        )

    def _measure(self, variables: Floats, duals: Duals) -> Point:
        model = self._prepared.flat.model
        x = np.empty(model.size)
        x[0], x[1 : variables.size + 1] = 1.0, variables
        x = model.complete(x)
        return measure(model, self._stick(x), x, duals)

    def _better(self, point: Point, other: Point) -> Point:
        return other if other.beats(point, self._job.feas_tol, self._prepared.stick.unit) else point
