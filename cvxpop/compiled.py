"""What is kept of a problem between solves, and renewed only as far as its Parameters ask."""

import contextlib
import weakref
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpop.errors import InfeasibleError
from cvxpop.jit import Floats
from cvxpop.modeling.graph import leaf_value
from cvxpop.modeling.judge import Judge
from cvxpop.modeling.parametric import ParametricModel
from cvxpop.modeling.source import Source
from cvxpop.qop.intervals import propagate
from cvxpop.qop.model import Box, Duals, Model
from cvxpop.qop.presolve import Presolved, check_rows, conflict, presolve
from cvxpop.qop.tape import scatter
from cvxpop.search.prepared import Prepared, Variant, Workspace, prepare
from cvxpop.search.starts import Hints
from cvxpop.settings import Settings

# Kept beside each problem and not in it, so that copies and pickles of the problem stay plain.
_COMPILED: "weakref.WeakKeyDictionary[cp.Problem, Compiled]" = weakref.WeakKeyDictionary()


class _Answer(NamedTuple):
    values: list[Any]
    x: Floats  # by node of the lifted model, and true of its variables
    duals: Duals


def compiled_for(problem: cp.Problem) -> "Compiled":
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"Expected a cvxpy Problem, and got {type(problem).__name__}.")
    if problem not in _COMPILED:
        _COMPILED[problem] = Compiled(problem)
    return _COMPILED[problem]


class Compiled:
    """It must not refer to its problem, or neither would ever be collected."""

    parametric: ParametricModel
    presolved: Presolved
    conflict: float
    prepared: Prepared
    workspace: Workspace

    def __init__(self, problem: cp.Problem) -> None:
        self.source = Source(problem)
        self._is_dcp = self.source.is_convex(problem)
        self._prepared_for: tuple[Model, Variant, float] | None = None
        self._answer: _Answer | None = None

    @property
    def is_convex(self) -> bool:
        return self._is_dcp and self.source.forms_are_definite()

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.source)

    def lift(self, problem: cp.Problem) -> Model:
        """The lifted model at the Parameters' present values."""
        self.source.check_data()
        if not (hasattr(self, "parametric") and self.parametric.is_current()):
            self.parametric, self._answer = ParametricModel(problem, self.source), None
        return self.parametric.model()

    def prepare(self, model: Model, settings: Settings) -> None:
        """A new cost on the variables keeps the presolve and the factors. All else renews them."""
        options = settings.rho, settings.gamma, settings.solver, dict(settings.solver_opts or {})
        variant = Variant(*options, settings.scaling, settings.polish)
        last, self._prepared_for = self._prepared_for, None
        if (
            last
            and last[1:] == (variant, settings.feas_tol)
            and self._only_new_cost(model, last[0])
        ):
            self.presolved = self.presolved.with_cost(model)
            self.prepared = self.prepared.with_cost(self.presolved.model)
        else:
            self.presolved, reachable = _presolve(model, variant, settings.feas_tol)
            self.conflict = conflict(self.presolved.model)
            self.prepared = prepare(self.presolved.model, reachable, variant)
            self.workspace = Workspace(self.prepared)
        self._prepared_for = model, variant, settings.feas_tol

    def _only_new_cost(self, model: Model, last: Model) -> bool:
        if model.tape is not last.tape:
            return False
        changed = model.cost != last.cost
        changed[self.presolved.variables] = False
        return not changed.any()

    def hints(self, settings: Settings) -> Hints:
        values, duals, box = None, None, self.parametric.sample_box()
        given = [leaf_value(v) for v in self.source.variables] if settings.warm_start else []
        if given and self._answer and all(map(np.array_equal, given, self._answer.values)):
            values, duals = self.presolved.reduce(self._answer.x), self._answer.duals
        elif any(value is not None for value in given):
            values = self.presolved.reduce(self.parametric.point(given))
            values[np.isinf(values)] = np.nan
        if box is not None:
            ends = self.presolved.reduce(box.lower), self.presolved.reduce(box.upper)
            box = Box(np.minimum(*ends), np.maximum(*ends))
        return Hints(settings.seed, values, duals, box)

    def remember(self, values: list[Any], x: Floats, duals: Duals) -> None:
        """The next solve goes on from here, as long as the variables keep these values."""
        base, gain = self.presolved.aliases
        self._answer = _Answer([value.copy() for value in values], gain * x[base], duals)

    def restate(self, x: Floats) -> Floats:
        """ONE and the variables, with those that lifting added worked out from the user's."""
        values = self.parametric.values(self.presolved.restore(x), self.presolved.aliases)
        restated = self.presolved.reduce(self.parametric.point(values))
        return np.where(np.isfinite(restated), restated, x)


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
    """Limits that hold every feasible point. Raises if no point is feasible even to `feas_tol`."""
    check_rows(model, feas_tol)
    box = propagate(model.tape, model.box)
    if box is None:
        nearest, tape = model.box.clip(np.zeros(model.size)), model.tape
        x = model.at(nearest[: model.free.size + 1])
        terms = scatter(model.size, tape.owners(), abs(tape.coef * x[tape.left] * x[tape.right]))
        slack = feas_tol * np.minimum(1 / model.row_gain, terms + abs(nearest))
        slack[0] = 0.0
        box = propagate(model.tape, Box(model.box.lower - slack, model.box.upper + slack))
    if box is None:
        raise InfeasibleError("the limits on its variables and expressions contradict each other")
    return Box(model.box.clip(box.lower), model.box.clip(box.upper))
