"""These functions wait for work that cannot check the clock, such as a factorization.

The work runs on another thread, so that the user's thread can keep the time limit and receive
Ctrl-C.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import TypeVar

from cvxpop.runtime.deadline import INTERRUPT, Deadline

POLL_SECONDS = 0.05  # the time between checks of the deadline, too short for a user to notice

T = TypeVar("T")
Stopped = Callable[[], bool]


def wait_for_any(awaited: Sequence[futures.Future], deadline: Deadline) -> None:
    """Return once one of the futures is done or the deadline has come. Ctrl-C is raised."""
    while not any(future.done() for future in awaited) and not deadline.stopped():
        timeout = min(POLL_SECONDS, max(deadline.remaining(), 0))
        futures.wait(awaited, timeout, futures.FIRST_COMPLETED)


def in_background(work: Callable[[], T], deadline: Deadline) -> "futures.Future[T]":
    """Run `work` on another thread, and return its future when it is done or time is up."""
    pool = futures.ThreadPoolExecutor(1, thread_name_prefix="cvxpop")
    future = pool.submit(contextvars.copy_context().run, work)  # the context holds numpy's errstate
    pool.shutdown(wait=False)
    try:
        wait_for_any([future], deadline)
    except KeyboardInterrupt:
        deadline.stop(INTERRUPT)
    return future


def run_apart(search: Callable[[Stopped], T], deadline: Deadline) -> T:
    """Return the result of `search`, which runs on its own thread and is told when to stop.

    The calling thread is then free to receive Ctrl-C. HiGHS also fixes its number of threads for
    good on each thread that runs it, and this way the user's later solves are not affected.
    """
    abandoned = threading.Event()
    with futures.ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(search, lambda: abandoned.is_set() or deadline.stopped()).result()
        finally:
            abandoned.set()
