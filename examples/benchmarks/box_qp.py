"""Dense indefinite quadratics over a box: cvxpop beside the best of 8 starts of Ipopt.

python -m examples.benchmarks.box_qp
"""

import time

from examples.benchmarks import peers
from examples.benchmarks.instances import box_qp


def main(sizes: tuple[int, ...] = (20, 50, 80, 100, 125), seeds: int = 6) -> None:
    peers.use_one_core()
    box_qp(20, 0).problem()[0].solve(method="admm4pop")  # compiles
    print("| n | cvxpop better | tie | Ipopt better | cvxpop, s | Ipopt, s |\n" + "|---" * 6 + "|")
    for n in sizes:
        tally, ours, theirs = [0, 0, 0], 0.0, 0.0
        for seed in range(seeds):
            instance = box_qp(n, seed)
            problem, x = instance.problem()
            began = time.perf_counter()
            value = problem.solve(method="admm4pop")
            ours += time.perf_counter() - began
            points, seconds = peers.ipopt_multistart(instance, 8, 60)
            best, theirs = min(problem.objective.value for x.value in points), theirs + seconds
            tally[(value >= best - 1e-6 * abs(best)) + int(value > best + 1e-6 * abs(best))] += 1
        times = f"{ours / seeds:.2f} | {theirs / seeds:.2f} |"
        print(f"| {n}", *tally, times, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
