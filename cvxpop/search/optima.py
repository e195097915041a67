"""This module keeps the best of the distinct minima at which starts have ended.

Two minima with one objective are either apart, as the poses of an arm are, or on one flat valley.
A polish from beside one of them tells which: it comes back in all but the variables that are loose.
The two count once if they differ only in those.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator

import numpy as np

from cvxpop.jit import Floats, Mask
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import SAME_MINIMUM, Point
from cvxpop.polish.paths import CLOSE_PATH
from cvxpop.polish.polisher import Polisher
from cvxpop.runtime.monitor import Recorder
from cvxpop.search.flats import descents
from cvxpop.search.kinks import Original, other_sides
from cvxpop.search.rescaling import LEAST_UNIT, has_vanished
from cvxpop.search.start import is_minimum

MOST_OPTIMA = 20  # So many are reported, which is more than the 16 poses of a general arm.
MOST_KEPT = 3 * MOST_OPTIMA  # More are kept, since those with one objective may prove to be one.
MOST_NUMBERS = 2_000_000  # The kept points of a large model hold no more, which is 16 MB.
SAME_PLACE = 1e-3  # Values within this share of their size are equal, since polishes end nearer.
BETWEEN = 0.382  # A valley is sought at this share of the way. Half way may lie a third minimum.
# A polish begins this share of the way to the other minima. A variable is loose if it then stays
# off by this share of that step.
PROBE = 1e-2


class Optima:
    """This holds feasible, stationary points, the best first."""

    def __init__(self, nlp: Nlp) -> None:
        self._nlp, self._points, self._objectives = nlp, list[Point](), list[float]()
        self._most = min(max(MOST_NUMBERS // nlp.flat.model.size, 2), MOST_KEPT)
        self._tolerance = SAME_PLACE * nlp.tolerances.balanced
        self._tolerance[nlp.flat.model.integer] = 0.5

    def add(self, point: Point) -> None:
        """Keep a minimum, unless it is known or there are enough as good."""
        if not is_minimum(self._nlp, point):
            return
        objectives, margin = self._objectives, SAME_MINIMUM * point.scale
        first = bisect_left(objectives, point.objective - margin)
        end = bisect_right(objectives, point.objective + margin)
        if first == self._most or end - first >= MOST_OPTIMA:
            return
        if all(self._differences(point, tie).any() for tie in self._points[first:end]):
            place = bisect_right(objectives, point.objective)
            objectives.insert(place, point.objective)
            self._points.insert(place, point)
            del objectives[self._most :], self._points[self._most :]

    def remove(self, point: Point) -> None:
        """Forget a point that has proved to be no minimum."""
        self._points = [
            each
            for each in self._points
            if not _ties(each, point) or self._differences(each, point).any()
        ]
        self._objectives = [each.objective for each in self._points]

    def besides(
        self,
        best: Point,
        original: Original | None,
        polisher: Polisher | None,
        recorder: Recorder,
        most_work: float,
    ) -> Iterator[Point]:
        """Yield the minima that are distinct from `best` and from each other.

        Once the polishes have taken `most_work`, those with one objective count as one.
        """
        found, loose = [best], dict[int, Mask]()

        def is_one(known: Point, point: Point) -> bool:
            if not _ties(known, point):
                return False
            if not (differences := self._differences(known, point)).any():
                return True
            if differences[self._nlp.flat.model.integer].any():
                return False
            if id(known) not in loose:
                if polisher is None or recorder.work > most_work or self._is_level(known, point):
                    return True
                loose[id(known)] = self._loose(known, polisher)
            return not (differences & ~loose[id(known)]).any()

        for point in self._points:
            if len(found) == MOST_OPTIMA:
                return
            is_new = not any(is_one(known, point) for known in reversed(found))
            if is_new and not self._has_descent(point, original):
                found.append(point)
                yield point

    def _differences(self, point: Point, other: Point) -> Mask:
        """Mark the variables in which two points differ."""
        return abs(self._nlp.variables(point) - self._nlp.variables(other)) > self._tolerance

    def _is_level(self, point: Point, other: Point) -> bool:
        """Tell whether two points are on a straight valley, which needs no polish to tell."""
        between = self._nlp.measure(point.x + BETWEEN * (other.x - point.x))
        return self._nlp.is_feasible(between) and _ties(point, between)

    def _loose(self, point: Point, polisher: Polisher) -> Mask:
        """Mark the variables that can move along a valley. If the polish fails, all may."""
        nlp, x = self._nlp, self._nlp.variables(point)
        ties = np.array([nlp.variables(each) for each in self._points if _ties(point, each)])
        step = PROBE * np.maximum(abs(ties - x).max(axis=0), self._tolerance / PROBE)
        signs: Floats = np.random.default_rng(0).uniform(-1, 1, x.size)
        step[nlp.flat.model.integer] = 0.0
        start = nlp.measure(x + step * (signs + np.sign(signs)) / 2, point.duals)
        end = polisher.polish(start, CLOSE_PATH)
        has_failed = not (is_minimum(nlp, end) and _ties(point, end))
        return (abs(nlp.variables(end) - x) > PROBE * step) | has_failed

    def _has_descent(self, point: Point, original: Original | None) -> bool:
        """Tell whether a point only passes as a minimum, by the tests of the refinement."""
        nlp, lower = self._nlp, point.objective - SAME_MINIMUM * point.scale
        if original and original.has_kinks:
            starts = (start for start, _ in other_sides(nlp, point, original.restate, 0))
            if any(nlp.is_feasible(start) and start.objective < lower for start in starts):
                return True
        if has_vanished(nlp, point):  # The objective's floor would hide any slope.
            nlp = nlp.with_unit(LEAST_UNIT)
            point = point._replace(duals=nlp.measure(point.x, point.duals).duals, is_flat=True)
        return next(descents(nlp.flat.model, nlp.tolerances, point), None) is not None


def _ties(point: Point, other: Point) -> bool:
    return abs(point.objective - other.objective) <= SAME_MINIMUM * max(point.scale, other.scale)
