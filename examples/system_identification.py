"""Identify a second-order system from noisy outputs, by least simulation error.

Least squares on the measured outputs is convex, but biased, because the noise enters the
regressors. Making the true outputs variables removes the bias, and multiplies them by the unknowns.
"""

import cvxpy as cp
import numpy as np
from scipy.signal import lfilter

import cvxpop  # noqa: F401

TRUE = np.array([1.5, -0.7, 0.5])  # y[k] = a1 y[k-1] + a2 y[k-2] + b u[k]


def main() -> tuple[np.ndarray, np.ndarray]:
    rng, samples = np.random.default_rng(0), 400
    u = rng.standard_normal(samples)
    measured = lfilter(TRUE[2:], [1, *-TRUE[:2]], u) + 0.4 * rng.standard_normal(samples)

    theta, y = cp.Variable(3), cp.Variable(samples)
    dynamics = y[2:] == theta[0] * y[1:-1] + theta[1] * y[:-2] + theta[2] * u[2:]
    cp.Problem(cp.Minimize(cp.sum_squares(y - measured)), [dynamics]).solve(method="admm4pop")

    regressors = np.column_stack([measured[1:-1], measured[:-2], u[2:]])
    biased = np.linalg.lstsq(regressors, measured[2:])[0]
    print(f"true {TRUE}\nsimulation error {theta.value.round(3)}\nleast squares {biased.round(3)}")
    return theta.value, biased


if __name__ == "__main__":
    main()
