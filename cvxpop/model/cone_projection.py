"""This module projects on cones, for ADMM's z-step and for judging points and multipliers.

The projection on a second-order or a semidefinite cone removes the negative eigenvalues. That on an
exponential or a power cone needs the root of one increasing function, which bisection finds.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from cvxpop.jit import Floats, Ints, deferred, inner, kernel
from cvxpop.model.cones import EXP, POWER, PSD, SOC, Cone, triangle

KINDS = SOC, PSD, EXP, POWER

# The number of bisections: one for each bit of a float, and some for the first interval's width.
_BISECTIONS = 64
_STEEPEST = 700.0  # the largest x / y in an exponential cone whose exponential is a float


class ConeTable(NamedTuple):
    """This tuple lists cones for kernels. Cone k has the entries from `ptr[k]` to `ptr[k + 1]`."""

    ptr: Ints
    kind: Ints  # each cone's place in KINDS
    exponents: Floats  # the exponent of each entry of a power cone
    diagonal: Ints  # three rows: each semidefinite entry (i, j), and the entries (i, i) and (j, j)

    def work(self) -> float:
        """Estimate the time of a projection on all the cones, in nanoseconds."""
        size = np.diff(self.ptr)
        return float(np.choose(self.kind, [10 * size, 5e3 + 50 * size**1.5, 3e3, 2e3 * size]).sum())


def cone_table(cones: tuple[Cone, ...]) -> ConeTable:
    ptr = np.cumsum([0, *(cone.size for cone in cones)])
    exponents, diagonal = np.zeros(ptr[-1]), [np.zeros((3, 0), dtype=np.int64)]
    for start, cone in zip(ptr, cones):
        exponents[start : start + len(cone.exponents)] = cone.exponents
        if cone.kind == PSD:
            ends = np.array(triangle(cone.order)[:2])
            diagonal.append(start + np.vstack([np.arange(cone.size), ends * (ends + 3) // 2]))
    kind = np.array([KINDS.index(cone.kind) for cone in cones], dtype=np.int64)
    return ConeTable(ptr, kind, exponents, np.ascontiguousarray(np.hstack(diagonal)))


def balancing(table: ConeTable, sizes: Floats) -> Floats:
    """Return factors that map each cone onto itself, and bring entries of these sizes to about 1.

    A semidefinite cone allows a factor for each row and column, and any other cone only one.
    """
    largest = np.maximum.reduceat(sizes, table.ptr[:-1]).repeat(np.diff(table.ptr))
    largest[largest == 0] = 1.0
    entry, row, column = table.diagonal
    root = np.sqrt(np.where(sizes > 0, sizes, largest))
    largest[entry] = root[row] * root[column]
    return 1 / largest


def _second_order(given: Any, nearest: Any, exponents: Any, size: int) -> float:
    v, z = numba.carray(given, size), numba.carray(nearest, size)
    largest, squares = 1e-300, 0.0
    for i in range(1, size):
        largest = max(largest, abs(v[i]))
    for i in range(1, size):
        squares += (v[i] / largest) ** 2
    norm = largest * np.sqrt(squares)
    z[0] = v[0] if norm <= v[0] else max((v[0] + norm) / 2, 0.0)
    for i in range(1, size):
        z[i] = v[i] if norm <= z[0] else v[i] * (z[0] / norm)
    return 0.0


def _semidefinite(given: Any, nearest: Any, exponents: Any, size: int) -> float:
    v, z = numba.carray(given, size), numba.carray(nearest, size)
    order, total = int(np.sqrt(2 * size)), 0.0
    matrix = np.empty((order, order))
    for j in range(order):
        for i in range(j + 1):
            e = j * (j + 1) // 2 + i
            matrix[i, j] = matrix[j, i] = v[e] if i == j else v[e] / np.sqrt(2)
            z[e], total = v[e], total + abs(v[e])
    if not total < np.inf:
        return 0.0
    values, vectors = np.linalg.eigh(matrix)
    for k in range(order):
        for j in range(order if values[k] < 0 else 0):
            for i in range(j + 1):
                part = values[k] * vectors[i, k] * vectors[j, k]
                z[j * (j + 1) // 2 + i] -= part if i == j else np.sqrt(2) * part
    return 0.0


def _exponential(given: Any, nearest: Any, exponents: Any, size: int) -> float:
    """Project v on the exponential cone, whose boundary is y = 0 and the rays (a, 1, exp(a)).

    v is a multiple of one ray plus a multiple of its normal (1, 1 - a, -exp(-a)). The first two
    coordinates give both multiples, and the third is the equation for a.
    """
    v, z = numba.carray(given, size), numba.carray(nearest, size)
    x, y, t = v[0], v[1], v[2]
    if y > 0 and y * np.exp(x / y) <= t:
        z[0], z[1], z[2] = x, y, t
        return 0.0
    z[0], z[1], z[2] = min(x, 0.0), 0.0, max(t, 0.0)
    if x <= 0 and y <= 0:
        return 0.0
    low = max(1 - y / x if x > 0 else x / y if y < 0 else -np.inf, -_STEEPEST)
    high = min(x / y if y > 0 else np.inf, 1 - y / x if x < 0 else np.inf, _STEEPEST)
    low = min(max(low, x / y if y < 0 else -np.inf), high)
    for _ in range(_BISECTIONS):
        a = (low + high) / 2
        along, across = (a - 1) * x + y, x - a * y
        below = along * np.exp(a) - across * np.exp(-a) < (a * (a - 1) + 1) * t
        low, high = (a, high) if below else (low, a)
    shrink = np.exp(-max(low, 0.0))
    ray = low * shrink, shrink, np.exp(min(low, 0.0))
    squared_norm = ray[0] ** 2 + ray[1] ** 2 + ray[2] ** 2
    length = max(x * ray[0] + y * ray[1] + t * ray[2], 0.0) / squared_norm
    miss = (x - length * ray[0]) ** 2 + (y - length * ray[1]) ** 2 + (t - length * ray[2]) ** 2
    if miss < (x - z[0]) ** 2 + y**2 + (t - z[2]) ** 2:
        z[0], z[1], z[2] = length * ray[0], length * ray[1], length * ray[2]
    return 0.0


def _power(given: Any, nearest: Any, exponents: Any, size: int) -> float:
    """Project v on a power cone, by bisection on the absolute value r of the last entry.

    For a given r, stationarity gives each of the other entries by a quadratic equation.
    """
    v, z = numba.carray(given, size), numba.carray(nearest, size)
    alpha = numba.carray(exponents, size)
    top = abs(v[size - 1])
    low, high, r = 0.0, top, top
    for _ in range(_BISECTIONS):
        mean = 1.0
        for i in range(size - 1):
            barrier_slope = alpha[i] * r * (top - r)
            half = (abs(v[i]) + np.sqrt(v[i] ** 2 + 4 * barrier_slope)) / 2
            z[i] = half if v[i] >= 0 else barrier_slope / half
            mean *= z[i] ** alpha[i]
        z[size - 1] = np.sign(v[size - 1]) * min(r, mean)
        low, high = (r, high) if mean >= r else (low, r)
        if low == top:
            break
        r = (low + high) / 2
    return 0.0


_project = deferred("nearest_in_cone", "pppi", _second_order, _semidefinite, _exponential, _power)


@inner
def project_cones(table: ConeTable, v: Floats, z: Floats, first: int, last: int) -> None:
    """Write to z the point nearest to v in each of the cones from `first` to `last`."""
    for k in range(first, last):
        start, size = table.ptr[k], table.ptr[k + 1] - table.ptr[k]
        _project(table.kind[k], (v[start:], z[start:], table.exponents[start:], size))


_exposed_project_cones = kernel(project_cones)


def projected(table: ConeTable, v: Floats) -> Floats:
    """Return the projection of v on the product of all the cones."""
    z = np.empty(v.size)
    _exposed_project_cones(table, np.ascontiguousarray(v), z, 0, table.kind.size)
    return z
