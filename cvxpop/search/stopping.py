"""This module decides when one more start is no longer worth its work.

After n starts, the chance that the next ends somewhere new is about the share that ended where no
other did (Good and Turing). That it ends lower is the less likely, the more often the best minimum
has been reached independently. With k such visits the search goes on while

    work so far  <  (WORTH_OF_AGREEMENT / k^2 + WORTH_OF_NOVELTY * novelty / k^1.5) / n,

where `novelty` counts the other minima, those seen only once again, and the infeasible ends. So a
problem whose starts agree gets few, and the extra starts go where they disagree.
"""

from dataclasses import dataclass

from cvxpop.nlp.optimality import SAME_MINIMUM, Point
from cvxpop.search.sampler import FIRST_ROUND

# Each worth is a work. They were fitted to recorded searches on MINLPLib.
WORTH_OF_AGREEMENT = 1e9  # Even if all starts agree, the next may not.
WORTH_OF_NOVELTY = 2e9
WORTH_OF_FIRST_ROUND = 2e8  # A large problem whose starts agree may stop within the first round.
# A first round agrees on a worse minimum once in 25 solves, even if a third of starts end lower.
# So while all agree, a tiny problem gets a second round, which takes a millisecond.
WORTH_OF_SECOND_ROUND = 4e6
WORTH_OF_LEAST_STARTS = 1e9  # A huge one may stop after its first start.
MOST_WORK = 2.5e9  # No search with a feasible point goes on longer, unless `best_of` says so.
WORTH_OF_FEASIBILITY = 3e9  # A search without a feasible point goes on for this long.
INFEASIBLE_NOVELTY = 0.3  # A failed start counts this much, since good minima are then rare too.
DEPENDENT_VISIT = 0.05  # A move's visit counts this much, since it says little of other minima.
LEAST_STARTS = 3  # With this many starts, the stiff path gets its turn.
MOST_STARTS = 1000  # The rule stops after this many starts in any case.


@dataclass
class _Minimum:
    objective: float
    ends: int = 0
    visits: float = 0.0


class StoppingRule:
    """This counts the visits to each minimum, and applies the rule above.

    With `patience`, the best minimum must also withstand that many starts after the first round.
    """

    def __init__(self, feas_tol: float, patience: int = 0) -> None:
        self._feas_tol, self._patience, self._best_since = feas_tol, patience, 0
        self._minima: list[_Minimum] = []  # the best first
        self._starts, self._work, self._novelty = 0, 0.0, -1.0

    def add(self, point: Point, work: float, is_independent: bool) -> None:
        self._starts, self._work = self._starts + 1, self._work + work
        if point.violation > self._feas_tol:
            self._novelty += INFEASIBLE_NOVELTY
            return
        minima, margin = self._minima, SAME_MINIMUM * point.scale
        minimum = next((m for m in minima if abs(m.objective - point.objective) <= margin), None)
        if minimum is None:
            minimum = _Minimum(point.objective)
            is_best = not minima or point.objective < minima[0].objective
            minima.insert(0 if is_best else len(minima), minimum)
            self._best_since = self._starts if is_best else self._best_since
        self._novelty += 2 if minimum.ends == 0 else -1 if minimum.ends == 1 else 0
        minimum.ends += 1
        minimum.visits += 1.0 if is_independent else DEPENDENT_VISIT

    def is_in_second_round(self) -> bool:
        """Tell whether the starts are so cheap that their agreement needs more fresh ones."""
        is_cheap = 2 * FIRST_ROUND * self._work < WORTH_OF_SECOND_ROUND * self._starts
        return is_cheap and self._starts < 2 * FIRST_ROUND and len(self._minima) == 1

    def is_met(self) -> bool:
        starts, work = self._starts, self._work
        if starts >= MOST_STARTS:
            return True
        if not self._minima:
            return work >= WORTH_OF_FEASIBILITY and starts >= LEAST_STARTS
        if starts < LEAST_STARTS and work < WORTH_OF_LEAST_STARTS:
            return False
        if starts < FIRST_ROUND and work < WORTH_OF_FIRST_ROUND:
            return False
        if self.is_in_second_round():
            return False
        is_new = starts < max(self._best_since, FIRST_ROUND) + self._patience
        if self._patience and is_new and work < MOST_WORK:
            return False
        visits = max(self._minima[0].visits, 1.0)
        worth = WORTH_OF_AGREEMENT / visits**2 + WORTH_OF_NOVELTY * self._novelty / visits**1.5
        return work > min(worth / starts, MOST_WORK)
