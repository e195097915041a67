"""Explore subtrees on this thread, on several, or on an executor, to the same results."""

import time
from collections.abc import Generator, Sequence
from concurrent import futures
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from cvxpop.bounds.tree.subtree import Explored, Subtree, explore
from cvxpop.convex.highs import leaving_threads_open
from cvxpop.runtime.deadline import Deadline

POLL_SECONDS = 0.1  # while waiting on an executor


class Workers(NamedTuple):
    threads: int = 1
    executor: Executor | None = None

    def explore(
        self, subtrees: Sequence[Subtree], deadline: Deadline
    ) -> Generator[Explored, None, None]:
        """In their order. A subtree that is lost is explored here, and none after the deadline."""
        if len(subtrees) > 1 and self.executor is not None:
            yield from _on(self.executor, subtrees, deadline)
        elif len(subtrees) > 1 and self.threads > 1:
            with ThreadPoolExecutor(self.threads) as pool:
                yield from _on(pool, subtrees, deadline)
        else:
            yield from (explore(subtree, deadline) for subtree in subtrees)


def _on(
    executor: Executor, subtrees: Sequence[Subtree], deadline: Deadline
) -> Generator[Explored, None, None]:
    end, pending = time.time() + deadline.remaining(), []
    try:
        for subtree in subtrees:
            pending.append(_submit(executor, subtree, deadline.remaining(), end))
        for subtree, future in zip(subtrees, pending):
            while not future.done() and not deadline.stopped():
                futures.wait([future], min(POLL_SECONDS, max(deadline.remaining(), 0)))
            arrived = future.done() and not future.cancelled() and future.exception() is None
            yield future.result() if arrived else explore(subtree, deadline)
    finally:
        for future in pending:
            future.cancel()


def run_subtree(subtree: Subtree, seconds: float, end: float) -> Explored:
    """`end`, by the calendar's clock, counts the wait in the executor's queue."""
    with np.errstate(all="ignore"), leaving_threads_open():
        return explore(subtree, Deadline(min(seconds, end - time.time())))


def _submit(executor: Executor, subtree: Subtree, seconds: float, end: float) -> Future:
    try:
        return executor.submit(run_subtree, subtree, seconds, end)
    except Exception as error:  # each kind of executor has its own for being closed or broken
        lost: Future = Future()
        lost.set_exception(error)
        return lost
