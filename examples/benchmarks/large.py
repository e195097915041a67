"""This script shows how the time grows with the size, on each kind of linear algebra.

OPENBLAS_NUM_THREADS=1 python -m examples.benchmarks.large [--huge]

It counts processor time, to which BLAS's idle threads would add.
"""

import resource
import sys
import time

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxpop  # noqa: F401


def chain(size):
    """A trajectory of the logistic map, fitted to noisy readings."""
    truth = np.full(size, 0.3)
    for k in range(size - 1):
        truth[k + 1] = 3.2 * truth[k] * (1 - truth[k])
    readings = truth + 0.01 * np.random.default_rng(0).standard_normal(size)
    x, rate = cp.Variable(size, value=readings), cp.Variable(value=3.0)
    steps = x[1:] == rate * (x[:-1] - x[:-1] ** 2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - readings)), [steps])


def mesh(size):
    """Control of a cubic reaction and diffusion on a square."""
    side = round(size**0.5)
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    state, control = cp.Variable(side**2), cp.Variable(side**2, bounds=[-15, 15])
    cost = cp.sum_squares(state - 1) + 1e-3 * cp.sum_squares(control)
    physics = sp.kronsum(line, line) @ state == (control - state**3) / side**2
    return cp.Problem(cp.Minimize(cost / side**2), [physics])


def factors(size, rank=20):
    """Factors of a noisy square matrix, with `size` products."""
    rng, n = np.random.default_rng(0), round((size / rank) ** 0.5)
    data = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, n))
    U, V = cp.Variable((n, rank)), cp.Variable((rank, n))
    return cp.Problem(cp.Minimize(cp.sum_squares(U @ V - data - 0.01 * rng.random((n, n)))))


def seconds(problem):
    began = time.process_time()
    problem.solve(method="admm4pop", best_of=1, threads=1)
    return time.process_time() - began


def main():
    runs = [
        (chain, 20_000),
        (mesh, 6_000),
        (factors, 2_000_000 if "--huge" in sys.argv else 400_000),
    ]
    print("| model | size | seconds | ten times the size | ratio | statuses | peak GiB |")
    for model, size in runs:
        seconds(model(3 * size))  # compiles what either size needs
        small, large = model(size), model(10 * size)
        short, long = seconds(small), seconds(large)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        times = f"{short:.2f} | {long:.1f} | {long / short:.1f}"
        statuses = f"{small.status}, {large.status}"
        print(f"| {model.__name__} | {size:,} | {times} | {statuses} | {peak:.1f} |")


if __name__ == "__main__":
    main()
