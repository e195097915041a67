"""Run tasks on threads or on a user's `concurrent.futures.Executor`, within a deadline.

A task is a call `function(item, deadline)` that returns soon after its deadline has come. For an
executor, the function, the item and the result must pickle. An executor may lose a task, as when a
worker dies, and the caller then runs that task itself.
"""

import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from typing import TypeVar

import numpy as np

from cvxpop.runtime.background import wait_for_any
from cvxpop.runtime.deadline import ENOUGH, INTERRUPT, Deadline

# The most tasks under way at once. It keeps a large cluster busy, and still bounds the memory.
MOST_UNDER_WAY = 256

Item = TypeVar("Item")
Value = TypeVar("Value")


def ordered_map(
    function: Callable[[Item, Deadline], Value],
    items: Iterable[Item],
    deadline: Deadline,
    threads: int = 1,
    executor: Executor | None = None,
    under_way: int = MOST_UNDER_WAY,
) -> Generator[Value, None, None]:
    """Yield `function(item, deadline)` for every item, in order, with `under_way` tasks ahead.

    A task that the executor has lost, or has not finished by the deadline, is run here, where it
    sees that the deadline has come. Closing the generator cancels the tasks that are left.
    """
    if executor is None and threads <= 1:
        yield from (function(item, deadline) for item in items)
        return
    items = iter(items)
    sent: deque[tuple[Item, Future]] = deque()
    with closing(Dispatcher(deadline, threads, executor)) as dispatcher:
        while True:
            for item in islice(items, under_way - len(sent)):
                sent.append((item, dispatcher.submit(function, item)))
            if not sent:
                return
            item, future = sent.popleft()
            dispatcher.wait([future])
            yield future.result() if dispatcher.collect(future) else function(item, deadline)


class Dispatcher:
    """This class sends tasks to the executor if there is one, and otherwise to its own threads."""

    def __init__(self, deadline: Deadline, threads: int, executor: Executor | None) -> None:
        self._deadline, self._executor = deadline, executor
        self._pool = ThreadPoolExecutor(threads)  # it starts no thread before the first task
        # The threads have a deadline of their own, so that closing can end their tasks.
        self._threads_deadline = Deadline(deadline.remaining())
        self._uncollected: set[Future] = set()

    def submit(self, function: Callable[[Item, Deadline], Value], item: Item) -> "Future[Value]":
        """Send off a task. One that an executor refuses, or that comes too late, is lost."""
        seconds, end = self._deadline.remaining(), time.time() + self._deadline.remaining()
        future: Future[Value] = Future()
        if self._deadline.stopped():
            future.cancel()
        elif self._executor is None:
            future = self._pool.submit(_run, function, item, self._threads_deadline)
        else:
            try:
                future = self._executor.submit(run_remotely, function, item, seconds, end)
            except Exception:  # each kind of executor has its own for being closed or broken
                future.cancel()
        self._uncollected.add(future)
        return future

    def wait(self, futures: Sequence[Future]) -> int:
        """Return the index of a task that has ended, or 0 if the deadline comes before any does."""
        wait_for_any(futures, self._deadline)
        return next((k for k, future in enumerate(futures) if future.done()), 0)

    def collect(self, future: Future) -> bool:
        """After `wait`, tell whether to take `future.result()`. Otherwise the task is lost.

        A task on a thread is never lost once it runs: its result comes soon after the deadline,
        and raises its error if it had one. From an executor, only a Ctrl-C is raised.
        """
        self._uncollected.discard(future)
        if self._deadline.stopped():
            self._threads_deadline.stop(self._deadline.reason or ENOUGH)
        if future.cancel():
            return False
        if self._executor is None:
            return True
        return future.done() and not isinstance(future.exception(), Exception)

    def close(self) -> None:
        """Cancel the tasks that were not collected, and wait for the threads to end."""
        self._threads_deadline.stop(ENOUGH)
        for future in self._uncollected:
            future.cancel()
        self._pool.shutdown()


def run_remotely(
    function: Callable[[Item, Deadline], Value], item: Item, seconds: float, end: float
) -> Value:
    """Run a task on a worker of an executor, with the time that the solve has left.

    `end`, by the calendar's clock, counts the wait in the executor's queue. `seconds` still
    holds on a machine whose clock is behind.
    """
    return _run(function, item, Deadline(min(seconds, end - time.time())))


def _run(function: Callable[[Item, Deadline], Value], item: Item, deadline: Deadline) -> Value:
    with np.errstate(all="ignore"):
        value = function(item, deadline)
    if deadline.reason == INTERRUPT:  # a solver on this thread took a Ctrl-C meant for the solve
        raise KeyboardInterrupt
    return value


def usable_cores() -> int:
    """Return the number of cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
