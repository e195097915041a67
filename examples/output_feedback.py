"""Stabilize a plant by static output feedback, as a bilinear matrix inequality.

The gain K and the Lyapunov matrix P multiply each other, and so do P and the rate of decay.
"""

import cvxpy as cp
import numpy as np

import cvxpop  # noqa: F401

A = np.array([[0.0, 1, 0], [2, 0, 1], [0, 0, -3]])  # an inverted pendulum behind a slow actuator
B = np.array([[0.0], [0], [3]])
C = np.array([[1.0, 0, 0], [0, 1, 0]])  # the actuator's state is not measured


def main() -> tuple[float, np.ndarray]:
    K, P, rate = (
        cp.Variable((1, 2), bounds=[-10, 10]),
        cp.Variable((3, 3), symmetric=True),
        cp.Variable(),
    )
    closed_loop = A + B @ K @ C
    constraints = [
        closed_loop.T @ P + P @ closed_loop + 2 * rate * P << 0,
        P >> np.eye(3),
        P << 100 * np.eye(3),
    ]
    problem = cp.Problem(cp.Maximize(rate), constraints)
    problem.solve(method="admm4pop")

    poles = np.linalg.eigvals(closed_loop.value)
    print(f"K = {K.value.round(3)} guarantees a decay rate of {rate.value:.3f}")
    print(f"poles {poles.round(2)}")
    return problem.value, poles


if __name__ == "__main__":
    main()
