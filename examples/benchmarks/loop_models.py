"""Four models that are solved in a loop, each written for cvxpy and for CasADi."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi
import cvxpy as cp
import numpy as np

NUMPY = SimpleNamespace(sin=np.sin, cos=np.cos, exp=np.exp, times=np.multiply, sum1=np.sum)
CVXPY = SimpleNamespace(sin=cp.nlp.sin, cos=cp.nlp.cos, exp=cp.exp, times=cp.multiply, sum1=cp.sum)
GRAVITY = 9.81


class Loop(NamedTuple):
    """This holds one model in both forms. `data(k)` gives the Parameters' values for solve k."""

    problem: cp.Problem
    parameters: list[cp.Parameter]
    nlp: dict[str, Any]
    limits: dict[str, Any]
    point: Callable[[], np.ndarray]  # cvxpy's solution, as CasADi orders its variables
    data: Callable[[int], list[np.ndarray]]
    is_controller: bool = False


def _controller(rates, cost, box, steps, dt, start, goal, noise) -> Loop:
    """Return a predictive controller with one input, which is the last row of `box`.

    CasADi's variables and constraints are in the order of the stages, as Fatrop needs them.
    """
    size, (low, high) = len(start), np.transpose(box)
    states = [cp.Variable(steps + 1, bounds=list(ends)) for ends in box[:-1]]
    u, now, wanted = cp.Variable(steps, bounds=list(box[-1])), cp.Parameter(size), cp.Parameter()
    slopes = rates(CVXPY, [x[:-1] for x in states], u)
    rules = [x[1:] == x[:-1] + dt * slope for x, slope in zip(states, slopes)]
    rules += [x[0] == now[i] for i, x in enumerate(states)]
    problem = cp.Problem(cp.Minimize(cost(CVXPY, states, u, wanted)), rules)

    z, p = casadi.SX.sym("z", (size + 1) * steps + size), casadi.SX.sym("p", size + 1)
    *columns, inputs = (z[i :: size + 1] for i in range(size + 1))
    slopes = rates(casadi, [x[:-1] for x in columns], inputs)
    gaps = casadi.horzcat(*(x[1:] - x[:-1] - dt * slope for x, slope in zip(columns, slopes))).T
    rows = casadi.vertcat(gaps[:, 0], z[:size] - p[:size], casadi.vec(gaps[:, 1:]))
    nlp = {"x": z, "p": p, "f": cost(casadi, columns, inputs, p[size]), "g": rows}
    limits = {"lbx": np.resize(low, z.numel()), "ubx": np.resize(high, z.numel())}
    rng, state = np.random.default_rng(0), np.array(start, dtype=float)

    def data(k: int) -> list[np.ndarray]:
        if k:
            state[:] += dt * np.array(rates(NUMPY, state, u.value[0])) + rng.normal(0, noise, size)
        return [state.copy(), np.array(goal(k), dtype=float)]

    def point() -> np.ndarray:
        return np.column_stack([*(x.value for x in states), np.append(u.value, 0)]).ravel()[:-1]

    return Loop(problem, [now, wanted], nlp, limits | {"lbg": 0, "ubg": 0}, point, data, True)


def cart_pole() -> Loop:
    """A cart of 1 kg swings up a pole of 0.1 kg and 0.5 m, and balances it. It plans for 2 s."""

    def rates(m, state, force):
        _, angle, speed, spin = state
        sine, cosine = m.sin(angle), m.cos(angle)
        pull = 0.1 * m.times(sine, 0.5 * spin**2 + GRAVITY * cosine)
        acceleration = (force + pull) / (1 + 0.1 * sine**2)
        return speed, spin, acceleration, -2 * (m.times(acceleration, cosine) + GRAVITY * sine)

    def cost(m, state, force, upright):
        place, angle, speed, spin = state
        squares = place**2 + 10 * (angle - upright) ** 2 + 0.1 * (speed**2 + spin**2)
        return m.sum1(squares) + 0.01 * m.sum1(force**2)

    box = [(-2, 2), *[(-np.inf, np.inf)] * 3, (-15, 15)]
    return _controller(rates, cost, box, 40, 0.05, [0, 0.1, 0, 0], lambda k: np.pi, 0.003)


def reactor() -> Loop:
    """A jacket holds an exothermic stirred tank at a temperature that is raised now and then."""

    def rates(m, state, jacket):
        concentration, kelvins = state
        rate = 7.2e10 * m.times(concentration, m.exp(-8750 / kelvins))
        return 1 - concentration - rate, 350 - kelvins + 209 * rate + 2.09 * (jacket - kelvins)

    def cost(m, state, jacket, wanted):
        return m.sum1((state[1] - wanted) ** 2) + 0.01 * m.sum1((jacket - 300) ** 2)

    box, noise = [(0, 1), (280, 400), (250, 350)], [0.001, 0.2]
    return _controller(rates, cost, box, 25, 0.03, [0.87, 325], lambda k: 330 + k // 25 * 10, noise)


def _static(formulas, low, high, shapes, data) -> Loop:
    """Return a model of one vector. `formulas` gives its cost, its equalities and its excesses."""
    x, parameters = cp.Variable(len(low), bounds=[low, high]), list(map(cp.Parameter, shapes))
    cost, zero, excess = formulas(CVXPY, x, *parameters)
    problem = cp.Problem(cp.Minimize(cost), [r == 0 for r in zero] + [r <= 0 for r in excess])
    z, p = casadi.SX.sym("z", len(low)), [casadi.SX.sym("p", *shape) for shape in shapes]
    cost, zero, excess = formulas(casadi, z, *p)
    nlp = {"x": z, "p": casadi.veccat(*p), "f": cost, "g": casadi.vertcat(*zero, *excess)}
    lower = np.repeat([0, -np.inf], [sum(r.numel() for r in rows) for rows in (zero, excess)])
    limits = {"lbx": low, "ubx": high, "lbg": lower, "ubg": 0}
    return Loop(problem, parameters, nlp, limits, lambda: x.value, data)


def portfolio() -> Loop:
    """Each day's weights of 40 stocks, in which none bears more than 6% of the variance."""
    rng = np.random.default_rng(0)
    percents = rng.normal(0.05, 1.2, (1000, 40))
    percents += np.outer(rng.normal(0, 0.8, 1000), rng.uniform(0.5, 1.5, 40))

    def formulas(m, weights, mean, covariance):
        risks = m.times(weights, covariance @ weights)
        cost = 0.05 * m.sum1(risks) - m.sum1(m.times(mean, weights))
        return cost, [m.sum1(weights) - 1], [risks - 0.06 * m.sum1(risks)]

    def data(day: int) -> list[np.ndarray]:
        year = percents[day : day + 250]
        return [year.mean(axis=0), np.cov(year.T)]

    return _static(formulas, np.zeros(40), np.full(40, 0.2), [(40,), (40, 40)], data)


def spectra() -> Loop:
    """A Gaussian line on a falling background is fitted to 200 channels of each spectrum."""
    energy, rng = np.linspace(0, 10, 200), np.random.default_rng(0)

    def counts(m, b):
        line = m.exp(-0.5 * (energy - b[1]) ** 2 / b[2] ** 2)
        return b[0] * line + b[3] * m.exp(-b[4] * energy)

    def formulas(m, b, measured):
        return m.sum1((counts(m, b) - measured) ** 2), [], []

    def data(_: int) -> list[np.ndarray]:
        truth = rng.uniform(0.9, 1.1, 5) * [900, 5, 0.6, 400, 0.2]
        return [rng.normal(counts(NUMPY, truth), 20)]

    low, high = np.array([[0, 3, 0.1, 0, 0], [1e4, 7, 2, 1e4, 1]])
    return _static(formulas, low, high, [(200,)], data)


LOOPS = cart_pole, reactor, portfolio, spectra
