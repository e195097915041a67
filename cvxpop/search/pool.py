"""This module keeps a few good and different points, for later starts to build on."""

from bisect import bisect_left, insort
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import SAME_MINIMUM, Point

SIZE = 8  # The pool has this many members. More would share the work too thinly.
PATIENCE = 25  # After this many failed starts from a member, it is chosen half as often.
SAME_INFEASIBILITY = 1e-2  # Violations this close count as one, since such ends are inexact.
STALE = 100  # After this many failed starts, a member other than the best yields to any new point.


@dataclass(eq=False)
class Member:
    """This is a point of the pool. Another whose merit is within `margin` counts as the same."""

    point: Point
    merit: tuple[int, float]  # 0 and the objective, or 1 and the sum of the relative violations
    margin: float
    failures: int = 0

    def is_like(self, other: "Member") -> bool:
        """Tell whether the merits agree. The points may differ, as symmetric copies do."""
        (tier, value), (other_tier, other_value) = self.merit, other.merit
        return tier == other_tier and not abs(value - other_value) > self.margin


class Pool:
    """This holds the members, the best first.

    A point replaces the member that it came from, so that the members stay unrelated. Only a fresh
    start competes with the worst.
    """

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp
        self.members: list[Member] = []

    def choose(self, rng: np.random.Generator) -> Member:
        """Draw a member, preferring those that are better and have failed less."""
        weights = [
            1 / ((1 + rank) ** 2 * (1 + member.failures / PATIENCE))
            for rank, member in enumerate(self.members)
        ]
        ends = list(accumulate(weights))
        return self.members[bisect_left(ends, rng.random() * ends[-1])]

    def member(self, point: Point) -> Member:
        """Return a point with its merit, as a candidate for the pool."""
        nlp = self._nlp
        if nlp.is_feasible(point):
            return Member(point, (0, point.objective), SAME_MINIMUM * point.scale)
        # The largest violation would not show that a repair has mended all rows but one.
        total = float(np.sum(abs(point.x - nlp.flat.model.box.clip(point.x)) / nlp.sizes))
        if not total < np.inf:
            return Member(point, (1, np.inf), 0.0)
        total += nlp.flat.model.cone_distance(point.x)
        return Member(point, (1, total), SAME_INFEASIBILITY * total)

    def add(self, new: Member, parent: Member | None) -> bool:
        """Offer a point, and tell whether it was taken as a new member."""
        members = self.members
        if parent is not None:
            parent.failures += 1
        twin = next((member for member in members if member.is_like(new)), None)
        if twin is not None:
            if twin is parent and new.merit <= twin.merit:
                twin.point = new.point  # This moves it along a plateau.
            return False
        if parent is not None and not new.merit < parent.merit:
            return False
        if parent in members:
            members.remove(parent)
        elif len(members) == SIZE:
            stalest = max(members[1:], key=lambda member: member.failures)
            if stalest.failures < STALE and not new.merit < members[-1].merit:
                return False
            members.remove(stalest if stalest.failures >= STALE else members[-1])
        insort(members, new, key=lambda member: member.merit)
        return True
