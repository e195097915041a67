"""Decide whether splitting a model pays, and join the subproblems' work to that on the whole.

The whole model always gets a short search first. It gives an incumbent at once, and it shows
whether the model has several minima. What the subproblems then find replaces the incumbent only if
it is better on the whole, so the answer is never worse than that search's.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from cvxpop.bounds.ladder import DEFAULT_SECONDS, Ladder
from cvxpop.bounds.standing import Standing
from cvxpop.decomposition.admm import Sweep
from cvxpop.decomposition.alone import Found, Resources, SolveMethod
from cvxpop.decomposition.batch import ROUND, SubproblemBatch
from cvxpop.decomposition.coordinator import Coordinator
from cvxpop.decomposition.lagrangian import LagrangianBound
from cvxpop.decomposition.linked import LinkedSearch
from cvxpop.decomposition.partition import Partition, linked, separate
from cvxpop.decomposition.pieces import Pieces
from cvxpop.decomposition.residence import Residence, StoppedError
from cvxpop.decomposition.rewriting import as_it_is, without_reciprocals
from cvxpop.decomposition.separate import search_separately
from cvxpop.decomposition.subproblems import BatchMember
from cvxpop.decomposition.summed_bound import Summed, summed_bound
from cvxpop.nlp.optimality import SAME_MINIMUM, STATIONARY, Point
from cvxpop.polish.paths import LOW_PATH, WARM_PATH
from cvxpop.report import Iteration
from cvxpop.runtime.deadline import INTERRUPT, Deadline, Interval
from cvxpop.runtime.executor import usable_cores
from cvxpop.search.multistart import Multistart
from cvxpop.search.sampler import FIRST_ROUND, Hints
from cvxpop.search.start import settled
from cvxpop.settings import Settings
from cvxpop.solver.instance import Instance
from cvxpop.solver.pipeline import Context

LEAST_VARIABLES = 4  # A smaller model's minima are few enough for a search of the whole.
# A split would begin the search anew, which does not pay if one subproblem has more than this share
# of the model and there are at most so many in all.
LARGEST_SHARE, MOST_SMALL = 0.9, 8
MOST_LINKED_TERMS = 2_000_000  # The largest model in which to look for links, in a second or two.
# The work of the short search. It may take five times as much to get its third start.
SHORT_WORK, LONGEST_SHORT_WORK, LEAST_STARTS = 1e8, 5e8, 3
# If this share of the first starts end at the incumbent, there is no need to split.
AGREEMENT = 0.5
# So many separate subproblems are split even so, since a small one's error would not show.
FEW_SUBPROBLEMS = 64
# The least work of a subproblem's search, and the most times the short search's for all of them.
SUBPROBLEM_WORK, MOST_WORK_RATIO = 1e6, 100.0
# The subproblems' own searches share this much work, but each may take at least the second amount.
TOTAL_WORK, LEAST_WORK = 5e9, 5e7
# A batch's subproblems get starts for about this much work each, but at most so many in all.
BATCH_WORK, MOST_BATCH_STARTS = 4e6, 100_000
START_WORK, START_WORK_PER_TERM = 3e4, 1.5e3  # These give the work of such a start.
# A linked search ends the whole search if its master sees at most this relative gap.
NARROW_GAP = 1e-3
SEARCH_SHARE = 0.85  # The share of the search's time for the subproblems. The rest is the polish's.
BOUND_SECONDS = 0.02  # A subproblem's bound takes at least about so long.
FIRST_SHARE = 0.15  # The most of the time for the whole's bound before the Lagrangian one.
LAGRANGIAN_SHARE = 0.9  # The share of the time left for that.


def may_split(instance: Instance, settings: Settings) -> bool:
    """Tell whether the options allow a split. Any that says how ADMM is to run forbids it."""
    is_wanted = settings.decompose and not settings.asks_for_admm
    is_of_use = settings.best_of != 1 or settings.bound
    return bool(is_wanted and is_of_use and instance.model.free.size >= LEAST_VARIABLES)


class Decomposition:
    """This class is the `Splitter` of one solve. `announce` is told of any split.

    If the model is itself a subproblem, its search ends after `most_work`.
    """

    def __init__(
        self,
        instance: Instance,
        hints: Hints,
        context: Context,
        announce: Callable[[Partition], object] | None = None,
        most_work: float = math.inf,
    ) -> None:
        self._instance, self._hints, self._context = instance, hints, context
        self._nlp, self._announce, s = instance.stages.nlp, announce, context.settings
        self._resources = Resources(s.threads or usable_cores(), s.executor)
        own = {name: getattr(s, name) for name in ("feas_tol", "gap_tol", "order")}
        self._settings = Settings(
            best_of=None if s.best_of == math.inf else s.best_of, threads=1, **own
        )
        self._rng, self.subproblems = np.random.default_rng([s.seed, 2]), 1
        self._residence: Residence | None = None
        self._linked: LinkedSearch | None = None
        self._due: float | None = None  # the seconds at which to search again
        self._is_final, self._waits, self.most_work = False, 1.0, most_work

    def join(self, multistart: Multistart) -> None:
        self._multistart, multistart.interlude = multistart, self._interlude

    def close(self) -> None:
        if self._residence:
            self._residence.close()

    @cached_property
    def _components(self) -> Partition | None:
        """Return the separate subproblems, unless the model is one with a few small additions."""
        found = separate(as_it_is(self._nlp.flat.model))
        return (
            found if found.largest_share <= LARGEST_SHARE or found.nonlinear > MOST_SMALL else None
        )

    @cached_property
    def _partition(self) -> Partition | None:
        nlp, model = self._nlp, self._nlp.flat.model
        if not may_split(self._instance, self._context.settings):
            return None
        if self._components:
            return separate(without_reciprocals(nlp))
        needs_links = self._context.settings.bound or not self._starts_agree()
        if needs_links and model.tape.coef.size <= MOST_LINKED_TERMS:
            return linked(without_reciprocals(nlp.without_cones))
        return None

    @cached_property
    def _pieces(self) -> Pieces:
        assert self._partition is not None
        self.subproblems = self._partition.number
        if self._announce:
            self._announce(self._partition)
        return Pieces(self._partition, self._nlp, self._hints)

    def _interlude(self, is_over: bool) -> bool:
        """Search the subproblems once that is due, and tell whether the whole search is over."""
        search, (settings, deadline, *_) = self._multistart, self._context
        if self._due is None and (is_over or self._is_short_search_over()):
            self._due = 0.0 if self._pays() else np.inf
        if self._due is not None and deadline.elapsed() >= self._due:
            began, before = time.perf_counter(), search.incumbent
            with suppress(StoppedError):
                self._search()
            seconds = time.perf_counter() - began
            search.polish_seconds += seconds
            # A search until the time limit comes back to the subproblems, ever less if in vain.
            self._waits *= 2.0 if search.incumbent is before else 1.0
            is_endless = settings.best_of == math.inf
            self._due = deadline.elapsed() + self._waits * seconds if is_endless else np.inf
        is_spent = search.work >= self.most_work and search.is_feasible
        is_final = (self._is_final or is_spent) and settings.best_of is None
        return is_over or is_final or deadline.stopped() or search.is_unbounded

    def _is_short_search_over(self) -> bool:
        """Tell whether the work is spent, and more starts could not change whether to split."""
        search = self._multistart
        if search.work < SHORT_WORK:
            return False
        could_agree = self._visits() == search.count < LEAST_STARTS and not self._has_few_separate()
        return search.work >= LONGEST_SHORT_WORK or not could_agree

    def _has_few_separate(self) -> bool:
        return self._components is not None and self._components.number <= FEW_SUBPROBLEMS

    def _pays(self) -> bool:
        if self._context.settings.best_of == 1 or (partition := self._partition) is None:
            return False
        most_work = MOST_WORK_RATIO * max(self._multistart.work, SHORT_WORK)
        is_affordable = partition.number * SUBPROBLEM_WORK <= most_work
        return self._has_few_separate() or is_affordable and not self._starts_agree()

    def _starts_agree(self) -> bool:
        """Tell whether many of the first starts have found the incumbent, or none can be lower."""
        search, best = self._multistart, self._multistart.incumbent.point
        is_exact = best.objective - self._nlp.tolerances.infimum <= SAME_MINIMUM * best.scale
        enough = max(LEAST_STARTS, AGREEMENT * min(search.count, FIRST_ROUND))
        return is_exact and search.is_feasible or self._visits() >= enough

    def _visits(self) -> int:
        """Return how many of the first starts have ended at the incumbent."""
        best, minimized = self._multistart.incumbent.point, self._context.readout.minimized
        top = best.objective + SAME_MINIMUM * self._nlp.own_scale(best)
        first = self._multistart.starts[:FIRST_ROUND]
        return sum(
            s.violation <= self._nlp.feas_tol and minimized(s.objective) <= top for s in first
        )

    def _search(self) -> None:
        settings, whole, *_ = self._context
        deadline = Interval(whole, SEARCH_SHARE * whole.remaining() / (2 if settings.bound else 1))
        before = self._multistart.incumbent.point
        if not self._pieces.partition.is_linked:
            self._search_separately(deadline)
            self._is_final = not deadline.stopped()
        elif search := self._linked_search(deadline):
            search.run(self._multistart.incumbent.point, self._rng)
            margin = NARROW_GAP * self._nlp.own_scale(search.best)
            has_gained = before.objective - search.best.objective > margin
            has_gained |= not self._nlp.is_feasible(before)
            is_done = self._multistart.is_feasible and not deadline.stopped()
            self._is_final = is_done and (has_gained or search.gap() <= margin)

    def _search_separately(self, deadline: Deadline) -> None:
        groups, found = self._groups(), list[Found | None]()
        starts = [self._least_starts(group) for group in groups]
        method = self._method()
        try:
            for each in search_separately(groups, starts, method, self._resources, deadline):
                found.append(each)
                self._tell(len(found), math.nan, math.nan, math.nan)
        except KeyboardInterrupt:  # What has been found so far still counts.
            self._context.deadline.stop(INTERRUPT)
        self._take([each for group in groups for each in group], found)

    def _linked_search(self, deadline: Deadline) -> LinkedSearch | None:
        """Return the search of the linked subproblems, or None if they are too large for it."""
        pieces = self._pieces
        if self._linked is None and pieces.are_small:
            batches = [SubproblemBatch(group, self._method()) for group in self._groups()]
            self._residence = Residence(batches, self._context.deadline, self._resources)
            coordinator = Coordinator(pieces.groups, pieces.links, self._residence, deadline)

            def tell(sweep: Sweep) -> None:
                self._tell(sweep.iteration, sweep.primal, sweep.dual, sweep.rho)

            search = LinkedSearch(pieces, coordinator, self._finish, tell)
            search.begin(self._multistart.incumbent.point, int(self._settings.best_of or ROUND))
            self._linked = search
        if self._linked:
            self._linked.coordinator.deadline = deadline
        return self._linked

    def _method(self, bound: bool | str | None = None) -> SolveMethod:
        """Return how to solve a subproblem. Only a separate one may be split further."""
        is_linked, most_work = self._pieces.partition.is_linked, TOTAL_WORK / self.subproblems
        settings = self._settings._replace(bound=bound, decompose=not is_linked)
        if bound and self._resources.executor is None:  # They are bounded one after another.
            settings = settings._replace(threads=self._resources.threads)
        return SolveMethod(settings, partial(Decomposition, most_work=max(most_work, LEAST_WORK)))

    def _groups(self) -> list[list[BatchMember]]:
        """Return the subproblems with their parts of the incumbent, each with a new seed."""
        return self._pieces.members(self._multistart.incumbent.point, self._rng)

    def _least_starts(self, group: list[BatchMember]) -> int:
        affordable = BATCH_WORK / (START_WORK + START_WORK_PER_TERM * group[0].terms)
        affordable = min(affordable, MOST_BATCH_STARTS / self.subproblems)
        return int(max(affordable, 2 * ROUND, self._settings.best_of or 0))

    def _take(self, members: list[BatchMember], found: list[Found | None]) -> None:
        """Put together the separate subproblems' points that are no worse than their `x`."""
        parts, was_feasible = [], self._multistart.is_feasible
        for (subproblem, *_, x, _), new in zip(members, found):
            model = subproblem.model
            old = model.cost @ model.at(x)
            is_lower = new and new.is_feasible and new.objective <= old + SAME_MINIMUM * abs(old)
            if new and (is_lower or not was_feasible):
                duals = new.duals._replace(rows=model.rows.gain * new.duals.rows)
                parts.append((subproblem, new.x, duals))
        if parts:
            self._finish(self._pieces.assemble(self._multistart.incumbent.point, parts))

    def _finish(self, point: Point) -> Point:
        """Polish a point of the whole, offer it to the search, and return it."""
        nlp, search = self._nlp, self._multistart
        if not (nlp.is_feasible(point) and point.error <= STATIONARY / 10):
            recorder = search.job.recorder(self._context.deadline)
            polisher = self._instance.stages.polisher(self._instance.workspace, recorder)
            # A degenerate subproblem's multipliers are huge, and may lead the warm path astray.
            ends = (
                settled(nlp, polisher, polisher.polish(point, p)) for p in (WARM_PATH, LOW_PATH)
            )
            point = nlp.better(*ends)
        search.offer(point)
        return point

    def _tell(self, count: int, primal: float, dual: float, rho: float) -> None:
        _, _, readout, listeners, _ = self._context
        if listeners:
            objective = readout.shown(self._multistart.incumbent.point.objective)
            record = Iteration("subproblems", count, objective, primal, dual, rho)
            listeners.tell(self._multistart.count - 1, record)

    def climb(self, ladder: Ladder, standing: Standing) -> None:
        """Raise the bound through the subproblems if there is time, and then on the whole."""
        settings, whole, *_ = self._context
        has_tree, deadline = settings.bound in (True, "branch"), whole
        if has_tree and whole.remaining() == np.inf:
            deadline = Interval(whole, DEFAULT_SECONDS)
        partition = self._partition if standing.is_open else None
        least = BOUND_SECONDS * partition.number if partition else np.inf
        try:
            if partition is None or least > deadline.remaining() or deadline.stopped():
                pass
            elif not partition.is_linked:
                self._bound_separately(standing, deadline)
            elif has_tree and self._nlp.smooth is None:
                seconds = min(least, FIRST_SHARE * deadline.remaining())
                self._climb_whole(ladder, standing, Interval(deadline, seconds))
                with suppress(StoppedError):
                    self._bound_linked(
                        standing, Interval(deadline, LAGRANGIAN_SHARE * deadline.remaining())
                    )
            self._climb_whole(ladder, standing, deadline)
        except KeyboardInterrupt:
            whole.stop(INTERRUPT)

    def _climb_whole(self, ladder: Ladder, standing: Standing, deadline: Deadline) -> None:
        ladder.climb(standing, deadline, *self._resources)
        if deadline.reason == INTERRUPT:
            raise KeyboardInterrupt

    def _bound_separately(self, standing: Standing, deadline: Deadline) -> None:
        constant, nodes = self._pieces.links.constant, standing.nodes

        def tell(summed: Summed) -> None:
            self._take(members, summed.found)
            best = self._multistart.incumbent.point
            if (
                self._multistart.is_feasible
                and best.objective < standing.value - standing.tolerance / 100
            ):
                standing.start_from(self._nlp.variables(best))
            standing.nodes = nodes + summed.nodes
            standing.raise_bound(summed.bound + constant, "")
            standing.tell("subproblems")

        members = [each for group in self._groups() for each in group]
        method = self._method(self._context.settings.bound)
        summed_bound(members, standing.tolerance, method, self._resources, deadline, tell)

    def _bound_linked(self, standing: Standing, deadline: Deadline) -> None:
        if (
            not standing.is_open
            or deadline.stopped()
            or not (search := self._linked_search(deadline))
        ):
            return
        method = self._method(self._context.settings.bound)

        def summed(members: list[BatchMember], tolerance: float, deadline: Deadline) -> Summed:
            return summed_bound(members, tolerance, method, self._resources, deadline)

        members, before = [each for group in self._groups() for each in group], standing.bound
        lagrangian = LagrangianBound(search, members, standing, summed)
        while not deadline.stopped() and lagrangian.advance(deadline):
            if lagrangian.bound < before:  # The whole's relaxations are the stronger here.
                break
