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
        self.unit, self.worth = np.ones(self.link.size), 1.0

    def find_units(self) -> None:
        """Find how much each linking value varies among draws, which is its unit."""
        self._spread, values = self._joined(self._run(SubproblemBatch.spreads))
        spread = np.sqrt(self.sums(values**2) / self.count)
        self.unit = np.where((spread > 0) & (spread < np.inf), spread, 1.0)[self.link]
        self.weigh(np.zeros(self.link.size))

    def weigh(self, price: Floats) -> None:
        """Find the `worth` of a subproblem's choice: how much its cost varies at these prices."""
        worth = self._spread + self.by_subproblem(abs(price) * self.unit)
        self.worth = float(np.median(worth) or worth.mean() or 1.0)

    def penalty(self, price: Floats, rho: float, target: Floats) -> Penalty:
        """Return a penalty whose rho is given in the units of the linking values and the worth."""
        return Penalty(price, rho * self.worth / self.unit**2, target)

    def ask(self, step: Step, penalty: Penalty, fresh: int = 0, box: Box | None = None) -> Reply:
        """Have every subproblem take a step, with its copies within a box."""
        self.columns.append(self._joined(self._run(step, self._requests(penalty, fresh, box))))
        return self.columns[-1]

    def survey(self, penalty: Penalty, fresh: int, box: Box) -> None:
        """Fill the subproblems' pools, and take their points as columns."""
        pools = self._run(SubproblemBatch.survey, self._requests(penalty, fresh, box))
        for k in range(pools[0].objective.shape[1]):
            places = (min(k, pool.objective.shape[1] - 1) for pool in pools)
            column = [Reply(f[:, at], v[:, at]) for (f, v), at in zip(pools, places)]
            self.columns.append(self._joined(column))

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

    @staticmethod
    def _joined(replies: list[Reply]) -> Reply:
        return Reply(*(np.concatenate([a.ravel() for a in arrays]) for arrays in zip(*replies)))
