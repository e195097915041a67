"""Dive on a mixed-integer linear program: search depth first, up to the first integer point.

Each step takes a few dual simplex pivots on the linear relaxation, and no time goes to cuts.
"""

import numpy as np

from cvxpop.convex import highs
from cvxpop.convex.highs import LinearProgram, MilpResult
from cvxpop.jit import Floats
from cvxpop.runtime.background import Stopped, run_apart
from cvxpop.runtime.deadline import Deadline
from cvxpop.runtime.monitor import STRETCH_WORK

MOST_BACKTRACKS = 30  # The most backtracks. A mistake further up is not found by going on.
INTEGRAL = 1e-6  # A value this near an integer counts as one, as it does for HiGHS.
NOISE = 0.3  # The noise in the order of the roundings, so that dives on one program differ.
LEAST_GAIN = 1e-6  # The gain, relative to the cost's terms, at which a point counts as better.
STRETCHES = 10  # The stretches of work in one run of the simplex, since each run has a set-up.


def dive_linear(
    program: LinearProgram,
    work: float,
    deadline: Deadline,
    rng: np.random.Generator,
    start: Floats | None = None,
) -> MilpResult:
    """Search for a point cheaper than `start`. The integer nearest its ceiling goes up first."""
    integer, (lower, upper) = program.integer, (side.copy() for side in program.columns)
    cutoff = np.inf
    if start is not None:
        cutoff = float(program.cost @ start - LEAST_GAIN * abs(program.cost) @ abs(start))
    pivot_work, run_work = highs.pivot_work(program), 3e5 + 50 * program.size
    stretch = int(STRETCHES * STRETCH_WORK / pivot_work) + 1
    solver = highs.load(
        program._replace(integer=integer[:0]),
        presolve="off",
        threads=1,
        simplex_iteration_limit=stretch,
    )

    def bound(j: int, low: float, high: float) -> None:
        lower[j], upper[j] = low, high
        solver.changeColBounds(j, low, high)

    def search(stopped: Stopped) -> MilpResult:
        spent, backtracks = highs.set_up_work(program), 0
        path: list[tuple[int, float, float, bool]] = []  # the bounds before, and whether it went up
        while spent < work and backtracks <= MOST_BACKTRACKS and not stopped():
            solver.run()
            info, status = solver.getInfo(), solver.getModelStatus()
            spent += run_work + pivot_work * max(info.simplex_iteration_count, 0)
            if status == highs.Status.kIterationLimit:
                continue
            if status == highs.Status.kOptimal and info.objective_function_value < cutoff:
                x = np.array(solver.getSolution().col_value)
                fraction = x[integer] - np.floor(x[integer] + INTEGRAL)
                if fraction.max() <= INTEGRAL:
                    return MilpResult(x, True, spent)
                j = int(integer[np.argmax(fraction * rng.uniform(1 - NOISE, 1, integer.size))])
                path.append((j, lower[j], upper[j], True))
                bound(j, np.ceil(x[j]), upper[j])
                continue
            while path and not path[-1][3]:
                bound(*path.pop()[:3])
            if not path:
                return MilpResult(None, True, spent)
            j, low, high, _ = path.pop()
            path.append((j, low, high, False))
            bound(j, low, lower[j] - 1)
            backtracks += 1
        return MilpResult(None, False, spent)

    return run_apart(search, deadline)
