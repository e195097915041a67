"""Print the progress for `verbose=True`, in plain lines for a terminal, a log or a notebook."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import cvxpy as cp
import numpy as np

from cvxpop.api.answer import Answer
from cvxpop.decomposition.partition import Partition
from cvxpop.modeling.source import Source
from cvxpop.report import BoundProgress, Progress, count_statuses
from cvxpop.runtime.deadline import Deadline
from cvxpop.search.job import Stages

_WIDTH = 79  # The characters of a line, which fit any terminal.
_BAR = 18  # The characters of a progress bar.
_QUIET_SECONDS = 5.0  # The longest silence, after which a solve might seem to hang.
_ACTIVITIES = {
    "admm": "ADMM",
    "polish": "the polish",
    "start": "more starts",
    "subproblems": "the subproblems",
    "bound": "the bound",
}
_MOST_NAMES = 12  # So many names of variables fit in a message.


class Printer:
    """This class is a listener that prints a table for each stage of a solve."""

    def __init__(self) -> None:
        self._stage, self._best = "", float("nan")
        self._last_bound: BoundProgress | None = None
        self._count: int | None = None
        self._unprinted: Progress | None = None
        self.activity, self._said_at = "lifting", time.perf_counter()
        self._say("=" * _WIDTH, "cvxpop: ADMM4POP".center(_WIDTH).rstrip(), "=" * _WIDTH)

    @contextmanager
    def heartbeat(self, deadline: Deadline) -> Iterator[None]:
        """Break each long silence with a line that names the `activity`."""
        done = threading.Event()

        def beat() -> None:
            while not done.wait(_QUIET_SECONDS / 10):
                if time.perf_counter() - self._said_at >= _QUIET_SECONDS:
                    doing = f"still at work: {self.activity}"
                    self._say(f"{doing:<{_WIDTH - 12}}{deadline.elapsed():>9.2f}s")

        thread = threading.Thread(target=beat, name="cvxpop")
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def open(self, source: Source, stages: Stages, count: float | None) -> None:
        admm, polish, self.activity = stages.admm, stages.polish, "the first start"
        self._count = count if isinstance(count, int) else None
        polishing = f"polish:   {polish.describe() if polish else 'off'}"
        if admm is None:
            self._say(_describe(source), "ADMM:     skipped, unless max_iter is given", polishing)
            return
        s, variant = admm.layout.splitting, admm.variant
        kind = "constrained" if variant.gamma is None else f"relaxed, gamma = {variant.gamma:g}"
        rho = "adaptive" if admm.rho is None else f"= {admm.rho:g}"
        self._say(
            _describe(source),
            f"lifted:   {s.n:,} variables, {s.m:,} linear rows, {s.blocks.left.size:,} products, "
            f"{len(s.cones.cones):,} cones, {s.model.integer.size:,} integers",
            f"x-step:   {admm.describe()}",
            polishing,
            f"variant:  {kind}, rho {rho}",
        )

    def open_re_solve(self, source: Source) -> None:
        self.activity, self._count = "the polish", 1
        self._say(_describe(source), "re-solve: the polish goes on from the last solution")

    def open_split(self, partition: Partition) -> None:
        self._flush()
        self.activity = _ACTIVITIES["subproblems"]
        links = f"linking rows: {partition.rows.size}, variables: {partition.variables.size}"
        found = f"{partition.number:,} subproblems, {links if partition.is_linked else 'separate'}"
        self._say("-" * _WIDTH, f"split:    {found}")

    def __call__(self, progress: Progress) -> None:
        if self._stage == "bound" and progress.stage != "bound":  # its table has the incumbent
            return
        if progress.stage != self._stage:
            self._heading(progress.stage)
        if isinstance(progress, BoundProgress):
            self._bound(progress)
            return
        count = progress.start + 1 if progress.stage == "start" else progress.iteration
        improved = progress.stage == "start" and f"{progress.objective:.6e}" != f"{self._best:.6e}"
        self._unprinted = progress
        # 1, 2, ..., 9, 10, 20, ..., 100, 200: a long run takes few lines.
        is_due = time.perf_counter() - self._said_at >= _QUIET_SECONDS / 2
        if improved or is_due or count % 10 ** (len(str(count)) - 1) == 0:
            self._flush()

    def close(self, answer: Answer, seconds: float) -> None:
        self._flush()
        self._say(
            "-" * _WIDTH, f"status:   {answer.status.in_cvxpy}", f"value:    {answer.value:.8g}"
        )
        self._say(f"time:     {seconds:.3g} s", str(answer.report))

    def _bound(self, row: BoundProgress) -> None:
        """Print a line for each method and each new incumbent, and ever fewer as the tree grows."""
        last, self._unprinted = self._last_bound, row
        if (
            last is None
            or (row.method, f"{row.objective:.6e}") != (last.method, f"{last.objective:.6e}")
            or row.nodes >= 2 * last.nodes
            or row.seconds >= last.seconds + _QUIET_SECONDS
        ):
            self._last_bound = row
            self._flush()

    def _heading(self, stage: str) -> None:
        self._flush()
        self._stage, self.activity = stage, _ACTIVITIES[stage]
        columns = {
            "admm": f"{'iter':>8}{'objective':>15}{'primal res':>12}{'dual res':>12}{'rho':>10}",
            "polish": f"{'polish':>8}{'objective':>15}{'violation':>12}{'KKT error':>12}{'':>10}",
            "subproblems": f"{'step':>8}{'best objective':>15}{'primal res':>12}{'dual res':>12}"
            f"{'rho':>10}",
            "start": f"{'start':>8}{'best objective':>15}{'violation':>12}{'':>22}",
            "bound": f"{'method':<21}{'nodes':>9}{'incumbent':>15}{'bound':>15}{'gap':>9}",
        }
        self._say("-" * _WIDTH, f"{columns[stage]}{'time':>10}")

    def _flush(self) -> None:
        row, self._unprinted = self._unprinted, None
        if row is None:
            return
        if isinstance(row, BoundProgress):
            values = f"{row.objective:>15.6e}{row.bound:>15.6e}{row.gap:>9.1e}"
            self._say(f"{row.method:<21}{row.nodes:>9,}{values}{row.seconds:>9.2f}s")
            return
        if row.stage == "start":
            filled = min(_BAR * (row.start + 1) // self._count, _BAR) if self._count else 0
            bar = f"[{'#' * filled:.<{_BAR}}]" if self._count else ""
            count, middle, self._best = row.start + 1, f"{bar:>22}", row.objective
        elif np.isnan(row.primal_residual) and row.stage == "subproblems":  # They are separate.
            self._say(f"{row.iteration:>8}{row.objective:>15.6e}{row.seconds:>43.2f}s")
            return
        else:
            rho = f"{row.rho:.3g}" if row.stage != "polish" else ""
            count, middle = row.iteration, f"{row.dual_residual:>12.2e}{rho:>10}"
        self._say(
            f"{count:>8}{row.objective:>15.6e}{row.primal_residual:>12.2e}{middle}{row.seconds:>9.2f}s"
        )

    def _say(self, *lines: str) -> None:
        self._said_at = time.perf_counter()
        print("\n".join(lines) + "\n", end="", flush=True)  # in one piece, since two threads print


class CaseCounter:
    """This class prints how many cases are done, at each tenth of them and after a silence."""

    def __init__(self, total: int, deadline: Deadline) -> None:
        self._total, self._deadline, self._done, self._said_at = total, deadline, 0, 0.0
        print(f"cvxpop: solving {total:,} cases", flush=True)

    def count(self, more: int) -> None:
        before, self._done, seconds = self._done, self._done + more, self._deadline.elapsed()
        is_new_tenth = 10 * self._done // self._total > 10 * before // self._total
        if is_new_tenth or seconds >= self._said_at + _QUIET_SECONDS:
            self._said_at, bar = seconds, "#" * (_BAR * self._done // self._total)
            print(f"[{bar:.<{_BAR}}]{self._done:>12,} cases{seconds:>9.2f}s", flush=True)

    def close(self, status: np.ndarray) -> None:
        print(f"status:   {count_statuses(status)}", flush=True)


def entry_names(variables: Sequence[cp.Variable], marks: Sequence[np.ndarray]) -> str:
    """Return a text such as "x[2], y[2, 0], z" for the entries whose marks are not zero."""
    names = []
    for variable, marked in zip(variables, marks):
        if np.all(marked):
            names.append(variable.name())
        else:
            names += [
                f"{variable.name()}{at.tolist()}" for at in np.argwhere(np.atleast_1d(marked))
            ]
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def _describe(source: Source) -> str:
    variables, rows = (
        sum(each.size for each in part) for part in (source.variables, source.constraints)
    )
    return f"model:    {variables:,} variables, {rows:,} constraints"
