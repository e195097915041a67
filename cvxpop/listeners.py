"""Who hears of a solve's progress: the printer and the user's callback."""

from collections.abc import Callable

from cvxpop.deadline import CALLBACK, INTERRUPT, Deadline
from cvxpop.report import Iteration, Progress


class Listeners:
    """They are only ever called on the user's thread, and each may stop the solve."""

    def __init__(self, deadline: Deadline, *listeners: Callable[[Progress], object] | None) -> None:
        self._deadline, self._listeners = deadline, tuple(filter(None, listeners))

    def __bool__(self) -> bool:
        return bool(self._listeners)

    def tell(self, start: int, record: Iteration) -> None:
        deadline = self._deadline
        progress = Progress(record.stage, start, *record[1:], deadline.elapsed())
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
