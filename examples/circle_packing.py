"""Pack equal circles, as large as they can be, in the unit square. It has many local optima."""

import cvxpy as cp
import numpy as np
from matplotlib import pyplot

import cvxpop  # noqa: F401


def packing(count: int) -> tuple[cp.Problem, cp.Variable]:
    centers, radius = cp.Variable((count, 2)), cp.Variable(nonneg=True)
    i, j = np.triu_indices(count, 1)
    apart = cp.sum((centers[i] - centers[j]) ** 2, axis=1) >= (2 * radius) ** 2
    return cp.Problem(
        cp.Maximize(radius), [apart, centers >= radius, centers <= 1 - radius]
    ), centers


def main(count: int = 10) -> tuple[float, pyplot.Figure]:
    problem, centers = packing(count)
    radius = problem.solve(method="admm4pop")
    print(f"radius {radius:.6f}, after {len(problem.solver_stats.extra_stats.starts)} starts")

    figure, axes = pyplot.subplots(figsize=(3.5, 3.5), layout="constrained")
    for center in centers.value:
        axes.add_patch(pyplot.Circle(center, radius, facecolor="lightblue", edgecolor="C0"))
    axes.set(aspect="equal", xticks=[], yticks=[], title=f"{count} circles of radius {radius:.4f}")
    return radius, figure


if __name__ == "__main__":
    main()
    pyplot.show()
