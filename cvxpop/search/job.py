"""What a start is given, and how its methods are advanced under the watch."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from cvxpop import tuning
from cvxpop.report import Iteration
from cvxpop.search.prepared import Prepared
from cvxpop.search.starts import Hints
from cvxpop.search.watch import INTERRUPT, Watch


class Job(NamedTuple):
    """All that a worker needs to run any start of a search."""

    prepared: Prepared
    hints: Hints
    max_iter: int
    eps_abs: float
    eps_rel: float
    feas_tol: float
    sense: float  # -1 under Maximize, for the objectives that the user is shown
    history: bool


class Method(Protocol):
    @property
    def running(self) -> bool: ...

    @property
    def steps(self) -> int: ...

    def advance(self, count: int) -> None: ...


class Driver:
    """Keeps one start's work and history. With `heard`, the listeners get every iteration."""

    def __init__(self, job: Job, watch: Watch, heard: bool) -> None:
        self.job, self.watch, self._heard = job, watch, heard and bool(watch.listeners)
        self.history: list[Iteration] = []
        self.work = tuning.START_WORK

    def drive(
        self, method: Method, step_work: float, stage: str, record: Callable[[], tuple[float, ...]]
    ) -> None:
        """Advance a method in stretches short enough for Ctrl-C and the time limit."""
        recorded = self._heard or self.job.history
        stretch = 1 if recorded else max(1, int(tuning.STRETCH_WORK / step_work))
        try:
            while method.running and not self.watch.stopped():
                method.advance(stretch)
                if recorded:
                    objective, *rest = map(float, record())
                    count = len(self.history) + 1
                    self.history.append(Iteration(stage, count, self.job.sense * objective, *rest))
                if self._heard:
                    self.watch.tell(0, self.history[-1])
        except KeyboardInterrupt:
            self.watch.stop(INTERRUPT)
        self.work += step_work * method.steps
