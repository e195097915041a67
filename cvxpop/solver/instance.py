"""A problem at its Parameters' present values, presolved and set up for its starts."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxpop.admm.setup import Variant
from cvxpop.errors import InfeasibleError
from cvxpop.jit import Floats, Mask
from cvxpop.linalg.arrays import scatter
from cvxpop.linalg.ldl import Analyze
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box, Duals, Model
from cvxpop.modeling.graph import leaf_value
from cvxpop.modeling.parametric import ParametricModel
from cvxpop.nlp.scaled import Scaled
from cvxpop.nlp.scaling import node_sizes
from cvxpop.presolve.presolve import Presolved, check_rows, conflict, presolve
from cvxpop.search.job import Stages, Workspace, set_up
from cvxpop.search.starts import Hints
from cvxpop.settings import Settings


class SetupOptions(NamedTuple):
    """The options on which an instance depends."""

    variant: Variant
    polish: bool
    feas_tol: float


def setup_options(s: Settings) -> SetupOptions:
    variant = Variant(s.rho, s.gamma, s.solver, dict(s.solver_opts or {}), s.scaling)
    return SetupOptions(variant, s.polish, s.feas_tol)


class Solution(NamedTuple):
    """Where a solve ended. The next goes on from it, as long as the variables keep `values`."""

    values: list[Any]
    x: Floats  # by node of the lifted model, and true of its variables
    duals: Duals  # of the presolved model, whose rows are the lifted one's
    lifted_duals: Duals  # with those of the equalities that presolve removed
    sizes: Floats  # by node too: the typical size of each variable, or 0 if it is fixed


class Instance(NamedTuple):
    parametric: ParametricModel
    lifted: Model
    options: SetupOptions
    presolved: Presolved
    conflict: float  # how far its bounds cross, which is within feas_tol only in absolute terms
    scaled_for: Scaled | None  # None without Parameters
    stages: Stages
    workspace: Workspace  # of the user's thread

    def updated(self, lifted: Model, options: SetupOptions) -> "Instance | None":
        """Itself under new bounds and a new cost on the variables, or None if that will not do."""
        if options != self.options or lifted.tape is not self.lifted.tape:
            return None
        instance = self if lifted.rows is self.lifted.rows else self._with_bounds(lifted)
        changed = lifted.cost != self.lifted.cost
        if instance is None or not changed.any():
            return instance
        changed[self.presolved.variables] = False
        if changed.any():
            return None
        presolved = instance.presolved.with_cost(lifted)
        stages = instance.stages.with_cost(presolved.model)
        return instance._replace(lifted=lifted, presolved=presolved, stages=stages)

    def _with_bounds(self, lifted: Model) -> "Instance | None":
        """None if the new bounds call for another scaling or splitting, or seem infeasible."""
        old, new, feas_tol = self.lifted.rows, lifted.rows, self.options.feas_tol
        before, after = np.array(old[2:]), np.array(new[2:])
        if not (
            self.stages.can_follow_bounds and np.isfinite((after - before)[after != before]).all()
        ):
            return None
        presolved = self.presolved.following(old, new)
        model = presolved.model
        if (
            not (self.scaled_for and self.scaled_for.suits_bounds(model))
            or (crossed := conflict(model)) > feas_tol
        ):
            return None
        try:
            check_rows(model, feas_tol)  # the box hides bounds that cross, and `conflict` some too
        except InfeasibleError:
            return None
        reachable = propagate(model.tape, model.box)
        if reachable is None:
            return None
        stages = self.stages.following(old, new, model, Box(*map(model.box.clip, reachable)))
        return self._replace(lifted=lifted, presolved=presolved, conflict=crossed, stages=stages)

    def hints(self, settings: Settings, last: Solution | None) -> Hints:
        parametric, reduce = self.parametric, self.presolved.reduce
        values, duals, box = None, None, parametric.sample_box()
        given = [leaf_value(v) for v in parametric.source.variables] if settings.warm_start else []
        if given and last and all(map(np.array_equal, given, last.values)):
            values, duals = reduce(last.x), last.duals
        elif any(value is not None for value in given):
            values = reduce(parametric.point(given))
            values[np.isinf(values)] = np.nan
        if box is not None:
            ends = reduce(box.lower), reduce(box.upper)
            box = Box(np.minimum(*ends), np.maximum(*ends))
        return Hints(settings.seed, values, duals, box)

    def solution(self, values: list[Any], x: Floats, duals: Duals) -> Solution:
        """x is as `presolved.restore` gives it."""
        base, gain = self.presolved.aliases
        size, sizes = self.stages.nlp.tolerances.size, np.zeros(x.size)
        sizes[1 : size.size] = size[1:]
        return Solution(
            [value.copy() for value in values],
            gain * x[base],
            duals,
            self.presolved.restore_duals(x, duals),
            abs(gain) * sizes[base],
        )

    def restate(self, x: Floats) -> Floats:
        """ONE and the variables, with those that lifting added worked out from the user's."""
        values = self.parametric.values(self.presolved.restore(x), self.presolved.aliases)
        restated = self.presolved.reduce(self.parametric.point(values))
        return np.where(np.isfinite(restated), restated, x)


def instance_of(
    parametric: ParametricModel,
    lifted: Model,
    options: SetupOptions,
    analyze: Analyze,
    begin: Callable[[str], object],
    earlier: Instance | None = None,
) -> Instance:
    """An `earlier` one lends its sizes and its polish, if presolve finds the same structure.

    Presolve itself must see the new numbers, since they decide what merges, cancels or is centered.
    """
    presolved, reachable = _presolve(
        lifted, parametric.open_rows, options.variant, options.feas_tol
    )
    model, lent, scaled_for = presolved.model, None, None
    if earlier and earlier.options == options and earlier.scaled_for:
        scaled_for = earlier.scaled_for if earlier.scaled_for.suits(model) else None
        lent = earlier.stages if scaled_for else None
    stages = set_up(model, reachable, *options, analyze, begin, lent)
    if parametric.source.parameters and not scaled_for:
        scaled_for = Scaled(model, node_sizes(model, stages.nlp.tolerances.size))
    workspace = Workspace(stages)
    return Instance(
        parametric, lifted, options, presolved, conflict(model), scaled_for, stages, workspace
    )


def _presolve(
    model: Model, open_rows: Mask, variant: Variant, feas_tol: float
) -> tuple[Presolved, Box]:
    if variant.rewrites:
        # Removing an equality takes it for exact, so a contradiction may still be within feas_tol.
        with contextlib.suppress(InfeasibleError):
            presolved = presolve(model, eliminate=True, open_rows=open_rows)
            if conflict(presolved.model) <= feas_tol:
                return presolved, _reachable_box(presolved.model, feas_tol)
    presolved = presolve(model, eliminate=False)
    return presolved, _reachable_box(presolved.model, feas_tol)


def _reachable_box(model: Model, feas_tol: float) -> Box:
    """Bounds that hold every feasible point. Raises if no point is feasible even to `feas_tol`."""
    check_rows(model, feas_tol)
    box = propagate(model.tape, model.box)
    if box is None:
        nearest, tape = model.box.clip(np.zeros(model.size)), model.tape
        x = model.at(nearest[: model.free.size + 1])
        terms = scatter(model.size, tape.owners(), abs(np.nan_to_num(tape.term_values(x))))
        slack = feas_tol * np.minimum(1 / model.row_gain, terms + abs(nearest))
        slack[0] = 0.0
        box = propagate(model.tape, Box(model.box.lower - slack, model.box.upper + slack))
    if box is None:
        raise InfeasibleError("the bounds on its variables and expressions contradict each other")
    return Box(model.box.clip(box.lower), model.box.clip(box.upper))
