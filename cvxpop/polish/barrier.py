"""The second-order finish: a primal-dual barrier method on an augmented Lagrangian.

The penalty makes every Newton system solvable, however degenerate, redundant or many the
constraints are, and lets the method pass through infeasible points with no phase of restoration.
"""

from typing import Any

import numpy as np

from cvxpop import tuning
from cvxpop.jit import Floats, inner, kernel, record
from cvxpop.polish.line_search import line_search
from cvxpop.polish.merit import barrier_slope
from cvxpop.polish.newton import NODE, Buffers, System, assemble, convexify
from cvxpop.qop.optimality import Yardstick, assess
from cvxpop.qop.tape import ONE, Tape, backward, forward

RUNNING, DONE, ESCAPED = range(3)
# mu, delta and the damping are relative to `unit`, the size of the cost near the present point.
STATE = record(
    "mu delta feas_tol unit damping convexified last_damping infeasibility trial_infeasibility "
    "last_infeasibility kept_error alpha delta_per_mu trial_plain trial_norm newton_like",
    "first_inner first_output iteration since_update idle status factorizations trials",
)


class Finish:
    """Starts from the point x of a flat model with multipliers y, within `stick`'s limits."""

    def __init__(
        self,
        tape: Tape,
        stick: Yardstick,
        system: System,
        buffer: Buffers,
        x: Floats,
        y: Floats,
        mu: float,
        delta: float,
        feas_tol: float,
    ) -> None:
        self._nodes = np.zeros(x.size, dtype=NODE)
        self.state = np.zeros((), dtype=STATE)[()]
        self.state["mu"], self.state["delta"], self.state["feas_tol"] = mu, delta, feas_tol
        work = np.empty((8, x.size))
        work[_X], work[_Y] = x, y
        self._x = work[_X]
        self._arguments = tape, stick, system, buffer, self._nodes, work, self.state

    @property
    def running(self) -> bool:
        return self.state["status"] == RUNNING

    @property
    def steps(self) -> int:
        return int(self.state["iteration"])

    def advance(self, count: int) -> None:
        _iterate(*self._arguments, count)

    def point(self) -> tuple[Floats, Floats]:
        """The present point with its multipliers, or at the end the nearest to a KKT point."""
        if self.running:
            return self._x.copy(), self._nodes["y"].copy()
        return self._nodes["kept_x"].copy(), self._nodes["kept_y"].copy()


_SLOPE, _TRIAL, _X, _Y = 0, 5, 6, 7  # rows of the work array, whose first five `assess` may use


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
    if state.iteration == 0:
        state.first_inner, state.first_output = system.first_inner, system.first_output
        _begin(tape, stick, nodes, x, y, slope, state)
    for _ in range(count):
        last = state.iteration >= tuning.FINISH_ITERATIONS or state.idle >= tuning.MOST_IDLE_STEPS
        if state.mu <= tuning.ASSESS_BELOW or last or state.status == ESCAPED:
            for j in range(x.size):
                slope[j], y[j] = stick.cost[j], nodes[j].y
            _, violation, error = assess(tape, stick, x, y, work)
            _keep_if_best(nodes, x, y, violation, error, state)
        if last and state.status == RUNNING:
            state.status = DONE
        if state.status != RUNNING:
            return

        for j in range(x.size):
            slope[j] = stick.cost[j] + nodes[j].y
        backward(tape, x, slope)
        for _ in range(tuning.MOST_UPDATES):
            if not _tighten(nodes, x, slope, state):
                break
            _rescale(tape, stick, nodes, x, trial, state)
        _prepare(nodes, state)
        assemble(tape, system, nodes, x, slope, buffer.values)
        alpha = 0.0
        if convexify(system, nodes, buffer, state):
            alpha = line_search(tape, stick.cost, system, nodes, buffer, x, trial, slope, state)
        if _move(nodes, x, trial, alpha, state):
            _rescale(tape, stick, nodes, x, trial, state)


@inner
def _begin(
    tape: Tape, stick: Yardstick, nodes: Any, x: Floats, y: Floats, spare: Floats, state: Any
) -> None:
    """Step inside the limits, and give each its multiplier."""
    state.damping = tuning.LEAST_DAMPING
    state.convexified, state.kept_error = tuning.FIRST_DAMPING, np.inf
    state.last_infeasibility = tuning.FIRST_LAST
    margin = min(tuning.MARGIN, state.mu * tuning.MARGIN_PER_MU)
    for j in range(x.size):
        node = nodes[j]
        if j == state.first_inner:
            forward(tape, x, j)
            _rescale(tape, stick, nodes, x, spare, state)
        node.lower, node.upper, node.kept_x = stick.lower[j], stick.upper[j], x[j]
        size = max(abs(x[j]), _least(stick.size[j])) if j < state.first_inner else node.size
        width = node.upper - node.lower
        is_output = state.first_output <= j < x.size - 1
        node.moves = (j < state.first_inner or is_output) and width > 1e-12 * size
        gap = max(margin * min(size, width), 1e-14 * abs(x[j])) if node.moves else 0.0
        node.v = min(max(x[j], node.lower + gap), node.upper - gap)
        node.reach = size
        node.least = _least(stick.size[j]) if j < state.first_inner else 0.0
        if j < state.first_inner:
            x[j] = node.v
        elif is_output:
            node.y = node.y_ref = y[j]
    for j in range(x.size):
        node = nodes[j]
        if node.moves:
            node.z_lower = max(state.mu * state.unit / (node.v - node.lower), 0.0)
            node.z_upper = max(state.mu * state.unit / (node.upper - node.v), 0.0)
            if node.lower > -np.inf:
                node.z_lower = max(node.z_lower, -y[j])
            if node.upper < np.inf:
                node.z_upper = max(node.z_upper, y[j])
            if j >= state.first_output:
                node.y = node.y_ref = node.z_upper - node.z_lower


@inner
def _least(size):
    return min(size, size**tuning.SIZE_POWER)


@inner
def _rescale(
    tape: Tape, stick: Yardstick, nodes: Any, x: Floats, value: Floats, state: Any
) -> None:
    """Size each node by how far it moves when the variables move by their own sizes."""
    unit = 0.0
    for j in range(1, x.size):
        size = max(abs(x[j]), _least(stick.size[j])) if j < state.first_inner else 0.0
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            a, b = tape.left[t], tape.right[t]
            if a == ONE:
                change = nodes[b].size if b != ONE else 0.0
            else:
                change = max(value[a] * nodes[b].size, nodes[a].size * value[b])
            size = max(size, abs(tape.coef[t]) * change)
        unit = max(unit, abs(stick.cost[j]) * size)
        nodes[j].size = size = min(size, 1e100) if size > 1e-100 else 1.0
        value[j] = max(abs(x[j]), tuning.LEAST_VALUE * size)
    nodes[ONE].size = 1.0
    state.unit = max(unit, stick.unit)


@inner
def _tighten(nodes: Any, x: Floats, slope: Floats, state: Any) -> bool:
    """If this subproblem is solved well enough, pose the next."""
    mu, dual, primal, centering, c_most, y_most = state.mu * state.unit, 0.0, 0.0, 0.0, 0.0, 0.0
    for j in range(x.size - 1):
        node = nodes[j]
        if j >= state.first_output:
            c = x[j] - node.v
            primal = max(primal, abs(c - node.delta * (node.y - node.y_ref)) / node.size)
            c_most, y_most = max(c_most, abs(c) / node.size), max(y_most, abs(node.y) * node.size)
        if node.moves:
            force = slope[j] if j < state.first_inner else -node.y
            dual = max(dual, abs(force - node.z_lower + node.z_upper) * node.size)
            if node.lower > -np.inf:
                centering = max(centering, abs(node.z_lower * (node.v - node.lower) - mu))
            if node.upper < np.inf:
                centering = max(centering, abs(node.z_upper * (node.upper - node.v) - mu))
    dual /= max(state.unit, tuning.TERM_SHARE * y_most)
    error = max(dual, centering / state.unit, primal)
    solved = error <= tuning.SUBPROBLEM_SLACK * state.mu
    overdue = state.since_update >= tuning.SUBPROBLEM_STEPS
    progress = c_most <= tuning.FEASIBILITY_PROGRESS * state.last_infeasibility
    if (solved or overdue) and c_most <= tuning.FEASIBILITY_SLACK * state.mu:
        state.idle += state.mu <= tuning.LEAST_MU
        state.mu = max(min(tuning.MU_CUT * state.mu, state.mu**tuning.MU_POWER), tuning.LEAST_MU)
        state.delta = min(
            state.delta, max(tuning.DELTA_PER_MU * state.mu**tuning.DELTA_POWER, tuning.SAFE_DELTA)
        )
    elif state.since_update and (solved or overdue or error <= tuning.LOOSE * c_most):
        if not progress:
            state.idle += state.delta <= tuning.LEAST_DELTA
            state.delta = max(state.delta * tuning.DELTA_CUT, tuning.LEAST_DELTA)
    elif c_most > max(tuning.RUNAWAY, state.last_infeasibility) and state.since_update >= 3:
        state.delta = max(state.delta * tuning.DELTA_CUT, tuning.LEAST_DELTA)
    else:
        return False
    state.last_infeasibility, state.since_update = c_most, 0
    for j in range(state.first_output, x.size - 1):
        nodes[j].y_ref = nodes[j].y
    return state.mu > tuning.LEAST_MU


@inner
def _prepare(nodes: Any, state: Any) -> None:
    """Each node's terms in the Newton system."""
    for j in range(nodes.size - 1):
        node = nodes[j]
        delta = state.delta if j >= state.first_output else tuning.INNER_DELTA
        node.delta = delta * node.size**2 / state.unit
        if node.moves:
            node.push = barrier_slope(node, state.mu * state.unit)
            node.curvature = node.z_lower / (node.v - node.lower) + node.z_upper / (
                node.upper - node.v
            )
            node.curvature += 1e-20 * state.unit / node.size**2


@inner
def _move(nodes: Any, x: Floats, trial: Floats, alpha: float, state: Any) -> bool:
    """Take the step, and tell whether the variables have outgrown their sizes."""
    state.iteration += 1
    state.since_update += 1
    state.alpha = alpha
    if alpha < tuning.SHORT_STEP:
        state.damping = min(max(state.damping, state.last_damping) * tuning.DAMPING_GROWTH, 1e3)
    else:
        state.damping = max(state.damping / tuning.DAMPING_GROWTH, tuning.LEAST_DAMPING)
    if alpha == 0:
        state.idle += 1
        return False
    mu, keep, resized = state.mu * state.unit, min(tuning.BOUNDARY_SHARE, state.mu), False
    beta = 1.0
    for j in range(x.size):
        node = nodes[j]
        if node.moves:
            for z, room, dv in (
                (node.z_lower, node.v - node.lower, node.dv),
                (node.z_upper, node.upper - node.v, -node.dv),
            ):
                dz = (mu - z * dv) / room - z
                if dz < 0:
                    beta = min(beta, (1 - keep) * z / -dz)
    beta = (
        1.0
        if tuning.Z_ALPHA == 0
        else alpha
        if tuning.Z_ALPHA == 1
        else beta
        if tuning.Z_ALPHA == 2
        else max(alpha, beta)
    )
    for j in range(x.size):
        node = nodes[j]
        x[j] = trial[j]
        node.y += (alpha if tuning.Y_STEP == 0 else beta if tuning.Y_STEP == 1 else 1.0) * node.dy
        if state.newton_like:
            node.y_ref = node.y
        if not node.moves:
            continue
        if node.lower > -np.inf:
            z = (mu - node.z_lower * node.dv) / (node.v - node.lower)
            node.z_lower = _dual_step(node.z_lower, z, mu / (node.trial - node.lower), keep, beta)
        if node.upper < np.inf:
            z = (mu + node.z_upper * node.dv) / (node.upper - node.v)
            node.z_upper = _dual_step(node.z_upper, z, mu / (node.upper - node.trial), keep, beta)
        node.v = node.trial
        if tuning.Y_FROM_Z and j >= state.first_output:
            node.y = node.z_upper - node.z_lower
        if j < state.first_inner:
            size = max(abs(node.v), node.least)
            resized |= not 0.1 * node.size < size < 10 * node.size
            if abs(node.v) > tuning.ENDLESS * node.reach:
                state.status = ESCAPED
    return resized


@inner
def _dual_step(z: float, newton: float, central: float, keep: float, alpha: float) -> float:
    z = max(z + alpha * (newton - z), keep * z)
    return min(max(z, central / tuning.Z_BELOW), central * tuning.Z_ABOVE)


@inner
def _keep_if_best(
    nodes: Any, x: Floats, y: Floats, violation: float, error: float, state: Any
) -> None:
    measure = max(
        error, violation * tuning.KKT_TARGET / min(tuning.KKT_TARGET, 0.01 * state.feas_tol)
    )
    if violation <= state.feas_tol:
        measure = min(measure, 1.0)
    else:
        measure = 1.0 + violation
    if measure <= state.kept_error or (state.status == ESCAPED and violation <= state.feas_tol):
        state.kept_error = measure
        for j in range(x.size):
            nodes[j].kept_x, nodes[j].kept_y = x[j], y[j]
    if measure <= tuning.KKT_TARGET and state.status == RUNNING:
        state.status = DONE
