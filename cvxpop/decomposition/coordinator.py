"""Talk to all the subproblems of a linked model at once, in vectors of their linking values."""

from typing import Any

import numpy as np

from cvxpop.decomposition.batch import Candidates, Reply, StepRequest, SubproblemBatch
from cvxpop.decomposition.family import Penalty
from cvxpop.decomposition.residence import Residence, Step
from cvxpop.decomposition.subproblems import Links, Subproblem
from cvxpop.jit import Floats
from cvxpop.linalg.arrays import scatter
from cvxpop.model.model import Box
from cvxpop.runtime.deadline import Deadline

# Where a step has fresh starts, each subproblem gets up to so many, while all of them together have
# at most so many terms. In a larger model, one subproblem's miss weighs less.
MOST_FRESH, FRESH_TERMS = 4, 2500
MOST_ROOM = 4.0  # A unit is at most this many times the room that its row leaves for each share.


class Coordinator:
    """This class holds the set C, the units of the linking values, and all replies so far.

    A reply has an objective for each subproblem, and all their linking values in one vector. What
    one subproblem has replied once is a column, as in the method of Dantzig and Wolfe.
    """

    def __init__(
        self, groups: list[list[Subproblem]], links: Links, residence: Residence, deadline: Deadline
    ) -> None:
        self.subproblems = subproblems = [each for group in groups for each in group]
        self.links, self._residence, self.deadline = links, residence, deadline
        self.link = np.concatenate([each.links for each in subproblems])
        self.owner = np.arange(len(subproblems)).repeat([each.links.size for each in subproblems])
        self.is_copy, self.count = self.link >= links.rows, np.bincount(self.link)
        self._shapes = [(len(group), group[0].links.size) for group in groups]
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes])[:-1]
        self.box = Box(*(side[links.rows :] for side in links.bounds))  # of the linking variables
        self.columns: list[Reply] = []
        terms = sum(each.model.tape.coef.size for each in subproblems)
        self.fresh = int(np.clip(FRESH_TERMS / terms, 1, MOST_FRESH))
        self.unit, self.worth = np.ones(self.link.size), 1.0

    def find_units(self) -> None:
        """Find each linking value's unit, which is how much it varies among draws.

        A tight row leaves its shares less room than that.
        """
        drawn, (lower, upper) = (
            self._by_column(self._run(SubproblemBatch.sample)),
            self.links.bounds,
        )
        objective, values = (np.nan_to_num(np.array(each)) for each in zip(*drawn))
        spread = np.sqrt(self.sums(_spread(values) ** 2) / self.count)
        room = np.minimum(
            upper - self.sums(values.min(axis=0)), self.sums(values.max(axis=0)) - lower
        )
        is_tight = (room > 0) & (np.arange(room.size) < self.links.rows)
        spread = np.where(is_tight, np.minimum(spread, MOST_ROOM * room / self.count), spread)
        self.unit = np.where((spread > 0) & (spread < np.inf), spread, 1.0)[self.link]
        self._weigh(_spread(objective))

    def weigh(self, price: Floats) -> None:
        """Find the `worth` of a subproblem's choice: how much its cost varies at these prices."""
        objective = np.array([column.objective for column in self.columns])
        highest = np.where(objective < np.inf, objective, -np.inf).max(axis=0)
        spread = np.nan_to_num(highest - objective.min(axis=0), neginf=0.0)
        self._weigh(spread + self.by_subproblem(abs(price) * self.unit))

    def _weigh(self, worth: Floats) -> None:
        self.worth = float(np.median(worth) or worth.mean() or 1.0)

    def penalty(self, price: Floats, rho: float, target: Floats) -> Penalty:
        """Return a penalty whose rho is given in the units of the linking values and the worth."""
        return Penalty(price, rho * self.worth / self.unit**2, target)

    def ask(self, step: Step, penalty: Penalty, fresh: int = 0, box: Box | None = None) -> Reply:
        """Have every subproblem take a step, with its copies within a box."""
        self.columns.append(self._joined(self._run(step, self._requests(penalty, fresh, box))))
        return self.columns[-1]

    def explore(self, step: Step, penalty: Penalty, fresh: int, box: Box) -> None:
        """Have every subproblem take a step, and take all the points of its pool as columns."""
        self._run(step, self._requests(penalty, fresh, box))
        self.columns += self._by_column(self._run(SubproblemBatch.pools))

    def points(self) -> list[Candidates]:
        """Return each subproblem's point of the last reply."""
        return [
            Candidates(*each) for batch in self._run(SubproblemBatch.points) for each in zip(*batch)
        ]

    def sums(self, values: Floats) -> Floats:
        """Return the sum over each link."""
        return scatter(self.count.size, self.link, values)

    def by_subproblem(self, values: Floats) -> Floats:
        return scatter(len(self.subproblems), self.owner, values)

    def project(self, values: Floats) -> Floats:
        """Return the nearest point of C. That is ADMM's x-step."""
        total, (bounds, _, is_integer, _) = self.sums(values), self.links
        mean = bounds.clip(total / self.count)
        mean[is_integer] = mean[is_integer].round()
        shift = (bounds.clip(total) - total) / self.count
        return np.where(self.is_copy, mean[self.link], values + shift[self.link])

    def _run(self, step: Step, requests: list[StepRequest] | None = None) -> list[Any]:
        return self._residence.run(step, requests or [None] * len(self._shapes), self.deadline)

    def _requests(self, penalty: Penalty, fresh: int, box: Box | None) -> list[StepRequest]:
        parts = zip(self._shapes, np.split(np.array([*penalty, self.unit]), self._ends, axis=1))
        shaped = (part.reshape(4, *shape) for shape, part in parts)
        return [StepRequest(Penalty(*part[:3]), part[3], box or self.box, fresh) for part in shaped]

    def _by_column(self, replies: list[Reply]) -> list[Reply]:
        """Join replies whose second axis runs over several points, of which some may have fewer."""
        most = max(reply.objective.shape[1] for reply in replies)
        return [
            self._joined([Reply(*(a[:, k % a.shape[1]] for a in reply)) for reply in replies])
            for k in range(most)
        ]

    @staticmethod
    def _joined(replies: list[Reply]) -> Reply:
        return Reply(*(np.concatenate([a.ravel() for a in arrays]) for arrays in zip(*replies)))


def _spread(drawn: Floats) -> Floats:
    """Return the range of each column's draws, without the two at its ends."""
    ordered = np.sort(drawn, axis=0)
    return ordered[-2] - ordered[1]
