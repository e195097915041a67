"""This module holds a flat model with its sizes and tolerances, by which every point is judged."""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.model.model import Box, Duals, Model
from cvxpop.model.tape import ONE
from cvxpop.model.user_function import call_user
from cvxpop.nlp.flatten import Flat, flatten
from cvxpop.nlp.optimality import (
    CANCELLED_OBJECTIVE,
    ENDLESS,
    KKT_TARGET,
    STATIONARY,
    Point,
    Tolerances,
    measure,
    measure_by_nodes,
    tolerances_of,
)
from cvxpop.nlp.scaling import Sizes, node_sizes, variable_sizes
from cvxpop.nlp.smooth_cones import ConeMaps, smooth_cones

# A point that is not stationary counts as unbounded once its objective and a variable are this many
# times their sizes. No estimate of a size is so far off.
UNBOUNDED_GROWTH = 1e9
FAR_ARGUMENT = 1e2  # An argument that is this many times its size has taken part in that growth.
# A function's value at an initial point is huge if it is this many times its node's size.
HUGE_FUNCTION = 1e4
# The factors tried in turn on a point with a huge function. After the last no argument is large.
SHRINKING = 1.0, 1 / 4, 1 / 16, 1 / 64
# A propagated bound within this share of its node's size counts as zero, since propagation widens
# every bound for rounding.
PROPAGATED_ROUNDING = 1e-11


class Nlp(NamedTuple):
    """This holds a nonlinear program: a flat model, and what its errors are measured against."""

    flat: Flat
    reachable: Box  # the propagated bounds of ONE and the variables
    sizes: Floats  # of the flat model's nodes
    tolerances: Tolerances
    feas_tol: float
    smooth: "tuple[Nlp, ConeMaps] | None" = None  # the form without cones, if there are any

    @property
    def without_cones(self) -> "Nlp":
        return self if self.smooth is None else self.smooth[0]

    def with_unit(self, unit: float) -> "Nlp":
        """Return the same model, with another floor for the objective's scale."""
        smooth = self.smooth and (self.smooth[0].with_unit(unit), self.smooth[1])
        return self._replace(tolerances=self.tolerances._replace(unit=unit), smooth=smooth)

    def with_sizes(self, sized: Tolerances) -> "Nlp":
        """Return the same model, with the sizes that `sized` has for the variables."""
        old, count = self.tolerances, sized.size.size
        tolerances = old._replace(
            size=np.append(sized.size, old.size[count:]),
            balanced=np.append(sized.balanced, old.balanced[count:]),
        )
        smooth = self.smooth and (self.smooth[0].with_sizes(sized), self.smooth[1])
        return self._replace(tolerances=tolerances, smooth=smooth)

    def with_floors(self, floors: Floats, feas_tol: float) -> "Nlp":
        """Return the same model with another tolerance, and at most these floors for its rows."""
        floor = self.tolerances.floor.copy()
        np.minimum.at(floor, self.flat.model.rows.node[: floors.size], floors)
        smooth = self.smooth and (self.smooth[0].with_floors(floors, feas_tol), self.smooth[1])
        tolerances = self.tolerances._replace(floor=floor)
        return self._replace(tolerances=tolerances, feas_tol=feas_tol, smooth=smooth)

    def variables(self, point: Point) -> Floats:
        """Return the values of ONE and the variables."""
        return point.x[: self.flat.first_inner]

    def measure(self, x: Floats, duals: Duals | None = None) -> Point:
        """Judge the variables of x, once they are put within their bounds and rounded."""
        model = self.flat.model
        if model.integer.size == model.free.size:
            duals = None
        if duals is None and not model.cones.cones:
            return self.measure_by_nodes(x, np.zeros(model.size))
        x = model.complete(x[: self.flat.first_inner])
        return measure(
            model, self.tolerances.holding(model.integer, x), x, duals or model.no_duals()
        )

    def measure_by_nodes(self, x: Floats, y: Floats) -> Point:
        """Do as `measure` does for a model without cones, given the multipliers y of its nodes."""
        model = self.flat.model
        x = model.complete(x[: self.flat.first_inner])
        return measure_by_nodes(model, self.tolerances.holding(model.integer, x), x, y.copy())

    def tamed(self, x: Floats) -> Floats:
        """Return ONE and the variables, drawn toward zero while a function's value there is huge.

        From so high, ADMM drags every variable along, and Newton's method lowers an exponent by
        only 1 in each step.
        """
        model, tape = self.flat.model, self.flat.model.tape
        terms = tape.function.nonzero()[0]
        if not terms.size:
            return x
        usual = HUGE_FUNCTION * self.sizes[np.searchsorted(tape.ptr, terms, side="right") - 1]
        for share in SHRINKING:
            nodes = model.complete(np.append(1.0, share * x[1:]))
            if np.all(abs(tape.term_values(nodes)[terms]) <= usual):
                return x if share == 1 else nodes[: x.size]
        return x

    def is_feasible(self, point: Point) -> bool:
        return point.violation <= self.feas_tol

    def better(self, point: Point, other: Point) -> Point:
        """Return `point`, unless `other` beats it."""
        return other if other.beats(point, self.feas_tol) else point

    def own_scale(self, point: Point) -> float:
        """Return the objective's scale without the share of the multipliers.

        Those of a degenerate row are huge, and would excuse any error.
        """
        cost, value = self.tolerances.cost, point.objective
        scale = max(min(abs(value), abs(value - cost[ONE])), self.tolerances.unit)
        if scale < point.scale:
            parts = np.maximum(abs(point.x), self.flat.model.tape.term_sums(point.x))
            scale = max(scale, CANCELLED_OBJECTIVE * float(abs(cost[1:]) @ parts[1:]))
        return min(scale, point.scale)

    def mismatch(self, point: Point, objective: float) -> float:
        """Return the relative difference between the user's own objective and the lifted one.

        A higher one shows that the lifting does not hold. A lower one is mostly the duality gap.
        """
        excess, constant = objective - point.objective, self.tolerances.cost[ONE]
        if abs(excess) < KKT_TARGET * min(abs(objective), abs(objective - constant)):
            return 0.0  # It is negligible at any scale, which takes long to find.
        if excess > 0:
            return excess / self.own_scale(point)
        return 0.0 if abs(objective) <= -excess <= self.tolerances.unit else -excess / point.scale

    def is_unbounded(self, point: Point) -> bool:
        """Tell whether a point is feasible, with an objective and a variable beyond all bounds."""
        usual, size = self.tolerances.usual_objective, self.tolerances.size
        if not self.is_feasible(point) or point.objective > -UNBOUNDED_GROWTH * usual:
            return False
        if self._rests_on_user_function(point):
            return False
        endless = self.reachable.upper - self.reachable.lower == float("inf")
        growth = UNBOUNDED_GROWTH if point.error > STATIONARY else ENDLESS
        return bool((endless & (abs(self.variables(point)) >= growth * size)).any())

    def _rests_on_user_function(self, point: Point) -> bool:
        """Tell whether the argument of a user's function has grown. That function may yet turn."""
        tape = self.flat.model.tape
        terms = tape.function.nonzero()[0]
        nodes = tape.right[terms[tape.functions(terms).are(call_user)]]
        return bool((abs(point.x[nodes]) > FAR_ARGUMENT * self.sizes[nodes]).any())


class Forms(NamedTuple):
    """This holds the flat form of a model and, if it has cones, that of its smooth form."""

    flat: Flat
    smooth: tuple[Flat, ConeMaps] | None


def forms_of(model: Model) -> Forms:
    """Flatten a model and, if it has cones, its smooth form."""
    if not model.cones.cones:
        return Forms(flatten(model), None)
    smooth, maps = smooth_cones(model)
    return Forms(flatten(model), (flatten(smooth), maps))


def nlp_of(
    model: Model, forms: Forms, reachable: Box, feas_tol: float, alike: Nlp | None = None
) -> Nlp:
    """Scale the forms of a model, or give them the variables' sizes of one that is `alike`.

    `reachable` holds every feasible point, by node of `model`.
    """
    flat, count = forms.flat, forms.flat.first_inner
    # Only the smooth form has terms that tie together the sizes of a cone's entries.
    widest, box = forms.smooth[0] if forms.smooth else flat, Box(*(s[:count] for s in reachable))
    added = slice(count, widest.first_inner)
    wider = Box(*(np.append(old, new[added]) for old, new in zip(box, widest.model.box)))
    known = alike and alike.without_cones.tolerances
    all_sizes = Sizes(known.balanced, known.size) if known else variable_sizes(widest.model, wider)
    sizes = Sizes(*(each[:count] for each in all_sizes))
    branches = _branches(model, reachable, sizes)
    nlp = _sized(flat, box, sizes, branches, feas_tol)
    if forms.smooth is None:
        return nlp
    return nlp._replace(
        smooth=(_sized(widest, wider, all_sizes, branches, feas_tol), forms.smooth[1])
    )


def _branches(model: Model, reachable: Box, sizes: Sizes) -> tuple[Ints, Floats]:
    """Return the variables r of rows r * d == c in which d has a known sign, and their signs.

    That is how a ratio is lifted. Without the sign as a bound, the polish may cross to the other
    branch of the hyperbola while it is infeasible, and follow r to infinity.
    """
    tape, (lower, upper) = model.tape, model.box
    nodes = np.flatnonzero((lower == upper) & (lower != 0) & (tape.term_counts() == 1))
    terms = tape.ptr[nodes]
    r, d = (
        np.append(tape.left[terms], tape.right[terms]),
        np.append(tape.right[terms], tape.left[terms]),
    )
    usable = (r < sizes.balanced.size) & (r != d)
    if not usable.any():
        return r[:0], np.zeros(0)
    rounding = PROPAGATED_ROUNDING * node_sizes(model, sizes.balanced)[d]
    sign = 1.0 * (reachable.lower[d] >= -rounding) - (reachable.upper[d] <= rounding)
    return r[usable], (sign * np.tile(np.sign(lower[nodes] * tape.coef[terms]), 2))[usable]


def _sized(
    flat: Flat, reachable: Box, sizes: Sizes, branches: tuple[Ints, Floats], feas_tol: float
) -> Nlp:
    """Return the program of a flat model, with the signs of `branches` as bounds."""
    tolerances, (nodes, sign) = tolerances_of(flat, sizes), branches
    if nodes.size:
        lower, upper = tolerances.lower.copy(), tolerances.upper.copy()
        np.maximum.at(lower, nodes[sign > 0], 0.0)
        np.minimum.at(upper, nodes[sign < 0], 0.0)
        tolerances = tolerances._replace(lower=np.minimum(lower, upper), upper=upper)
    return Nlp(flat, reachable, node_sizes(flat.model, sizes.extent), tolerances, feas_tol)
