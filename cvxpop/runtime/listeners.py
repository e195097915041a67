"""Who hears of a solve's progress: the printer and the user's callback."""

import math
from collections.abc import Callable

from cvxpop.report import BoundProgress, BoundStep, Iteration, Progress
from cvxpop.runtime.deadline import CALLBACK, INTERRUPT, Deadline


class Listeners:
    """They are only ever called on the user's thread, and each may stop the solve."""

    def __init__(self, deadline: Deadline, *listeners: Callable[[Progress], object] | None) -> None:
        self._deadline, self._listeners = deadline, tuple(filter(None, listeners))

    def __bool__(self) -> bool:
        return bool(self._listeners)

    def tell(self, start: int, record: Iteration) -> None:
        self._tell(Progress(record.stage, start, *record[1:], self._deadline.elapsed()))

    def tell_bound(self, start: int, violation: float, step: BoundStep) -> None:
        progress = BoundProgress(
            "bound", start, step.nodes, step.objective, violation, step.gap, math.nan, step.seconds
        )
        vars(progress).update(step._asdict())
        self._tell(progress)

    def _tell(self, progress: Progress) -> None:
        deadline = self._deadline
        for listener in self._listeners:
            if deadline.reason is not None:
                return
            try:
                if listener(progress):
                    deadline.stop(CALLBACK)
            except StopIteration:
                deadline.stop(CALLBACK)
            except KeyboardInterrupt:
                deadline.stop(INTERRUPT)
