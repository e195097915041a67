"""Solve linear and mixed-integer linear programs with HiGHS."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from cvxpop.jit import Floats, Ints
from cvxpop.model.model import Box
from cvxpop.runtime.background import Stopped, run_apart
from cvxpop.runtime.deadline import Deadline

Status = highspy.HighsModelStatus

# These settings aim at good points soon, rather than at a proof. Strong branching and sub-MIPs
# would also escape the limit on the work, since they do not call back.
HEURISTIC_SETTINGS = {
    "threads": 1,
    "mip_pscost_minreliable": 0,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_pool_soft_limit": 10,
    "mip_lp_age_limit": 3,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


class LinearProgram(NamedTuple):
    """This class holds a program to minimize `cost @ x`.

    `A @ x` must lie in `rows` and x in `columns`, and `x[integer]` must be integer.
    """

    cost: Floats
    A: sp.csc_array
    rows: Box
    columns: Box
    integer: Ints = np.zeros(0, dtype=int)

    @property
    def size(self) -> int:
        return self.A.nnz + sum(self.A.shape)


class MilpResult(NamedTuple):
    x: Floats | None  # the best feasible point, if one was found
    complete: bool  # whether the search came to its end, and not to a limit
    work: float


def load(program: LinearProgram, **options: Any) -> Any:
    """Return a silent `highspy.Highs` with the program, for the caller to run and to modify."""
    highs, A = highspy.Highs(), sp.csc_array(program.A)
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)
    integrality = np.zeros(program.cost.size, dtype=np.int32)
    integrality[program.integer] = 1
    shape = A.shape[1], A.shape[0], A.nnz
    kind = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0
    matrix = A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data
    highs.passModel(
        *shape, *kind, program.cost, *program.columns, *program.rows, *matrix, integrality
    )
    return highs


def solve_within(
    program: LinearProgram,
    work: float,
    deadline: Deadline,
    start: Floats | None = None,
    on_point: Callable[[Floats], object] | None = None,
    node_share: float = 1.0,
    **options: Any,
) -> MilpResult:
    """Search for about `work` estimated nanoseconds, from the point `start` if there is one.

    The work is counted in the times that HiGHS checks its limits, so that the result is the same
    in every run unless the deadline comes first. Past the root, steps count for `node_share`.
    `on_point` is given each point that improves on the last.
    """
    checks, check_work = 0.0, 5e5 + 100 * program.size
    highs = load(program, time_limit=max(deadline.remaining(), 0.0), **HEURISTIC_SETTINGS | options)
    if start is not None:
        highs.setSolution(start.size, np.arange(start.size, dtype=np.int32), start)

    def search(stopped: Stopped) -> None:
        def check(event: Any) -> None:
            nonlocal checks
            checks += node_share if event.data_out.mip_node_count > 0 else 1.0
            event.interrupt(checks * check_work > work or stopped())

        highs.cbMipInterrupt.subscribe(check)
        if on_point is not None:
            highs.cbMipImprovingSolution.subscribe(
                lambda event: on_point(np.array(event.data_out.mip_solution))
            )
        highs.run()

    run_apart(search, deadline)
    info = highs.getInfo()
    found = info.primal_solution_status == highspy.kSolutionStatusFeasible
    pivots = max(info.simplex_iteration_count, 0)
    return MilpResult(
        np.array(highs.getSolution().col_value) if found else None,
        highs.getModelStatus() in (Status.kOptimal, Status.kInfeasible),
        set_up_work(program) + checks * check_work + node_share * pivots * pivot_work(program),
    )


@contextmanager
def leaving_threads_open() -> Iterator[None]:
    """Undo the choice of a number of threads that HiGHS makes at its first run on this thread.

    It is for many short runs, which cannot each have a thread of their own.
    """
    was_fixed = getattr(highspy.Highs, "getThreadSchedulerNumThreads", int)()  # 0 if it cannot tell
    try:
        yield
    finally:
        if not was_fixed:
            highspy.Highs.resetGlobalScheduler(True)


def set_up_work(program: LinearProgram) -> float:
    """Return the nanoseconds to build and load a program, as fitted to timings."""
    return 5e6 + 1000 * program.size


def pivot_work(program: LinearProgram) -> float:
    """Return the nanoseconds of one pivot, as fitted to timings."""
    return 4e4 + 3 * program.size
