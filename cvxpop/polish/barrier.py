"""The second-order finish: a primal-dual barrier method on an augmented Lagrangian.

The penalty makes every Newton system solvable, however degenerate, redundant or many the
constraints are, and lets the method pass through infeasible points with no phase of restoration.
"""

from typing import Any

import numpy as np

from cvxpop import tuning
from cvxpop.jit import Floats, Ints, inner, kernel, record
from cvxpop.polish.line_search import line_search
from cvxpop.polish.newton import NODE, Buffers, System, assemble, convexify
from cvxpop.polish.subproblem import begin, rescale, tighten
from cvxpop.qop.optimality import Yardstick, assess
from cvxpop.qop.tape import Tape, backward

RUNNING, DONE, ESCAPED = range(3)
# mu, delta and the damping are relative to `unit`, the size of the cost near the present point.
STATE = record(
    "mu delta feas_tol unit least_damping damping convexified last_infeasibility kept_error",
    "first_inner first_output iteration since_update idle status",
)
_SLOPE, _TRIAL, _X, _Y = 0, 5, 6, 7  # rows of the work array, whose first five `assess` may use


class Finish:
    """Starts from the point x of a flat model, with multipliers y and the first mu and delta."""

    def __init__(
        self,
        tape: Tape,
        stick: Yardstick,
        system: System,
        buffer: Buffers,
        x: Floats,
        y: Floats | float,
        path: tuple[float, float],
        feas_tol: float,
    ) -> None:
        self._nodes, self._work = np.zeros(x.size, dtype=NODE), np.empty((8, x.size))
        self._work[_X], self._work[_Y] = x, y
        self._state = state = np.zeros((), dtype=STATE)[()]
        state["mu"], state["delta"], state["feas_tol"] = *path, feas_tol
        state["first_inner"], state["first_output"] = system.first_inner, system.first_output
        self._arguments = tape, stick, system, buffer, self._nodes, self._work, state
        begin(tape, stick, self._nodes, self._work[_X], self._work[_Y], state)

    @property
    def running(self) -> bool:
        return self._state["status"] == RUNNING

    @property
    def steps(self) -> int:
        return int(self._state["iteration"])

    def advance(self, count: int) -> None:
        _iterate(*self._arguments, count)

    def point(self) -> tuple[Floats, Floats]:
        """The present point with its multipliers, or at the end the nearest to a KKT point."""
        if self._state["status"] == DONE:
            return self._nodes["kept_x"], self._nodes["kept_y"]
        return self._work[_X], self._nodes["y"]

    def runaway(self) -> Ints | None:
        """The variable that grew beyond all bounds, if one did."""
        if self._state["status"] != ESCAPED:
            return None
        variables = self._nodes[: self._state["first_inner"]]
        return np.argmax(abs(variables["v"] / variables["reach"]), keepdims=True)


@kernel
def _iterate(
    tape: Tape,
    stick: Yardstick,
    system: System,
    buffer: Buffers,
    nodes: Any,
    work: Floats,
    state: Any,
    count: int,
) -> None:
    slope, trial, x, y = work[_SLOPE], work[_TRIAL], work[_X], work[_Y]
    for _ in range(count):
        last = state.iteration >= tuning.FINISH_ITERATIONS or state.idle >= tuning.MOST_IDLE_STEPS
        if state.mu <= tuning.ASSESS_BELOW or last:
            for j in range(x.size):
                slope[j], y[j] = stick.cost[j], nodes[j].y
            _, violation, error, _, _, _, _ = assess(tape, stick, x, y, work)
            if _keep_if_best(nodes, x, y, violation, error, state) or last:
                state.status = DONE
                return

        for j in range(x.size):
            slope[j] = stick.cost[j] + nodes[j].y
        backward(tape, x, slope)
        if tighten(nodes, x, slope, state):
            rescale(tape, stick.cost, stick.unit, nodes, x, state)
        assemble(tape, system, nodes, x, slope, buffer.values, state)
        alpha = 0.0
        if convexify(system, nodes, buffer, state):
            alpha = line_search(tape, stick.cost, system, nodes, buffer, x, trial, slope, state)
        _move(nodes, x, trial, alpha, state)
        if state.status != RUNNING:
            return


@inner
def _move(nodes: Any, x: Floats, trial: Floats, alpha: float, state: Any) -> None:
    """Take the step. After a short one, damp the next."""
    state.iteration += 1
    state.since_update += 1
    if alpha < tuning.SHORT_STEP:
        state.least_damping = min(state.damping * tuning.DAMPING_GROWTH, tuning.MOST_CAUTION)
    else:
        state.least_damping = max(state.least_damping / tuning.DAMPING_GROWTH, tuning.LEAST_DAMPING)
    if alpha == 0:
        state.idle += 1
        return
    mu, keep, beta = state.mu * state.unit, min(tuning.BOUNDARY_SHARE, state.mu), 1.0
    for j in range(x.size):
        node = nodes[j]
        if node.moves:
            node.dz_lower = (mu - node.z_lower * node.dv) / (node.v - node.lower) - node.z_lower
            node.dz_upper = (mu + node.z_upper * node.dv) / (node.upper - node.v) - node.z_upper
            if node.dz_lower < 0:
                beta = min(beta, (keep - 1) * node.z_lower / node.dz_lower)
            if node.dz_upper < 0:
                beta = min(beta, (keep - 1) * node.z_upper / node.dz_upper)
    beta = max(alpha, beta)
    for j in range(x.size):
        node, x[j] = nodes[j], trial[j]
        node.y += alpha * node.dy
        if node.moves:
            node.v = node.trial
            node.z_lower = _limited(
                node.z_lower, beta * node.dz_lower, keep, mu / (node.v - node.lower)
            )
            node.z_upper = _limited(
                node.z_upper, beta * node.dz_upper, keep, mu / (node.upper - node.v)
            )
            if j >= state.first_output:
                node.y = node.z_upper - node.z_lower
            elif abs(node.v) > 2 * tuning.ENDLESS * node.reach:
                state.status = ESCAPED


@inner
def _limited(z: float, step: float, keep: float, central: float) -> float:
    """A limit's multiplier stays positive, and within reach of its value on the central path."""
    z = max(max(z + step, keep * z), central / tuning.BELOW_CENTRAL)
    return min(z, central * tuning.ABOVE_CENTRAL)


@inner
def _keep_if_best(
    nodes: Any, x: Floats, y: Floats, violation: float, error: float, state: Any
) -> bool:
    """Tell whether the point is as good as is wanted."""
    wanted = min(tuning.KKT_TARGET, state.feas_tol / 100)
    distance = min(max(error, violation * tuning.KKT_TARGET / wanted), 1.0)
    if violation > state.feas_tol:
        distance = 1.0 + violation
    if distance <= state.kept_error:
        state.kept_error = distance
        for j in range(x.size):
            nodes[j].kept_x, nodes[j].kept_y = x[j], y[j]
    return distance <= tuning.KKT_TARGET
