"""This module narrows an infeasible model to a set of constraints from which none can be dropped.

It follows Chinneck, Feasibility and Infeasibility in Optimization, 2008. The elastic filter lets
the rows stretch, and keeps those that bind where their total stretch is least. The deletion filter
then drops each constraint without which the rest still cannot hold.

A constraint is kept only if a point was found without it, so it is surely needed. A search may miss
a point, though. So the last set is tested more thoroughly, and grows again if it proves feasible.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Ints, Mask
from cvxpop.linalg.arrays import mask
from cvxpop.model.model import Model
from cvxpop.solver.feasibility import Feasibility, FeasibilityTests, OutOfTimeError, Subset

# Searches to narrow the entries stop after this many, or after this many terms in all. A long chain
# of equalities needs every link, and would take a search for each.
MOST_ENTRY_SEARCHES, MOST_ENTRY_TERMS = 24, 100_000


class Requirement(NamedTuple):
    """This holds what a constraint or a variable's attributes put into a model, as places there."""

    rows: Ints  # with those that its atoms add, which it may share
    cones: Ints
    integers: Ints
    entries: Ints  # its own rows and a variable's integers, which are numbered after all rows
    is_elastic: bool


class Filters:
    """This class holds the smallest set so far, which stays valid if the time runs out."""

    def __init__(self, model: Model, parts: Sequence[Requirement], tests: FeasibilityTests) -> None:
        self._parts, self._tests, self._terms = parts, tests, model.tape.coef.size
        self._sizes = model.rows.node.size, len(model.cones.cones), model.integer.size
        self._all = np.array([k for k, part in enumerate(parts) if any(map(len, part[:3]))], int)
        self.kept, self.verdict = self._all, Feasibility.NOT_FOUND
        self.left_out = self._entries([])  # the entries that take no part
        self.is_irreducible = False

    def run(self) -> None:
        with contextlib.suppress(OutOfTimeError):
            self._narrow_constraints()
            self.is_irreducible = True
            if self.kept.size:
                self._narrow_entries()

    def _narrow_constraints(self) -> None:
        tests = self._tests
        if self._keeps_by_intervals(self._all):
            trial = deletion_filter(self._all, self._keeps_by_intervals)
        elif self._keeps(self._all, more_starts=0):
            pressed = tests.pressed(self._subset(self._all), self._entries(self._all, True))
            trial = self._all[[self._may_take_part(k, pressed) for k in self._all]]
        else:
            trial = self._all
        while True:
            while not self._keeps(trial):
                if trial.size == self._all.size:
                    self.kept, self.verdict = trial[:0], Feasibility.FOUND
                    return
                trial = self._grown(trial)
            trial = deletion_filter(trial, self._keeps, 1)
            if self.verdict == Feasibility.NOT_FOUND:
                self.verdict = tests.thoroughly(self._subset(trial))
            if self.verdict != Feasibility.FOUND:
                return
            self.kept, self.verdict = self._all, Feasibility.NOT_FOUND

    def _narrow_entries(self) -> None:
        tests, whole = self._tests, self._subset(self.kept)
        vectors = [k for k in self.kept if self._parts[k].entries.size > 1]
        entries = self._entries(vectors)
        searches = iter(range(1 + min(MOST_ENTRY_SEARCHES, MOST_ENTRY_TERMS // (self._terms + 1))))

        def keeps(chosen: Ints, test: Callable[[Subset], bool]) -> bool:
            left_out = entries & ~mask(entries.size, chosen)
            rows, integers = np.split(~left_out, [whole.rows.size])
            if is_conflict := test(
                Subset(whole.rows & rows, whole.cones, whole.integers & integers)
            ):
                self.left_out = left_out
            return is_conflict

        def by_search(subset: Subset) -> bool:
            if next(searches, None) is None:
                return False
            if is_proven:  # which more starts cannot confirm
                return tests.quickly(subset, more_starts=0) == Feasibility.DISPROVEN
            return tests.quickly(subset) != Feasibility.FOUND

        if not vectors:
            return
        is_proven = tests.quickly(whole, more_starts=0) == Feasibility.DISPROVEN
        if tests.by_intervals(whole):
            deletion_filter(np.flatnonzero(entries), lambda some: keeps(some, tests.by_intervals))
        else:
            pressed = tests.pressed(whole, self._entries(self.kept, True))
            keeps(np.flatnonzero(np.append(pressed, whole.integers)), by_search)
        rest = np.flatnonzero(entries & ~self.left_out)
        deletion_filter(rest, lambda some: keeps(some, by_search), int(self.left_out.any()))

    def _keeps_by_intervals(self, trial: Ints) -> bool:
        if is_conflict := self._tests.by_intervals(self._subset(trial)):
            self.kept, self.verdict = trial, Feasibility.DISPROVEN
        return is_conflict

    def _keeps(self, trial: Ints, **effort: int) -> bool:
        """Keep a set if no point is found for it, and tell whether that is so."""
        verdict = self._tests.quickly(self._subset(trial), **effort)
        if verdict != Feasibility.FOUND:
            self.kept, self.verdict = trial, verdict
        return verdict != Feasibility.FOUND

    def _may_take_part(self, k: int, pressed: Mask) -> bool:
        rows, cones, integers, *_ = self._parts[k]
        return bool(pressed[rows].any() or cones.size or integers.size)

    def _grown(self, trial: Ints) -> Ints:
        """Return a feasible set with up to as many more, which its point violates most."""
        violations, rest = self._tests.violations(), np.setdiff1d(self._all, trial)
        worst = np.array([violations[self._parts[k].rows].max(initial=0.0) for k in rest])
        count = min(max(trial.size, 1), np.count_nonzero(worst) or rest.size)
        return np.union1d(trial, rest[np.argsort(-worst, kind="stable")[:count]])

    def _subset(self, chosen: Ints) -> Subset:
        marks = [np.zeros(size, dtype=bool) for size in self._sizes]
        for k in chosen.tolist():
            for marked, places in zip(marks, self._parts[k][:3]):
                marked[places] = True
        return Subset(*marks)

    def _entries(self, chosen: Sequence[int] | Ints, only_elastic: bool = False) -> Mask:
        marked = np.zeros(self._sizes[0] + self._sizes[2], dtype=bool)
        for part in (self._parts[k] for k in chosen):
            marked[part.entries] = part.is_elastic or not only_elastic
        return marked


def deletion_filter(members: Ints, is_conflict: Callable[[Ints], bool], step: int = 0) -> Ints:
    """Return the members that are needed for a conflict.

    It drops `step` at a time, or at first half. The step doubles if that works, and else halves.
    """
    done, step = 0, step or max(members.size // 2, 1)
    while done < members.size:
        step = min(step, members.size - done)
        if is_conflict(rest := np.delete(members, slice(done, done + step))):
            members, step = rest, 2 * step
        else:
            done, step = done + (step == 1), max(step // 2, 1)
    return members
