"""Many starts, in rounds. A round builds on the best point of the rounds before it, and its
outcomes are taken in order, so the answer does not depend on who runs them."""

import os
import queue
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cached_property
from itertools import chain

from cvxpop import tuning
from cvxpop.admm.run import Helpers
from cvxpop.jit import Floats
from cvxpop.report import Iteration, Start
from cvxpop.search import workers
from cvxpop.search.attempt import Outcome, attempt, resume
from cvxpop.search.flats import descents
from cvxpop.search.job import Driver, Job
from cvxpop.search.kinks import Restate, other_sides
from cvxpop.search.prepared import Workspace
from cvxpop.search.starts import near, origin
from cvxpop.search.stopping import StoppingRule
from cvxpop.search.watch import ENOUGH, INTERRUPT, Watch


class Search:
    best: Outcome

    def __init__(
        self,
        job: Job,
        workspace: Workspace,
        watch: Watch,
        threads: int | None,
        restate: Restate | None,
    ) -> None:
        self.job, self._workspace, self.watch = job, workspace, watch
        self._wanted_threads, self._restate, self._best_start = threads, restate, 0
        self._rule = StoppingRule(job.feas_tol)
        self.starts: list[Start] = []
        self.admm_seconds = self.polish_seconds = self._work = 0.0

    @cached_property
    def _threads(self) -> int:
        return self._wanted_threads or usable_cores()

    @property
    def is_feasible(self) -> bool:
        return self.best.point.violation <= self.job.feas_tol

    @property
    def has_escaped(self) -> bool:
        return self.job.prepared.has_escaped(self.best.point, self.job.feas_tol)

    def run(self, count: int | None, executor: Executor | None, doubt: Callable[[], None]) -> None:
        """Run `count` starts, or as many as pay. Call `doubt` if the first are all infeasible."""
        self._first()
        try:
            if not self._is_over(count):
                with ExitStack() as stack:
                    self._rounds(count, executor, doubt, stack)
            elif not self.is_feasible:
                doubt()
            self._pass_kinks()
        except KeyboardInterrupt:
            self.watch.stop(INTERRUPT)

    def add_start(self, x: Floats) -> None:
        """One more start, which stays near the given values of ONE and the variables."""
        outcome = attempt(Driver(self.job, self.watch, heard=False), self._workspace, near(x))
        self._take(outcome)
        if self.best is outcome:
            self._pass_kinks()

    def _pass_kinks(self) -> None:
        """Take the best start on for as long as a kink or a flat stretch leads further down."""
        prepared, seed = self.job.prepared, self.job.hints.seed
        while not self.has_escaped:
            point, restate = self.best.point, self._restate
            x = point.x[: prepared.flat.first_inner]
            sides = other_sides(prepared, x, restate, seed) if restate else ()
            lower = descents(prepared.flat.model, prepared.stick, point)
            if not any(map(self._gains_from, chain(sides, lower))):
                break

    def _gains_from(self, x: Floats) -> bool:
        """Resume the best start at x, keep the better point, and tell if it is another minimum."""
        if self.watch.stopped():
            return False
        before, was_feasible = self.best.point, self.is_feasible
        outcome = resume(Driver(self.job, self.watch, heard=False), self._workspace, self.best, x)
        self._count_time(outcome)
        if not self._improves(outcome):
            return False
        self.best, self.starts[self._best_start] = outcome, self._summary(outcome)
        lower = outcome.point.objective < before.objective - tuning.SAME_MINIMUM * before.scale
        return self.is_feasible and (lower or not was_feasible)

    def _first(self) -> None:
        prepared, driver = self.job.prepared, Driver(self.job, self.watch, heard=True)
        start = origin(prepared, self.job.hints, 0, None)
        if prepared.layout.slots.source.size >= tuning.THREADED_SLOTS and self._threads > 1:
            with ThreadPoolExecutor(self._threads) as pool:
                self._take(attempt(driver, self._workspace, start, Helpers(pool, self._threads)))
        else:
            self._take(attempt(driver, self._workspace, start))

    def _rounds(
        self,
        count: int | None,
        executor: Executor | None,
        doubt: Callable[[], None],
        stack: ExitStack,
    ) -> None:
        job, pool, idle = self.job, None, queue.SimpleQueue[Workspace]()
        # The workers get a watch of their own, which also ends the starts that are not needed.
        theirs = Watch(self.watch.remaining())
        while not self._is_over(count):
            done = len(self.starts)
            end = min(
                max(2 * done, tuning.FIRST_ROUND),
                done + tuning.LONGEST_ROUND,
                count or tuning.MOST_STARTS,
            )
            starts, best = range(done, end), self.best.point.x[: job.prepared.flat.first_inner]
            work = self._work / done
            if executor is not None:
                outcomes = workers.on_executor(job, executor, self.watch, starts, best, work)
            elif (
                self._threads > 1 and work >= tuning.THREADED_WORK and job.prepared.kkt is not None
            ):
                if pool is None:
                    pool = stack.enter_context(ThreadPoolExecutor(self._threads))
                    stack.callback(theirs.stop, ENOUGH)
                    idle.put(self._workspace)
                outcomes = workers.on_threads(job, pool, idle, theirs, starts, best)
            else:
                outcomes = workers.here(job, self._workspace, self.watch, starts, best)
            with closing(outcomes):
                for outcome in outcomes:
                    self._take(outcome)
                    if self._is_over(count):
                        break
            if done < tuning.FIRST_ROUND and not self.is_feasible:
                doubt()

    def _is_over(self, count: int | None) -> bool:
        enough = self._rule.is_met() if count is None else len(self.starts) >= count
        return enough or self.has_escaped or self.watch.stopped()

    def _take(self, outcome: Outcome) -> None:
        job, point = self.job, outcome.point
        if not self.starts or self._improves(outcome):
            self.best, self._best_start = outcome, len(self.starts)
        self.starts.append(self._summary(outcome))
        self._rule.add(
            point._replace(violation=0.0) if self._is_relaxed(outcome) else point, outcome.work
        )
        self._work += outcome.work
        self._count_time(outcome)
        if self.watch.listeners:
            best = self.best.point
            record = Iteration(
                "start",
                outcome.iterations,
                job.sense * best.objective,
                best.violation,
                best.error,
                float("nan"),
            )
            self.watch.tell(len(self.starts) - 1, record)

    def _summary(self, outcome: Outcome) -> Start:
        point = outcome.point
        return Start(self.job.sense * point.objective, point.violation, outcome.iterations)

    def _count_time(self, outcome: Outcome) -> None:
        self.admm_seconds += outcome.admm_seconds
        self.polish_seconds += outcome.polish_seconds

    def _improves(self, outcome: Outcome) -> bool:
        if self._is_relaxed(outcome) != self._is_relaxed(self.best) and not self.is_feasible:
            return self._is_relaxed(outcome)
        if self._is_relaxed(outcome):
            return outcome.point.objective < self.best.point.objective
        return outcome.point.beats(self.best.point, self.job.feas_tol)

    def _is_relaxed(self, outcome: Outcome) -> bool:
        """Whether it is a solution of the relaxed variant, which is not meant to be feasible."""
        variant = self.job.prepared.variant
        return variant.gamma is not None and not variant.polish and outcome.converged


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
