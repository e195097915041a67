"""Choose the powers of interfering radio links for the greatest sum of their rates.

The model is in watts as they come: gains near 1e-10, and noise of 1e-13. A link's rate is the
logarithm of a ratio, and the best choice switches some links off.
"""

import cvxpy as cp
import numpy as np

import cvxpop  # noqa: F401

NOISE, MOST_POWER = 1e-13, 0.2  # watts


def path_gains(links: int) -> np.ndarray:
    """From each sender (a column) to each receiver (a row), in a square of 400 metres."""
    rng = np.random.default_rng(3)
    senders = rng.uniform(0, 400, (links, 2))
    receivers = senders + rng.uniform(20, 50, (links, 2)) * rng.choice([-1, 1], (links, 2))
    return 1e-3 * np.linalg.norm(receivers[:, None] - senders, axis=2) ** -3.5


def main(links: int = 8) -> cp.Problem:
    gain = path_gains(links)
    own = np.diag(gain)
    power = cp.Variable(links, bounds=[0, MOST_POWER], name="power")
    sinr = cp.multiply(own, power) / ((gain - np.diag(own)) @ power + NOISE)
    rates = cp.log(1 + sinr) / np.log(2)
    problem = cp.Problem(cp.Maximize(cp.sum(rates)))
    problem.solve(method="admm4pop")

    print(f"{problem.value:.2f} bit/s/Hz in all, from {rates.value.round(2)}")
    print(f"powers {(1e3 * power.value).round(1)} mW")
    return problem


if __name__ == "__main__":
    main()
