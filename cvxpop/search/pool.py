"""A few good and different points, for later starts to build on."""

from bisect import bisect_left
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from cvxpop.nlp.optimality import SAME_MINIMUM, Point

SIZE = 8  # more would share the work too thinly
PATIENCE = 25  # failed starts from a member, after which it is chosen half as often
STALE = 100  # and after which it gives way to any new point, unless it is the best


@dataclass(eq=False)
class Member:
    point: Point
    failures: int = 0


def are_same(point: Point, other: Point, feas_tol: float) -> bool:
    """Minima count as one if their objectives agree, since symmetric copies are no news."""
    if max(point.violation, other.violation) > feas_tol:
        return abs(point.violation - other.violation) <= SAME_MINIMUM * other.violation
    return abs(point.objective - other.objective) <= SAME_MINIMUM * other.scale


class Pool:
    """A point takes the place of the member that it came from, so that the members stay unrelated.
    Only a fresh start competes with the worst."""

    def __init__(self, feas_tol: float) -> None:
        self._feas_tol = feas_tol
        self.members: list[Member] = []  # the best first

    def choose(self, rng: np.random.Generator) -> Member:
        weights = [
            1 / ((1 + rank) ** 2 * (1 + member.failures / PATIENCE))
            for rank, member in enumerate(self.members)
        ]
        ends = list(accumulate(weights))
        return self.members[bisect_left(ends, rng.random() * ends[-1])]

    def add(self, point: Point, parent: Member | None) -> bool:
        """Offer a point, and tell whether it was taken as a new member."""
        members, feas_tol = self.members, self._feas_tol
        twin = next((m for m in members if are_same(point, m.point, feas_tol)), None)
        if parent is not None:
            parent.failures += 1
        if twin is not None:
            if twin is parent and not twin.point.beats(point, feas_tol):
                twin.point = point  # along a plateau
            return False
        if parent is not None and not point.beats(parent.point, feas_tol):
            return False
        if parent in members:
            members.remove(parent)
        elif len(members) == SIZE:
            stalest = max(members[1:], key=lambda member: member.failures)
            if stalest.failures < STALE and not point.beats(members[-1].point, feas_tol):
                return False
            members.remove(stalest if stalest.failures >= STALE else members[-1])
        rank = sum(not point.beats(member.point, feas_tol) for member in members)
        members.insert(rank, Member(point))
        return True
