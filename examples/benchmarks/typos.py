"""Plant a typo in feasible models of about 30 constraints, and see if `conflict` points to it.

    python -m examples.benchmarks.typos [--cases 20]

Each model gives its constraints as (left, sense, right). A typo counts if `solve` then finds no
feasible point.
"""

import argparse
import operator
import warnings
from collections.abc import Callable, Iterator
from itertools import combinations, count

import cvxpy as cp
import numpy as np

import cvxpop
from examples.benchmarks.clock import timed

AT_MOST, AT_LEAST, EQUAL = operator.le, operator.ge, operator.eq
TYPOS = (
    lambda a, sense, b: (a, {AT_MOST: AT_LEAST, AT_LEAST: AT_MOST}.get(sense, sense), b),
    lambda a, sense, b: (a, sense, -b),
    lambda a, sense, b: (a, sense, 10 * b),
    lambda a, sense, b: (a, sense, b / 10),
    lambda a, sense, b: (1000 * a, sense, b),
)


def planted(rng):
    """Random sums of products and functions, which hold at a point."""
    x = cp.Variable(12, bounds=[-3, 3], value=rng.uniform(-2, 2, 12))
    kinds = (
        operator.mul,
        operator.sub,
        lambda a, b: cp.exp(a) * b,
        lambda a, b: cp.nlp.sin(a) + b**2,
    )
    rows = []
    for k in range(30):
        a, b, c = (x[i] for i in rng.choice(12, 3, replace=False))
        left = kinds[k % 4](a, b) + rng.normal() * c
        sense, slack = (EQUAL, 0) if k < 5 else (AT_MOST, 0.5) if k % 2 else (AT_LEAST, -0.5)
        rows.append((left, sense, left.value + slack))
    x.value = None
    return rows


def packing(rng):
    """Six discs in a square."""
    c, r = cp.Variable((6, 2)), rng.uniform(0.8, 1.2, 6)
    pairs = combinations(range(6), 2)
    rows = [(cp.sum_squares(c[i] - c[j]), AT_LEAST, (r[i] + r[j]) ** 2) for i, j in pairs]
    rows += [row for i in range(6) for row in [(c[i], AT_LEAST, r[i]), (c[i], AT_MOST, 7 - r[i])]]
    return [*rows, (c[0, 0], AT_MOST, c[1, 0]), (cp.sum(c[:, 1]), EQUAL, 21.0)]


def flight(rng):
    """A climb against drag, with a constraint for each step."""
    z, v, u = cp.Variable(13), cp.Variable(13), cp.Variable(12)
    rows = [(z[0], EQUAL, 100.0), (v[0], EQUAL, 5.0), (z[12], AT_LEAST, rng.uniform(600, 900))]
    for k in range(12):
        drag = 2e-3 * cp.exp(-z[k] / 8500) * v[k] ** 2
        rows += [(z[k + 1], EQUAL, z[k] + v[k]), (v[k + 1], EQUAL, v[k] + u[k] - 9.81 - drag)]
    return [*rows, (u, AT_LEAST, 0.0), (u, AT_MOST, 30.0), (v, AT_MOST, 120.0)]


def blending(rng):
    """Four feeds that reach four products through two pools, in tonnes and parts per million."""
    feed, sale = cp.Variable((4, 2), nonneg=True), cp.Variable((2, 4), nonneg=True)
    quality, sulfur = cp.Variable(2), np.array([100, 800, 1500, 3000])
    rows = [(cp.sum(feed[i]), AT_MOST, rng.uniform(400, 600)) for i in range(4)]
    for p in range(2):
        inflow = cp.sum(feed[:, p])
        rows += [
            (inflow, EQUAL, cp.sum(sale[p])),
            (inflow, AT_MOST, 900.0),
            (inflow, AT_LEAST, 50.0),
        ]
        rows += [(sulfur @ feed[:, p], EQUAL, quality[p] * inflow)]
    for j, limit in enumerate([600, 900, 1400, 2000]):
        total, mass = cp.sum(sale[:, j]), quality @ sale[:, j]
        rows += [(total, AT_LEAST, rng.uniform(200, 300)), (total, AT_MOST, 400.0)]
        rows += [(mass, AT_MOST, limit * total), (mass, AT_LEAST, 0.3 * limit * total)]
    return [*rows, (quality, AT_LEAST, 100.0), (quality, AT_MOST, 3000.0)]


def lots(rng):
    """A production plan with set-ups, which is linear."""
    make, stock = cp.Variable(7, nonneg=True), cp.Variable(8, nonneg=True)
    is_on = cp.Variable(7, boolean=True)
    rows = [(stock[0], EQUAL, 40.0), (cp.sum(is_on), AT_MOST, 5.0)]
    for t, demand in enumerate(rng.uniform(40, 80, 7)):
        rows += [(stock[t] + make[t] - stock[t + 1], EQUAL, demand), (stock[t + 1], AT_MOST, 90.0)]
        rows += [(make[t], AT_MOST, 120 * is_on[t]), (make[t], AT_LEAST, 30 * is_on[t])]
    return rows


MODELS = planted, packing, flight, blending, lots


def has_point(constraints: list[cp.Constraint]) -> bool:
    problem = cp.Problem(cp.Minimize(0), constraints)
    with warnings.catch_warnings(action="ignore"):
        problem.solve(method="admm4pop", warm_start=False)
    for variable in problem.variables():
        variable.value = None
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def cases(model: Callable) -> Iterator[tuple[cp.Problem, cp.Constraint]]:
    """Yield infeasible problems, each with its constraint that has the typo."""
    for seed in count():
        rows = model(rng := np.random.default_rng(seed))
        at = rng.integers(len(rows))
        rows[at] = TYPOS[rng.integers(len(TYPOS))](*rows[at])
        constraints = [sense(a, b) for a, sense, b in rows]
        if not has_point(constraints):
            yield cp.Problem(cp.Minimize(0), constraints), constraints[at]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=20, help="for each model")
    wanted = parser.parse_args().cases
    cvxpop.conflict(next(cases(planted))[0])  # which loads the kernels
    print("model     named  proven  median size  median s  longest s")
    for model in MODELS:
        results = []
        for _, (problem, typo) in zip(range(wanted), cases(model)):
            found, seconds = timed(cvxpop.conflict, problem)
            results.append((typo in found, found.proven, len(found), seconds))
        named, proven, sizes, times = np.transpose(results)
        figures = named.sum(), proven.sum(), np.median(sizes), np.median(times), times.max()
        print(f"{model.__name__:9}", "{:5.0f}{:8.0f}{:13.0f}{:10.2f}{:11.2f}".format(*figures))


if __name__ == "__main__":
    main()
