"""This module runs many starts, and keeps the best point so far, which is the incumbent.

Starts are planned a fixed number ahead of the last that has ended, and their outcomes are taken in
order, so the answer does not depend on who runs them. Only a search that goes on until the time
limit takes them as they come.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing

from cvxpop.admm.run import Helpers
from cvxpop.jit import Floats
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import SAME_MINIMUM, Point
from cvxpop.polish.polisher import Polisher
from cvxpop.report import Iteration, Start
from cvxpop.runtime.deadline import INTERRUPT, TIME_LIMIT, Deadline
from cvxpop.runtime.executor import usable_cores
from cvxpop.runtime.memory import how_many_fit
from cvxpop.runtime.monitor import Listeners
from cvxpop.search.fitting.screening import Screening
from cvxpop.search.job import Job, Workspace
from cvxpop.search.kinks import Original
from cvxpop.search.optima import Optima
from cvxpop.search.plan import FORGETFUL, Move, Plan
from cvxpop.search.planner import Planner
from cvxpop.search.refine import Methods, Refinement
from cvxpop.search.sampler import FIRST_ROUND, beside, near
from cvxpop.search.start import Outcome, is_minimum, run_start, run_starts, settled
from cvxpop.search.stopping import MOST_STARTS, StoppingRule
from cvxpop.search.workers import THREADED_WORK, Workers

THREADED_SLOTS = 300_000  # Fewer slots are projected faster than threads can be woken.
# Starts are planned ahead by this share of those so far, within the two limits. That keeps the
# workers busy, but each plan rests on what was known that many starts ago.
LEAD_SHARE = 1 / 8
LEAST_LEAD, MOST_LEAD = 4, 128
TINY_WORK = 4e5  # Starts of less work are planned ahead too, since a call costs as much as one.
DESCENT_SHARE = 0.2  # This share of the time may go to refining incumbents that may yet be beaten.
# Telling apart minima with one objective may take this share of the default search's work. With
# `best_of` it may take as much as the starts, since their minima may be what the user is after.
TIES_SHARE = 0.05
# The time to test the last incumbent for kinks, where the time limit is a search's planned end.
REFINING_GRACE_SECONDS = 0.1


class Multistart:
    """This is the search of one solve. It has an incumbent from its first start on."""

    incumbent: Outcome

    def __init__(
        self,
        job: Job,
        workspace: Workspace,
        deadline: Deadline,
        listeners: Listeners | None,
        threads: int | None,
        original: Original | None,
    ) -> None:
        self.job, self._workspace, self.deadline = job, workspace, deadline
        self._threads, self._original = threads, original
        self._listeners = listeners
        self._rule = StoppingRule(self._nlp.feas_tol, job.fit.patience() if job.fit else 0)
        self._wanted: float | None = None
        self._incumbent_start, self._incumbent_was_cut = 0, False
        self._refined: Outcome | None = None
        self._optima = Optima(self._nlp)
        # This is asked between starts whether the search is over, given what the search would say.
        self.interlude: Callable[[bool], bool] = bool
        self.starts: list[Start] = []
        self.count = self.iterations = 0
        self.admm_seconds = self.polish_seconds = self._work = self._seconds_to_leave = 0.0

    @property
    def _nlp(self) -> Nlp:
        return self.job.stages.nlp

    @property
    def work(self) -> float:
        return self._work

    @property
    def is_feasible(self) -> bool:
        return self._nlp.is_feasible(self.incumbent.point)

    @property
    def is_unbounded(self) -> bool:
        return self._nlp.is_unbounded(self.incumbent.point)

    @property
    def stopped_by(self) -> str | None:
        """Return what cut the search short. A time limit that is its planned end does not."""
        planned = self._wanted == math.inf and self.deadline.reason == TIME_LIMIT
        if planned and (self._is_settled(self.incumbent) or not self._incumbent_was_cut):
            return None
        return self.deadline.reason

    def run(
        self,
        count: float | None,
        executor: Executor | None,
        refute: Callable[[], None],
        seconds_to_leave: float = 0.0,
    ) -> None:
        """Run `count` starts, or as many as pay. Call `refute` if the first are all infeasible.

        Unless the count is an integer, stop when the deadline is `seconds_to_leave` away.
        """
        self._wanted = count
        if count in (None, math.inf) and seconds_to_leave < math.inf:
            self._seconds_to_leave = seconds_to_leave
        planner = Planner(
            self.job, self._original and self._original.restate, timed=count == math.inf
        )
        self._adopt = planner.adopt
        ticket = planner.plan()
        self._first(ticket.plan)
        try:
            if not self._is_over():
                planner.learn(ticket, self.incumbent)
                self._others(planner, executor, refute)
            if self.count < FIRST_ROUND and not self.is_feasible:
                refute()
            self._descend_further()
        except KeyboardInterrupt:
            self.deadline.stop(INTERRUPT)

    def add_start(self, x: Floats) -> None:
        """Run one more start, which stays near the given values of ONE and the variables."""
        (outcome,) = run_starts(
            self.job, self._workspace, self.deadline, [Plan(Move.FRESH, near(x))]
        )
        self._take(outcome)
        if self.incumbent is outcome:
            self._descend_further()

    def visits(self, first: int | None = None) -> int:
        """Return how many of the starts, or of the `first` ones, have ended at the incumbent."""
        nlp, best = self._nlp, self.incumbent.point
        top = best.objective + SAME_MINIMUM * nlp.own_scale(best)
        feasible = [start for start in self.starts[:first] if start.violation <= nlp.feas_tol]
        return sum(self.job.readout.minimized(start.objective) <= top for start in feasible)

    def offer(self, point: Point) -> bool:
        """Let a point that was found elsewhere take the incumbent's place, if it is better."""
        self._optima.add(point)
        outcome = self.incumbent._replace(point=point)
        if is_better := self._improves(outcome):
            self._make_incumbent(outcome, self._incumbent_start)
            self._adopt(point)
        return is_better

    def _first(self, plan: Plan) -> None:
        """Run the first start, which the listeners follow and whose projections threads share."""
        job, recorder = self.job, self.job.recorder(self.deadline, self._listeners)
        is_large = job.stages.slots() >= THREADED_SLOTS
        if is_large and (threads := self._threads or usable_cores()) > 1:
            with ThreadPoolExecutor(threads) as pool:
                outcome = run_start(job, self._workspace, recorder, plan, Helpers(pool, threads))
        elif self._listeners:  # They hear of each iteration, which a round cannot tell.
            outcome = run_start(job, self._workspace, recorder, plan)
        else:
            (outcome,) = run_starts(job, self._workspace, self.deadline, [plan])
        self._take(outcome, plan.move)

    def _others(
        self, planner: Planner, executor: Executor | None, refute: Callable[[], None]
    ) -> None:
        threads = how_many_fit(self.job.stages.start_bytes(), self._threads or usable_cores())
        workers = Workers(self.job, self._workspace, self.deadline, threads, executor)
        with closing(workers):
            if self._wanted == math.inf:
                self._until_deadline(planner, workers, refute)
            while not self._is_over():
                self._next(planner, workers, self._lead(), refute)

    def _next(
        self, planner: Planner, workers: Workers, lead: int, refute: Callable[[], None]
    ) -> None:
        """Plan starts until `lead` are under way, and take the outcome of one."""
        is_fresh = self.count >= FIRST_ROUND and self._rule.is_in_second_round()
        lead = 2 * FIRST_ROUND - self.count if is_fresh else lead
        while workers.under_way < min(lead, (self._wanted or math.inf) - self.count):
            workers.submit(planner.plan(is_fresh), self._work / self.count, lead)
        if done := workers.take(in_order=self._wanted != math.inf):
            ticket, outcome = done
            self._take(outcome, ticket.plan.move)
            planner.learn(ticket, outcome)
            if self.count == FIRST_ROUND and not self.is_feasible:
                refute()

    def _lead(self) -> int:
        """Return how many starts are under way at a time, whoever runs them."""
        if self._wanted is not None:
            least = FIRST_ROUND
        else:
            is_long = self._work >= THREADED_WORK * self.count
            is_tiny = self._work < TINY_WORK * self.count and self.count > FIRST_ROUND
            least = LEAST_LEAD if is_long or is_tiny else max(FIRST_ROUND - self.count, 1)
        return min(max(least, int(LEAD_SHARE * self.count)), MOST_LEAD)

    def _until_deadline(
        self, planner: Planner, workers: Workers, refute: Callable[[], None]
    ) -> None:
        """Run starts to the deadline. Refine incumbents on the way, and leave time for the last."""
        descended, spent, longest = math.inf, 0.0, 0.0
        while not self._is_over():
            point = self.incumbent.point
            is_due = self.is_feasible and point.objective < descended - SAME_MINIMUM * point.scale
            is_urgent = self.deadline.remaining() <= self._seconds_to_leave + 2 * longest
            if is_due and (is_urgent or spent <= DESCENT_SHARE * self.deadline.elapsed()):
                began = time.perf_counter()
                self._descend_further()
                descended, took = self.incumbent.point.objective, time.perf_counter() - began
                spent, longest = spent + took, max(longest, took)
            self._next(planner, workers, workers.appetite(self._work / self.count), refute)

    def _is_over(self) -> bool:
        if self._wanted is None:
            enough = self._rule.is_met() or self._is_exact_fit() and self._stays_exact()
        else:
            enough = self.count >= self._wanted
        is_late = self.deadline.remaining() <= self._seconds_to_leave
        return self.deadline.stopped() or is_late or self.is_unbounded or self.interlude(enough)

    def _is_exact_fit(self) -> bool:
        """Tell whether the cost is a sum of squares that has vanished, so no start can be lower."""
        point = self.incumbent.point
        excess = point.objective - self._nlp.tolerances.infimum
        return self.is_feasible and excess <= SAME_MINIMUM * min(
            point.scale, self._nlp.tolerances.unit
        )

    def _stays_exact(self) -> bool:
        """Tell whether the fit is still exact once the incumbent has been refined."""
        self._descend_further()
        return self._is_exact_fit()

    def other_optima(self) -> tuple[Point, ...]:
        """Return the distinct minima that were found besides the incumbent, the best first."""
        stages, recorder = self.job.stages, self.job.recorder(self.deadline)
        polisher = stages.polisher(self._workspace, recorder) if stages.polish else None
        most_work = self._work * (TIES_SHARE if self._wanted is None else 1.0)
        return tuple(
            self._optima.besides(
                self.incumbent.point, self._original, polisher, recorder, most_work
            )
        )

    def without_effect(self) -> list[int]:
        """Return the unknowns of a regression that have no effect at the incumbent."""
        if self.job.fit is None:
            return []
        screening = Screening(self._nlp, self.job.fit, self.job.recorder(self.deadline))
        return screening.without_effect(self.incumbent.point)

    def finish_refining(self) -> bool:
        """Tell whether the incumbent has been refined, if need be just after the time limit."""
        if self.deadline.reason == TIME_LIMIT:
            self._descend_further(Deadline(REFINING_GRACE_SECONDS))
        return self._refined is self.incumbent

    def _descend_further(self, deadline: Deadline | None = None) -> None:
        """Refine the incumbent, unless that has been done."""
        outcome, job, workspace = self.incumbent, self.job, self._workspace
        if outcome is self._refined or self._is_relaxed(outcome):
            self._refined = outcome
            return
        began, recorder = time.perf_counter(), job.recorder(deadline or self.deadline)
        recorder.history += outcome.history

        def polisher(nlp: Nlp) -> Polisher:
            return job.stages._replace(nlp=nlp).polisher(workspace, recorder)

        def admm(nlp: Nlp, x: Floats) -> Point:
            judged_by = job._replace(stages=job.stages._replace(nlp=nlp))
            return run_start(judged_by, workspace, recorder, Plan(Move.FRESH, beside(x))).point

        methods = Methods(recorder.deadline, polisher if job.stages.polish else None, admm)
        point = outcome.point
        if job.fit and not self._is_settled(outcome):  # Its start has left out the polish.
            point = settled(self._nlp, polisher(self._nlp), point)
        refinement = Refinement(self._nlp, methods, self._original, job.hints.seed, point)
        is_complete = False
        try:
            is_complete = refinement.run()
        finally:
            refined = outcome._replace(point=refinement.point, history=tuple(recorder.history))
            if refined.point is not outcome.point and (is_complete or not self._spoils(refined)):
                self._make_incumbent(refined, self._incumbent_start)
                self._optima.remove(outcome.point)
                self._optima.add(refined.point)
            self._refined = self.incumbent if is_complete else None
            self.polish_seconds += time.perf_counter() - began

    def _take(self, outcome: Outcome, move: Move = Move.FRESH) -> None:
        """Count an outcome, make it the incumbent if it is better, and tell the listeners."""
        if self._wanted != math.inf or len(self.starts) < MOST_STARTS:
            self.starts.append(self._summary(outcome))
        if not self.count or self._improves(outcome):
            self._make_incumbent(outcome, len(self.starts) - 1)
        if not outcome.on_plateau:
            self._optima.add(outcome.point)
        if self._wanted is None:
            point = outcome.point
            point = point._replace(violation=0.0) if self._is_relaxed(outcome) else point
            self._rule.add(point, outcome.work, move in FORGETFUL and not outcome.on_plateau)
        self.count, self.iterations = self.count + 1, self.iterations + outcome.iterations
        self._work += outcome.work
        self.admm_seconds += outcome.admm_seconds
        self.polish_seconds += outcome.polish_seconds
        if self._listeners:
            best = self.incumbent.point
            residuals = best.violation, best.error, math.nan
            record = Iteration(
                "start", outcome.iterations, self.job.readout.shown(best.objective), *residuals
            )
            self._listeners.tell(self.count - 1, record)

    def _make_incumbent(self, outcome: Outcome, start: int) -> None:
        self.incumbent, self._incumbent_was_cut = outcome, self.deadline.stopped()
        self.starts[start], self._incumbent_start = self._summary(outcome), start

    def _summary(self, outcome: Outcome) -> Start:
        point = outcome.point
        return Start(self.job.readout.shown(point.objective), point.violation, outcome.iterations)

    def _improves(self, outcome: Outcome) -> bool:
        incumbent = self.incumbent
        if self._spoils(outcome):
            return False
        if self._is_relaxed(outcome) != self._is_relaxed(incumbent) and not self.is_feasible:
            return self._is_relaxed(outcome)
        if self._is_relaxed(outcome):
            return outcome.point.objective < incumbent.point.objective
        return outcome.point.beats(incumbent.point, self._nlp.feas_tol)

    def _spoils(self, outcome: Outcome) -> bool:
        """Tell whether an outcome that the planned end cut short would spoil the status."""
        at_planned_end = self._wanted == math.inf and self.deadline.stopped()
        return at_planned_end and self._is_settled(self.incumbent) and not self._is_settled(outcome)

    def _is_settled(self, outcome: Outcome) -> bool:
        return is_minimum(self._nlp, outcome.point)

    def _is_relaxed(self, outcome: Outcome) -> bool:
        """Tell whether a start solved the relaxed variant, which is not meant to be feasible."""
        _, admm, polish, _ = self.job.stages
        return bool(admm and admm.variant.gamma is not None and not polish and outcome.converged)
