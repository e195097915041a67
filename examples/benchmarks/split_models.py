"""Models of many small nonconvex parts, each with a reference value from another method.

A model is written once, for any `algebra` that has variables and functions, so that the peers get
the same one. It returns the cost to minimize, and its constraints as triples of an expression and
two bounds.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.optimize import least_squares, linprog, minimize

TIMES = np.linspace(0, 6, 40)
CVXPY = SimpleNamespace(
    variable=lambda shape, lower, upper: cp.Variable(shape, bounds=[lower, upper]),
    **{name: getattr(cp, name) for name in ("multiply", "sum", "sum_squares", "abs", "exp")},
    sin=cp.nlp.sin,
    cos=cp.nlp.cos,
)


def problem_of(model, parts: int) -> cp.Problem:
    cost, rows = model(CVXPY, parts)
    constraints = [row == low for row, low, high in rows if low == high]
    constraints += [row <= high for row, low, high in rows if low < high]
    return cp.Problem(cp.Minimize(cost), constraints)


def _records(parts, decay):
    """Each record's amplitudes of sine and cosine and its frequency, and its noisy readings."""
    rng = np.random.default_rng(1)
    truth = np.c_[rng.uniform(-2, 2, (parts, 2)), rng.uniform(1, 9, parts)]
    return truth, _waves(truth, decay) + rng.normal(0, 0.05, (parts, TIMES.size))


def _waves(p, decay):
    angle = np.outer(p[:, 2], TIMES)
    return (p[:, :1] * np.sin(angle) + p[:, 1:2] * np.cos(angle)) * np.exp(-decay * TIMES)


def tones(m, parts, decay=0.0):
    """Records of one tone each. With a `decay`, all die away at one unknown rate."""
    a, b = (m.variable((parts, 1), -3, 3) for _ in range(2))
    angle = m.variable((parts, 1), 0.5, 10) @ TIMES[None]
    fitted = m.multiply(a, m.sin(angle)) + m.multiply(b, m.cos(angle))
    if decay:
        fitted = m.multiply(fitted, m.exp(-m.variable((1, 1), 0, 1) @ TIMES[None]))
    return m.sum_squares(fitted - _records(parts, decay)[1]), []


def damped_tones(m, parts):
    return tones(m, parts, 0.2)


def tones_reference(parts, decay=0.0):
    """Least squares from the true values."""
    truth, readings = _records(parts, decay)

    def misfit(v):
        return (_waves(v[1:].reshape(-1, 3), v[0] * (decay > 0)) - readings).ravel()

    return 2 * least_squares(misfit, np.r_[decay, truth.ravel()], xtol=1e-14, ftol=1e-14).cost


def _markets(parts):
    """For each pool: the costs of three feeds, and the prices and demands of two blends."""
    shares = np.random.default_rng(2).uniform(
        [0.9] * 5 + [0.3] * 2, [1.1] * 5 + [2] * 2, (parts, 7)
    )
    return np.array([6, 15, 10, 9, 15, 300, 200]) * shares


def pools(m, parts, capacity=1000.0):
    """Haverly's pooling problem in several markets. The cost is the loss."""
    data, both = _markets(parts), np.ones(2)
    feed, pooled, direct = (m.variable((parts, 2), 0, 1000) for _ in range(3))
    sulphur, sold, flow = m.variable((parts,), 1, 3), pooled + direct, pooled @ both
    rows = [(feed @ both - flow, 0, 0), (feed @ np.array([3, 1]) - m.multiply(sulphur, flow), 0, 0)]
    limits = [sold - data[:, 5:], flow - capacity]
    for j, most in enumerate((2.5, 1.5)):
        limits.append(m.multiply(sulphur, pooled[:, j]) + 2 * direct[:, j] - most * sold[:, j])
    costs = m.sum(m.multiply(data[:, :2], feed)) + data[:, 2] @ (direct @ both)
    return costs - m.sum(m.multiply(data[:, 3:5], sold)), rows + [(e, -np.inf, 0) for e in limits]


def scenarios(m, parts):
    """One pool is built at 1.5 for each unit of capacity, and then run in one of the markets."""
    capacity = m.variable((1,), 0, 400)
    loss, rows = pools(m, parts, capacity)
    return loss / parts + 1.5 * m.sum(capacity), rows


def pools_reference(parts):
    """A linear program for each sulphur content of each pool at which the best blend changes."""

    def loss(d, q):
        cost = d[0] * (q - 1) / 2 + d[1] * (3 - q) / 2
        rows = [[1, 0, 1, 0], [0, 1, 0, 1], [q - 2.5, 0, -0.5, 0], [0, q - 1.5, 0, 0.5]]
        return linprog(np.r_[cost - d[3:5], d[2] - d[3:5]], rows, [*d[5:], 0, 0]).fun

    return sum(min(loss(d, q) for q in (1, 1.5, 2.5, 3)) for d in _markets(parts))


def _generators(parts):
    rng = np.random.default_rng(3)
    low = rng.integers(3, 15, parts) * 10.0
    high = low + rng.integers(8, 35, parts) * 10.0
    ripple = rng.uniform(100, 300, parts), rng.uniform(0.035, 0.085, parts)
    costs = rng.uniform(5, 10, parts), rng.uniform(0.002, 0.012, parts)
    return low, high, *costs, *ripple, round(0.4 * low.sum() + 0.6 * high.sum())


def dispatch(m, parts):
    """Steam units, whose costs ripple as their valves open, must meet one demand."""
    low, high, b, c, e, f, demand = _generators(parts)
    p = m.variable((parts,), low, high)
    cost = b @ p + c @ p**2 + e @ m.abs(m.sin(m.multiply(f, p - low)))
    return cost, [(m.sum(p), demand, demand)]


def dispatch_reference(parts, step=0.1):
    """Dynamic programming on a grid, after which all units but one move to their valve points."""
    low, high, b, c, e, f, demand = _generators(parts)

    def cost(p, i=slice(None)):
        return b[i] * p + c[i] * p**2 + e[i] * abs(np.sin(f[i] * (p - low[i])))

    grids = [cost(np.arange(low[i], high[i] + step / 2, step), i) for i in range(parts)]
    p = low + step * cheapest_shares(grids, round((demand - low.sum()) / step))
    valve = low + np.round((p - low) * f / np.pi) * np.pi / f
    p = np.where((abs(valve - p) <= 2 * step) & (valve <= high), valve, p)
    tried = p + (demand - p.sum()) * np.eye(parts)
    return min(cost(q).sum() for q in tried if np.all((low <= q) & (q <= high)))


def cheapest_shares(costs, total):
    """The integers k that add up to `total`, with the least sum of costs[i][k[i]]."""
    least, choices = np.r_[0.0, np.full(total, np.inf)], []
    for cost in costs:
        new, choice = np.full(total + 1, np.inf), np.zeros(total + 1, np.int32)
        for k, price in enumerate(cost[: total + 1]):
            tried = least[: total + 1 - k] + price
            better = tried < new[k:]
            new[k:][better], choice[k:][better] = tried[better], k
        least, choices = new, [choice, *choices]
    taken = []
    for choice in choices:
        taken.append(choice[total - sum(taken)])
    return np.array(taken[::-1])


def _regions(parts):
    rng = np.random.default_rng(4)
    return rng.uniform(50, 500, parts), rng.uniform(20, 80, parts), rng.uniform(0.1, 0.4, parts)


def budget(m, parts):
    """Sales in each region take off only past a threshold of spending. There is one budget."""
    size, threshold, slope = _regions(parts)
    spent = m.variable((parts,), 0, 150)
    sales = size @ (1 / (1 + m.exp(-m.multiply(slope, spent - threshold))))
    return -sales, [(m.sum(spent), -np.inf, 20 * parts)]


def budget_reference(parts):
    """Dynamic programming on a grid, and then SLSQP."""
    size, threshold, slope = _regions(parts)

    def loss(x, i=slice(None)):
        return -size[i] / (1 + np.exp(-slope[i] * (x - threshold[i])))

    grids = [loss(np.arange(0, 150.1, 0.5), i) for i in range(parts)]
    return minimize(
        lambda x: loss(x).sum(),
        0.5 * cheapest_shares(grids, 40 * parts),
        jac=lambda x: slope * loss(x) * (1 + loss(x) / size),
        bounds=[(0, 150)] * parts,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 20 * parts, "jac": np.ones_like},
        tol=1e-10,
        options={"maxiter": 500},
    ).fun
