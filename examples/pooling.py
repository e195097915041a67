"""Haverly's pooling problem: blend three crudes into two products through one pool.

The pool's sulfur content multiplies the flows that leave it, which makes the model nonconvex.
"""

import cvxpy as cp
import numpy as np

from cvxpop import Bilinear


def main() -> cp.Problem:
    into_pool = cp.Variable(2, nonneg=True)  # crudes A and B
    from_pool = cp.Variable(2, nonneg=True)  # to products X and Y
    direct = cp.Variable(2, nonneg=True)  # crude C, to X and Y
    quality = cp.Variable(bounds=[1, 3])  # percent of sulfur in the pool
    sulfur = cp.Variable(2)  # carried by the flows from the pool

    sold = from_pool + direct
    profit = np.array([9, 15]) @ sold - np.array([6, 16]) @ into_pool - 10 * cp.sum(direct)
    constraints = [
        Bilinear(quality, from_pool, sulfur),
        cp.sum(into_pool) == cp.sum(from_pool),
        np.array([3, 1]) @ into_pool == cp.sum(sulfur),
        sulfur + 2 * direct <= cp.multiply(np.array([2.5, 1.5]), sold),
        sold <= np.array([100, 200]),
    ]
    problem = cp.Problem(cp.Maximize(profit), constraints)
    problem.solve(method="admm4pop", bound=True)

    print(f"profit {problem.value:.2f}, with {quality.value:.2f}% sulfur in the pool")
    print(f"one more unit of demand for Y is worth {constraints[-1].dual_value[1]:.2f}")
    print(problem.solver_stats.extra_stats)
    return problem


if __name__ == "__main__":
    main()
