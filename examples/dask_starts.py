"""Spread the starts of a rugged problem over a Dask cluster.

The problem is Thomson's: charges on a sphere, at the least energy. To use other machines, give
`Client` the address of their scheduler.
"""

import cvxpy as cp
import numpy as np
from dask.distributed import Client

import cvxpop  # noqa: F401


def main(charges: int = 12) -> float:
    position, (i, j) = cp.Variable((charges, 3)), np.triu_indices(charges, 1)
    energy = cp.sum(1 / cp.norm(position[i] - position[j], axis=1))
    problem = cp.Problem(cp.Minimize(energy), [cp.sum(position**2, axis=1) == 1])

    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        problem.solve(method="admm4pop", best_of=64, executor=client.get_executor())
    print(f"energy {problem.value:.6f}")
    return problem.value


if __name__ == "__main__":
    main()
