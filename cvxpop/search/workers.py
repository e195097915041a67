"""Run planned starts on this thread, on several, or on an executor, to the same outcomes."""

import math
import os
import threading
import time
from collections import deque
from concurrent import futures
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from itertools import takewhile, zip_longest
from typing import NamedTuple

import numpy as np

from cvxpop.runtime.deadline import ENOUGH, INTERRUPT, Deadline
from cvxpop.search.attempt import Outcome, carry_out
from cvxpop.search.job import Job, Workspace
from cvxpop.search.plan import Plan
from cvxpop.search.planner import Ticket
from cvxpop.search.rounds import run_round

THREADED_WORK = 2e6  # a shorter start spends too much of its time holding the GIL
BATCH_WORK = 2e8  # repays sending the problem to a worker
LARGEST_BATCH = 32  # more starts would build on a pool that is long out of date
LEAST_BATCHES = 4  # under way at once, so that several workers have something to do
MOST_BATCHES = 256  # which bounds the memory
POLL_SECONDS = 0.1  # while waiting for an outcome


class _Batch(NamedTuple):
    tickets: list[Ticket]
    future: Future


class Workers:
    """Whatever a thread or the executor has not done is run here, when its outcome is asked for."""

    def __init__(
        self,
        job: Job,
        workspace: Workspace,
        deadline: Deadline,
        threads: int,
        executor: Executor | None,
    ) -> None:
        self._job, self._workspace, self._deadline = job, workspace, deadline
        self._threads, self._executor = threads, executor
        self._pool: ThreadPoolExecutor | None = None
        # The threads get a deadline of their own, which also ends the starts that are not needed.
        self._theirs, self._local = Deadline(deadline.remaining()), threading.local()
        # A start passes through these three in turn, or goes straight to the last.
        self._unsent: list[Ticket] = []
        self._sent: list[_Batch] = []
        self._due: deque[tuple[Ticket, Outcome | None]] = deque()
        self.under_way, self._busy_seconds = 0, 0.0

    def appetite(self, work: float) -> int:
        """How many starts of this work must be under way to keep every worker busy."""
        if self._executor is None:
            return self._threads + 1 if self._uses_threads(work) else 1
        # An executor does not tell its size, so give it twice as many as it has kept busy so far.
        batches = math.ceil(2 * self._busy_seconds / self._theirs.elapsed()) + LEAST_BATCHES
        return min(batches, MOST_BATCHES) * _batch_size(work)

    def submit(self, ticket: Ticket, work: float, lead: int) -> None:
        """`work` is that of a usual start, and `lead` how many will be under way at a time."""
        self.under_way += 1
        if self._executor is not None:
            self._unsent.append(ticket)
            if len(self._unsent) >= min(_batch_size(work), lead // LEAST_BATCHES):
                self._send(self._executor)
        elif self._sent or self._uses_threads(work):
            self._pool = self._pool or ThreadPoolExecutor(self._threads)
            self._sent.append(_Batch([ticket], self._pool.submit(self._on_thread, ticket.plan)))
        else:
            self._due.append((ticket, None))

    def take(self, in_order: bool) -> tuple[Ticket, Outcome] | None:
        """The next start with its outcome, or None if the search was stopped before that."""
        if not self._due:
            if not self._sent and self._executor is not None:
                self._send(self._executor)
            self._receive(self._sent[:1] if in_order else self._sent)
        ticket, outcome = self._due.popleft()
        self.under_way -= 1
        if outcome is None and not self._deadline.stopped():
            outcome = self._run_here(ticket.plan)
        return None if outcome is None else (ticket, outcome)

    def _run_here(self, plan: Plan) -> Outcome:
        """Its round, if it has one, also settles starts that are due after it."""
        job, workspace, deadline = self._job, self._workspace, self._deadline
        waiting = takewhile(lambda due: due[1] is None, self._due)
        plans = [plan, *(ticket.plan for ticket, _ in waiting)]
        first, *others = run_round(job, workspace, deadline, plans) or [None]
        for k, outcome in enumerate(others):
            self._due[k] = self._due[k][0], outcome
        return first or carry_out(job, workspace, job.recorder(deadline), plan)

    def close(self) -> None:
        self._theirs.stop(ENOUGH)
        for batch in self._sent:
            batch.future.cancel()
        if self._pool is not None:
            self._pool.shutdown()

    def _uses_threads(self, work: float) -> bool:
        compiled = self._job.stages.admm.kkt is not None
        return self._threads > 1 and work >= THREADED_WORK and compiled

    def _on_thread(self, plan: Plan) -> list[Outcome]:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = Workspace(self._job.stages)
        recorder = self._job.recorder(self._theirs)
        with np.errstate(all="ignore"):
            return [carry_out(self._job, self._local.workspace, recorder, plan)]

    def _send(self, executor: Executor) -> None:
        tickets, self._unsent, seconds = self._unsent, [], self._deadline.remaining()
        plans = [ticket.plan for ticket in tickets]
        try:
            future = executor.submit(run_batch, self._job, plans, seconds, time.time() + seconds)
        except Exception as error:  # each kind of executor has its own for being closed or broken
            future = Future()
            future.set_exception(error)
        self._sent.append(_Batch(tickets, future))

    def _receive(self, awaited: list[_Batch]) -> None:
        """Wait until one of these has ended, or the deadline has come."""
        deadline = self._deadline
        while not any(batch.future.done() for batch in awaited) and not deadline.stopped():
            timeout = min(POLL_SECONDS, max(deadline.remaining(), 0))
            futures.wait([batch.future for batch in awaited], timeout, futures.FIRST_COMPLETED)
        first = next((k for k, batch in enumerate(awaited) if batch.future.done()), 0)
        tickets, future = self._sent[first]
        outcomes: list[Outcome] = []
        ended = future.done() and not future.cancelled()
        if ended and (self._executor is None or not isinstance(future.exception(), Exception)):
            outcomes = future.result()
        future.cancel()
        del self._sent[first]
        self._busy_seconds += sum(outcome.seconds for outcome in outcomes)
        self._due.extend(zip_longest(tickets, outcomes))


def run_batch(job: Job, plans: list[Plan], seconds: float, end: float) -> list[Outcome]:
    """The outcomes of the starts that end in time.

    `end`, by the calendar's clock, counts the wait in the executor's queue. `seconds` still
    holds on a machine whose clock is behind.
    """
    deadline, workspace = Deadline(min(seconds, end - time.time())), Workspace(job.stages)
    complete = []
    with np.errstate(all="ignore"):
        for plan in plans:
            if not deadline.stopped():
                outcome = carry_out(job, workspace, job.recorder(deadline), plan)
                complete += [outcome] if deadline.reason is None else []
    if deadline.reason == INTERRUPT:  # a solver on this thread took the Ctrl-C meant for the search
        raise KeyboardInterrupt
    return complete


def _batch_size(work: float) -> int:
    return int(np.clip(BATCH_WORK / work, 1, LARGEST_BATCH))


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
