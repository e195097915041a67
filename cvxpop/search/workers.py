"""This module runs planned starts on this thread, on several or on an executor, all alike."""

import math
import threading
import time
from collections import deque
from concurrent.futures import Executor, Future
from functools import partial
from itertools import takewhile, zip_longest
from typing import NamedTuple

import numpy as np

from cvxpop.runtime.deadline import Deadline
from cvxpop.runtime.executor import MOST_UNDER_WAY, Dispatcher
from cvxpop.search.job import Job, Workspace
from cvxpop.search.plan import Plan
from cvxpop.search.planner import Ticket
from cvxpop.search.start import Outcome, run_starts

THREADED_WORK = 2e6  # A start of less work holds the GIL too much of its time to gain by threads.
BATCH_WORK = 2e8  # A batch of this much work repays sending the problem to a worker.
LARGEST_BATCH = 32  # A batch of more starts would build on a pool that is long out of date.
LEAST_BATCHES = 4  # So many batches are under way at once, to keep several workers busy.


class _Batch(NamedTuple):
    tickets: list[Ticket]
    future: Future


class Workers:
    """This hands out starts. One that no worker has done is run here when it is asked for."""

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
        self._dispatcher = Dispatcher(deadline, threads, executor)
        self._began, self._local = time.perf_counter(), threading.local()
        # A start passes through these three in turn, or goes straight to the last.
        self._unsent: list[Ticket] = []
        self._sent: list[_Batch] = []
        self._due: deque[tuple[Ticket, Outcome | None]] = deque()
        self.under_way, self._busy_seconds = 0, 0.0

    def appetite(self, work: float) -> int:
        """Return how many starts of this work must be under way to keep every worker busy."""
        if self._executor is None:
            return self._threads + 1 if self._uses_threads(work) else 1
        # An executor does not tell its size, so give it twice as many as it has kept busy so far.
        busy = self._busy_seconds / (time.perf_counter() - self._began)
        batches = math.ceil(2 * busy) + LEAST_BATCHES
        return min(batches, MOST_UNDER_WAY) * _batch_size(work)

    def submit(self, ticket: Ticket, work: float, lead: int) -> None:
        """Hand out a start. `work` is a usual start's, and `lead` how many will be under way."""
        self.under_way += 1
        if self._executor is not None:
            self._unsent.append(ticket)
            if len(self._unsent) >= min(_batch_size(work), lead // LEAST_BATCHES):
                self._send()
        elif self._sent or self._uses_threads(work):
            future = self._dispatcher.submit(self._on_thread, ticket.plan)
            self._sent.append(_Batch([ticket], future))
        else:
            self._due.append((ticket, None))

    def take(self, in_order: bool) -> tuple[Ticket, Outcome] | None:
        """Return the next start with its outcome, or None if the search was stopped first."""
        if not self._due:
            if not self._sent and self._executor is not None:
                self._send()
            self._receive(self._sent[:1] if in_order else self._sent)
        ticket, outcome = self._due.popleft()
        self.under_way -= 1
        if outcome is None and not self._deadline.stopped():
            outcome = self._run_here(ticket.plan)
        return None if outcome is None else (ticket, outcome)

    def _run_here(self, plan: Plan) -> Outcome:
        """Run a start on this thread. Its round may also settle starts that are due after it."""
        waiting = takewhile(lambda due: due[1] is None, self._due)
        plans = [plan, *(ticket.plan for ticket, _ in waiting)]
        first, *others = run_starts(self._job, self._workspace, self._deadline, plans)
        for k, outcome in enumerate(others):
            self._due[k] = self._due[k][0], outcome
        return first

    def close(self) -> None:
        self._dispatcher.close()

    def _uses_threads(self, work: float) -> bool:
        admm = self._job.stages.admm
        compiled = admm is not None and admm.kkt is not None
        return self._threads > 1 and work >= THREADED_WORK and compiled

    def _on_thread(self, plan: Plan, deadline: Deadline) -> list[Outcome]:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = Workspace(self._job.stages)
        return run_starts(self._job, self._local.workspace, deadline, [plan])

    def _send(self) -> None:
        tickets, self._unsent = self._unsent, []
        plans = [ticket.plan for ticket in tickets]
        future = self._dispatcher.submit(partial(run_batch, self._job), plans)
        self._sent.append(_Batch(tickets, future))

    def _receive(self, awaited: list[_Batch]) -> None:
        """Wait until one of these has ended, or the deadline has come."""
        first = self._dispatcher.wait([batch.future for batch in awaited])
        tickets, future = self._sent[first]
        outcomes = future.result() if self._dispatcher.collect(future) else []
        del self._sent[first]
        self._busy_seconds += sum(outcome.seconds for outcome in outcomes)
        self._due.extend(zip_longest(tickets, outcomes))


def run_batch(job: Job, plans: list[Plan], deadline: Deadline) -> list[Outcome]:
    """Run starts on a worker of an executor, and return the outcomes of those that end in time."""
    workspace, complete = Workspace(job.stages), list[Outcome]()
    while len(complete) < len(plans) and not deadline.stopped():
        outcomes = run_starts(job, workspace, deadline, plans[len(complete) :])
        complete += outcomes if deadline.reason is None else []
    return complete


def _batch_size(work: float) -> int:
    return int(np.clip(BATCH_WORK / work, 1, LARGEST_BATCH))
