"""One start: ADMM, then the finish."""

import time
from typing import NamedTuple

import numpy as np

from cvxpop.admm.iteration import CONVERGED, FAILED
from cvxpop.admm.run import Helpers, Run, Schedule
from cvxpop.jit import Floats
from cvxpop.qop.optimality import Point
from cvxpop.report import Iteration
from cvxpop.search.job import Driver
from cvxpop.search.prepared import Workspace
from cvxpop.search.refine import Refiner
from cvxpop.search.starts import Origin, beside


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


def attempt(
    driver: Driver, workspace: Workspace, origin: Origin, helpers: Helpers | None = None
) -> Outcome:
    began, prepared = time.perf_counter(), driver.job.prepared
    run = _admm(driver, workspace, origin, helpers)
    point = _handed_over(driver, run, origin)
    between = time.perf_counter()
    if prepared.variant.polish:
        point = Refiner(driver, workspace).refine(point, origin)
    return Outcome(
        point,
        bool(run.state["status"] == CONVERGED),
        run.steps,
        float(run.state["primal"]),
        float(run.state["dual"]),
        driver.work,
        between - began,
        time.perf_counter() - between,
        tuple(driver.history),
    )


def resume(driver: Driver, workspace: Workspace, earlier: Outcome, x: Floats) -> Outcome:
    """Go on with a start from x. If there is a finish, ADMM is left out, since it would stray."""
    began, prepared, origin = time.perf_counter(), driver.job.prepared, beside(x)
    driver.history += earlier.history
    if not prepared.variant.polish:
        return attempt(driver, workspace, origin)
    point = Refiner(driver, workspace).refine(prepared.measure(x), origin)
    seconds, history = time.perf_counter() - began, tuple(driver.history)
    return earlier._replace(point=point, admm_seconds=0.0, polish_seconds=seconds, history=history)


def _admm(driver: Driver, workspace: Workspace, origin: Origin, helpers: Helpers | None) -> Run:
    job, prepared = driver.job, driver.job.prepared
    rho = origin.rho if prepared.rho is None else prepared.rho
    plan = Schedule(rho, prepared.rho is None, job.max_iter, job.eps_abs, job.eps_rel)
    x = prepared.layout.splitting.model.at(origin.x)
    run = Run(prepared.layout, workspace.step, prepared.q, x, origin.duals, plan, helpers)

    def record() -> tuple[float, ...]:
        point, state = prepared.measure(run.variables(best=False)), run.state
        return point.objective, state["primal"], state["dual"], state["rho"] / state["unit"]

    driver.drive(run, prepared.iteration_work, "admm", record)
    return run


def _handed_over(driver: Driver, run: Run, origin: Origin) -> Point:
    prepared = driver.job.prepared
    if run.state["status"] == FAILED:  # a run that diverged may show that the problem is unbounded
        last = prepared.measure(run.variables(best=False))
        if prepared.has_escaped(last, driver.job.feas_tol):
            return last
    point = prepared.measure(run.variables(best=True), run.duals())
    return point if point.violation < np.inf else prepared.measure(origin.x)
