"""Let outer approximation take turns with the starts of a search, where it pays.

On a convex model it gets most of the work while it leads, and ends the search. On any other the
starts do better for a while. So it begins when they are over, and goes on while it finds points.
"""

import math
import time
from typing import TYPE_CHECKING

import numpy as np

from cvxpop.model.tape import ONE
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.optimality import SAME_MINIMUM
from cvxpop.runtime.deadline import Interval
from cvxpop.search.discrete.neighbourhoods import is_in_one_piece
from cvxpop.search.job import Workspace
from cvxpop.search.multistart import Multistart
from cvxpop.settings import Settings

if TYPE_CHECKING:
    from cvxpop.search.discrete.outer import OuterApproximation

MOST_TERMS = 50_000  # The largest model. Its master takes half a second to set up.
SET_UP_SECONDS = 3e-5  # The time left for each term that it needs. Its set-up cannot be stopped.
MOST_PRODUCTS = 1000  # With more products of two nodes, the envelopes are too loose and too many.
FIRST_WORK = 1e8  # The starts get this much work first, which is all that an easy model needs.
# Its work for each unit of the starts', while it trails them and while it leads.
CONVEX_RATIOS, RATIOS = (0.7, 6.0), (0.25, 0.7)
EXECUTOR_RATIO = 0.1  # The same with an executor, whose workers run dry meanwhile.
LEAST_WORK, MOST_WORK = 4e8, 3e9  # The limits of its work in a search that ends by itself.
HEAD_START = 1e9  # A convex model is split into subproblems only after so much of its work.
PATIENCE = 3.0  # It goes on for so many times the work after which it last found a better point.


def join_outer_approximation(
    search: Multistart,
    workspace: Workspace,
    settings: Settings,
    seconds_to_leave: float,
    most_work: float = math.inf,
) -> None:
    """Give outer approximation its turns between the starts, if the model and options suit it.

    One of many subproblems has too little work for it, which `most_work` tells.
    """
    is_open_ended = settings.best_of in (None, math.inf) and most_work >= LEAST_WORK
    if is_open_ended and settings.polish and _suits(search.job.stages.nlp.flat):
        search.interlude = _Turns(search, workspace, settings, seconds_to_leave)


def _suits(flat: Flat) -> bool:
    model, tape = flat.model, flat.model.tape
    has_rows = flat.first_output < model.size - 1
    if not (model.integer.size and has_rows and tape.coef.size <= MOST_TERMS):
        return False
    # A polynomial of integers alone is left to the annealing.
    is_annealed = model.integer.size == model.free.size and not tape.function.any()
    products = np.count_nonzero((tape.left != ONE) & (tape.left != tape.right))
    # A model in several pieces is split into subproblems, each of which has its own master.
    is_whole = bool(model.cones.cones) or is_in_one_piece(model)
    return is_whole and bool(products <= (0 if is_annealed else MOST_PRODUCTS))


class _Turns:
    """This is an interlude of the search. Any earlier one waits for a convex master."""

    def __init__(
        self, search: Multistart, workspace: Workspace, settings: Settings, seconds_to_leave: float
    ) -> None:
        self._search, self._workspace, self._earlier = search, workspace, search.interlude
        self._is_endless, self._executor = settings.best_of == math.inf, settings.executor
        seconds = search.deadline.remaining()
        seconds -= seconds_to_leave if seconds < math.inf else 0.0
        self._deadline = Interval(search.deadline, seconds)
        self._outer: OuterApproximation | None = None
        self._seconds = self._paid_until = self._starts_until = 0.0
        self._found = math.inf  # a little below the objective of its own best point

    def __call__(self, is_over: bool) -> bool:
        search = self._search
        if self._outer is None and self._is_due(is_over):
            self._take_turn()  # which tells whether the model is convex
        self._take_turns(False)
        if not self._has_ended_search and (is_over or not self._goes_first):
            is_over = self._earlier(is_over or self._is_spent)
            self._take_turns(is_over)
        if self._outer and not self._is_endless:
            # The moves may build on its points. If the clock has cut it short, the clock decides.
            is_over &= search.work >= self._starts_until and not self._outer.is_late
        return is_over or self._has_ended_search or search.deadline.stopped() or search.is_unbounded

    @property
    def _has_ended_search(self) -> bool:
        is_solved = self._outer is not None and self._outer.is_solved
        return is_solved and self._search.is_feasible and not self._is_endless

    @property
    def _is_spent(self) -> bool:
        outer = self._outer
        is_spent = outer is not None and outer.is_convex and outer.work >= MOST_WORK
        return is_spent and self._leads and self._search.is_feasible and not self._is_endless

    @property
    def _goes_first(self) -> bool:
        if (outer := self._outer) is None:
            return self._search.work < FIRST_WORK
        return outer.is_convex and outer.work < HEAD_START and not (outer.is_done or outer.is_late)

    def _take_turns(self, is_over: bool) -> None:
        while self._is_due(is_over):
            self._take_turn()

    def _take_turn(self) -> None:
        began = time.perf_counter()
        search, best = self._search, self._search.incumbent.point
        if self._outer is None:
            from cvxpop.search.discrete.outer import OuterApproximation  # which compiles the tree

            self._outer = OuterApproximation(search.job, self._workspace, best, self._deadline)
        elif (found := self._outer.step(best)) is not best and search.offer(found):
            if search.is_feasible:
                self._found = found.objective - SAME_MINIMUM * found.scale
            self._paid_until = self._outer.work
            self._starts_until = search.work + (not self._outer.is_convex) * FIRST_WORK
        seconds = time.perf_counter() - began
        self._seconds += seconds
        search.polish_seconds += seconds

    def _is_due(self, is_over: bool) -> bool:
        search, outer = self._search, self._outer
        if self._deadline.stopped() or search.is_unbounded:
            return False
        if outer is None:
            terms = search.job.stages.nlp.flat.model.tape.coef.size
            has_time = self._deadline.remaining() > SET_UP_SECONDS * terms
            return has_time and (search.work >= FIRST_WORK or is_over and not self._starts_agree())
        if outer.is_done or outer.is_late:
            return False
        if outer.is_convex and outer.work < LEAST_WORK:
            return True
        ratio = (CONVEX_RATIOS if outer.is_convex else RATIOS)[self._leads]
        if self._is_endless:
            ratio = ratio if self._executor is None else EXECUTOR_RATIO
            return self._seconds <= ratio * (self._deadline.elapsed() - self._seconds)
        if not is_over:
            earned = ratio * search.work if outer.is_convex or not search.is_feasible else 0.0
        elif outer.is_convex and self._leads or not search.is_feasible:
            earned = MOST_WORK
        else:
            earned = max(search.work, LEAST_WORK) + PATIENCE * self._paid_until
        return outer.work < min(earned, MOST_WORK)

    @property
    def _leads(self) -> bool:
        """Tell whether no start has a feasible point that beats its own best."""
        search = self._search
        return not (search.is_feasible and search.incumbent.point.objective < self._found)

    def _starts_agree(self) -> bool:
        return self._search.visits() == len(self._search.starts)
