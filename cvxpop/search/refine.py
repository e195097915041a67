"""Test whether the best point is a minimum of the user's problem, and go on from it if it is not.

A point can pass as stationary because a size is far too large (`rescaling.py`), because lifting
hides a descent (`kinks.py`), or because it is flat (`flats.py`). Each of these tests proposes
points. The polish runs from one after the other, and all tests begin anew at a lower minimum.
Results are compared by the user's own objective, since the lifted one may be false.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import ENDLESS, SAME_MINIMUM, SAME_OBJECTIVE, STATIONARY, Point
from cvxpop.polish.paths import CLOSE_PATH, EXACT_PATH, LOW_EXACT_PATH, WARM_PATH, Path
from cvxpop.polish.polisher import Polisher
from cvxpop.runtime.deadline import Deadline
from cvxpop.search.flats import descents
from cvxpop.search.kinks import Original, other_sides
from cvxpop.search.rescaling import exact_at, has_vanished, in_own_sizes
from cvxpop.search.start import on_present_sides, polish_on_sides, settled

# The most polishes without floors. One that works gains 5 to 10 digits at the tip of a norm.
MOST_EXACT_PASSES = 7
# The ways to polish without floors, each of which is used until it fails. A way is a path, and
# whether the kinks keep their sides.
EXACT_WAYS = (
    (EXACT_PATH, False),
    (LOW_EXACT_PATH, True),
    (LOW_EXACT_PATH, False),
    (EXACT_PATH, True),
)
# The most times that the objective's floor is lowered, each time by a factor of 1e8 or more.
MOST_RESCALINGS = 2
# The most rounds that end lower but at no minimum. More would follow a logarithm down for ever.
MOST_ROUGH_ROUNDS = 10


class Methods(NamedTuple):
    """This holds the ways to go on from a point. ADMM strays, so any polish is preferred."""

    deadline: Deadline
    polisher: Callable[[Nlp], Polisher] | None
    admm: Callable[[Nlp, Floats], Point] | None = None


class Refinement:
    """This class improves `point`, which stays valid if Ctrl-C or the deadline ends the work."""

    def __init__(
        self, nlp: Nlp, methods: Methods, original: Original | None, seed: int, point: Point
    ) -> None:
        self._nlp, self._methods, self._original, self._seed = nlp, methods, original, seed
        self.point = self._judged = point
        self._was_cut = False

    def run(self) -> bool:
        """Refine the point, and tell whether every test came to its end before the deadline."""
        self._judged, rough_rounds = self._as_written(self.point), 0
        while not (self._nlp.is_unbounded(self.point) or self._was_cut):
            self._rescale()
            self._make_exact()
            if not any(map(self._leads_lower, self._proposals())):
                break
            rough_rounds += not self._holds() or self._has_diverged()
            if rough_rounds == MOST_ROUGH_ROUNDS:  # the point is untested, so it claims nothing
                self.point = self.point._replace(error=max(self.point.error, 1.0))
                break
        return not self._was_cut

    def _rescale(self) -> None:
        """Polish again in the point's own sizes, and go on with the floor that they give."""
        nlp, point = self._nlp, self.point
        for _ in range(MOST_RESCALINGS):
            if (own := in_own_sizes(nlp, point)) is None:
                break
            fine = nlp.with_unit(own.tolerances.unit)
            if self._methods.polisher is None and fine.tolerances.unit == nlp.tolerances.unit:
                break  # ADMM alone has no use for the sizes
            found = fine.measure(point.x, point.duals)
            if found.error > STATIONARY:
                polished = self._resume(own, found, CLOSE_PATH)
                found = fine.better(found, fine.measure(polished.x, polished.duals))
            if found.error > STATIONARY and (has_vanished(fine, found) or self._was_cut):
                break
            nlp, point = fine, found
        if point is not self.point:
            self._nlp, self.point = nlp, point
            self._judged = self._as_written(point)

    def _make_exact(self) -> None:
        """Polish again, without floors, while the point fails with its added variables restated."""
        nlp, first, original = self._nlp, self.point, self._original
        if original is None or self._methods.polisher is None or not nlp.is_feasible(first):
            return
        x, ways = original.restate(nlp.variables(first)), list(EXACT_WAYS)
        if self._holds() and nlp.measure(x, first.duals).error <= STATIONARY:
            return
        for _ in range(MOST_EXACT_PASSES):
            exact, (path, on_sides) = exact_at(nlp, x), ways[0]
            start, added = exact.measure(x), np.flatnonzero(x != nlp.variables(self.point))
            bounds = on_present_sides(exact, start, added if on_sides else added[:0])
            found = self._methods.polisher(exact).follow(start, path, bounds)
            found, self._was_cut = (
                nlp.measure(found.x, found.duals),
                self._methods.deadline.stopped(),
            )
            # At a tip no multipliers exist, so those that were near enough will have to do.
            bought = SAME_MINIMUM * self._judged.scale + 4 * first.gain_by_violation
            if first.error < found.error and abs(found.objective - first.objective) <= bought:
                found = found._replace(duals=first.duals, error=first.error, is_flat=False)
            if self._offer(found):
                x = original.restate(nlp.variables(found))
            else:
                del ways[0]
            if self._holds() or self._was_cut or not ways:
                return

    def _proposals(self) -> Iterator[Point]:
        """Yield where the polish ends from the other sides of kinks, and from flat descents."""
        nlp, point, original = self._nlp, self.point, self._original
        if original and (original.has_kinks or not self._holds()):
            for start, added in other_sides(nlp, point, original.restate, self._seed):
                yield self._resume(nlp, start, WARM_PATH, added)
                if self._was_cut:
                    return
        for x in descents(nlp.flat.model, nlp.tolerances, point):
            yield self._resume(nlp, nlp.measure(x), WARM_PATH)
            if self._was_cut:
                return

    def _resume(self, nlp: Nlp, start: Point, path: Path, added: Ints | None = None) -> Point:
        """Go on from a point. At first, the kinks of any `added` variables keep their sides."""
        deadline, new_polisher, admm = self._methods
        if new_polisher is None:
            found = admm(nlp, nlp.variables(start)) if admm else start
        elif added is None:
            found = settled(nlp, polisher := new_polisher(nlp), polisher.polish(start, path))
        else:
            polisher = new_polisher(nlp)
            found = settled(nlp, polisher, polish_on_sides(nlp, polisher, start, path, added))
        self._was_cut = deadline.stopped()
        return found

    def _leads_lower(self, found: Point) -> bool:
        """Keep a point if it is better, and tell whether it is a new, lower minimum."""
        nlp, before = self._nlp, self._judged
        if not self._offer(found) or not nlp.is_feasible(self.point):
            return False
        gain = before.objective - self._judged.objective
        return gain > SAME_MINIMUM * before.scale or not nlp.is_feasible(before)

    def _offer(self, found: Point) -> bool:
        """Keep a point if it is better, and tell whether it was."""
        nlp, original = self._nlp, self._original
        if original and self._methods.polisher and not nlp.is_feasible(found):
            # Perhaps only the added variables are at fault.
            found = nlp.better(found, nlp.measure(original.restate(nlp.variables(found))))
        judged = self._as_written(found)
        is_better = judged.beats(self._judged, self._nlp.feas_tol)
        if is_better:
            self.point, self._judged = found, judged
        return is_better

    def _has_diverged(self) -> bool:
        nlp = self._nlp
        return bool(np.any(abs(nlp.variables(self.point)) > ENDLESS * nlp.tolerances.size))

    def _holds(self) -> bool:
        """Tell whether the point is feasible and stationary, with the user's own objective."""
        return self._nlp.is_feasible(self._judged) and self._judged.error <= STATIONARY

    def _as_written(self, point: Point) -> Point:
        """Return a point with the objective and the violation of the user's own expressions.

        Its error counts the mismatch more strictly than the verdict does, to leave a margin.
        """
        nlp = self._nlp
        if self._original is None or not nlp.is_feasible(point):
            return point
        objective, violation = self._original.evaluate(nlp.variables(point))
        if violation == np.inf:
            return point._replace(violation=np.inf)
        scale = nlp.own_scale(point)
        mismatch = max(nlp.mismatch(point, objective), point.gain_by_violation / scale)
        return point._replace(
            objective=objective,
            violation=max(point.violation, violation),
            error=max(point.error, mismatch * STATIONARY / SAME_OBJECTIVE),
            scale=scale,
            gain_by_violation=0.0 if violation <= point.violation else point.gain_by_violation,
        )
