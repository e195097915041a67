"""Test whether the best point is a minimum of the user's problem, and go on from it if it is not.

A point can pass as stationary because lifting hides a descent (`kinks.py`), because a size is far
too large (`rescaling.py`), or because it is flat (`flats.py`). Each of these tests makes proposals.
The polish runs from one after the other, and all begin anew from a result that is another minimum.
Results are compared by the user's own objective, since the lifted one may be false.
"""

from collections.abc import Iterator

import numpy as np

from cvxpop.jit import Ints
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import SAME_MINIMUM, SAME_OBJECTIVE, STATIONARY, Point
from cvxpop.polish.paths import CLOSE_PATH, EXACT_PATH, LOW_EXACT_PATH, WARM_PATH, Path
from cvxpop.runtime.monitor import Recorder
from cvxpop.search.attempt import attempt, on_present_sides, polish_on_sides, settled
from cvxpop.search.flats import descents
from cvxpop.search.job import Job, Workspace
from cvxpop.search.kinks import Original, other_sides
from cvxpop.search.rescaling import exact_at, has_vanished, in_own_sizes
from cvxpop.search.starts import beside

MOST_EXACT_PASSES = 7  # one that works gains 5 to 10 digits at the tip of a norm
# A path, and whether the kinks keep their sides. Each is used until it fails.
EXACT_WAYS = (
    (EXACT_PATH, False),
    (LOW_EXACT_PATH, True),
    (LOW_EXACT_PATH, False),
    (EXACT_PATH, True),
)
MOST_RESCALINGS = 2  # each floor is 1e-8 of the objective's size at the last point, or less


class Refinement:
    """Improves `point`, which stays valid if Ctrl-C or the deadline ends the work."""

    def __init__(
        self,
        job: Job,
        workspace: Workspace,
        recorder: Recorder,
        original: Original | None,
        point: Point,
    ) -> None:
        self._job, self._workspace, self._recorder = job, workspace, recorder
        self._nlp, self._original = job.stages.nlp, original
        self.point, self._judged = point, self._as_written(point)

    def run(self) -> None:
        while not (self._nlp.has_escaped(self.point) or self._recorder.deadline.stopped()):
            self._rescale()
            self._make_exact()
            if not any(map(self._leads_lower, self._proposals())):
                return

    def _proposals(self) -> Iterator[Point]:
        nlp, point = self._nlp, self.point
        if self._original:
            x, seed = nlp.variables(point), self._job.hints.seed
            for side, added in other_sides(nlp, x, self._original.restate, seed):
                yield self._resume(nlp, nlp.measure(side), WARM_PATH, added)
        for x in descents(nlp.flat.model, nlp.tolerances, point):
            yield self._resume(nlp, nlp.measure(x), WARM_PATH)

    def _leads_lower(self, found: Point) -> bool:
        """Keep the better point, and tell whether it is another minimum."""
        nlp, before = self._nlp, self._judged
        if not self._offer(found) or not nlp.is_feasible(found):
            return False
        gain = before.objective - self._judged.objective
        return gain > SAME_MINIMUM * before.scale or not nlp.is_feasible(before)

    def _offer(self, found: Point) -> bool:
        """Keep a point if it is better, and tell whether it was."""
        judged = self._as_written(found)
        is_better = judged.beats(self._judged, self._nlp.feas_tol)
        if is_better:
            self.point, self._judged = found, judged
        return is_better

    def _as_written(self, point: Point) -> Point:
        """Return a point with the objective and the violation of the user's own expressions."""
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

    def _make_exact(self) -> None:
        """Polish again, without floors, while the point fails with its added variables restated."""
        nlp, first, original = self._nlp, self.point, self._original
        if original is None or self._job.stages.polish is None or not nlp.is_feasible(first):
            return
        x = original.restate(nlp.variables(first))
        if self._holds() and nlp.measure(x, first.duals).error <= STATIONARY:
            return
        ways = list(EXACT_WAYS)
        for _ in range(MOST_EXACT_PASSES):
            exact = exact_at(nlp, x)
            (path, on_sides), start = ways[0], exact.measure(x)
            added = np.flatnonzero(x != nlp.variables(self.point))[: None if on_sides else 0]
            polisher = self._job.stages._replace(nlp=exact).polisher(
                self._workspace, self._recorder
            )
            found = polisher.follow(start, path, on_present_sides(exact, start, added))
            found = nlp.measure(found.x, found.duals)
            # At a tip no multipliers exist, so those that were near enough will have to do.
            bought = SAME_MINIMUM * self._judged.scale + 4 * first.gain_by_violation
            if first.error < found.error and abs(found.objective - first.objective) <= bought:
                found = found._replace(duals=first.duals, error=first.error, is_flat=False)
            if self._offer(found):
                x = original.restate(nlp.variables(found))
            else:
                del ways[0]
            if self._holds() or not ways:
                return

    def _holds(self) -> bool:
        """Tell whether the point is feasible and stationary, with the user's own objective."""
        return self._nlp.is_feasible(self._judged) and self._judged.error <= STATIONARY

    def _rescale(self) -> None:
        """Polish again in the point's own sizes, and go on with the floor that they give."""
        nlp, point = self._nlp, self.point
        for _ in range(MOST_RESCALINGS):
            if (own := in_own_sizes(nlp, point)) is None:
                break
            fine = nlp.with_unit(own.tolerances.unit)
            if self._job.stages.polish is None and fine.tolerances.unit == nlp.tolerances.unit:
                break  # ADMM alone has no use for the sizes
            found = fine.measure(point.x, point.duals)
            if found.error > STATIONARY:
                polished = self._resume(own, found, CLOSE_PATH)
                found = fine.better(found, fine.measure(polished.x, polished.duals))
            if found.error > STATIONARY and has_vanished(fine, found):
                break
            nlp, point = fine, found
        if point is not self.point:
            self._nlp, self.point = nlp, point
            self._judged = self._as_written(point)

    def _resume(self, nlp: Nlp, start: Point, path: Path, added: Ints | None = None) -> Point:
        """Go on from a point. If there is a polish, ADMM is left out, since it would stray."""
        stages = self._job.stages._replace(nlp=nlp)
        if stages.polish is None:
            job, initial = self._job._replace(stages=stages), beside(nlp.variables(start))
            return attempt(job, self._workspace, self._recorder, initial).point
        polisher = stages.polisher(self._workspace, self._recorder)
        if added is None:
            return settled(nlp, polisher, polisher.polish(start, path))
        return settled(nlp, polisher, polish_on_sides(nlp, polisher, start, path, added))
