"""Tables I and II of the ADMM4POP paper: both variants, beside Ipopt and the order-2 relaxation.

python -m examples.paper.tables [--runs 500] [--sdp-runs 20]
"""

import argparse
import warnings
from collections import defaultdict

import casadi
import cvxpy as cp
import numpy as np

from examples.benchmarks.clock import timed
from examples.benchmarks.peers import ipopt
from examples.paper import models
from examples.paper.relaxation import first_moments

AS_PUBLISHED = {"method": "admm4pop", "scaling": False, "polish": False, "best_of": 1}
FIRST = {
    "ADMM4POP constrained": {"rho": 2},
    "ADMM4POP constrained, OSQP": {"rho": 2, "solver": cp.OSQP},
    "ADMM4POP relaxed": {"rho": 2, "gamma": 1e3},
    "cvxpop's defaults": {"scaling": True, "polish": True, "best_of": None},
}
# The estimates settle long before the residuals vanish, so the paper stops early too.
SECOND = {
    "ADMM4POP constrained": {"rho": 1, "eps_abs": 1e-4, "eps_rel": 0},
    "ADMM4POP relaxed": {"rho": 1, "gamma": 10, "eps_abs": 1e-4, "eps_rel": 0},
    "cvxpop's defaults, one start": {"scaling": True, "polish": True},
}


def first_table(runs: int) -> dict[str, np.ndarray]:
    """For each method, a row (error, seconds) for each run."""
    rng, q, rows = np.random.default_rng(1), cp.Parameter(3), defaultdict(list)
    problems = {name: models.first_experiment(q) for name in [*FIRST, "SDP"]}
    v, p = casadi.SX.sym("x", 3), casadi.SX.sym("q", 3)
    cost = (v[0] * v[1]) ** 2 + casadi.sumsqr(v) + v[1] * v[2] + casadi.dot(p, v)
    peer = ipopt({"x": v, "p": p, "f": cost, "g": v[1] * v[2] + v[0]})
    for _ in range(runs):
        q.value, start = models.draw_q(rng), rng.standard_normal(3)
        truth, (problem, x) = models.first_minimizer(q.value), problems["SDP"]
        found, seconds = timed(first_moments, problem, [x])
        rows["SDP, order 2"].append((np.linalg.norm(found - truth), seconds))
        result, seconds = timed(peer, x0=start, p=q.value, lbg=10, ubg=10)
        rows["Ipopt"].append((np.linalg.norm(result["x"].full().ravel() - truth), seconds))
        for name, options in FIRST.items():
            problem, x = problems[name]
            x.value = start
            _, seconds = timed(problem.solve, **AS_PUBLISHED | options)
            rows[name].append((np.linalg.norm(x.value - truth), seconds))
    return {name: np.array(row) for name, row in rows.items()}


def second_table(runs: int, sdp_runs: int, K: int = 500) -> dict[str, np.ndarray]:
    """For each method, a row (error in alpha, error in beta, seconds) for each run."""
    rng, rows = np.random.default_rng(2), defaultdict(list)
    v, data = casadi.SX.sym("v", K + 2), casadi.SX.sym("data", K, 2)
    y = v[2:]
    dynamics = y[1:] - v[0] * y[:-1] - v[1] * data[1:, 0]
    peer = ipopt({"x": v, "p": casadi.vec(data), "f": casadi.sumsqr(y - data[:, 1]), "g": dynamics})
    for run in range(runs):
        truth, start = models.draw_system(rng), rng.standard_normal(K + 2)
        u, w = models.simulate(*truth, K, rng)
        if run < sdp_runs:
            problem, *unknowns = models.second_experiment(u, w)
            # Without limits on alpha, the relaxation leaves its first moment undetermined.
            limited = cp.Problem(
                problem.objective, [*problem.constraints, unknowns[0] >= -1, unknowns[0] <= 1]
            )
            found, seconds = timed(first_moments, limited, unknowns)
            rows["SDP, order 2"].append((*abs(found - truth), seconds))
        result, seconds = timed(peer, x0=start, p=np.append(u, w), lbg=0, ubg=0)
        rows["Ipopt"].append((*abs(result["x"].full().ravel()[:2] - truth), seconds))
        for name, options in SECOND.items():
            problem, alpha, beta = models.second_experiment(u, w)
            alpha.value, beta.value, problem.var_dict["y"].value = *start[:2], start[2:]
            _, seconds = timed(problem.solve, **AS_PUBLISHED | options)
            rows[name].append((*abs([alpha.value, beta.value] - truth), seconds))
    return {name: np.array(row) for name, row in rows.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--sdp-runs", type=int, default=20, help="of the slow SDP in Table II")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # the relaxed variant is not meant to be feasible
    first_table(1)  # compiles
    print("Table I\n\n| method | at the global minimum | median error | mean error | median ms |")
    print("|---" * 5 + "|")
    for name, rows in first_table(args.runs).items():
        error, seconds = rows.T
        errors = f"{np.median(error):.1e} | {error.mean():.1e}"
        print(
            f"| {name} | {np.mean(error < 0.1):.1%} | {errors} | {1e3 * np.median(seconds):.2f} |"
        )
    print("\nTable II\n\n| method | identified | then mean error in α | in β | median ms |")
    print("|---" * 5 + "|", flush=True)
    for name, rows in second_table(args.runs, args.sdp_runs).items():
        identified = rows[:, :2].max(axis=1) < 0.01
        errors = "{:.1e} | {:.1e}".format(*rows[identified, :2].mean(axis=0))
        print(
            f"| {name} | {identified.mean():.1%} | {errors} | {1e3 * np.median(rows[:, 2]):.1f} |"
        )


if __name__ == "__main__":
    main()
