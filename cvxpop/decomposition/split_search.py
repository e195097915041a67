"""Search a model's subproblems, and offer what they find to the search of the whole."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from cvxpop.decomposition.admm import Sweep
from cvxpop.decomposition.alone import Found, Resources, SolveMethod
from cvxpop.decomposition.batch import ROUND, SubproblemBatch
from cvxpop.decomposition.coordinator import Coordinator
from cvxpop.decomposition.linked import LinkedSearch
from cvxpop.decomposition.pieces import Pieces
from cvxpop.decomposition.residence import Residence
from cvxpop.decomposition.separate import search_separately
from cvxpop.decomposition.subproblems import BatchMember
from cvxpop.nlp.optimality import SAME_MINIMUM, STATIONARY, Point
from cvxpop.polish.paths import LOW_PATH, WARM_PATH
from cvxpop.report import Iteration
from cvxpop.runtime.deadline import INTERRUPT, Deadline
from cvxpop.runtime.executor import usable_cores
from cvxpop.search.job import Workspace
from cvxpop.search.multistart import Multistart
from cvxpop.search.start import settled
from cvxpop.settings import Settings
from cvxpop.solver.pipeline import Context, Splitter

# The subproblems' own searches share this much work, but each may take at least the second amount.
TOTAL_WORK, LEAST_WORK = 5e9, 5e7
# A batch's subproblems get starts for about this much work each, but at most so many in all.
BATCH_WORK, MOST_BATCH_STARTS = 4e6, 100_000
START_WORK, START_WORK_PER_TERM = 3e4, 1.5e3  # These give the work of such a start.
# A linked search ends the whole search if its master sees at most this share left to gain. It also
# does if it has gained more, with so many subproblems that the whole search would not catch up.
NARROW_GAP, MANY = 1e-3, 20


class SplitSearch:
    """This class searches the `pieces` of one solve. `split` makes a subproblem's own splitter."""

    def __init__(
        self,
        pieces: Pieces,
        whole: Multistart,
        workspace: Workspace,
        context: Context,
        split: Callable[..., Splitter],
    ) -> None:
        self.pieces, self.whole, self._workspace, self._split = pieces, whole, workspace, split
        self._context, settings = context, context.settings
        self.resources = Resources(settings.threads or usable_cores(), settings.executor)
        self._best_of = None if settings.best_of == math.inf else settings.best_of
        self._rng = np.random.default_rng([settings.seed, 2])
        self._residence: Residence | None = None
        self._linked: LinkedSearch | None = None

    def close(self) -> None:
        if self._residence:
            self._residence.close()

    def run(self, deadline: Deadline) -> bool:
        """Search the subproblems, and tell whether the search of the whole may end."""
        nlp, before = self.pieces.nlp, self.whole.incumbent.point
        if not self.pieces.partition.is_linked:
            self._search_separately(deadline)
            return not deadline.stopped()
        if (search := self.linked(deadline)) is None:
            return False
        search.run(before, self._rng)
        margin = NARROW_GAP * nlp.own_scale(search.best)
        has_gained = before.objective - search.best.objective > margin
        has_gained |= not nlp.is_feasible(before)
        is_good = has_gained and self.pieces.partition.number >= MANY or search.gap() <= margin
        return is_good and self.whole.is_feasible and not deadline.stopped()

    def linked(self, deadline: Deadline) -> LinkedSearch | None:
        """Return the search of the linked subproblems, or None if they are too large for it."""
        pieces = self.pieces
        if self._linked is None and pieces.are_small:
            batches = [SubproblemBatch(group, self.method()) for group in self.groups()]
            self._residence = Residence(batches, self._context.deadline, self.resources)
            coordinator = Coordinator(pieces.groups, pieces.links, self._residence, deadline)

            def tell(sweep: Sweep) -> None:
                self._tell(sweep.iteration, sweep.primal, sweep.dual, sweep.rho)

            search = LinkedSearch(pieces, coordinator, self._finish, tell)
            search.begin(self.whole.incumbent.point, int(self._best_of or ROUND))
            self._linked = search
        if self._linked:
            self._linked.coordinator.deadline = deadline
        return self._linked

    def method(self, bound: bool | str | None = None) -> SolveMethod:
        """Return how to solve a subproblem. Only a separate one may be split further."""
        partition, given = self.pieces.partition, self._context.settings
        is_in_turn = bound and self.resources.executor is None  # so each may have all the threads
        settings = Settings(
            feas_tol=given.feas_tol,
            best_of=self._best_of,
            threads=self.resources.threads if is_in_turn else 1,
            bound=bound,
            order=given.order,
            gap_tol=given.gap_tol,
            decompose=not partition.is_linked,
        )
        most_work = max(TOTAL_WORK / partition.number, LEAST_WORK)
        return SolveMethod(settings, partial(self._split, most_work=most_work))

    def groups(self) -> list[list[BatchMember]]:
        """Return the subproblems with their parts of the incumbent, each with a new seed."""
        return self.pieces.members(self.whole.incumbent.point, self._rng)

    def take(self, members: list[BatchMember], found: list[Found | None]) -> None:
        """Put together the separate subproblems' points that are no worse than their `x`."""
        parts, was_feasible = [], self.whole.is_feasible
        for member, new in zip(members, found):
            model = member.subproblem.model
            old = model.cost @ model.at(member.x)
            is_lower = new and new.is_feasible and new.objective <= old + SAME_MINIMUM * abs(old)
            if new and (is_lower or not was_feasible):
                duals = new.duals._replace(rows=model.rows.gain * new.duals.rows)
                parts.append((member.subproblem, new.x, duals))
        if parts:
            self._finish(self.pieces.assemble(self.whole.incumbent.point, parts))

    def _search_separately(self, deadline: Deadline) -> None:
        groups, found = self.groups(), list[Found | None]()
        starts = list(map(self._least_starts, groups))
        try:
            for each in search_separately(groups, starts, self.method(), self.resources, deadline):
                found.append(each)
                self._tell(len(found), math.nan, math.nan, math.nan)
        except KeyboardInterrupt:  # What has been found so far still counts.
            self._context.deadline.stop(INTERRUPT)
        self.take([each for group in groups for each in group], found)

    def _least_starts(self, group: list[BatchMember]) -> int:
        affordable = BATCH_WORK / (START_WORK + START_WORK_PER_TERM * group[0].terms)
        affordable = min(affordable, MOST_BATCH_STARTS / self.pieces.partition.number)
        return int(max(affordable, 2 * ROUND, self._best_of or 0))

    def _finish(self, point: Point) -> Point:
        """Polish a point of the whole, offer it to the search, and return it."""
        nlp, job = self.pieces.nlp, self.whole.job
        if not (nlp.is_feasible(point) and point.error <= STATIONARY / 10):
            polisher = job.stages.polisher(self._workspace, job.recorder(self._context.deadline))
            # A degenerate subproblem's multipliers are huge, and may lead the warm path astray.
            ends = (polisher.polish(point, path) for path in (WARM_PATH, LOW_PATH))
            point = nlp.better(*(settled(nlp, polisher, end) for end in ends))
        self.whole.offer(point)
        return point

    def _tell(self, count: int, primal: float, dual: float, rho: float) -> None:
        _, _, readout, listeners, _ = self._context
        if listeners:
            objective = readout.shown(self.whole.incumbent.point.objective)
            record = Iteration("subproblems", count, objective, primal, dual, rho)
            listeners.tell(self.whole.count - 1, record)
