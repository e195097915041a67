"""When one more start is no longer worth its work."""

from cvxpop.nlp.optimality import SAME_MINIMUM, Point
from cvxpop.search.starts import FIRST_ROUND

PRIOR_NOVELTY = 0.5  # even if all starts agree, the next may not
WORTH_OF_IMPROVEMENT = 1e9
WORTH_OF_FIRST_ROUND = 1e9  # a huge problem stops before the round is full
WORTH_OF_FEASIBILITY = 3e9
LEAST_TRIES = 3  # for a feasible point, so that the stiff path gets its turn
MOST_STARTS = 1000


class StoppingRule:
    """The share of starts that ended where no other did estimates the chance that the next ends
    somewhere new (Good and Turing). Go on while that chance is worth the work of a start."""

    def __init__(self, feas_tol: float) -> None:
        self._feas_tol = feas_tol
        self._visits: dict[float, int] = {}  # by objective
        self._starts, self._work = 0, 0.0

    def add(self, point: Point, work: float) -> None:
        self._starts, self._work = self._starts + 1, self._work + work
        if point.violation > self._feas_tol:
            return
        margin = SAME_MINIMUM * point.scale
        known = (value for value in self._visits if abs(value - point.objective) <= margin)
        value = next(known, point.objective)
        self._visits[value] = self._visits.get(value, 0) + 1

    def is_met(self) -> bool:
        starts, visits = self._starts, self._visits
        if starts >= MOST_STARTS:
            return True
        if not visits:
            return self._work >= WORTH_OF_FEASIBILITY and starts >= LEAST_TRIES
        if starts < FIRST_ROUND and self._work < WORTH_OF_FIRST_ROUND:
            return False
        novelty = (
            sum(count == 1 for count in visits.values()) + len(visits) - 1 + PRIOR_NOVELTY
        ) / starts
        return novelty / visits[min(visits)] * WORTH_OF_IMPROVEMENT < self._work
