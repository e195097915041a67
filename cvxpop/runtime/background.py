"""Wait for work that cannot look at the clock, such as a factorization or a huge array operation.

It runs on another thread, so that the user's thread keeps the time limit and hears Ctrl-C.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import TypeVar

from cvxpop.runtime.deadline import INTERRUPT, Deadline

POLL_SECONDS = 0.05  # between looks at the deadline

T = TypeVar("T")
Stopped = Callable[[], bool]


def wait_for_any(awaited: Sequence[futures.Future], deadline: Deadline) -> None:
    """Return once one of the futures is done or the deadline has come. Ctrl-C is raised."""
    while not any(future.done() for future in awaited) and not deadline.stopped():
        timeout = min(POLL_SECONDS, max(deadline.remaining(), 0))
        futures.wait(awaited, timeout, futures.FIRST_COMPLETED)


def in_background(work: Callable[[], T], deadline: Deadline) -> "futures.Future[T]":
    """Return once the work is done or the deadline has come."""
    pool = futures.ThreadPoolExecutor(1, thread_name_prefix="cvxpop")
    future = pool.submit(contextvars.copy_context().run, work)  # the context holds numpy's errstate
    pool.shutdown(wait=False)
    try:
        wait_for_any([future], deadline)
    except KeyboardInterrupt:
        deadline.stop(INTERRUPT)
    return future


def run_apart(search: Callable[[Stopped], T], deadline: Deadline) -> T:
    """Call a function that runs a solver on a thread of its own, and tell it when to stop.

    The calling thread is then free to take a Ctrl-C. And HiGHS, which fixes its number of threads
    for good on each thread that runs it, leaves the user's later solves alone.
    """
    abandoned = threading.Event()
    with futures.ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(search, lambda: abandoned.is_set() or deadline.stopped()).result()
        finally:
            abandoned.set()
