"""Join the work on a model's subproblems to the search and the bound of the whole.

The whole model always gets a short search first. It gives an incumbent at once, and it shows
whether the model has several minima. What the subproblems then find replaces the incumbent only if
it is better on the whole, so the answer is never worse than that search's.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import chain

from cvxpop.bounds.ladder import Ladder
from cvxpop.bounds.standing import Standing
from cvxpop.decomposition.decision import Decision
from cvxpop.decomposition.lagrangian import LagrangianBound
from cvxpop.decomposition.partition import Partition
from cvxpop.decomposition.pieces import Pieces
from cvxpop.decomposition.residence import StoppedError
from cvxpop.decomposition.split_search import SplitSearch
from cvxpop.decomposition.summed_bound import Summed, summed_bound
from cvxpop.runtime.deadline import INTERRUPT, Deadline, Interval
from cvxpop.runtime.executor import usable_cores
from cvxpop.search.multistart import Multistart
from cvxpop.search.sampler import Hints
from cvxpop.solver.instance import Instance
from cvxpop.solver.pipeline import Context

SEARCH_SHARE = 0.85  # The share of the search's time for the subproblems. The rest is the polish's.
BOUND_SECONDS = 0.02  # A subproblem's bound takes at least about so long.
# The whole gets the first turn if a Lagrangian bound would take at most this share of the time.
FIRST_SHARE = 0.2
FIRST_SECONDS = (
    1.0  # With links it gets so long within that share, which is enough for most easy proofs.
)
TURN_GROWTH = 2.0  # The whole's tree begins anew at each turn, so each is this many times the last.
LAGRANGIAN_TURN = 1.5  # The Lagrangian bound's turn is this many times the whole's that follows.
PROOF = "the bounds of its subproblems leave no point"


class Decomposition:
    """This class is the `Splitter` of one solve. `announce` is told of any split.

    `variables` counts the user's. If the model is a subproblem, its search ends after `most_work`.
    """

    def __init__(
        self,
        instance: Instance,
        hints: Hints,
        context: Context,
        variables: float = math.inf,
        announce: Callable[[Partition], object] | None = None,
        most_work: float = math.inf,
    ) -> None:
        self._instance, self._hints, self._context = instance, hints, context
        self._variables = int(min(variables, instance.model.free.size))
        self._announce, self.most_work = announce, most_work
        self._split: SplitSearch | None = None
        self._due: float | None = None  # the seconds at which to search the subproblems
        self._is_final, self._waits = False, 1.0

    @property
    def subproblems(self) -> int:
        return self._split.pieces.partition.number if self._split else 1

    def join(self, multistart: Multistart) -> None:
        nlp, settings = self._instance.stages.nlp, self._context.settings
        self._decision = Decision(nlp, settings, multistart, self._variables)
        self._whole, multistart.interlude = multistart, self._interlude

    def close(self) -> None:
        if self._split:
            self._split.close()

    def _split_search(self) -> SplitSearch:
        if self._split is None:
            instance, partition = self._instance, self._decision.partition
            assert partition is not None
            if self._announce:
                self._announce(partition)
            pieces, context = Pieces(partition, instance.stages.nlp, self._hints), self._context
            self._split = SplitSearch(
                pieces, self._whole, instance.workspace, context, Decomposition
            )
        return self._split

    def _interlude(self, is_over: bool) -> bool:
        """Search the subproblems once that is due, and tell whether the whole search is over."""
        whole, (settings, deadline, *_) = self._whole, self._context
        if self._due is None and (is_over or self._decision.is_due()):
            self._due = 0.0 if self._decision.pays() else math.inf
        if self._due is not None and deadline.elapsed() >= self._due:
            began, before = time.perf_counter(), whole.incumbent
            allowed = SEARCH_SHARE * deadline.remaining() / (2 if settings.bound else 1)
            with suppress(StoppedError):
                self._is_final = self._split_search().run(Interval(deadline, allowed))
            seconds = time.perf_counter() - began
            whole.polish_seconds += seconds
            # A search until the time limit comes back to the subproblems, ever less if in vain.
            self._waits *= 2.0 if whole.incumbent is before else 1.0
            is_endless = settings.best_of == math.inf
            self._due = deadline.elapsed() + self._waits * seconds if is_endless else math.inf
        is_spent = whole.work >= self.most_work and whole.is_feasible
        is_final = (self._is_final or is_spent) and settings.best_of is None
        return is_over or is_final or deadline.stopped() or whole.is_unbounded

    def climb(self, ladder: Ladder, standing: Standing) -> None:
        """Raise the bound through the subproblems if there is time, and then on the whole."""
        settings, deadline, *_ = self._context
        has_tree, allowed = settings.bound in (True, "branch"), ladder.limited(deadline)
        partition = self._decision.partition if standing.is_open else None
        least = BOUND_SECONDS * partition.number if partition else math.inf
        try:
            if partition and self._suits(partition) and least <= allowed.remaining():
                if has_tree and least <= FIRST_SHARE * allowed.remaining():
                    seconds = max(least, FIRST_SECONDS * partition.is_linked)
                    seconds = min(seconds, FIRST_SHARE * allowed.remaining())
                    self._climb_whole(ladder, standing, Interval(allowed, seconds))
                if standing.is_open and not allowed.stopped():
                    with suppress(StoppedError):
                        if partition.is_linked:
                            self._bound_linked(ladder, standing, allowed, max(least, FIRST_SECONDS))
                        else:
                            self._bound_separately(standing, allowed)
            self._climb_whole(ladder, standing, allowed)
        except KeyboardInterrupt:
            deadline.stop(INTERRUPT)

    def _suits(self, partition: Partition) -> bool:
        """Tell whether a partition gives a bound. Linked subproblems need trees, and no cones."""
        has_tree = self._context.settings.bound in (True, "branch")
        return not partition.is_linked or has_tree and self._instance.stages.nlp.smooth is None

    def _climb_whole(self, ladder: Ladder, standing: Standing, deadline: Deadline) -> None:
        settings = self._context.settings
        ladder.climb(standing, deadline, settings.threads or usable_cores(), settings.executor)
        if deadline.reason == INTERRUPT:
            raise KeyboardInterrupt

    def _bound_separately(self, standing: Standing, deadline: Deadline) -> None:
        split, nodes = self._split_search(), standing.nodes
        members, method = list(chain(*split.groups())), split.method(self._context.settings.bound)

        def tell(summed: Summed) -> None:
            split.take(members, summed.found)
            standing.take(self._whole.incumbent.point if self._whole.is_feasible else None)
            standing.nodes = nodes + summed.nodes
            standing.raise_bound(summed.bound + split.pieces.links.constant, PROOF)
            standing.tell("subproblems")

        summed_bound(method, split.resources, members, standing.tolerance, deadline, tell)

    def _bound_linked(
        self, ladder: Ladder, standing: Standing, deadline: Deadline, seconds: float
    ) -> None:
        """Let the Lagrangian bound and the whole's take turns, which grow from `seconds`."""
        has_searched, split = self._split is not None, self._split_search()
        if not has_searched:
            split.run(deadline)
            standing.take(self._whole.incumbent.point if self._whole.is_feasible else None)
        if (search := split.linked(deadline)) is None:
            return
        method, members = split.method(self._context.settings.bound), chain(*split.groups())
        summed = partial(summed_bound, method, split.resources)
        lagrangian = LagrangianBound(search, list(members), standing, summed)
        while standing.is_open and not deadline.stopped():
            seconds *= TURN_GROWTH
            if not lagrangian.run(Interval(deadline, LAGRANGIAN_TURN * seconds)):
                return
            self._climb_whole(ladder, standing, Interval(deadline, seconds))
            if lagrangian.is_complete and lagrangian.bound < standing.bound:
                return  # The whole's relaxations are the stronger.
