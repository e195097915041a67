"""This module is the usual polish, a primal-dual barrier method on an augmented Lagrangian.

A flat model is: minimize f(x), subject to c(x) = s and bounds on the variables x and the slacks s.
For a barrier parameter mu, a penalty 1 / delta and multipliers y_ref, each subproblem minimizes

    f(x) - mu sum(log(distances to the bounds)) + y_ref'(c(x) - s) + |c(x) - s|^2 / (2 delta).

That is the merit function. With y = y_ref + (c(x) - s) / delta as an unknown of its own, and the
slacks and the bounds' multipliers z eliminated, a Newton step solves

    (H + Sigma_x + w I) dx + J' dy  = -(grad f + J'y + b_x),
    J dx - (delta + 1 / Sigma_s) dy = s - c + delta (y - y_ref) + (y - b_s) / Sigma_s.

H is the Hessian of the Lagrangian, J the Jacobian of c, Sigma the diagonal z / distance, and b the
barrier's gradient. The inertia correction w grows until the matrix has one negative eigenvalue for
each constraint, which makes the step one of descent. Once a subproblem is solved well enough, y_ref
becomes y, and mu falls if the point is nearly feasible; otherwise delta does (`subproblem.py`).

The penalty makes every Newton system solvable, however degenerate, redundant or many the
constraints are, and lets the method pass through infeasible points with no restoration phase.
A re-solve begins near the end of the path, and skips what only a far start needs.
See Nocedal and Wright, Numerical Optimization, chapters 17 and 19.
"""

from typing import Any

import numpy as np

from cvxpop.jit import Floats, Ints, inner, kernel, record
from cvxpop.linalg.ldl import halt_flag
from cvxpop.model.tape import Tape, backward
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.optimality import ENDLESS, KKT_TARGET, Tolerances, assess
from cvxpop.polish.barrier.line_search import line_search
from cvxpop.polish.barrier.merit import FRACTION_TO_BOUNDARY
from cvxpop.polish.barrier.newton import (
    CORRECTION_GROWTH,
    NODE,
    Buffers,
    NewtonSystem,
    assemble,
    correct_inertia,
    outer_count,
    outer_node,
)
from cvxpop.polish.barrier.subproblem import (
    LEAST_CORRECTION,
    begin,
    follow_error,
    rescale,
    residuals_of,
    shrink_sizes,
    tighten,
)
from cvxpop.polish.paths import Path

MOST_NEWTON_STEPS = 300  # The limit on one run. Another start gains more than further steps.
# A run ends after this many failed steps, or updates with mu or delta at its floor.
MOST_IDLE_STEPS = 8
ASSESS_BELOW = 1e-6  # The KKT error is measured once mu is this small. No earlier point is final.
ACCEPTABLE = 1e-6  # Below this error, a run ends if rounding keeps the error from halving.
# A bound's multiplier stays within these factors of mu / distance. With a lower one the step would
# ignore the bound, and the upper limit only guards against overflow.
BELOW_CENTRAL = 2e4
ABOVE_CENTRAL = 1e10
SHORT_STEP = 0.1  # A shorter step shows that the quadratic model was trusted too far.
MOST_CAUTIOUS_CORRECTION = 1e3  # Short steps alone raise the inertia correction up to this.

RUNNING, DONE, DIVERGED = range(3)
# mu, delta and the inertia correction are relative to `unit`, the size of the cost nearby.
# `contraction` is the share of the infeasibility that the last Newton step meant to leave.
# `alpha` is the length of that step.
STATE = record(
    "mu delta least_factor feas_tol unit last_infeasibility alpha contraction kept_error "
    "correction least_correction last_correction",
    "first_inner first_output is_resolve iteration since_update filter_size "
    "stalls has_risen relapses idle status",
)
_SLOPE, _TRIAL, X, Y = 5, 6, 7, 8  # These are rows of the work array. `assess` uses the first five.
WORK_ROWS = 9


def new_state(flat: Flat, feas_tol: float) -> Any:
    """Return the state for a run on this model. The caller fills in the fields of its path."""
    state: Any = np.zeros((), dtype=STATE)[()]
    state["first_inner"], state["first_output"] = flat.first_inner, flat.first_output
    state["feas_tol"] = feas_tol
    return state


class Barrier:
    """This is one run, from the nodes x of a flat model and their multipliers y, if any."""

    def __init__(
        self,
        flat: Flat,
        tolerances: Tolerances,
        system: NewtonSystem,
        buffer: Buffers,
        x: Floats,
        y: Floats | None,
        path: Path,
        feas_tol: float,
    ) -> None:
        self._nodes, self._work = np.zeros(x.size, dtype=NODE), np.empty((WORK_ROWS, x.size))
        self._work[X], self._work[Y] = x, 0.0 if y is None else y
        self._state = state = new_state(flat, feas_tol)
        state["mu"], state["delta"], state["least_factor"] = path.mu, path.delta, path.least_factor
        tape, self.halt = flat.model.tape, halt_flag(system.pattern, buffer.work)
        self._arguments = tape, tolerances, system, buffer, self._nodes, self._work, state
        begin(tape, tolerances, self._nodes, self._work[X], self._work[Y], state)

    @property
    def running(self) -> bool:
        return self._state["status"] == RUNNING

    @property
    def steps(self) -> int:
        return int(self._state["iteration"])

    def advance(self, count: int) -> None:
        iterate(*self._arguments, count)

    def point(self) -> tuple[Floats, Floats]:
        """Return the present nodes and multipliers, or at the end those nearest a KKT point."""
        if self._state["status"] == DONE:
            return self._nodes["kept_x"], self._nodes["kept_y"]
        return self._work[X], self._nodes["y"]

    def runaway(self) -> Ints | None:
        """Return the variable that diverged, if one did."""
        if self._state["status"] != DIVERGED:
            return None
        variables = self._nodes[: self._state["first_inner"]]
        return np.argmax(abs(variables["v"] / variables["extent"]), keepdims=True)


@kernel
def iterate(
    tape: Tape,
    tolerances: Tolerances,
    system: NewtonSystem,
    buffer: Buffers,
    nodes: Any,
    work: Floats,
    state: Any,
    count: int,
) -> None:
    """Take at most `count` Newton steps. When the run ends, `state.status` says why."""
    slope, trial, x, y = work[_SLOPE], work[_TRIAL], work[X], work[Y]
    for _ in range(count):
        last = state.iteration >= MOST_NEWTON_STEPS or state.idle >= MOST_IDLE_STEPS
        for j in range(x.size):
            y[j] = nodes[j].y
            slope[j] = tolerances.cost[j] + y[j]
        backward(tape, x, slope)
        residuals, may_end = residuals_of(nodes, x, slope, state), state.mu <= ASSESS_BELOW
        if state.is_resolve:  # its mu is small from the start, and says nothing of the error
            may_end = state.iteration > 0 and residuals.error <= ASSESS_BELOW
        if may_end or last:
            for j in range(x.size):
                work[0, j] = tolerances.cost[j]
            _, violation, error, _, _, _, _ = assess(tape, tolerances, x, y, work)
            if _keep_if_best(nodes, x, y, violation, error, state) or last:
                state.status = DONE
                return

        if tighten(nodes, residuals, state):
            shrink_sizes(tolerances.balanced, nodes, x, state)
            rescale(tape, tolerances.cost, tolerances.unit, nodes, x, state)
        if state.is_resolve:
            follow_error(residuals.error, state)
        assemble(tape, system, nodes, x, slope, buffer, state)
        alpha = 0.0
        if correct_inertia(system, nodes, buffer, state):
            alpha = line_search(
                tape, tolerances.cost, system, nodes, buffer, x, trial, slope, state
            )
        _move(nodes, x, trial, alpha, state)
        if state.status != RUNNING:
            return


@inner
def _move(nodes: Any, x: Floats, trial: Floats, alpha: float, state: Any) -> None:
    """Step to the trial point and update the multipliers. A short step regularizes the next."""
    state.iteration, state.alpha = state.iteration + 1, alpha
    state.since_update += 1
    if alpha < SHORT_STEP:
        state.least_correction = min(state.correction * CORRECTION_GROWTH, MOST_CAUTIOUS_CORRECTION)
    elif state.is_resolve and alpha == 1:
        state.least_correction = LEAST_CORRECTION
    else:
        state.least_correction = max(state.least_correction / CORRECTION_GROWTH, LEAST_CORRECTION)
    if alpha == 0:
        state.idle += 1
        return
    mu, keep, beta = state.mu * state.unit, min(FRACTION_TO_BOUNDARY, state.mu), 1.0
    for k in range(outer_count(nodes, state)):
        node = nodes[outer_node(k, state)]
        if node.is_free:
            node.dz_lower = (mu - node.z_lower * node.dv) / (node.v - node.lower) - node.z_lower
            node.dz_upper = (mu + node.z_upper * node.dv) / (node.upper - node.v) - node.z_upper
            if node.dz_lower < 0:
                beta = min(beta, (keep - 1) * node.z_lower / node.dz_lower)
            if node.dz_upper < 0:
                beta = min(beta, (keep - 1) * node.z_upper / node.dz_upper)
    beta = max(alpha, beta)
    for j in range(x.size):
        x[j] = trial[j]
    for k in range(outer_count(nodes, state)):
        j = outer_node(k, state)
        node = nodes[j]
        node.y += alpha * node.dy
        if node.is_free:
            node.v = node.trial
            node.z_lower = _bounded(
                node.z_lower, beta * node.dz_lower, keep, mu / (node.v - node.lower)
            )
            node.z_upper = _bounded(
                node.z_upper, beta * node.dz_upper, keep, mu / (node.upper - node.v)
            )
            if j >= state.first_output:
                node.y = node.z_upper - node.z_lower
            elif abs(node.v) > 2 * ENDLESS * node.extent:
                state.status = DIVERGED


@inner
def _bounded(z: float, step: float, keep: float, central: float) -> float:
    """Return a bound's next multiplier, kept positive and near its value on the central path."""
    z = max(max(z + step, keep * z), central / BELOW_CENTRAL)
    return min(z, central * ABOVE_CENTRAL)


@inner
def _keep_if_best(
    nodes: Any, x: Floats, y: Floats, violation: float, error: float, state: Any
) -> bool:
    """Keep the point if it is the nearest yet to a KKT point. Tell whether it is near enough."""
    wanted = min(KKT_TARGET, state.feas_tol / 100)
    distance = min(max(error, violation * KKT_TARGET / wanted), 1.0)
    if violation > state.feas_tol:
        distance = 1.0 + violation
    if state.kept_error <= ACCEPTABLE and distance > state.kept_error / 2:
        state.idle += 2
    if distance <= state.kept_error:
        state.kept_error = distance
        for j in range(x.size):
            nodes[j].kept_x, nodes[j].kept_y = x[j], y[j]
    return distance <= KKT_TARGET
