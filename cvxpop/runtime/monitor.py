"""These classes run the iterative methods of a start within the deadline, and report progress.

They also count work, which is an estimate of time in nanoseconds that is made from the sizes of
arrays. Unlike a clock it is the same in every run, so decisions that rest on it are reproducible.
"""

import math
from collections.abc import Callable
from typing import Protocol

from cvxpop.jit import Mask
from cvxpop.report import BoundProgress, BoundStep, Iteration, Progress
from cvxpop.runtime.background import in_background
from cvxpop.runtime.deadline import CALLBACK, INTERRUPT, Deadline
from cvxpop.runtime.readout import Readout

START_WORK = 1.5e5  # the work that Python itself spends on each start
STRETCH_WORK = 2e7  # the work between checks of the clock and of Ctrl-C, which is 20 ms


class Method(Protocol):
    """An iterative method, such as ADMM or a polish, can be advanced some steps at a time."""

    @property
    def running(self) -> bool: ...

    @property
    def steps(self) -> int: ...

    def advance(self, count: int) -> None: ...


class Listeners:
    """This class passes progress to callbacks, on the user's thread. Each may stop the solve."""

    def __init__(self, deadline: Deadline, *listeners: Callable[[Progress], object] | None) -> None:
        self._deadline, self._listeners = deadline, tuple(filter(None, listeners))

    def __bool__(self) -> bool:
        return bool(self._listeners)

    def tell(self, start: int, record: Iteration) -> None:
        self._tell(Progress(record.stage, start, *record[1:], self._deadline.elapsed()))

    def tell_case(self, case: int, value: float) -> None:
        self.tell(case, Iteration("case", 0, value, math.nan, math.nan, math.nan))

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


class Recorder:
    """A recorder runs the methods of one start, and adds up their work.

    With `keep_history` or listeners it records every iteration, with the objective as the user
    wrote it.
    """

    def __init__(
        self,
        deadline: Deadline,
        readout: Readout,
        keep_history: bool = False,
        listeners: Listeners | None = None,
    ) -> None:
        self.deadline, self._readout, self._listeners = deadline, readout, listeners
        self._each_iteration = keep_history or bool(listeners)
        self.history: list[Iteration] = []
        self.work = START_WORK

    def run(
        self,
        method: Method,
        step_work: float,
        stage: str,
        record: Callable[[], tuple[float, ...]],
        halt: Mask | None = None,
    ) -> None:
        """Advance a method until it ends or the deadline comes.

        `record` returns the objective, the two residuals and rho of the present iterate. A method
        whose single steps are long passes a flag `halt`, and cuts a step short when that is set.
        """
        stretch = 1 if self._each_iteration else max(1, int(STRETCH_WORK / step_work))
        try:
            while method.running and not self.deadline.stopped():
                if halt is None:
                    method.advance(stretch)
                else:
                    self._advance_or_halt(method, stretch, halt)
                if self._each_iteration:
                    objective, *rest = map(float, record())
                    count = len(self.history) + 1
                    self.history.append(
                        Iteration(stage, count, self._readout.shown(objective), *rest)
                    )
                if self._listeners:
                    self._listeners.tell(0, self.history[-1])
        except KeyboardInterrupt:
            self.deadline.stop(INTERRUPT)
        self.work += step_work * method.steps

    def _advance_or_halt(self, method: Method, count: int, halt: Mask) -> None:
        halt[0] = False
        future = in_background(lambda: method.advance(count), self.deadline)
        halt[0] = not future.done()
        future.result()
