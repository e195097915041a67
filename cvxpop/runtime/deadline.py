"""When a solve must end: at its time limit, or earlier if someone asks."""

import time

TIME_LIMIT, CALLBACK, INTERRUPT, ENOUGH = (
    "the time limit",
    "the callback",
    "Ctrl-C",
    "enough starts",
)


class Deadline:
    """The stages and threads of a solve share one. `reason` says why it has come, if it has."""

    def __init__(self, seconds: float | None) -> None:
        self._began = time.perf_counter()
        self._end = self._began + (float("inf") if seconds is None else seconds)
        self.reason: str | None = None

    def stop(self, reason: str) -> None:
        self.reason = self.reason or reason

    def stopped(self) -> bool:
        if time.perf_counter() >= self._end:
            self.stop(TIME_LIMIT)
        return self.reason is not None

    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def remaining(self) -> float:
        return self._end - time.perf_counter()


class Interval(Deadline):
    """A part of a solve with a limit of its own, which also ends when the solve does."""

    def __init__(self, whole: Deadline, seconds: float) -> None:
        super().__init__(min(seconds, whole.remaining()))
        self._whole = whole

    def stopped(self) -> bool:
        return self._whole.stopped() or super().stopped()
