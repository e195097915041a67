"""The model as every stage after presolve judges it."""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.model import Box, Duals, Model
from cvxpop.nlp.flatten import Flat, flatten
from cvxpop.nlp.optimality import (
    ENDLESS,
    STATIONARY,
    Point,
    Tolerances,
    measure,
    tolerances_of,
)
from cvxpop.nlp.scaling import Sizes, node_sizes, variable_sizes
from cvxpop.nlp.smooth_cones import ConeMaps, smooth_cones

UNBOUNDED_GROWTH = 1e9  # at which a point that is still moving counts as unbounded


class Nlp(NamedTuple):
    flat: Flat
    reachable: Box  # the propagated bounds of ONE and the variables
    sizes: Floats  # of the flat model's nodes
    tolerances: Tolerances
    feas_tol: float
    smooth: "tuple[Nlp, ConeMaps] | None" = None  # the form without cones, if there are any

    @property
    def without_cones(self) -> "Nlp":
        return self if self.smooth is None else self.smooth[0]

    def with_cost(self, model: Model) -> "Nlp":
        """Take on the cost that `model` puts on its variables."""
        flat = self.flat.with_cost(model)
        smooth = self.smooth and (self.smooth[0].with_cost(model), self.smooth[1])
        tolerances = self.tolerances.with_cost(flat.model)
        return self._replace(flat=flat, tolerances=tolerances, smooth=smooth)

    def variables(self, point: Point) -> Floats:
        """The values of ONE and the variables."""
        return point.x[: self.flat.first_inner]

    def measure(self, x: Floats, duals: Duals | None = None) -> Point:
        """Judge the variables of x, once they are put within their bounds and rounded."""
        model = self.flat.model
        x = model.complete(x[: self.flat.first_inner])
        if duals is None or model.integer.size == model.free.size:
            duals = model.no_duals()
        return measure(model, self.tolerances.holding(model.integer, x), x, duals)

    def is_feasible(self, point: Point) -> bool:
        return point.violation <= self.feas_tol

    def better(self, point: Point, other: Point) -> Point:
        """`point`, unless `other` beats it."""
        return other if other.beats(point, self.feas_tol) else point

    def has_escaped(self, point: Point) -> bool:
        """Whether a feasible point has an objective, and a variable, beyond all bounds."""
        usual, size = self.tolerances.usual_objective, self.tolerances.size
        if not self.is_feasible(point) or point.objective > -UNBOUNDED_GROWTH * usual:
            return False
        endless = self.reachable.upper - self.reachable.lower == float("inf")
        growth = UNBOUNDED_GROWTH if point.error > STATIONARY else ENDLESS
        return bool((endless & (abs(self.variables(point)) >= growth * size)).any())


def nlp_of(model: Model, reachable: Box, feas_tol: float) -> Nlp:
    """`reachable` holds every feasible point, by node of `model`."""
    flat = flatten(model)
    reachable = Box(*(side[: flat.first_inner] for side in reachable))
    if not model.cones.cones:
        return _sized(flat, reachable, variable_sizes(flat.model, reachable), feas_tol)
    # Only the smooth form has terms that tie together the sizes of a cone's entries.
    smooth, maps = smooth_cones(model)
    count, added = flat.first_inner, slice(flat.first_inner, smooth.first_inner)
    wider = Box(*(np.append(old, new[added]) for old, new in zip(reachable, smooth.model.box)))
    sizes = variable_sizes(smooth.model, wider)
    nlp = _sized(flat, reachable, Sizes(*(each[:count] for each in sizes)), feas_tol)
    return nlp._replace(smooth=(_sized(smooth, wider, sizes, feas_tol), maps))


def _sized(flat: Flat, reachable: Box, sizes: Sizes, feas_tol: float) -> Nlp:
    of_nodes = node_sizes(flat.model, sizes.extent)
    return Nlp(flat, reachable, of_nodes, tolerances_of(flat, sizes), feas_tol)
