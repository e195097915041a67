"""A deadline tells when a solve must end: at its time limit, or earlier on request."""

import time

# These are the reasons to stop, as messages name them.
TIME_LIMIT, CALLBACK = "the time limit", "the callback"
INTERRUPT, ENOUGH = "Ctrl-C", "enough starts"


class Deadline:
    """All stages and threads of a solve share one deadline. Once it is past, `reason` says why."""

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
    """This deadline gives a part of a solve its own time limit, within that of the whole."""

    def __init__(self, whole: Deadline, seconds: float) -> None:
        super().__init__(min(seconds, whole.remaining()))
        self._whole = whole

    def stopped(self) -> bool:
        return self._whole.stopped() or super().stopped()
