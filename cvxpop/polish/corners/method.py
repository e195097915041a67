"""This module polishes a model with broken lines, whose minima mostly lie at their corners.

Newton's method zigzags across a corner and never finds it. So the polish takes three kinds of run:

1. With a smooth curve for each line, it comes within a piece or two of a minimum.
2. Each variable is kept in a window, in which `window.py` makes the model smooth. A variable that
   presses on its window's end gets the next window, for as long as that gains.
3. The variables that end at a knot are held there, and the others are solved for once more.

On the tape a corner's slope turns within the last few digits of its knot. Each such variable is put
where that slope balances the others, so the point is stationary in the usual sense.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats
from cvxpop.linalg.ldl import Analysis, Analyze
from cvxpop.model.interpolation import smoothed
from cvxpop.model.model import Box, changed
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import (
    KKT_TARGET,
    NEARLY_FEASIBLE,
    SAME_OBJECTIVE,
    STATIONARY,
    Point,
    Tolerances,
)
from cvxpop.polish.choice import Choice
from cvxpop.polish.corners.contact import Contact
from cvxpop.polish.corners.window import WindowForm, Windows
from cvxpop.polish.paths import Path
from cvxpop.polish.through_cones import Found
from cvxpop.runtime.monitor import Recorder

MOST_WINDOWS = 40  # This limits the runs in windows. Most polishes need one to three.
MOST_IDLE = 2  # So many of them may gain nothing, at knots where the constraints hold a variable.
MOST_HOLDS = 3  # This limits the runs with variables held, of which one is usual.
WINDOW_PATH = Path(mu=1e-8, delta=1e-7, warm=True)  # A jump on a fine table is worth about this mu.
HOLDING_PATH = Path(mu=1e-12, delta=1e-8, warm=True)  # This ends next to the bounds that bind.
# A run that ends infeasible has gained if it leaves at most this share of the violation.
LESS_VIOLATION = 0.9
WINDOW_WORK = 5e5  # Setting up a run and reading its end costs so many nanoseconds.

Run = Callable[[Nlp, Choice, Point, Path, Tolerances], Found]  # This is a method on any model.


class CornerSetup(NamedTuple):
    """This holds the table with smooth curves for the lines, and the method of each kind of run."""

    table: Floats
    for_curves: Choice
    for_windows: Choice
    form: WindowForm  # which serves until a Parameter changes


def set_up_corners(flat: Flat, analyze: Analyze) -> CornerSetup:
    form = WindowForm(flat)
    table = smoothed(form.lines.functions)
    for_curves = Choice(_with_table(flat, table), analyze)
    return CornerSetup(table, for_curves, Choice(form.flat, Analysis), form)


def _with_table(flat: Flat, table: Floats) -> Flat:
    return flat._replace(model=changed(flat.model, tape=flat.model.tape._replace(table=table)))


class CornerPolish:
    """This is one polish by the method `run`, within the bounds `held`."""

    def __init__(
        self, nlp: Nlp, setup: CornerSetup, run: Run, recorder: Recorder, held: Tolerances
    ) -> None:
        self._nlp, self._setup, self._run, self._recorder = nlp, setup, run, recorder
        self._form = setup.form if setup.form.source is nlp.flat.model else WindowForm(nlp.flat)
        self._lines, self._held = self._form.lines, held
        self._own = Box(held.lower[self._lines.variables], held.upper[self._lines.variables])

    def polish(self, point: Point, path: Path) -> Found:
        """Return the best point that it finds from this one."""
        nlp, (table, choice, *_) = self._nlp, self._setup
        curved = nlp._replace(flat=_with_table(nlp.flat, table))
        start = curved.measure(point.x, point.duals)
        found, runaway = self._run(curved, choice, start, path, self._held)
        found = nlp.measure(found.x, found.duals)
        if runaway is not None or found.violation == np.inf:
            return found, runaway
        best = self._to_minimum(found)
        if nlp.is_feasible(point) and point.beats(best, nlp.feas_tol):  # the curves lack its basin
            best = nlp.better(best, self._to_minimum(point))
        return best, None

    def _to_minimum(self, point: Point) -> Point:
        nlp, (point, contact, is_feasible) = self._nlp, self._walk(point)
        best = self._placed(point, contact)
        for _ in range(MOST_HOLDS if is_feasible else 0):
            if best.violation <= nlp.feas_tol / 100 and best.error <= SAME_OBJECTIVE:
                break
            point, _, contact = self._solve(point, contact.last_windows(), HOLDING_PATH)
            found, was_minimum = self._placed(point, contact), self._is_minimum(best)
            best = found if self._is_minimum(found) else nlp.better(best, found)
            if was_minimum:
                break
        return best

    def _walk(self, point: Point) -> tuple[Point, Contact, bool]:
        """Go from window to window, while a variable crosses a knot and that gains.

        Also tell whether the last windows hold a point that is nearly feasible.
        """
        nlp, may_split = self._nlp, np.ones(self._lines.variables.size, dtype=bool)
        contact = Contact(nlp.flat, self._lines, self._own, point, self._own)
        idle, least, violation = 0, np.inf, np.inf
        for _ in range(MOST_WINDOWS):
            windows = contact.next_windows(may_split)
            point, inner, contact = self._solve(point, windows, WINDOW_PATH)
            if (floats := self._form.floats(inner, windows)).any():
                may_split &= ~floats
                continue
            if nlp.is_feasible(inner):
                idle += inner.objective > least - KKT_TARGET * inner.scale
                least = min(least, inner.objective)
            else:
                idle += inner.violation > LESS_VIOLATION * violation
            violation = inner.violation
            if not contact.crosses.any() or idle == MOST_IDLE:
                break
        return point, contact, violation <= NEARLY_FEASIBLE * nlp.feas_tol

    def _solve(self, point: Point, windows: Windows, path: Path) -> tuple[Point, Point, Contact]:
        """Return where a run in windows ends: in the model, in their program, and by the knots."""
        within, choice = self._form.within(self._nlp, self._held, windows), self._setup.for_windows
        if choice.sweeps is not None:  # which hold the coefficients
            choice = Choice(within.flat, Analysis)
        start = self._form.start(within, point, windows)
        inner, _ = self._run(within, choice, start, path, within.tolerances)
        self._recorder.work += WINDOW_WORK
        duals = point.duals._replace(rows=inner.duals.rows[: point.duals.rows.size])
        point = self._nlp.measure(inner.x, duals)
        return point, inner, Contact(self._nlp.flat, self._lines, self._own, point, windows.box)

    def _placed(self, point: Point, contact: Contact) -> Point:
        if not contact.is_at_knot.any():
            return point
        x, variables = self._nlp.variables(point).copy(), self._lines.variables
        x[variables] = contact.placed(x[variables])
        return self._nlp.measure(x, point.duals)

    def _is_minimum(self, point: Point) -> bool:
        return self._nlp.is_feasible(point) and point.error <= STATIONARY
