"""This module asks whether some of a model's constraints can hold, with less or more effort."""

import contextlib
from dataclasses import replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from cvxpop.bounds.ladder import refute
from cvxpop.errors import InfeasibleError, TooLargeError
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import mask, scatter
from cvxpop.linalg.ldl import Analysis
from cvxpop.model.cones import Cones
from cvxpop.model.model import Box, Model, Rows
from cvxpop.model.tape import ONE, with_linear_terms
from cvxpop.nlp.optimality import NEARLY_FEASIBLE, Point
from cvxpop.presolve.simplify import simplify
from cvxpop.runtime.deadline import INTERRUPT, Deadline, Interval
from cvxpop.runtime.readout import Readout
from cvxpop.search.sampler import Hints
from cvxpop.settings import Settings
from cvxpop.solver.instance import Instance, instance_of, reachable_box, setup_options
from cvxpop.solver.pipeline import Context, new_multistart, solve_instance, subject_of

QUICK_STARTS = 3  # So many starts follow the first. A set that they miss is searched again later.
THOROUGH_STARTS = 32  # A set is reported without a proof only after so many.
PROOF_SECONDS = 0.5  # The relaxations get this long for a proof, unless `bound` asks for more.
# A row takes part if its multiplier is above this share of the price of stretching it. The barrier
# leaves far less on the others.
PRESSED = 1e-6
MARGIN = 1e-3  # An integer's propagated bounds widen by this, more than a tolerance could move it.


class Feasibility(IntEnum):
    FOUND = 0
    NOT_FOUND = 1
    DISPROVEN = 2


class Subset(NamedTuple):
    """This marks the rows and the cones that are to hold, and the variables that are integers."""

    rows: Mask
    cones: Mask
    integers: Mask

    def includes(self, other: "Subset") -> bool:
        return not any((theirs & ~mine).any() for mine, theirs in zip(self, other))


class OutOfTimeError(Exception):
    """This ends a test whose deadline has come."""


class FeasibilityTests:
    """This class tests subsets of a lifted model. Each search begins where the last ended."""

    def __init__(self, lifted: Model, hints: Hints, settings: Settings, deadline: Deadline) -> None:
        self._model, aliases = simplify(lifted)
        self._integers, self._deadline = aliases.base[lifted.integer], deadline
        self._settings = settings._replace(verbose=False, callback=None, history=False)
        own = np.append(ONE, lifted.free)
        self._x = np.full(own.size, np.nan) if hints.values is None else hints.values[own]
        self._box = hints.sample_box and Box(*(ends[own] for ends in hints.sample_box))
        self._known: list[Subset] = []  # to be feasible

    def by_intervals(self, subset: Subset) -> bool:
        """Tell whether interval arithmetic disproves a subset, which takes next to no time."""
        self._check_time(self._deadline)
        model, feas_tol = self._model_of(subset), self._settings.feas_tol
        try:
            (lower, upper), at = reachable_box(model, feas_tol), model.integer
            if at.size:  # The model rounds its integers' bounds, which may narrow the others.
                ends: tuple[Any, ...] = at, np.ones(at.size), lower[at] - MARGIN, upper[at] + MARGIN
                reachable_box(
                    replace(model, rows=Rows(*map(np.append, model.rows, ends))), feas_tol
                )
        except InfeasibleError:
            return True
        return False

    def quickly(self, subset: Subset, more_starts: int = QUICK_STARTS) -> Feasibility:
        """Search from the last point, look for a proof by a linear program, and search again."""
        if any(known.includes(subset) for known in self._known):
            return Feasibility.FOUND
        if self.by_intervals(subset):
            return Feasibility.DISPROVEN
        if not (self._model.free.size and any(each.any() for each in subset)):
            return Feasibility.FOUND
        try:
            instance = self._instance(self._model_of(subset))
            if self._holds(subset, instance, self._search(instance, 1, self._x)):
                return Feasibility.FOUND
            refute(subject_of(instance), self._deadline)
        except InfeasibleError:
            return Feasibility.DISPROVEN
        if more_starts and self._holds(subset, instance, self._search(instance, more_starts)):
            return Feasibility.FOUND
        return Feasibility.NOT_FOUND

    def thoroughly(self, subset: Subset) -> Feasibility:
        """Run the relaxations and a longer search on a subset for which no point was found."""
        settings, instance = self._settings, self._instance(self._model_of(subset))
        deadline = self._deadline if settings.bound else Interval(self._deadline, PROOF_SECONDS)
        of_bound = settings._replace(best_of=1, bound=settings.bound or True)
        try:
            with contextlib.suppress(TooLargeError):
                context = Context(of_bound, deadline, Readout(1.0, False))
                point = solve_instance(instance, Hints(settings.seed), context).points[-1]
                if self._holds(subset, instance, point):
                    return Feasibility.FOUND
        except InfeasibleError:
            return Feasibility.DISPROVEN
        self._check_time(deadline)
        starts = THOROUGH_STARTS if settings.best_of in (None, np.inf) else settings.best_of
        found = self._holds(subset, instance, self._search(instance, starts))
        return Feasibility.FOUND if found else Feasibility.NOT_FOUND

    def pressed(self, subset: Subset, elastic: Mask) -> Mask:
        """Mark the rows that bind where the total stretch of the `elastic` ones is least."""
        model, elastic = self._model_of(subset), elastic[: subset.rows.size]
        try:
            nlp = self._instance(model).stages.nlp
            rows, at = nlp.flat.model.rows, np.flatnonzero(elastic[subset.rows])
            ends = np.nan_to_num(abs(np.array(model.rows[2:])), posinf=0.0).max(axis=0)
            size = np.maximum(abs(rows.gain) * nlp.sizes[rows.node], ends)
            instance = self._instance(_stretched(model, at, size[at]))
        except InfeasibleError:
            return subset.rows
        point = self._search(instance, 1 + QUICK_STARTS)
        x = instance.stages.nlp.variables(point)
        duals = instance.presolved.restore_duals(x, point.duals).rows[: size.size]
        self._x = instance.presolved.restore(x)[: self._x.size]
        return mask(elastic.size, np.flatnonzero(subset.rows)[abs(duals) * size > PRESSED])

    def violations(self) -> Floats:
        """Return each row's violation at the last point, relative to its terms."""
        model, rows = self._model, self._model.rows
        x = model.at(np.nan_to_num(self._x))
        value, terms = rows.gain * x[rows.node], abs(rows.gain) * model.tape.term_sums(x)[rows.node]
        excess = abs(value - value.clip(rows.lower, rows.upper))
        return np.nan_to_num(excess / (np.maximum(terms, abs(value)) + excess), nan=0.0)

    def _model_of(self, subset: Subset) -> Model:
        """Return the model of a subset, without a cost."""
        model, (node, gain, cones) = self._model, self._model.cones
        entries = subset.cones.repeat([cone.size for cone in cones] or 0)
        kept = tuple(cone for cone, is_kept in zip(cones, subset.cones) if is_kept)
        return Model(
            model.tape,
            np.zeros(model.size),
            Rows(*(each[subset.rows] for each in model.rows)),
            Cones(node[entries], gain[entries], kept),
            np.unique(self._integers[subset.integers]),
        )

    def _instance(self, model: Model) -> Instance:
        options = setup_options(self._settings)
        return instance_of(model, options, Analysis, lambda _: self._check_time(self._deadline))

    def _search(self, instance: Instance, starts: float, x: Floats | None = None) -> Point:
        """Return the best point of some starts, of which the first begins at x if that is given."""
        reduce, settings = instance.presolved.reduce, self._settings._replace(best_of=starts)
        values = None if x is None or np.isnan(x[1:]).all() else reduce(x)
        box = self._box and Box(*np.sort([reduce(ends) for ends in self._box], axis=0))
        context = Context(settings, self._deadline, Readout(1.0, False))
        multistart = new_multistart(instance, Hints(settings.seed, values, None, box), context)
        multistart.run(starts, settings.executor, lambda: None)
        self._check_time(self._deadline)
        return multistart.incumbent.point

    def _holds(self, subset: Subset, instance: Instance, point: Point) -> bool:
        """Tell whether a point is feasible, and then remember it."""
        if not max(point.violation, instance.conflict) <= NEARLY_FEASIBLE * self._settings.feas_tol:
            return False
        nlp, model = instance.stages.nlp, instance.stages.nlp.flat.model
        excess = model.row_gain * abs(point.x - model.box.clip(point.x))
        if excess.max() > nlp.feas_tol:  # far out, a contradiction passes for rounding
            refute(subject_of(instance), self._deadline)
        self._x = instance.presolved.restore(nlp.variables(point))[: self._x.size]
        self._known.append(subset)
        return True

    def _check_time(self, deadline: Deadline) -> None:
        if INTERRUPT in (deadline.reason, self._deadline.reason):
            raise KeyboardInterrupt
        if self._deadline.stopped():
            raise OutOfTimeError


def _stretched(model: Model, at: Ints, size: Floats) -> Model:
    """Return the model that minimizes by how many of their sizes some rows are missed, in all."""
    rows, count = model.rows, at.size
    up, down, node = model.size + np.arange(3 * count).reshape(3, count)
    summands = np.concatenate([rows.node[at], up, down])
    coef = np.concatenate([rows.gain[at], size, -size])
    tape = with_linear_terms(model.tape, model.size + 3 * count, np.tile(node, 3), summands, coef)
    rows = rows._replace(node=rows.node.copy(), gain=rows.gain.copy())
    rows.node[at], rows.gain[at] = node, 1.0
    slack, ones = np.append(up, down), np.ones(2 * count)
    of_slack: tuple[Any, ...] = slack, ones, 0 * ones, np.inf * ones
    cost = scatter(tape.size, slack, ones)
    return Model(tape, cost, Rows(*map(np.append, rows, of_slack)), model.cones, model.integer)
