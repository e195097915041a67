"""This module roughly solves sparse weighted least squares: min sum(weight * (A @ x - b) ** 2).

It runs conjugate gradients on the normal equations, preconditioned by their diagonal. So x keeps
its initial value in the directions that the equations leave undetermined.
"""

import numpy as np

from cvxpop.jit import Floats, Ints, kernel, unsigned

MOST_WORK = 2e7  # the limit on the entries of A read over all steps: a fraction of a second
LEAST_STEPS = 4  # the steps allowed on any model, so that each unknown feels its neighbours


def least_squares(
    ptr: Ints,
    column: Ints,
    value: Floats,
    b: Floats,
    weight: Floats,
    x: Floats,
    steps: int,
    enough: float,
) -> Floats:
    """Improve x in place, and return `b - A @ x`. A is given by rows, as in a CSR matrix.

    It stops after `steps`, or once the gains from changing each unknown alone add up to no more
    than `enough`.
    """
    steps = int(min(steps, max(LEAST_STEPS, MOST_WORK / (value.size + x.size))))
    residual, image, work = b.copy(), np.empty(b.size), np.zeros((3, x.size))
    ptr, column = unsigned(ptr), unsigned(column)
    _iterate(ptr, column, value, weight, x, residual, image, work, steps, enough)
    return residual


@kernel
def _iterate(
    ptr: Ints,
    column: Ints,
    value: Floats,
    weight: Floats,
    x: Floats,
    residual: Floats,
    image: Floats,
    work: Floats,
    steps: int,
    enough: float,
) -> None:
    diagonal, gradient, direction = work[0], work[1], work[2]
    for k in range(residual.size):
        for e in range(ptr[k], ptr[k + 1]):
            residual[k] -= value[e] * x[column[e]]
            diagonal[column[e]] += weight[k] * value[e] * value[e]
    last = np.inf
    for _ in range(steps):
        for k in range(residual.size):
            for e in range(ptr[k], ptr[k + 1]):
                gradient[column[e]] += weight[k] * value[e] * residual[k]
        norm = 0.0
        for i in range(x.size):
            norm += gradient[i] * gradient[i] / (diagonal[i] + 1e-300)
        if not norm > enough:
            return
        for i in range(x.size):
            direction[i] = gradient[i] / (diagonal[i] + 1e-300) + norm / last * direction[i]
            gradient[i] = 0.0
        last, curvature = norm, 0.0
        for k in range(residual.size):
            total = 0.0
            for e in range(ptr[k], ptr[k + 1]):
                total += value[e] * direction[column[e]]
            image[k] = total
            curvature += weight[k] * total * total
        for i in range(x.size):
            x[i] += norm / curvature * direction[i]
        for k in range(residual.size):
            residual[k] -= norm / curvature * image[k]
