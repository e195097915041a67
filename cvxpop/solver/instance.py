"""A problem at its Parameters' present values, presolved and set up for its starts."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxpop.admm.setup import Variant
from cvxpop.errors import InfeasibleError
from cvxpop.jit import Floats
from cvxpop.linalg.arrays import scatter
from cvxpop.linalg.ldl import Analyze
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box, Duals, Model
from cvxpop.modeling.graph import leaf_value
from cvxpop.modeling.parametric import ParametricModel
from cvxpop.presolve.presolve import Presolved, check_rows, conflict, presolve
from cvxpop.search.job import Stages, Workspace, set_up
from cvxpop.search.sampler import Hints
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
    stages: Stages
    workspace: Workspace  # of the user's thread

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
) -> Instance:
    presolved, reachable = _presolve(lifted, options.variant, options.feas_tol)
    stages = set_up(presolved.model, reachable, *options, analyze, begin)
    return Instance(
        parametric, lifted, options, presolved, conflict(presolved.model), stages, Workspace(stages)
    )


def _presolve(model: Model, variant: Variant, feas_tol: float) -> tuple[Presolved, Box]:
    if variant.rewrites:
        # Removing an equality takes it for exact, so a contradiction may still be within feas_tol.
        with contextlib.suppress(InfeasibleError):
            presolved = presolve(model, eliminate=True)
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
