"""How a solver did on an instance, judged from the instance's data, and tables of that."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from examples.benchmarks.instances import AT_BEST, Instance, excess


class Result(NamedTuple):
    """Values and bounds are those of the instance as minimized."""

    feasible: bool
    best: bool
    seconds: float
    value: float = math.inf
    bound: float = -math.inf
    certified: bool = False
    false_status: bool = False
    gap: float = 1.0  # to the best value, and at most 1

    def against(self, best: float) -> "Result":
        gap = float(np.clip(excess(self.value, best), 0, 1)) if self.feasible else 1.0
        return self._replace(best=gap <= AT_BEST, gap=gap)

    def is_false(self, best: float) -> bool:
        """A false status, a bound that passes the best value, or a certificate far from it."""
        passes = excess(self.bound, best) > AT_BEST
        return self.false_status or passes or (self.certified and self.gap > 10 * AT_BEST)


def judged(instance: Instance, x: np.ndarray | None, seconds: float, **claims) -> Result:
    value = instance.value(x)
    return Result(value < math.inf, False, seconds, value, **claims).against(instance.best)


Table = dict[str, list[Result]]  # for each solver, a result for each instance


def mean_seconds(results: list[Result]) -> float:
    return float(np.exp(np.mean([np.log(result.seconds) for result in results])))


def print_summary(instances: list[Instance], table: Table) -> None:
    heads = "feasible | at the best value | mean gap | certified | false claims | ms"
    print(f"\n| {len(instances)} instances | {heads} |\n" + "|---" * 7 + "|")
    for name, results in table.items():
        feasible, best, gap, certified = np.mean(
            [(r.feasible, r.best, r.gap, r.certified) for r in results], axis=0
        )
        false = sum(r.is_false(instance.best) for r, instance in zip(results, instances))
        shares = f"{feasible:.1%} | {best:.1%} | {gap:.2%} | {certified:.1%}"
        print(f"| {name} | {shares} | {false} | {1e3 * mean_seconds(results):.1f} |")


def print_wins(instances: list[Instance], table: Table) -> None:
    """Compare the first solver with each of the others."""
    (name, ours), *others = table.items()
    for peer, theirs in others:
        wins: dict[str, list[str]] = {}
        for instance, a, b in zip(instances, ours, theirs):
            if a.feasible != b.feasible or (
                not (a.best and b.best) and abs(a.gap - b.gap) > AT_BEST
            ):
                kind = f"{name if a.value < b.value else peer} is better on"
            elif b.certified and not a.certified:
                kind = f"{peer} alone proves"
            elif b.seconds < a.seconds:
                kind = f"{peer} is as good and faster on"
            else:
                continue
            wins.setdefault(kind, []).append(instance.name)
        print()
        for kind, names in sorted(wins.items()):
            print(f"{kind} {len(names)}:", *names)


def draw_profile(table: Table, path: Path) -> None:
    from matplotlib.figure import Figure

    times = np.array([[r.seconds if r.best else np.inf for r in each] for each in table.values()])
    fastest, factors = np.minimum(times.min(axis=0), 1e9), np.geomspace(1, 100, 400)
    axes = Figure((6, 3.6), layout="constrained").subplots()
    for name, row in zip(table, times):
        axes.semilogx(factors, np.mean(row / fastest <= factors[:, None], axis=1), label=name)
    axes.set(
        xlabel="time, in multiples of the faster solver's",
        ylabel="share at the best known value",
        ylim=(0, 1),
        xlim=(1, 100),
    )
    axes.legend(loc="lower right")
    axes.figure.savefig(path, dpi=110)
