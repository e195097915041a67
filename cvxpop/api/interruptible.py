"""Run a convex solver on cvxpy's data so that Ctrl-C ends it with its best point.

Under plain `solve()`, HiGHS and Clarabel do not hear Ctrl-C, and OSQP, SCS and SCIP take it for a
failure. Here each gives the result that it would give at a limit, and the deadline notes the cause.
"""

import contextlib
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from cvxpy import settings

from cvxpop.convex import highs
from cvxpop.convex.conic import SCS_INTERRUPTED, is_quick, solve_until
from cvxpop.convex.interrupts import keeping_ctrl_c
from cvxpop.convex.solver_options import OSQP_INTERRUPTED, Options, with_time_limit
from cvxpop.model.model import Box
from cvxpop.modeling import internals
from cvxpop.runtime.background import in_background
from cvxpop.runtime.deadline import INTERRUPT, Deadline

# SCS's own default limit on its iterations.
SCS_ITERATIONS = 100_000
# The estimated nanoseconds of SCS's first stretch, which is enough to finish a small problem.
SCS_FIRST_WORK = 2e8
# The factor by which each stretch grows. Each factors the matrix again, so there must be few.
SCS_GROWTH = 4
# The iterations between SCS's own checks for convergence and for Ctrl-C.
SCS_CHECK_INTERVAL = 25
# The least multiplier of an active constraint. A smaller one may vanish in OSQP's next iteration.
ACTIVE_MULTIPLIER = 1e-6

_OSQP_SOLVED, _OSQP_OUT_OF_ITERATIONS, _SCS_INACCURATE = 1, 7, 2


class Request(NamedTuple):
    """This holds the arguments of cvxpy's `solve_via_data`, and the deadline."""

    chain: Any
    data: Any
    warm_start: bool
    verbose: bool
    options: Options
    cache: dict[str, Any]
    deadline: Deadline

    def through_cvxpy(self, **more: Any) -> Any:
        with keeping_ctrl_c:
            return self.chain.solver.solve_via_data(
                self.data, self.warm_start, self.verbose, self.options | more, self.cache
            )

    def apart(self, work: Callable[[], Any]) -> Any:
        """Do the work on another thread, so that this one hears Ctrl-C."""
        return in_background(work, self.deadline).result()


def solve(request: Request) -> Any:
    """Return the solver's result in the form that the chain's `invert` takes."""
    if isinstance(request.data, dict):  # cvxpy's interfaces overwrite some of its entries
        request = request._replace(data=dict(request.data))
    return _SOLVERS.get(request.chain.solver.name(), Request.through_cvxpy)(request)


def _clarabel(request: Request) -> Any:
    data = request.data
    P = data.get("P", sp.csc_array((data["c"].size,) * 2))
    if is_quick(P, data["A"]):
        return request.through_cvxpy()
    numbers = {"P": sp.triu(P).tocsc(), "q": data["c"], "A": data["A"], "b": data["b"]}
    cones, options = internals.for_clarabel(data, request.verbose, request.options)
    kept = request.cache.pop("CLARABEL", None)

    def solver() -> Any:
        if request.warm_start and kept and kept.is_data_update_allowed():
            with contextlib.suppress(Exception):  # it has no narrower one for a changed pattern
                kept.update(**numbers, settings=options)
                return kept
        return clarabel.DefaultSolver(*numbers.values(), cones, options)

    request.cache["CLARABEL"] = ready = solver()
    result = request.apart(lambda: solve_until(ready, request.deadline.stopped))
    if str(result.status) != "CallbackTerminated":
        return result
    fields = "x", "z", "obj_val", "solve_time", "iterations"
    return SimpleNamespace(status="MaxTime", **{name: getattr(result, name) for name in fields})


def _highs(request: Request) -> Any:
    """Run HiGHS on a new thread, which also keeps it from fixing this one's number of threads."""
    data, options = request.data, dict(request.options)
    options |= options.pop("highs_options", {})
    if "P" in data or "write_model_file" in options:
        return request.apart(request.through_cvxpy)
    solver = highs.load(_linear_program(data), output_flag=True, log_to_console=request.verbose)
    for name, value in options.items():
        if solver.setOptionValue(name, value).name == "kError":
            raise ValueError(f"HiGHS does not take {name}={value!r}. Check solver_opts.")
    if request.warm_start and "start" in request.cache:
        solver.setSolution(request.cache["start"])
    for event in solver.cbMipInterrupt, solver.cbSimplexInterrupt, solver.cbIpmInterrupt:
        event.subscribe(lambda event: event.interrupt(request.deadline.reason == INTERRUPT))

    def run() -> dict[str, Any]:
        solver.run()
        status, solution = solver.getModelStatus().name, solver.getSolution()
        if solution.value_valid:
            request.cache["start"] = solution
        if status in ("kInterrupt", "kTimeLimit"):
            status = "kTimeLimit" if solution.value_valid else "kSolveError"
        return {
            "solution": solution,
            "info": solver.getInfo(),
            "model_status": status,
            "run_time": solver.getRunTime(),
            "dual_ray": solver.getDualRay() if status == "kInfeasible" else None,
        }

    return request.apart(run)


def _linear_program(data: dict[str, Any]) -> highs.LinearProgram:
    cost, b, boolean = data["c"], data["b"], data[settings.BOOL_IDX]
    lower, upper = (
        np.full(cost.size, end) if data[key] is None else np.array(data[key], dtype=float)
        for key, end in ((settings.LOWER_BOUNDS, -np.inf), (settings.UPPER_BOUNDS, np.inf))
    )
    lower[boolean], upper[boolean] = np.maximum(lower[boolean], 0), np.minimum(upper[boolean], 1)
    rows = Box(np.where(np.arange(b.size) < data["dims"].zero, b, -np.inf), b)
    integer = np.array(boolean + data[settings.INT_IDX], dtype=int)
    return highs.LinearProgram(cost, data["A"], rows, Box(lower, upper), integer)


def _osqp(request: Request) -> Any:
    """Run OSQP. Its polish prints if no constraint is active, so it runs only once one is."""
    has_equalities, again = request.data["b"].size > 0, request._replace(warm_start=True)
    must_wait = _would_polish(request) and not (request.verbose or has_equalities)
    result = request.through_cvxpy(polishing=False) if must_wait else request.through_cvxpy()
    first = result.info
    if must_wait and first.status_val == _OSQP_SOLVED and np.any(result.y > ACTIVE_MULTIPLIER):
        polished = again.through_cvxpy(polishing=True)
        if polished.info.status_val in (_OSQP_SOLVED, OSQP_INTERRUPTED):
            result = polished
    if result.info.status_val == OSQP_INTERRUPTED:  # one more step brings out its iterate
        request.deadline.stop(INTERRUPT)
        result = again.through_cvxpy(max_iter=1, polishing=False)
        result.info.status_val = _OSQP_OUT_OF_ITERATIONS
    if result.info is not first:
        result.info.iter += first.iter
        result.info.run_time += first.run_time
    return result


def _would_polish(request: Request) -> bool:
    """Tell whether OSQP would polish. By default, cvxpy has it do so when the matrices are new."""
    last = request.cache["OSQP"][1] if request.warm_start and "OSQP" in request.cache else None
    is_same = last and all(np.array_equal(last[key].data, request.data[key].data) for key in "PF")
    return request.options.get("polishing", not is_same)


def _scs(request: Request) -> Any:
    """Run SCS in growing stretches, since at Ctrl-C it discards the iterate of its present run."""
    A, deadline, most = (
        request.data["A"],
        request.deadline,
        request.options.get("max_iters", SCS_ITERATIONS),
    )
    work = 20 * (A.nnz + sum(A.shape)) + 2 * sum(order**3 for order in request.data["dims"].psd)
    stretch, done = SCS_CHECK_INTERVAL * (1 + int(SCS_FIRST_WORK / work / SCS_CHECK_INTERVAL)), 0
    kept, going_on, cache = None, request, request.cache
    seconds = dict.fromkeys(("setup_time", "solve_time"), 0.0)
    limit = request.options.get("time_limit_secs") or np.inf
    while True:
        count = min(stretch + 1, most - done)  # it ends on a look, or a late Ctrl-C would be lost
        result = going_on.through_cvxpy(max_iters=count)
        info = result["info"]
        if info["status_val"] == SCS_INTERRUPTED:
            deadline.stop(INTERRUPT)
            return kept or result
        is_cut_short = info["iter"] >= count and "inaccurate" in info["status"]
        done, stretch = done + info["iter"], SCS_GROWTH * stretch
        seconds = {key: total + info[key] for key, total in seconds.items()}
        info.update(seconds, iter=done)
        left = limit - sum(seconds.values()) / 1000
        if not is_cut_short or done >= most or left <= 0 or deadline.stopped():
            cache.update(going_on.cache if info["status"] == "solved" else {})
            return result
        options = request.options | {"scale": info["scale"]}
        options = with_time_limit("SCS", options, left) if left < np.inf else options
        kept = result if info["status_val"] == _SCS_INACCURATE else kept
        start = {"SCS": result} if kept is result else {}
        going_on = request._replace(warm_start=True, options=options, cache=start)


def _scip(request: Request) -> Any:
    result = request.through_cvxpy()
    if result["scip_status"] == "userinterrupt":
        request.deadline.stop(INTERRUPT)
        result["status"] = settings.USER_LIMIT if "primal" in result else result["status"]
    return result


_SOLVERS: dict[str, Callable[[Request], Any]] = {
    "CLARABEL": _clarabel,
    "HIGHS": _highs,
    "OSQP": _osqp,
    "SCIP": _scip,
    "SCIPY": lambda request: request.apart(request.through_cvxpy),  # which is HiGHS too
    "SCS": _scs,
}
