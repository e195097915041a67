"""Run a round of starts on this thread, on several, or on an executor, to the same outcomes."""

import queue
import time
from collections.abc import Generator, Sequence
from concurrent import futures
from concurrent.futures import Executor, Future

import numpy as np

from cvxpop.deadline import INTERRUPT, Deadline
from cvxpop.jit import Floats
from cvxpop.search.attempt import Outcome, attempt
from cvxpop.search.job import Job, Workspace
from cvxpop.search.starts import initial_point

BATCH_WORK = 2e8  # repays sending the problem to a worker
LEAST_BATCHES = 4  # in a round, so that several workers have something to do
POLL_SECONDS = 0.1  # while waiting on an executor

Outcomes = Generator[Outcome, None, None]


def here(
    job: Job, workspace: Workspace, deadline: Deadline, starts: Sequence[int], incumbent: Floats
) -> Outcomes:
    for index in starts:
        if not deadline.stopped():
            start = initial_point(job.stages.nlp, job.hints, index, incumbent)
            yield attempt(job, workspace, job.recorder(deadline), start)


def on_threads(
    job: Job,
    pool: Executor,
    idle: "queue.SimpleQueue[Workspace]",
    deadline: Deadline,
    starts: Sequence[int],
    incumbent: Floats,
) -> Outcomes:
    def run(index: int) -> list[Outcome]:
        try:
            workspace = idle.get_nowait()
        except queue.Empty:
            workspace = Workspace(job.stages)
        with np.errstate(all="ignore"):
            outcomes = list(here(job, workspace, deadline, [index], incumbent))
        idle.put(workspace)
        return outcomes

    pending = [pool.submit(run, index) for index in starts]
    try:
        for future in pending:
            yield from future.result()
    finally:
        for future in pending:
            future.cancel()


def on_executor(
    job: Job,
    executor: Executor,
    deadline: Deadline,
    starts: Sequence[int],
    incumbent: Floats,
    work: float,
) -> Outcomes:
    """Whatever the executor loses, refuses or leaves undone is run here instead."""
    size = int(np.clip(BATCH_WORK / work, 1, max(1, len(starts) // LEAST_BATCHES)))
    batches = [starts[first : first + size] for first in range(0, len(starts), size)]
    end, pending = time.time() + deadline.remaining(), []
    try:
        for batch in batches:
            pending.append(_submit(executor, job, batch, incumbent, deadline.remaining(), end))
        for batch, future in zip(batches, pending):
            while not future.done() and not deadline.stopped():
                futures.wait([future], timeout=min(POLL_SECONDS, max(deadline.remaining(), 0)))
            outcomes = _outcomes(future)
            yield from outcomes
            if len(outcomes) < len(batch) and not deadline.stopped():
                yield from here(
                    job, Workspace(job.stages), deadline, batch[len(outcomes) :], incumbent
                )
    finally:
        for future in pending:
            future.cancel()


def run_batch(
    job: Job, starts: Sequence[int], incumbent: Floats, seconds: float, end: float
) -> list[Outcome]:
    """The outcomes of the starts that end in time.

    `end`, by the calendar's clock, counts the wait in the executor's queue. `seconds` still
    holds on a machine whose clock is behind.
    """
    deadline = Deadline(min(seconds, end - time.time()))
    with np.errstate(all="ignore"):
        outcomes = here(job, Workspace(job.stages), deadline, starts, incumbent)
        complete = [outcome for outcome in outcomes if deadline.reason is None]
    if deadline.reason == INTERRUPT:  # a solver on this thread took the Ctrl-C meant for the search
        raise KeyboardInterrupt
    return complete


def _outcomes(future: Future) -> list[Outcome]:
    if not future.done() or future.cancelled() or isinstance(future.exception(), Exception):
        return []
    return future.result()


def _submit(executor: Executor, *arguments: object) -> Future:
    try:
        return executor.submit(run_batch, *arguments)  # type: ignore[arg-type]
    except Exception as error:  # each kind of executor has its own for being closed or broken
        lost: Future = Future()
        lost.set_exception(error)
        return lost
