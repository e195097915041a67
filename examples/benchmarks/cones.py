"""Convex problems with cones and functions, against Clarabel, which is made for them.

cvxpop's copy of each has one product on variables of its own, or it too would go to Clarabel.
"""

import time
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np

import cvxpop  # noqa: F401

Parts = tuple[cp.Minimize | cp.Maximize, list[cp.Constraint]]


def max_cut_relaxation(rng: np.random.Generator, order: int) -> Parts:
    C, X = rng.normal(size=(order, order)), cp.Variable((order, order), symmetric=True)
    return cp.Minimize(cp.trace((C + C.T) @ X)), [X >> 0, cp.diag(X) == 1]


def total_variation(rng: np.random.Generator, side: int) -> Parts:
    image = np.kron(rng.normal(size=(4, 4)), np.ones((side // 4, side // 4)))
    U, noisy = cp.Variable(image.shape), image + 0.2 * rng.normal(size=image.shape)
    return cp.Minimize(cp.sum_squares(U - noisy) + 0.5 * cp.tv(U)), []


def maximum_entropy(rng: np.random.Generator, outcomes: int) -> Parts:
    A, p = rng.normal(size=(10, outcomes)), cp.Variable(outcomes)
    return cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, A @ p <= -0.2]


def logistic_regression(rng: np.random.Generator, samples: int) -> Parts:
    signed, w = rng.normal(0.1, 1, (samples, 20)), cp.Variable(20)
    return cp.Minimize(cp.sum(cp.logistic(-signed @ w)) + cp.norm1(w)), []


CASES: list[tuple[Callable[[np.random.Generator, int], Parts], int]] = [
    (max_cut_relaxation, 20),
    (max_cut_relaxation, 40),
    (total_variation, 32),
    (maximum_entropy, 5000),
    (logistic_regression, 5000),
]


def timed(problem: cp.Problem, **options: object) -> float:
    began = time.process_time()
    problem.solve(**options)
    assert problem.status == cp.OPTIMAL
    return time.process_time() - began


def rows() -> Iterator[str]:
    for model, size in CASES:
        objective, constraints = model(np.random.default_rng(0), size)
        a, b = cp.Variable(bounds=[0, 3]), cp.Variable(bounds=[0, 3])
        ours, theirs = (cp.Problem(objective, constraints + more) for more in ([a * b == 1], []))
        seconds = timed(ours, method="admm4pop", best_of=1, threads=1)
        peer = timed(theirs, solver=cp.CLARABEL, max_threads=1)
        difference = abs(ours.value / theirs.value - 1)
        yield f"| {model.__name__} | {size} | {seconds:.2f} s | {peer:.2f} s | {difference:.0e} |"


def main() -> None:
    list(rows())  # compiles
    print("| problem | size | cvxpop | Clarabel | relative difference |\n|---|---|---|---|---|")
    print(*rows(), sep="\n")


if __name__ == "__main__":
    main()
