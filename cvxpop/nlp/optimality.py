"""Measure how far a point is from feasible and from stationary, whatever method found it.

No measure here depends on the user's units, except that `feas_tol` is also absolute.

- A constraint's violation is the larger of its excess and its excess over its largest term.
- The objective's scale is its value at the point, unless that is small beside its own terms, or
  beside what the constraints are worth at their multipliers.
- The KKT error is the larger of the duality gap over that scale, and of each slope of the
  Lagrangian over the terms that should cancel in it, or over its variable's share of the scale.

Where all terms vanish there is nothing to compare with, and a small share of their usual size
stands in.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, kernel, link
from cvxpop.linalg.arrays import scatter
from cvxpop.model.cone_projection import balancing, projected
from cvxpop.model.model import Duals, Model
from cvxpop.model.tape import ONE, Tape, term_curvature, term_slopes, term_value, unpacked
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.scaling import Sizes, spread_sizes

# The largest relative KKT error of an `optimal` point.
STATIONARY = 1e-5
# The largest violation of an `optimal_inaccurate` point, as a multiple of feas_tol.
NEARLY_FEASIBLE = 100
# The share of its terms against which a slope is measured. Large multipliers can inflate the terms.
TERM_SHARE = 1e-2
# The most times the objective's scale that those terms count for, over their variable's size. The
# multipliers of redundant rows can grow without bound, and would excuse any slope.
MOST_TERMS_WORTH = 10.0
# The relative gain in the objective that is no improvement, since using up feas_tol gains as much.
SAME_OBJECTIVE = 1e-6
# The growth that counts as unbounded, since the original values are then lost in the rounding.
ENDLESS = 1e15
# The KKT error at which a polish aims. It is far below STATIONARY, for one or two more steps.
KKT_TARGET = 1e-8
# The relative difference within which two objectives belong to the same minimum.
SAME_MINIMUM = 1e-5

# The rounding error of a sum, relative to its terms.
ROUNDING = 1e-15
# A row's floor, as a share of its usual size. Times feas_tol, it is as near zero as a barrier goes.
VANISHED_ROW = 1e-3
# The objective's floor, as a share of its usual size, which may be guessed far too large.
VANISHED_OBJECTIVE = 1e-8
# The least share of its terms against which a row is measured. Newton steps are no more accurate.
FINEST_ROW = 1e-7
# The least share of its terms in the objective's scale. Times KKT_TARGET, it is above rounding.
CANCELLED_OBJECTIVE = 1e-4
# The share of multipliers times terms in the objective's scale. Degenerate rows inflate them.
CONSTRAINT_WORTH = 1e-2
# The share of its size below which a variable is mis-sized. Its square is then off 10,000 times.
FAR_SMALLER = 1e-2
# The multiple of its size at which a variable is on a tail, where an exponential has little slope.
FAR_OUT = 4.0
# The share of its terms above which a slope has not cancelled, and so is not near a root.
UNCANCELLED = 0.1

_spread_sizes = link(spread_sizes)


class Tolerances(NamedTuple):
    """This holds each flat node's cost and bounds, and what its errors are measured against."""

    cost: Floats
    lower: Floats
    upper: Floats
    gain: Floats  # turns a node's violation into that of the user's constraint
    floor: Floats  # the least that a node's terms count for
    size: Floats  # of the variables only, so its length tells them from the other nodes
    balanced: Floats  # of the variables too: the size at which their terms balance
    unit: float  # the least that the objective's scale counts for
    infimum: float  # of a sum of squares, and otherwise -inf
    gap_weight: float = 1.0  # A larger one makes a barrier method end nearer to its bounds.

    def holding(self, nodes: Ints, x: Floats) -> "Tolerances":
        """Return these tolerances with the given variables fixed at their values in x."""
        if not nodes.size:
            return self
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[nodes] = upper[nodes] = x[nodes]
        return self._replace(lower=lower, upper=upper)

    def sized_by(self, x: Floats) -> "Tolerances | None":
        """Return these tolerances with |x| for each size far above it, or None if none is."""
        own = abs(x[: self.size.size])
        is_smaller = (own > 0) & (own < FAR_SMALLER * self.balanced)
        if not is_smaller.any():
            return None
        size, balanced = (np.where(is_smaller, own, each) for each in (self.size, self.balanced))
        return self._replace(size=size, balanced=balanced)

    @property
    def usual_objective(self) -> float:
        return self.unit / VANISHED_OBJECTIVE


def tolerances_of(flat: Flat, sizes: Sizes) -> Tolerances:
    """Return the tolerances of a flat model whose variables have the given sizes."""
    model, (floor, work) = flat.model, np.empty((2, flat.model.size))
    unit, infimum = set_floors(
        model.tape, model.cost, sizes.balanced, flat.first_output, floor, work
    )
    return Tolerances(
        model.cost, *model.box, model.row_gain, floor, sizes.extent, sizes.balanced, unit, infimum
    )


@kernel
def set_floors(
    tape: Tape, cost: Floats, balanced: Floats, first_output: int, floor: Floats, constant: Floats
) -> tuple[float, float]:
    """Fill in the floors, and return the `unit` and the `infimum` of the tolerances.

    A constraint with a constant term cannot vanish, so that constant is its floor.
    """
    last = floor.size - 1
    for j in range(floor.size):
        floor[j], constant[j] = balanced[j] if j < balanced.size else 1.0, 1.0 * (j == ONE)
    _spread_sizes(tape, floor)
    usual, is_sum_of_squares = 0.0, True
    for j in range(floor.size):
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            left, right, coef = tape.left[t], tape.right[t], tape.coef[t]
            if left == ONE:
                constant[j] = max(constant[j], abs(coef) * constant[right])
            if j == last and coef != 0:
                is_sum_of_squares &= ONE < left == right and coef > 0 and tape.function[t] == 0
        is_own = first_output <= j < last and constant[j] > 0
        floor[j] = constant[j] if is_own else VANISHED_ROW * floor[j]
        if j != ONE:
            usual = max(usual, abs(cost[j] * floor[j]) / VANISHED_ROW)
            is_sum_of_squares &= j == last or cost[j] == 0
    unit = VANISHED_OBJECTIVE * (usual if usual > 0 else 1.0)
    return unit, cost[ONE] if is_sum_of_squares else -np.inf


class Point(NamedTuple):
    """This holds a point of a flat model, its multipliers, and the measures of its quality."""

    x: Floats
    duals: Duals
    objective: float
    violation: float
    error: float  # in the KKT conditions, relative
    scale: float  # of the objective here
    gain_by_violation: float  # what the objective has gained by the violation, to first order
    sensitivity: float  # the most that it could gain by a violation of 1
    is_flat: bool  # whether some slope is small without cancelling, or the objective is a remnant

    def beats(self, other: "Point", feas_tol: float) -> bool:
        """Tell whether this point is better than another.

        Feasibility counts first, then the objective, and between equals stationarity. What a point
        gains by using the tolerance is charged to it twice over.
        """
        mine, theirs = self._tier(feas_tol), other._tier(feas_tol)
        if mine != theirs:
            return mine < theirs
        if mine == 2:
            return self.violation < other.violation
        stationary = self.error <= STATIONARY
        other_stationary = other.error <= STATIONARY
        if stationary != other_stationary:
            exact, rough = (self, other) if stationary else (other, self)
            # Without multipliers, the rough point's scale may be far off.
            allowed = 10 * SAME_OBJECTIVE * exact.scale + 2 * rough.violation * exact.sensitivity
            return stationary == (exact.objective <= rough.objective + allowed)
        if not stationary:
            return self.objective < other.objective
        lead = (
            other.objective
            - self.objective
            + 2 * (other.gain_by_violation - self.gain_by_violation)
        )
        return lead > SAME_OBJECTIVE / 100 * min(self.scale, other.scale)

    def _tier(self, feas_tol: float) -> int:
        return (self.violation > feas_tol) + (self.violation > NEARLY_FEASIBLE * feas_tol)


def measure(model: Model, tolerances: Tolerances, x: Floats, duals: Duals) -> Point:
    """Return x as a measured `Point`, with new multipliers for the variables' bounds.

    The defined nodes of x must be up to date.
    """
    if not model.cones.cones:
        return measure_by_nodes(model, tolerances, x, model.node_duals(duals))
    duals = Duals(duals.rows, _in_dual_cones(model, tolerances, x, duals.cones))
    work, y = _multipliers(model, tolerances, duals)
    point = _point(model, tolerances, x, y, work, duals.cones)
    if point.violation == np.inf:
        return point
    return _with_cones(model, point, np.maximum(work[4], tolerances.floor))


def measure_by_nodes(model: Model, tolerances: Tolerances, x: Floats, y: Floats) -> Point:
    """Measure x in a model without cones, from the nodes' multipliers y, which it overwrites."""
    work = np.empty((5, x.size))
    work[0] = tolerances.cost
    return _point(model, tolerances, x, y, work, model.cones.gain)


def _point(
    model: Model, tolerances: Tolerances, x: Floats, y: Floats, work: Floats, of_cones: Floats
) -> Point:
    measures = assess(model.tape, tolerances, x, y, work)
    if model.integer.size:  # they are held by being integers, not by their bounds
        y[model.integer] = 0.0
    return Point(x, Duals(model.row_duals(y), of_cones), *measures)


def _multipliers(model: Model, tolerances: Tolerances, duals: Duals) -> tuple[Floats, Floats]:
    """Return the arrays `work` and `y` that `assess` takes, for the given duals."""
    work, cones = np.empty((5, model.size)), model.cones
    work[0] = tolerances.cost
    if cones.cones:
        work[0] -= scatter(model.size, cones.node, cones.gain * duals.cones)
    return work, scatter(model.size, model.rows.node, model.rows.gain * duals.rows)


def _in_dual_cones(model: Model, tolerances: Tolerances, x: Floats, z: Floats) -> Floats:
    """Project z on the dual cones. What it loses then shows as a slope of the Lagrangian."""
    node, gain, _ = model.cones
    sizes = abs(gain) * np.maximum(abs(x), tolerances.floor / VANISHED_ROW)[node]
    factors = balancing(model.cone_table, sizes)
    z = z + factors * projected(model.cone_table, -z / factors)
    return z if np.isfinite(z).all() else np.zeros(z.size)


def _with_cones(model: Model, point: Point, terms: Floats) -> Point:
    """Return the point with the cones' violation and gap added, given each node's size of terms."""
    (node, gain, _), table, z = model.cones, model.cone_table, point.duals.cones
    s, sizes, starts = gain * point.x[node], abs(gain) * terms[node], table.ptr[:-1]
    factors = balancing(table, np.minimum(np.maximum(1.0, FINEST_ROW * sizes), sizes))
    excess = projected(table, factors * s) - factors * s
    violation = np.sqrt(2 * np.add.reduceat(excess**2, starts).max())  # at least norm(x) - t
    rounding = ROUNDING / KKT_TARGET * np.add.reduceat(abs(z) * sizes, starts)
    gap = np.maximum(abs(np.add.reduceat(z * s, starts)) - rounding, 0.0).sum()
    return point._replace(
        violation=max(point.violation, violation) if violation < np.inf else np.inf,
        error=max(point.error, gap / point.scale) if gap < np.inf else np.inf,
        gain_by_violation=point.gain_by_violation + float(abs(z @ (excess / factors))),
        sensitivity=point.sensitivity + float(abs(z / factors).sum()),
    )


def uncancelled_slopes(model: Model, tolerances: Tolerances, point: Point) -> Floats:
    """Return, for each variable, the slope that makes the point flat, or zero if it has none."""
    work, y = _multipliers(model, tolerances, point.duals)
    assess(model.tape, tolerances, point.x, y, work)
    return work[2, : tolerances.size.size]


@kernel
def assess(
    tape: Tape, tolerances: Tolerances, x: Floats, y: Floats, work: Floats
) -> tuple[float, float, float, float, float, float, bool]:
    """Return the fields of a `Point` at x, from its objective on.

    On entry y holds the multipliers of the outputs, and `work[0]` the cost with any cones' share
    of the Lagrangian. Multipliers of the wrong sign are cleared, and the variables' are filled in.
    """
    slope, terms, direct, indirect, parts = work[0], work[1], work[2], work[3], work[4]
    first, objective, cost_terms, violation = tolerances.size.size, tolerances.cost[ONE], 0.0, 0.0
    gap, worth, gain_by_violation, sensitivity = 0.0, 0.0, 0.0, 0.0
    parts[ONE] = 1.0
    for j in range(1, x.size):
        objective += tolerances.cost[j] * x[j]  # NaN if any node is not finite
        terms[j], direct[j], indirect[j] = max(abs(slope[j]), abs(tolerances.cost[j])), 0.0, 0.0
        parts[j] = largest = abs(x[j]) if j < first else 0.0
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            term = abs(term_value(tape, t, x))
            parts[j], largest = parts[j] + term, max(largest, term)
        cost_terms += abs(tolerances.cost[j]) * parts[j]
        worth += abs(slope[j] - tolerances.cost[j]) * parts[j]
        bound = (
            tolerances.lower[j]
            if x[j] - tolerances.lower[j] < tolerances.upper[j] - x[j]
            else tolerances.upper[j]
        )
        if abs(bound) == np.inf:
            y[j] = 0.0
            continue
        largest = max(largest, abs(bound) if bound != 0 else tolerances.floor[j])
        unit = min(max(1 / tolerances.gain[j], FINEST_ROW * largest), largest)
        excess = max(tolerances.lower[j] - x[j], x[j] - tolerances.upper[j])
        violation = max(violation, excess / unit)
        room = tolerances.upper[j] - x[j] if y[j] > 0 else x[j] - tolerances.lower[j]
        if j < first or not (room < np.inf and abs(y[j]) < np.inf):
            y[j] = 0.0
        elif tolerances.lower[j] < tolerances.upper[j]:
            gap += abs(y[j]) * max(room - ROUNDING * parts[j] / KKT_TARGET, 0.0)
        slope[j] += y[j]
        worth, sensitivity = worth + abs(y[j]) * parts[j], sensitivity + abs(y[j]) * unit
        gain_by_violation += abs(y[j]) * max(excess, 0.0)
    if not abs(objective) + violation < np.inf:
        return np.inf, np.inf, np.inf, np.inf, 0.0, 0.0, False
    scale = max(min(abs(objective), abs(objective - tolerances.cost[ONE])), tolerances.unit)
    scale = max(scale, CANCELLED_OBJECTIVE * cost_terms)
    scale = max(scale, min(CONSTRAINT_WORTH * worth, tolerances.unit / VANISHED_OBJECTIVE))

    # Sizes reach only two nodes down: summed along whole paths they would explode in a recurrence.
    for j in range(x.size - 1, 0, -1):
        own, above = slope[j], direct[j]
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            (a, b, _), (by_a, by_b) = unpacked(tape, t), term_slopes(tape, t, x)
            curvature = min(abs(own * term_curvature(tape, t, x)), 1e300)
            if a != ONE:
                slope[a] += own * by_a
                terms[a] += abs(own * by_a)
                direct[a] += curvature * parts[b]
                indirect[a] += above * abs(by_a)
            slope[b] += own * by_b
            terms[b] += abs(own * by_b)
            direct[b] += curvature * parts[a]
            indirect[b] += above * abs(by_b)
    error, direct[ONE] = 0.0, 0.0
    is_flat = scale == CANCELLED_OBJECTIVE * cost_terms
    for j in range(1, first):
        if not abs(slope[j]) < np.inf:
            return objective, violation, np.inf, scale, gain_by_violation, sensitivity, False
        noise = ROUNDING / KKT_TARGET * (direct[j] + indirect[j])
        share = scale / (first * max(tolerances.size[j], abs(x[j])))
        of_terms = min(TERM_SHARE * terms[j], MOST_TERMS_WORTH * first * share)
        unit = max(max(share, of_terms), max(noise, ROUNDING / KKT_TARGET * terms[j]))
        room = x[j] - tolerances.lower[j] if slope[j] > 0 else tolerances.upper[j] - x[j]
        room = max(room - ROUNDING * abs(x[j]) / KKT_TARGET, 0.0)
        direct[j] = 0.0
        is_held = room * unit < scale / first  # by its bound
        if is_held:
            y[j], gap = -slope[j], gap + abs(slope[j]) * room
        else:
            error = max(error, abs(slope[j]) / unit)
        is_uncancelled = abs(slope[j]) > max(UNCANCELLED * terms[j], STATIONARY * noise)
        if is_uncancelled and (not is_held or room > FAR_OUT * tolerances.size[j]):
            direct[j], is_flat = slope[j], True
    error = max(error, tolerances.gap_weight * gap / scale)
    error = min(error, (objective - tolerances.infimum) / scale)
    return objective, violation, error, scale, gain_by_violation, sensitivity, is_flat
