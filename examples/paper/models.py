"""The two experiments of Section V of the ADMM4POP paper, written as polynomials."""

import cvxpy as cp
import numpy as np
from numpy.polynomial import Polynomial
from scipy.signal import lfilter

NOISE_VARIANCE = 1e-4


def draw_q(rng: np.random.Generator) -> np.ndarray:
    return rng.uniform([4, -8, 1], [6, -6, 3])


def first_experiment(q: np.ndarray | cp.Parameter) -> tuple[cp.Problem, cp.Variable]:
    x = cp.Variable(3, name="x")
    cost = x[0] ** 2 * x[1] ** 2 + cp.sum_squares(x) + x[1] * x[2] + q @ x
    return cp.Problem(cp.Minimize(cost), [x[1] * x[2] + x[0] == 10]), x


def first_minimizer(q: np.ndarray) -> np.ndarray:
    """The global minimizer, from no solver.

    With x2 = t and x1 = 10 - t x3 the cost is a x3^2 + b x3 + c, least at c - b^2 / 4a. That is
    a ratio of polynomials in t, so its stationary points are the roots of one polynomial.
    """
    t = Polynomial([0, 1])
    a = (1 + t**2) * t**2 + 1
    b = -20 * t * (1 + t**2) + (1 - q[0]) * t + q[2]
    c = 100 * (1 + t**2) + 10 * q[0] + t**2 + q[1] * t
    top = 4 * a * c - b**2
    candidates = (top.deriv() * a - top * a.deriv()).roots().real
    x2 = min(candidates, key=lambda t: top(t) / a(t))
    x3 = -b(x2) / (2 * a(x2))
    return np.array([10 - x2 * x3, x2, x3])


def draw_system(rng: np.random.Generator) -> np.ndarray:
    return rng.choice([-1, 1], 2) * rng.uniform(0.5, 1, 2)


def simulate(
    alpha: float, beta: float, K: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """An input u, and noisy measurements w of y(k+1) = alpha y(k) + beta u(k+1)."""
    u = rng.standard_normal(K)
    return u, lfilter([beta], [1, -alpha], u) + np.sqrt(NOISE_VARIANCE) * rng.standard_normal(K)


def second_experiment(u: np.ndarray, w: np.ndarray) -> tuple[cp.Problem, cp.Variable, cp.Variable]:
    alpha, beta, y = (
        cp.Variable(name="alpha"),
        cp.Variable(name="beta"),
        cp.Variable(w.size, name="y"),
    )
    dynamics = y[1:] == alpha * y[:-1] + beta * u[1:]
    return cp.Problem(cp.Minimize(cp.sum_squares(y - w)), [dynamics]), alpha, beta
