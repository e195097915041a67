"""What can end a search early, and who hears of its progress."""

import time
from collections.abc import Callable

from cvxpop.report import Iteration, Progress

TIME_LIMIT, CALLBACK, INTERRUPT, ENOUGH = (
    "the time limit",
    "the callback",
    "Ctrl-C",
    "enough starts",
)
Listener = Callable[[Progress], object]


class Watch:
    """The threads of a search share one. Listeners are only ever called on the user's thread."""

    def __init__(self, seconds: float | None, listeners: tuple[Listener, ...] = ()) -> None:
        self.began, self.listeners = time.perf_counter(), listeners
        self.deadline = self.began + (float("inf") if seconds is None else seconds)
        self.reason: str | None = None

    def stop(self, reason: str) -> None:
        self.reason = self.reason or reason

    def stopped(self) -> bool:
        if time.perf_counter() >= self.deadline:
            self.stop(TIME_LIMIT)
        return self.reason is not None

    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    def remaining(self) -> float:
        return self.deadline - time.perf_counter()

    def tell(self, start: int, record: Iteration) -> None:
        progress = Progress(record.stage, start, *record[1:], self.elapsed())
        for listener in self.listeners:
            if self.reason is not None:
                return
            try:
                if listener(progress):
                    self.stop(CALLBACK)
            except StopIteration:
                self.stop(CALLBACK)
            except KeyboardInterrupt:
                self.stop(INTERRUPT)
