"""How far a point is from feasible and from stationary, whatever method found it."""

from typing import NamedTuple

import numpy as np

from cvxpop import tuning
from cvxpop.jit import Floats, Ints, kernel
from cvxpop.qop.model import Duals, Model
from cvxpop.qop.tape import ONE, Tape, backward, scatter

_ROUNDING = 1e-15  # of a sum, relative to its terms


class Yardstick(NamedTuple):
    """By node of a flat model: its cost, its limits, and what its errors are measured against."""

    cost: Floats
    lower: Floats
    upper: Floats
    gain: Floats  # turns a node's violation into that of the user's constraint
    size: Floats  # of the variables only, so its length tells them from the other nodes
    unit: float  # of the objective: 1, or less if all of it is small

    def holding(self, nodes: Ints, x: Floats) -> "Yardstick":
        """The same, with some variables fixed where x has them."""
        if not nodes.size:
            return self
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[nodes] = upper[nodes] = x[nodes]
        return self._replace(lower=lower, upper=upper)


class Point(NamedTuple):
    """A point of a flat model with its multipliers, and how good it is."""

    x: Floats
    duals: Duals
    objective: float
    violation: float
    error: float  # in the KKT conditions, relative

    def beats(self, other: "Point", feas_tol: float, unit: float) -> bool:
        """Feasibility counts first, then the objective, and between equals stationarity."""
        mine, theirs = self._tier(feas_tol), other._tier(feas_tol)
        if mine != theirs:
            return mine < theirs
        if mine == 2:
            return self.violation < other.violation
        margin = max(unit, abs(other.objective)) * tuning.SAME_OBJECTIVE
        settled, other_settled = self.error <= tuning.STATIONARY, other.error <= tuning.STATIONARY
        if settled != other_settled:
            exact, rough = (self, other) if settled else (other, self)
            # What the rough point may have gained only by violating the constraints.
            stolen = 2 * rough.violation * sum(abs(y).sum() for y in exact.duals)
            return settled == (exact.objective <= rough.objective + 10 * margin + stolen)
        return self.objective < other.objective - (margin / 100 if other_settled else 0.0)

    def _tier(self, feas_tol: float) -> int:
        return (self.violation > feas_tol) + (self.violation > tuning.NEARLY_FEASIBLE * feas_tol)


def measure(model: Model, stick: Yardstick, x: Floats, duals: Duals) -> Point:
    """Judge x, whose defined nodes are up to date. The variables' limits get new multipliers."""
    work, cones = np.empty((5, x.size)), model.cones
    y = scatter(x.size, model.rows.node, model.rows.gain * duals.rows)
    work[0] = stick.cost
    if cones.cones:
        work[0] -= scatter(x.size, cones.node, cones.gain * duals.cones)
    objective, violation, error = assess(model.tape, stick, x, y, work)
    if model.integer.size:  # they are held by being whole, not by their limits
        y[model.integer] = 0.0
    if cones.cones and violation < np.inf:
        violation = max(violation, cones.violation(x))
        slackness = abs(np.add.reduceat(duals.cones * cones.gain * x[cones.node], cones.starts()))
        worth = max(stick.unit, tuning.OBJECTIVE_SHARE * abs(objective - stick.cost[ONE]))
        error = max(error, slackness.max() / worth) if slackness.max() < np.inf else np.inf
    return Point(x, Duals(model.row_duals(y), duals.cones), objective, violation, error)


@kernel
def assess(
    tape: Tape, stick: Yardstick, x: Floats, y: Floats, work: Floats
) -> tuple[float, float, float]:
    """The objective, the violation and the relative error in the KKT conditions at x.

    On entry y holds the multipliers of the outputs, and `work[0]` the cost with any cones' share
    of the Lagrangian. Multipliers of the wrong sign are cleared, and the variables' are filled in.
    """
    slope, terms, direct, indirect, parts = work[0], work[1], work[2], work[3], work[4]
    first, objective, violation, error = stick.size.size, 0.0, 0.0, 0.0
    for j in range(x.size):
        objective += stick.cost[j] * x[j]  # NaN if any node is not finite
        terms[j], direct[j], indirect[j] = abs(slope[j]), 0.0, 0.0
        parts[j] = abs(x[j]) if j < first else 0.0
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            parts[j] += abs(tape.coef[t] * x[tape.left[t]] * x[tape.right[t]])
        excess = max(stick.lower[j] - x[j], x[j] - stick.upper[j]) - _ROUNDING * parts[j]
        violation = max(violation, stick.gain[j] * excess)
    if not abs(objective) + violation < np.inf:
        return np.inf, np.inf, np.inf
    worth = max(stick.unit, tuning.OBJECTIVE_SHARE * abs(objective - stick.cost[ONE]))

    for j in range(first, x.size):
        room = stick.upper[j] - x[j] if y[j] > 0 else x[j] - stick.lower[j]
        if not (room < np.inf and abs(y[j]) < np.inf):
            y[j] = 0.0
        elif stick.lower[j] < stick.upper[j]:
            error = max(
                error, abs(y[j]) * (room - _ROUNDING * parts[j] / tuning.KKT_TARGET) / worth
            )
        slope[j] += y[j]
    backward(tape, x, slope)

    # Sizes reach only two nodes down: summed along whole paths they would explode in a recurrence.
    for j in range(x.size - 1, 0, -1):
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            for a, b in ((tape.left[t], tape.right[t]), (tape.right[t], tape.left[t])):
                terms[a] += abs(slope[j] * tape.coef[t] * x[b])
                direct[a] += abs(slope[j] * tape.coef[t]) * parts[b]
                indirect[a] += direct[j] * abs(tape.coef[t] * x[b])
    for j in range(1, first):
        if not abs(slope[j]) < np.inf:
            return objective, violation, np.inf
        noise = _ROUNDING / tuning.KKT_TARGET * (direct[j] + indirect[j])
        scale = max(stick.unit / max(stick.size[j], abs(x[j])), tuning.TERM_SHARE * terms[j], noise)
        room = x[j] - stick.lower[j] if slope[j] > 0 else stick.upper[j] - x[j]
        room -= _ROUNDING * abs(x[j]) / tuning.KKT_TARGET
        held = room * scale < worth
        y[j] = -slope[j] if held else 0.0
        error = max(error, abs(slope[j]) * (room / worth if held else 1 / scale))
    return objective, violation, error
