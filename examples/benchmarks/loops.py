"""Time re-solves and `solve_many` beside CasADi's solvers, all of them warm-started.

python -m examples.benchmarks.loops [--solves N] [--cases N]
"""

import argparse
import time
import warnings

import casadi
import cvxpy as cp
import numpy as np

import cvxpop
from examples.benchmarks.clock import timed
from examples.benchmarks.loop_models import LOOPS, Loop, spectra

MISSED = 1e-3  # An answer this much above the least of all solvers' is a miss.
_QUIET = {"print_header": False, "print_iter": False, "print_info": False, "error_on_fail": False}
PEERS = {
    "Ipopt": (
        "ipopt",
        {"ipopt": {"print_level": 0, "sb": "yes", "warm_start_init_point": "yes", "mu_init": 1e-6}},
    ),
    "Fatrop": (
        "fatrop",
        {"structure_detection": "auto", "fatrop": {"print_level": 0, "mu_init": 1e-6}},
    ),
    "SQP": (
        "sqpmethod",
        {"qpsol": "qrqp", "qpsol_options": _QUIET, "print_header": False}
        | {"print_iteration": False, "print_status": False},
    ),
}


class Peer:
    """This is one of CasADi's solvers, which goes on from its last success."""

    def __init__(self, name: str, loop: Loop) -> None:
        plugin, options = PEERS[name]
        if name == "Fatrop":
            options = options | {"equality": [True] * loop.nlp["g"].numel()}
        self._solver = casadi.nlpsol(name, plugin, loop.nlp, options | {"print_time": False})
        self._start = {key: casadi.DM(value) for key, value in loop.limits.items()}
        self._start["x0"] = loop.point()

    def __call__(self, values: list[np.ndarray]) -> float:
        found = self._solver(p=np.concatenate([v.ravel("F") for v in values]), **self._start)
        self._last = found
        return float(found["f"])

    def accept(self) -> bool:
        """Tell whether the last solve succeeded. This is outside its time."""
        if self._solver.stats()["success"]:
            self._start |= {f"{key}0": self._last[key] for key in ("x", "lam_x", "lam_g")}
        return self._solver.stats()["success"]


def solve(loop: Loop, values: list[np.ndarray], **options) -> float:
    for parameter, value in zip(loop.parameters, values):
        parameter.value = value
    return loop.problem.solve(method="admm4pop", **options)


def compare(loop: Loop, solves: int) -> dict[str, tuple[float, int]]:
    """Return each solver's median seconds and its misses. All begin at cvxpop's first solution."""
    solve(loop, values := loop.data(0))
    peers = {name: Peer(name, loop) for name in (PEERS if loop.is_controller else ["Ipopt"])}
    for peer in peers.values():
        peer(values)
        peer.accept()
    rows = []
    for k in range(1, solves + 1):
        value, seconds = timed(solve, loop, values := loop.data(k), best_of=1)
        row = [(value if loop.problem.status == cp.OPTIMAL else np.inf, seconds)]
        for peer in peers.values():
            value, seconds = timed(peer, values)
            row.append((value if peer.accept() else np.inf, seconds))
        rows.append(row)
    found, seconds = np.transpose(rows)
    least = found.min(axis=0)
    misses = np.sum(~(found <= least + MISSED * abs(least)), axis=1)
    return dict(zip(["cvxpop", *peers], zip(np.median(seconds, axis=1), misses)))


def compare_many(cases: int) -> dict[str, tuple[float, int]]:
    """Return the seconds and the misses for many spectra, by `solve_many` and by Ipopt's loop."""
    loop, ends = spectra(), {}
    solve(loop, loop.data(0))
    data, peer = np.array([loop.data(k)[0] for k in range(cases)]), Peer("Ipopt", loop)
    cvxpop.solve_many(loop.problem, {loop.parameters[0]: data[:3]}, best_of=1)  # which compiles
    for threads in 1, 2:
        given = loop.problem, {loop.parameters[0]: data}
        result, seconds = timed(cvxpop.solve_many, *given, best_of=1, threads=threads)
        ends[f"threads={threads}"] = (
            np.where(result.status == cp.OPTIMAL, result.value, np.inf),
            seconds,
        )
    found, seconds = [], 0.0
    for spectrum in data:
        began = time.perf_counter()
        value = peer([spectrum])
        seconds += time.perf_counter() - began
        found.append(value if peer.accept() else np.inf)
    ends["Ipopt"] = np.array(found), seconds
    least = np.min([values for values, _ in ends.values()], axis=0)
    return {name: (t, np.sum(values > (1 + MISSED) * least)) for name, (values, t) in ends.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solves", type=int, default=100, help="re-solves in each loop")
    parser.add_argument("--cases", type=int, default=2000, help="spectra for solve_many")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    tables = [(make.__name__, compare(make(), args.solves)) for make in LOOPS]
    tables.append((f"{args.cases:,} spectra", compare_many(args.cases)))
    print("| work | solver | time | times cvxpop's | missed |\n|---|---|---|---|---|")
    for work, table in tables:
        ours = next(iter(table.values()))[0]
        for solver, (seconds, misses) in table.items():
            print(
                f"| {work} | {solver} | {1e3 * seconds:,.2f} ms | {seconds / ours:.2f} | {misses} |"
            )


if __name__ == "__main__":
    main()
