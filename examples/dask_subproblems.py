"""Size a shared transformer for many days, each of which is a subproblem on a Dask cluster.

On each day six pumps must deliver that day's flow. Their efficiencies ripple with their speeds, so
each day has many local minima. One rating, paid for once, limits the power on all days. To use
other machines, give `Client` the address of their scheduler.
"""

import cvxpy as cp
import numpy as np
from dask.distributed import Client

import cvxpop  # noqa: F401


def build(days: int) -> cp.Problem:
    rng = np.random.default_rng(0)
    demand, tariff = rng.uniform(100, 400, days), rng.uniform(0.1, 0.3, days)  # in l/s and per kWh
    slope, ripple = rng.uniform(0.8, 1.2, (1, 6)), rng.uniform(0.1, 0.2, (1, 6))

    flow, rating = cp.Variable((days, 6), bounds=[0, 100]), cp.Variable(nonneg=True, name="rating")
    each = (
        cp.multiply(slope, flow) + 0.003 * flow**2 + 8 * cp.nlp.sin(cp.multiply(ripple, flow)) ** 2
    )
    power = cp.sum(each, axis=1)  # in kW
    cost = 24 * tariff @ power / days + 0.5 * rating
    return cp.Problem(cp.Minimize(cost), [cp.sum(flow, axis=1) == demand, power <= rating])


def main(days: int = 100) -> cp.Problem:
    problem = build(days)
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        problem.solve(method="admm4pop", executor=client.get_executor())
    rating, report = problem.var_dict["rating"].value, problem.solver_stats.extra_stats
    print(f"{report.subproblems} subproblems: {rating:.1f} kW, at {problem.value:.2f} a day")
    return problem


if __name__ == "__main__":
    main()
