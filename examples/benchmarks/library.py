"""Run cvxpop and Ipopt on a folder of instances, one core each, and judge both from the data.

python -m examples.benchmarks.library FOLDER [--ablation | --integer | --bounds] [--profile FILE]
"""

import argparse
import contextlib
import time
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from cvxpop.admm.run import Run
from examples.benchmarks import peers
from examples.benchmarks.instances import Instance, box_qp, load_folder

SECONDS = 20.0
WITHOUT_ADMM = mock.patch.object(Run, "running", False)  # no option of cvxpop does this
ADMM_ALONE = {"polish": False, "best_of": 1, "time_limit": 2.0}
ABLATION = {
    "Algorithm 1 as published": {"rho": 2, "scaling": False, **ADMM_ALONE},
    "with scaling and the penalty rule": ADMM_ALONE,
    "with the polish": {"best_of": 1},
    "with many starts (the default)": {},
    "the polish alone, one start": {"best_of": 1, "admm": False},
    "the polish alone, many starts": {"admm": False},
}


class Result(NamedTuple):
    feasible: bool
    best: bool
    seconds: float
    false_status: bool = False
    certified: bool = False
    false_bound: bool = False


def run_cvxpop(instance: Instance, admm: bool = True, **options) -> Result:
    problem, x = instance.problem()
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.nullcontext() if admm else WITHOUT_ADMM,
    ):
        began = time.perf_counter()
        problem.solve(method="admm4pop", **{"time_limit": SECONDS, **options})
        seconds = time.perf_counter() - began
    (feasible, best), report = instance.judge(x.value), problem.solver_stats.extra_stats
    false_status = x.value is None or (problem.status == "optimal" and not feasible)
    passes = report.bound is not None and report.bound > instance.best + 1e-6 * max(
        1, abs(instance.best)
    )
    return Result(feasible, best, seconds, false_status, report.certified, passes)


def run_ipopt(instance: Instance) -> Result:
    points, seconds = peers.ipopt_multistart(instance, 8, SECONDS)
    return Result(*max(map(instance.judge, points)), seconds)


def mean_seconds(results: list[Result]) -> float:
    return float(np.exp(np.mean([np.log(result.seconds) for result in results])))


def print_row(name: str, results: list[Result]) -> None:
    feasible, best, _, false_status, *_ = np.mean(results, axis=0)
    false_count, milliseconds = false_status * len(results), 1e3 * mean_seconds(results)
    print(
        f"| {name} | {feasible:.1%} | {best:.1%} | {false_count:.0f} | {milliseconds:.1f} |",
        flush=True,
    )


def compare(instances: list[Instance]) -> dict[str, list[Result]]:
    """The two take turns, so that a noisy machine slows both alike."""
    run_cvxpop(box_qp(20, 0), time_limit=None), run_ipopt(box_qp(20, 0))  # compiles and loads
    pairs = [(run_cvxpop(instance), run_ipopt(instance)) for instance in instances]
    return dict(zip(("cvxpop", "Ipopt, best of 8"), map(list, zip(*pairs))))


def print_peer_wins(instances: list[Instance], ours: list[Result], theirs: list[Result]) -> None:
    rows = list(zip(instances, ours, theirs))
    print("\nIpopt is better on:", *(i.name for i, a, b in rows if b[:2] > a[:2]))
    print("cvxpop is better on:", *(i.name for i, a, b in rows if a[:2] > b[:2]))
    print(
        "Ipopt is as good and faster on:",
        *(i.name for i, a, b in rows if a[:2] == b[:2] and b.seconds < a.seconds),
    )


def draw_profile(results: dict[str, list[Result]], path: Path) -> None:
    from matplotlib.figure import Figure

    times = np.array([[r.seconds if r.best else np.inf for r in each] for each in results.values()])
    fastest, factors = np.minimum(times.min(axis=0), 1e9), np.geomspace(1, 100, 400)
    axes = Figure((6, 3.6), layout="constrained").subplots()
    for name, row in zip(results, times):
        axes.semilogx(factors, np.mean(row / fastest <= factors[:, None], axis=1), label=name)
    axes.set(
        xlabel="time, in multiples of the faster solver's",
        ylabel="share at the best known value",
        ylim=(0, 1),
        xlim=(1, 100),
    )
    axes.legend(loc="lower right")
    axes.figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--max-n", type=int, default=10**9, help="leave out larger instances")
    parser.add_argument("--ablation", action="store_true", help="cvxpop with parts switched off")
    parser.add_argument("--integer", action="store_true", help="the instances with integers")
    parser.add_argument("--bounds", action="store_true", help="solve with bound=True")
    parser.add_argument("--profile", type=Path, help="where to save a performance profile")
    args = parser.parse_args()
    peers.use_one_core()
    instances = [each for each in load_folder(args.folder, args.integer) if each.n <= args.max_n]
    print(f"| {len(instances)} instances | feasible | best value | false statuses | ms |")
    print("|---" * 5 + "|")
    if args.ablation or args.integer or args.bounds:
        for solver in (None, "OSQP"):  # compiles
            run_cvxpop(box_qp(20, 0), solver=solver, time_limit=None)
        for name, options in (ABLATION if args.ablation else {"cvxpop": {}}).items():
            results = [run_cvxpop(instance, bound=args.bounds, **options) for instance in instances]
            print_row(name, results)
        if args.bounds:
            wrong = sum(r.false_bound or (r.certified and not r.best) for r in results)
            print(f"\n{sum(r.certified for r in results)} certified, {wrong} wrong bounds")
        return
    compared = compare(instances)
    for name, results in compared.items():
        print_row(name, results)
    print_peer_wins(instances, *compared.values())
    if args.profile:
        draw_profile(compared, args.profile)


if __name__ == "__main__":
    main()
