"""Lift and presolve a problem within the time limit, however large it is."""

from collections.abc import Callable
from concurrent import futures
from typing import TypeVar

import cvxpy as cp

from cvxpop.api.compiled import Compiled, forget
from cvxpop.errors import TooLargeError
from cvxpop.runtime.background import in_background
from cvxpop.runtime.deadline import Deadline

# The time to wait past the deadline, since a set-up may be nearly done.
GRACE_SECONDS = 0.4

T = TypeVar("T")


class StoppedInSetUpError(Exception):
    """This ends a set-up whose deadline has come."""


def in_time(
    problem: cp.Problem,
    compiled: Compiled,
    deadline: Deadline,
    work: Callable[[Callable[[str], None]], T],
    announce: Callable[[str], None],
) -> T:
    """Return `work(begin)`. It calls `begin`, and so `announce`, with the name of each stage.

    A large model is set up on another thread, which gives up at the end of its present stage.
    """
    abandoned = False

    def begin(stage: str) -> None:
        if abandoned:
            raise StoppedInSetUpError
        announce(stage)

    def guarded() -> T:
        try:
            return work(begin)
        except MemoryError as error:
            raise TooLargeError("The model does not fit in memory. Split it.") from error

    if not compiled.source.size.is_large:
        return guarded()
    future: futures.Future[T] = futures.Future()  # Ctrl-C may come while the thread starts.
    try:
        future = in_background(guarded, deadline)
        futures.wait([future], GRACE_SECONDS)
    finally:
        if not future.done():
            abandoned = True
            forget(problem)  # the thread still writes to what was kept of it
    if abandoned:
        raise StoppedInSetUpError
    return future.result()
