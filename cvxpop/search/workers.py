"""Run a round of starts on this thread, on several, or on an executor, to the same outcomes."""

import queue
import time
from collections.abc import Generator, Sequence
from concurrent import futures
from concurrent.futures import Executor, Future

import numpy as np

from cvxpop import tuning
from cvxpop.jit import Floats
from cvxpop.search.attempt import Outcome, attempt
from cvxpop.search.job import Driver, Job
from cvxpop.search.prepared import Workspace
from cvxpop.search.starts import origin
from cvxpop.search.watch import INTERRUPT, Watch

Outcomes = Generator[Outcome, None, None]


def here(
    job: Job, workspace: Workspace, watch: Watch, starts: Sequence[int], best: Floats
) -> Outcomes:
    for index in starts:
        if not watch.stopped():
            start = origin(job.prepared, job.hints, index, best)
            yield attempt(Driver(job, watch, heard=False), workspace, start)


def on_threads(
    job: Job,
    pool: Executor,
    idle: "queue.SimpleQueue[Workspace]",
    watch: Watch,
    starts: Sequence[int],
    best: Floats,
) -> Outcomes:
    def run(index: int) -> list[Outcome]:
        try:
            workspace = idle.get_nowait()
        except queue.Empty:
            workspace = Workspace(job.prepared)
        with np.errstate(all="ignore"):
            outcomes = list(here(job, workspace, watch, [index], best))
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
    job: Job, executor: Executor, watch: Watch, starts: Sequence[int], best: Floats, work: float
) -> Outcomes:
    """Whatever the executor loses, refuses or leaves undone is run here instead."""
    size = int(np.clip(tuning.BATCH_WORK / work, 1, max(1, len(starts) // tuning.LEAST_BATCHES)))
    batches = [starts[first : first + size] for first in range(0, len(starts), size)]
    deadline, pending = time.time() + watch.remaining(), []
    try:
        for batch in batches:
            pending.append(_submit(executor, job, batch, best, watch.remaining(), deadline))
        for batch, future in zip(batches, pending):
            while not future.done() and not watch.stopped():
                futures.wait([future], timeout=min(tuning.POLL_SECONDS, max(watch.remaining(), 0)))
            outcomes = _outcomes(future)
            yield from outcomes
            if len(outcomes) < len(batch) and not watch.stopped():
                yield from here(job, Workspace(job.prepared), watch, batch[len(outcomes) :], best)
    finally:
        for future in pending:
            future.cancel()


def run_batch(
    job: Job, starts: Sequence[int], best: Floats, seconds: float, deadline: float
) -> list[Outcome]:
    """The outcomes of the starts that end in time.

    `deadline`, by the calendar's clock, counts the wait in the executor's queue. `seconds` still
    holds on a machine whose clock is behind.
    """
    watch = Watch(min(seconds, deadline - time.time()))
    with np.errstate(all="ignore"):
        outcomes = here(job, Workspace(job.prepared), watch, starts, best)
        complete = [outcome for outcome in outcomes if watch.reason is None]
    if watch.reason == INTERRUPT:  # a solver on this thread took the Ctrl-C meant for the search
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
