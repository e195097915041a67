"""Max-cut on a random graph, with the Goemans-Williamson bound on what any cut can reach."""

import cvxpy as cp
import numpy as np

import cvxpop  # noqa: F401


def main(nodes: int = 40) -> tuple[cp.Problem, np.ndarray]:
    edges = np.argwhere(np.triu(np.random.default_rng(0).random((nodes, nodes)) < 0.2, 1))

    side = cp.Variable(nodes, boolean=True)
    first, second = side[edges[:, 0]], side[edges[:, 1]]
    problem = cp.Problem(cp.Maximize(cp.sum(first + second) - 2 * first @ second))
    problem.solve(method="admm4pop", bound="shor")

    report = problem.solver_stats.extra_stats
    print(f"cut {problem.value:.0f} of {len(edges)} edges; no cut exceeds {report.bound:.2f}")
    return problem, edges


if __name__ == "__main__":
    main()
