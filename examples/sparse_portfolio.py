"""The portfolio of least variance that holds only a few stocks, each with a minimum weight."""

import cvxpy as cp
import numpy as np

import cvxpop  # noqa: F401

LEAST_WEIGHT = 0.05


def covariance(stocks: int) -> np.ndarray:
    """Of yearly returns that follow a market and three more factors."""
    rng = np.random.default_rng(0)
    loadings = np.c_[rng.uniform(0.5, 1.5, stocks), rng.normal(0, 0.4, (stocks, 3))]
    return 0.13**2 * loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.3, stocks) ** 2)


def main(stocks: int = 100, most_held: int = 8) -> np.ndarray:
    held = cp.Variable(stocks, boolean=True)
    weight = cp.multiply(held, cp.Variable(stocks, bounds=[LEAST_WEIGHT, 1]))
    rules = [cp.sum(weight) == 1, cp.sum(held) <= most_held]
    problem = cp.Problem(cp.Minimize(cp.quad_form(weight, covariance(stocks))), rules)
    # To search for a minute instead, add best_of=math.inf and time_limit=60.
    problem.solve(method="admm4pop")

    print(f"volatility {np.sqrt(problem.value):.2%}")
    for stock in np.flatnonzero(held.value):
        print(f"stock {stock:3}: {weight.value[stock]:.1%}")
    return weight.value


if __name__ == "__main__":
    main()
