"""Run a round of starts on this thread, on several, or on an executor, to the same outcomes."""

import queue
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
from cvxpop.search.watch import Watch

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
    """A batch that the executor loses or refuses is run here instead."""
    size = int(np.clip(tuning.BATCH_WORK / work, 1, max(1, len(starts) // tuning.LEAST_BATCHES)))
    batches = [starts[first : first + size] for first in range(0, len(starts), size)]
    pending = [_submit(executor, job, batch, best, watch.remaining()) for batch in batches]
    try:
        for batch, future in zip(batches, pending):
            while not future.done() and not watch.stopped():
                futures.wait([future], timeout=min(tuning.POLL_SECONDS, max(watch.remaining(), 0)))
            if future.done() and not future.cancelled() and future.exception() is None:
                yield from future.result()
            elif not watch.stopped():
                yield from here(job, Workspace(job.prepared), watch, batch, best)
    finally:
        for future in pending:
            future.cancel()


def run_batch(job: Job, starts: Sequence[int], best: Floats, seconds: float) -> list[Outcome]:
    with np.errstate(all="ignore"):
        return list(here(job, Workspace(job.prepared), Watch(seconds), starts, best))


def _submit(executor: Executor, *arguments: object) -> Future:
    try:
        return executor.submit(run_batch, *arguments)  # type: ignore[arg-type]
    except futures.BrokenExecutor as error:
        lost: Future = Future()
        lost.set_exception(error)
        return lost
