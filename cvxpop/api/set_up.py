"""Lift and presolve a problem within the time limit, however large it is."""

from collections.abc import Callable
from concurrent import futures

import cvxpy as cp

from cvxpop.api.compiled import Compiled, forget
from cvxpop.errors import TooLargeError
from cvxpop.runtime.background import in_background
from cvxpop.runtime.deadline import Deadline
from cvxpop.settings import Settings
from cvxpop.solver.instance import Instance

GRACE_SECONDS = 0.4  # past the deadline, for a set-up that is nearly done


class _AbandonedError(Exception):
    """Ends a set-up that nobody waits for."""


def set_up_in_time(
    problem: cp.Problem,
    compiled: Compiled,
    settings: Settings,
    deadline: Deadline,
    announce: Callable[[str], None],
) -> Instance | None:
    """None if the deadline came first. `announce` hears the name of each stage as it begins.

    A large model is set up on another thread, which gives up at the end of its present stage.
    """
    abandoned = False

    def begin(stage: str) -> None:
        if abandoned:
            raise _AbandonedError
        announce(stage)

    def work() -> Instance:
        try:
            begin("lifting")
            parametric = compiled.lift(problem)
            begin("presolve")
            return compiled.instance(parametric, settings, begin)
        except MemoryError as error:
            raise TooLargeError("The model does not fit in memory. Split it.") from error

    if not compiled.source.size.is_large:
        return work()
    future = in_background(work, deadline)
    try:
        futures.wait([future], GRACE_SECONDS)
    finally:
        if not future.done():
            abandoned = True
            forget(problem)  # the thread still writes to what was kept of it
    return None if abandoned else future.result()
