"""Print the table of speed targets. Every time is that of a whole `solve` call.

python -m examples.benchmarks.speed [FOLDER] [--only NAME ...]
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import casadi
import cvxpy as cp
import numpy as np

import cvxpop
from examples.benchmarks import library, peers
from examples.benchmarks.clock import timed
from examples.benchmarks.instances import load_folder
from examples.benchmarks.results import mean_seconds
from examples.paper import models

Row = tuple[str, float, str, float, str]  # the work, cvxpop's time, the peer, its time, a note
UNO_METHODS = "filtersqp", "ipopt"  # its presets; cvxpy's default is the first
STRAY_SECONDS = 0.05  # for the odd small solve that does not converge; no median is near it
PEER_SECONDS = 120.0  # a peer that has not finished by then is given this time


def one_start(problem: cp.Problem, **options) -> float:
    seconds = timed(problem.solve, method="admm4pop", best_of=1, **options).seconds
    assert problem.status == cp.OPTIMAL
    return seconds


def uno(problem: cp.Problem, **options) -> float:
    return timed(problem.solve, nlp=True, solver="UNO", logger="SILENT", **options).seconds


def _uno_note(mine: float, peer: list[float]) -> str:
    return f'with preset="ipopt": {_show(peer[1])}, ratio {peer[1] / mine:.3g}'


def minlplib(folder: Path) -> Row:
    ours, theirs = library.compare(load_folder(folder)).values()
    shares = [f"{np.mean([result.best for result in each]):.0%}" for each in (ours, theirs)]
    times = mean_seconds(ours), mean_seconds(theirs)
    return (
        "the library, geometric mean",
        times[0],
        "Ipopt, best of 8",
        times[1],
        "at the best value: {} and {}".format(*shares),
    )


def _first_experiment(new_values: bool) -> tuple[float, str, float, str]:
    rng, q, times = np.random.default_rng(0), cp.Parameter(3), []
    solvers = [
        one_start,
        *(partial(uno, preset=name, time_limit=STRAY_SECONDS) for name in UNO_METHODS),
    ]
    problems = [models.first_experiment(q) for _ in solvers]
    for _, x in problems:
        x.value = models.first_minimizer(models.draw_q(np.random.default_rng(1)))
    for _ in range(20):  # in turns, so that a noisy machine slows all alike
        draws, columns = [(models.draw_q(rng), rng.standard_normal(3)) for _ in range(25)], []
        for solve, (problem, x) in zip(solvers, problems):
            columns.append([])
            for q.value, values in draws:
                if new_values:
                    x.value = values
                columns[-1].append(solve(problem))
        times += zip(*columns)
    mine, *peer = np.median(times, axis=0)
    return mine, "nlp=True", peer[0], _uno_note(mine, peer)


def re_solve() -> Row:
    return "experiment 1, from the last solution", *_first_experiment(new_values=False)


def re_start() -> Row:
    return "experiment 1, from new random values", *_first_experiment(new_values=True)


def control_loop() -> Row:
    """A nonlinear oscillator over 20 steps, from an initial state that is a Parameter."""
    rng, state, times = np.random.default_rng(0), cp.Parameter(2), []

    def build() -> cp.Problem:
        X, u = cp.Variable((21, 2)), cp.Variable(20, bounds=[-1, 1])
        place, speed = X[:-1, 0], X[:-1, 1]
        force = cp.multiply(u, 1 + place) - cp.multiply(place, place**2)
        rules = [X[0] == state, X[1:, 0] == place + speed / 10, X[1:, 1] == speed + force / 10]
        return cp.Problem(cp.Minimize(cp.sum_squares(X) + cp.sum_squares(u)), rules)

    ours, theirs = build(), build()
    state.value = np.array([1.0, 0.5])
    for problem in (ours, theirs):  # both begin at a solution
        one_start(problem)
    for state.value in rng.normal([1.0, 0.5], 0.05, (100, 2)):
        times.append((one_start(ours), uno(theirs)))
    mine, peer = np.median(times, axis=0)
    return "a control loop", mine, "nlp=True", peer, 'preset="ipopt" raises an error here'


def new_problem() -> Row:
    rng, times = np.random.default_rng(0), []
    for _ in range(30):
        data = models.simulate(*models.draw_system(rng), 500, rng)
        ours, *theirs = (models.second_experiment(*data)[0] for _ in range(3))
        times.append(
            (one_start(ours), *(uno(p, preset=name) for p, name in zip(theirs, UNO_METHODS)))
        )
    mine, *peer = np.median(times, axis=0)
    return "experiment 2, K = 500", mine, "nlp=True", peer[0], _uno_note(mine, peer)


def _factorization(solver: str) -> tuple[float, float]:
    rng, n, rank = np.random.default_rng(0), 100, 5
    M = rng.random((n, rank)) @ rng.random((rank, n)) + 0.05 * rng.random((n, n))
    W = cp.Variable((n, rank), nonneg=True, value=rng.random((n, rank)))
    H = cp.Variable((rank, n), nonneg=True, value=rng.random((rank, n)))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(W @ H - M)))
    if solver == "Ipopt":
        w, h = casadi.SX.sym("w", n, rank), casadi.SX.sym("h", rank, n)
        began = time.perf_counter()
        solve = peers.ipopt({"x": casadi.veccat(w, h), "f": casadi.sumsqr(w @ h - M)}, PEER_SECONDS)
        value = float(solve(x0=casadi.veccat(W.value, H.value), lbx=0)["f"])
        return time.perf_counter() - began, value
    seconds = (
        one_start(problem)
        if solver == "cvxpop"
        else uno(problem, preset="ipopt", time_limit=PEER_SECONDS)
    )
    return seconds, problem.value


def factorization() -> Row:
    (mine, value), peer = _factorization("cvxpop"), {}
    for name in ("Ipopt", "nlp=True"):
        peer[name] = _factorization(name)
    note = "; ".join(
        f"{name} {t:.3g} s to {f:.6f}" for name, (t, f) in {"cvxpop": (mine, value), **peer}.items()
    )
    faster = min(peer, key=lambda name: peer[name][0])
    return "nonnegative factorization, 100 by 100", mine, faster, peer[faster][0], note


def _long_series(K: int) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    one_start(models.second_experiment(*models.simulate(0.8, 0.6, 100, rng))[0])
    times = [
        one_start(models.second_experiment(*models.simulate(0.8, 0.6, K, rng))[0]) for _ in range(3)
    ]
    return float(np.median(times)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def long_series() -> Row:
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        (short, _), (long, memory) = pool.map(_long_series, (50_000, 500_000))
    return (
        "experiment 2, K = 500,000",
        long,
        "itself at K = 50,000",
        short,
        f"{long / short:.1f} times the time, {memory:.1f} GiB",
    )


def _by_eigenvalues(vi: np.ndarray, vj: np.ndarray, vk: np.ndarray) -> np.ndarray:
    companion = np.tile(np.eye(5, k=-1), (vi.size, 1, 1))
    companion[:, 0] = -np.column_stack(
        [-vj, np.full(vi.size, 2), vi * vk - 2 * vj, vi**2 - vk**2 + 1, -vj - vi * vk]
    )
    zj = np.linalg.eigvals(companion).real.T
    zi = (vi + zj * vk) / (1 + zj**2)
    nearest = np.argmin((zi - vi) ** 2 + (zj - vj) ** 2 + (zi * zj - vk) ** 2, axis=0)
    return zj[nearest, np.arange(vi.size)]


def projection() -> Row:
    v = np.random.default_rng(0).standard_normal((3, 10**6))
    assert np.allclose(cvxpop.project_bilinear(*v[:, :1000])[1], _by_eigenvalues(*v[:, :1000]))
    mine = np.median([timed(cvxpop.project_bilinear, *v).seconds for _ in range(9)])
    return (
        "projecting a million triples",
        mine,
        "companion matrices",
        timed(_by_eigenvalues, *v).seconds,
        "",
    )


def two_threads() -> Row:
    """Twenty points in the unit square, as far apart as they can be."""
    points, distance, (i, j) = (
        cp.Variable((20, 2), bounds=[0, 1]),
        cp.Variable(),
        np.triu_indices(20, 1),
    )
    problem = cp.Problem(
        cp.Maximize(distance), [cp.sum((points[i] - points[j]) ** 2, axis=1) >= distance]
    )
    options = {"method": "admm4pop", "best_of": 64, "warm_start": False}
    times = np.median(
        [[timed(problem.solve, threads=k, **options).seconds for k in (2, 1)] for _ in range(5)],
        axis=0,
    )
    return "64 starts on 2 threads", times[0], "1 thread", times[1], "20 points in a square"


def loop_model() -> Row:
    def build(product: Callable) -> cp.Problem:
        x = cp.Variable(5001, nonneg=True)
        return cp.Problem(
            cp.Minimize(cp.sum(x)), [product(x[i], x[i + 1]) >= 1 for i in range(5000)]
        )

    convex = timed(build(lambda a, b: a + b).get_problem_data, cp.CLARABEL).seconds
    note = "the peer only canonicalizes, with sums for the products"
    return "5,000 constraints from a loop", one_start(build(cp.multiply)), "cvxpy", convex, note


def main() -> None:
    cases = [two_threads, re_solve, re_start, control_loop, new_problem, long_series]
    cases += [projection, loop_model, factorization]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="instances, for the library's row")
    parser.add_argument("--only", nargs="+", choices=[case.__name__ for case in cases])
    args = parser.parse_args()
    chosen: list[Callable[[], Row]] = [c for c in cases if not args.only or c.__name__ in args.only]
    chosen += [lambda: minlplib(args.folder)] if args.folder else []
    warnings.filterwarnings("ignore", message=".*(subexpressions|may be inaccurate)")
    one_start(models.first_experiment(np.ones(3))[0])  # compiles
    print("| work | cvxpop | peer | its time | ratio | note |\n|---|---|---|---|---|---|")
    for case in chosen:
        if case is not two_threads:
            peers.use_one_core()
        work, mine, peer, theirs, note = case()
        print(
            f"| {work} | {_show(mine)} | {peer} | {_show(theirs)} | {theirs / mine:.3g} | {note} |",
            flush=True,
        )


def _show(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


if __name__ == "__main__":
    main()
