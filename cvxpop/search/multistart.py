"""Many starts, in rounds. The best point so far is the incumbent.

A round builds on the incumbent of the rounds before it, and its outcomes are taken in order, so
the answer does not depend on who runs them.
"""

import os
import queue
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cached_property
from itertools import chain

from cvxpop.admm.run import Helpers
from cvxpop.deadline import ENOUGH, INTERRUPT, Deadline
from cvxpop.jit import Floats
from cvxpop.listeners import Listeners
from cvxpop.nlp.optimality import SAME_MINIMUM
from cvxpop.report import Iteration, Start
from cvxpop.search import workers
from cvxpop.search.attempt import Outcome, attempt, resume
from cvxpop.search.flats import descents
from cvxpop.search.job import Job, Workspace
from cvxpop.search.kinks import Restate, other_sides
from cvxpop.search.starts import FIRST_ROUND, initial_point, near
from cvxpop.search.stopping import MOST_STARTS, StoppingRule

LONGEST_ROUND = 128  # starts that build on the same best point
THREADED_WORK = 2e6  # a shorter start spends too much of its time holding the GIL
THREADED_SLOTS = 300_000  # fewer are projected faster than threads can be woken


class Multistart:
    incumbent: Outcome  # from the first start on

    def __init__(
        self,
        job: Job,
        workspace: Workspace,
        deadline: Deadline,
        listeners: Listeners | None,
        threads: int | None,
        restate: Restate | None,
    ) -> None:
        self.job, self._workspace, self.deadline = job, workspace, deadline
        self._wanted_threads, self._restate, self._incumbent_start = threads, restate, 0
        self._nlp, self._listeners = job.stages.nlp, listeners
        self._rule = StoppingRule(self._nlp.feas_tol)
        self.starts: list[Start] = []
        self.admm_seconds = self.polish_seconds = self._work = 0.0

    @cached_property
    def _threads(self) -> int:
        return self._wanted_threads or usable_cores()

    @property
    def is_feasible(self) -> bool:
        return self._nlp.is_feasible(self.incumbent.point)

    @property
    def has_escaped(self) -> bool:
        return self._nlp.has_escaped(self.incumbent.point)

    def run(self, count: int | None, executor: Executor | None, refute: Callable[[], None]) -> None:
        """Run `count` starts, or as many as pay. Call `refute` if the first are all infeasible."""
        self._first()
        try:
            if not self._is_over(count):
                with ExitStack() as stack:
                    self._rounds(count, executor, refute, stack)
            elif not self.is_feasible:
                refute()
            self._descend_further()
        except KeyboardInterrupt:
            self.deadline.stop(INTERRUPT)

    def add_start(self, x: Floats) -> None:
        """One more start, which stays near the given values of ONE and the variables."""
        outcome = attempt(self.job, self._workspace, self.job.recorder(self.deadline), near(x))
        self._take(outcome)
        if self.incumbent is outcome:
            self._descend_further()

    def _descend_further(self) -> None:
        """Take the incumbent on for as long as a kink or a flat stretch leads further down."""
        nlp, seed = self._nlp, self.job.hints.seed
        while not self.has_escaped:
            point, restate = self.incumbent.point, self._restate
            x = nlp.variables(point)
            sides = other_sides(nlp, x, restate, seed) if restate else ()
            lower = descents(nlp.flat.model, nlp.tolerances, point)
            if not any(map(self._gains_from, chain(sides, lower))):
                break

    def _gains_from(self, x: Floats) -> bool:
        """Resume the incumbent at x, keep the better point, and tell if it is another minimum."""
        if self.deadline.stopped():
            return False
        before, was_feasible = self.incumbent.point, self.is_feasible
        outcome = resume(
            self.job, self._workspace, self.job.recorder(self.deadline), self.incumbent, x
        )
        self._count_time(outcome)
        if not self._improves(outcome):
            return False
        self.incumbent, self.starts[self._incumbent_start] = outcome, self._summary(outcome)
        lower = outcome.point.objective < before.objective - SAME_MINIMUM * before.scale
        return self.is_feasible and (lower or not was_feasible)

    def _first(self) -> None:
        job, recorder = self.job, self.job.recorder(self.deadline, self._listeners)
        start = initial_point(self._nlp, self.job.hints, 0, None)
        if job.stages.admm.layout.slots.source.size >= THREADED_SLOTS and self._threads > 1:
            with ThreadPoolExecutor(self._threads) as pool:
                self._take(
                    attempt(job, self._workspace, recorder, start, Helpers(pool, self._threads))
                )
        else:
            self._take(attempt(job, self._workspace, recorder, start))

    def _rounds(
        self,
        count: int | None,
        executor: Executor | None,
        refute: Callable[[], None],
        stack: ExitStack,
    ) -> None:
        job, pool, idle = self.job, None, queue.SimpleQueue[Workspace]()
        # The workers get a deadline of their own, which also ends the starts that are not needed.
        theirs = Deadline(self.deadline.remaining())
        while not self._is_over(count):
            done = len(self.starts)
            end = min(
                max(2 * done, FIRST_ROUND),
                done + LONGEST_ROUND,
                count or MOST_STARTS,
            )
            starts, incumbent = range(done, end), self._nlp.variables(self.incumbent.point)
            work = self._work / done
            if executor is not None:
                outcomes = workers.on_executor(
                    job, executor, self.deadline, starts, incumbent, work
                )
            elif self._threads > 1 and work >= THREADED_WORK and job.stages.admm.kkt is not None:
                if pool is None:
                    pool = stack.enter_context(ThreadPoolExecutor(self._threads))
                    stack.callback(theirs.stop, ENOUGH)
                    idle.put(self._workspace)
                outcomes = workers.on_threads(job, pool, idle, theirs, starts, incumbent)
            else:
                outcomes = workers.here(job, self._workspace, self.deadline, starts, incumbent)
            with closing(outcomes):
                for outcome in outcomes:
                    self._take(outcome)
                    if self._is_over(count):
                        break
            if done < FIRST_ROUND and not self.is_feasible:
                refute()

    def _is_over(self, count: int | None) -> bool:
        enough = self._rule.is_met() if count is None else len(self.starts) >= count
        return enough or self.has_escaped or self.deadline.stopped()

    def _take(self, outcome: Outcome) -> None:
        job, point = self.job, outcome.point
        if not self.starts or self._improves(outcome):
            self.incumbent, self._incumbent_start = outcome, len(self.starts)
        self.starts.append(self._summary(outcome))
        self._rule.add(
            point._replace(violation=0.0) if self._is_relaxed(outcome) else point, outcome.work
        )
        self._work += outcome.work
        self._count_time(outcome)
        if self._listeners:
            incumbent = self.incumbent.point
            record = Iteration(
                "start",
                outcome.iterations,
                job.sense * incumbent.objective,
                incumbent.violation,
                incumbent.error,
                float("nan"),
            )
            self._listeners.tell(len(self.starts) - 1, record)

    def _summary(self, outcome: Outcome) -> Start:
        point = outcome.point
        return Start(self.job.sense * point.objective, point.violation, outcome.iterations)

    def _count_time(self, outcome: Outcome) -> None:
        self.admm_seconds += outcome.admm_seconds
        self.polish_seconds += outcome.polish_seconds

    def _improves(self, outcome: Outcome) -> bool:
        if self._is_relaxed(outcome) != self._is_relaxed(self.incumbent) and not self.is_feasible:
            return self._is_relaxed(outcome)
        if self._is_relaxed(outcome):
            return outcome.point.objective < self.incumbent.point.objective
        return outcome.point.beats(self.incumbent.point, self._nlp.feas_tol)

    def _is_relaxed(self, outcome: Outcome) -> bool:
        """Whether it is a solution of the relaxed variant, which is not meant to be feasible."""
        stages = self.job.stages
        return stages.admm.variant.gamma is not None and stages.polish is None and outcome.converged


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
