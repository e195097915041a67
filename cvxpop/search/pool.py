"""A few good and different points, for later starts to build on."""

from bisect import bisect_left, insort
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import SAME_MINIMUM, Point

SIZE = 8  # more would share the work too thinly
PATIENCE = 25  # failed starts from a member, after which it is chosen half as often
SAME_INFEASIBILITY = 1e-2  # an infeasible polish ends far less exactly than a minimum
STALE = 100  # and after which it gives way to any new point, unless it is the best


@dataclass(eq=False)
class Member:
    point: Point
    merit: tuple[int, float]  # 0 and the objective, or 1 and the sum of the relative violations
    margin: float
    failures: int = 0

    def is_like(self, other: "Member") -> bool:
        """Points count as one if their merits agree, since symmetric copies are no news."""
        (tier, value), (other_tier, other_value) = self.merit, other.merit
        return tier == other_tier and not abs(value - other_value) > self.margin


class Pool:
    """A point takes the place of the member that it came from, so that the members stay unrelated.
    Only a fresh start competes with the worst."""

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp
        self.members: list[Member] = []  # the best first

    def choose(self, rng: np.random.Generator) -> Member:
        weights = [
            1 / ((1 + rank) ** 2 * (1 + member.failures / PATIENCE))
            for rank, member in enumerate(self.members)
        ]
        ends = list(accumulate(weights))
        return self.members[bisect_left(ends, rng.random() * ends[-1])]

    def member(self, point: Point) -> Member:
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
                twin.point = new.point  # along a plateau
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
