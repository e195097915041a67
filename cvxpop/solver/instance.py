"""Presolve a model at one value of its Parameters, and set it up for its starts."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpop.admm.setup import Variant
from cvxpop.errors import InfeasibleError
from cvxpop.linalg.ldl import Analyze
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box, Model
from cvxpop.presolve.presolve import Presolved, check_rows, conflict, presolve
from cvxpop.search.job import SetupOptions, Stages, Workspace, set_up
from cvxpop.settings import Settings


def setup_options(s: Settings) -> SetupOptions:
    variant = Variant(s.rho, s.gamma, s.solver, dict(s.solver_opts or {}), s.scaling)
    return SetupOptions(variant, s.polish, s.feas_tol, s.asks_for_admm)


class Instance(NamedTuple):
    """This holds a presolved model, with all that its starts need."""

    model: Model
    presolved: Presolved
    conflict: float  # how far its bounds cross, which is within feas_tol only in absolute terms
    stages: Stages
    workspace: Workspace  # of the user's thread


def instance_of(
    lifted: Model, options: SetupOptions, analyze: Analyze, begin: Callable[[str], object]
) -> Instance:
    """Set up a lifted model. `begin` is called with the name of each stage after presolve."""
    model, presolved, reachable = _presolve(lifted, options.variant, options.feas_tol)
    stages = set_up(model, reachable, options, analyze, begin)
    return Instance(model, presolved, conflict(model), stages, Workspace(stages))


def _presolve(lifted: Model, variant: Variant, feas_tol: float) -> tuple[Model, Presolved, Box]:
    if variant.rewrites:
        # Removing an equality takes it for exact, so a contradiction may still be within feas_tol.
        with contextlib.suppress(InfeasibleError):
            model, presolved = presolve(lifted, eliminate=True)
            if conflict(model) <= feas_tol:
                return model, presolved, reachable_box(model, feas_tol)
    model, presolved = presolve(lifted, eliminate=False)
    return model, presolved, reachable_box(model, feas_tol)


def reachable_box(model: Model, feas_tol: float) -> Box:
    """Return bounds that hold every feasible point. Raise if there is none within `feas_tol`."""
    check_rows(model, feas_tol)
    box = propagate(model.tape, model.box)
    if box is None:
        nearest = model.box.clip(np.zeros(model.size))
        terms = model.tape.term_sums(model.at(nearest[: model.free.size + 1]))
        slack = feas_tol * np.minimum(1 / model.row_gain, terms + abs(nearest))
        slack[0] = 0.0
        box = propagate(model.tape, Box(model.box.lower - slack, model.box.upper + slack))
    if box is None:
        raise InfeasibleError("the bounds on its variables and expressions contradict each other")
    return Box(model.box.clip(box.lower), model.box.clip(box.upper))
