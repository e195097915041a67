"""What `verbose=True` prints: plain lines only, so a terminal, a log and a notebook all agree."""

from cvxpop.admm.setup import KKT, AdmmSetup
from cvxpop.answer import Answer
from cvxpop.modeling.source import Source
from cvxpop.report import BoundProgress, Progress

_WIDTH = 79
_BAR = 18
_QUIET_SECONDS = 5.0


class Printer:
    def __init__(self) -> None:
        self._stage, self._best = "", float("nan")
        self._last_bound: BoundProgress | None = None
        self._count: int | None = None
        self._unprinted: Progress | None = None
        _say("=" * _WIDTH, "cvxpop: ADMM4POP".center(_WIDTH).rstrip(), "=" * _WIDTH)

    def open(self, source: Source, admm: AdmmSetup, polish: bool, count: float | None) -> None:
        s, variant = admm.layout.splitting, admm.variant
        self._count = count if isinstance(count, int) else None
        back_end = "sparse KKT factorization" if admm.back_end == KKT else admm.back_end
        kind = "constrained" if variant.gamma is None else f"relaxed, gamma = {variant.gamma:g}"
        rho = "adaptive" if admm.rho is None else f"= {admm.rho:g}"
        _say(
            f"model:    {sum(v.size for v in source.variables):,} variables, "
            f"{sum(c.size for c in source.constraints):,} constraints",
            f"lifted:   {s.n:,} variables, {s.m:,} linear rows, {s.blocks.left.size:,} products, "
            f"{len(s.cones.cones):,} cones, {s.model.integer.size:,} integers",
            f"x-step:   {back_end}",
            f"variant:  {kind}, rho {rho}, polish {'on' if polish else 'off'}",
        )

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
        if improved or count % 10 ** (len(str(count)) - 1) == 0:
            self._flush()

    def close(self, answer: Answer) -> None:
        self._flush()
        _say("-" * _WIDTH, f"status:   {answer.status}", f"value:    {answer.value:.8g}")
        _say(f"time:     {answer.seconds:.3g} s", str(answer.report))

    def _bound(self, row: BoundProgress) -> None:
        """A line for each method and each new incumbent, and ever fewer as the tree grows."""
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
        self._stage = stage
        columns = {
            "admm": f"{'iter':>8}{'objective':>15}{'primal res':>12}{'dual res':>12}{'rho':>10}",
            "polish": f"{'polish':>8}{'objective':>15}{'violation':>12}{'KKT error':>12}{'':>10}",
            "start": f"{'start':>8}{'best objective':>15}{'violation':>12}{'':>22}",
            "bound": f"{'method':<21}{'nodes':>9}{'incumbent':>15}{'bound':>15}{'gap':>9}",
        }
        _say("-" * _WIDTH, f"{columns[stage]}{'time':>10}")

    def _flush(self) -> None:
        row, self._unprinted = self._unprinted, None
        if row is None:
            return
        if isinstance(row, BoundProgress):
            values = f"{row.objective:>15.6e}{row.bound:>15.6e}{row.gap:>9.1e}"
            _say(f"{row.method:<21}{row.nodes:>9,}{values}{row.seconds:>9.2f}s")
            return
        if row.stage == "start":
            filled = min(_BAR * (row.start + 1) // self._count, _BAR) if self._count else 0
            bar = f"[{'#' * filled:.<{_BAR}}]" if self._count else ""
            count, middle, self._best = row.start + 1, f"{bar:>22}", row.objective
        else:
            rho = f"{row.rho:.3g}" if row.stage == "admm" else ""
            count, middle = row.iteration, f"{row.dual_residual:>12.2e}{rho:>10}"
        _say(
            f"{count:>8}{row.objective:>15.6e}{row.primal_residual:>12.2e}{middle}{row.seconds:>9.2f}s"
        )


def _say(*lines: str) -> None:
    print(*lines, sep="\n", flush=True)
