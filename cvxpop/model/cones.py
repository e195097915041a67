"""This module describes the convex cones of a model, in Clarabel's conventions."""

from typing import Any, NamedTuple

import clarabel
import numpy as np

from cvxpop.jit import Floats, Ints

ZERO, NONNEG, SOC, PSD, EXP, POWER = "zero", "nonneg", "soc", "psd", "exp", "power"


class Cone(NamedTuple):
    """This tuple describes one cone with `size` entries. Only a power cone has `exponents`.

    A PSD cone holds the upper triangle by columns, with a factor of sqrt(2) off the diagonal.
    """

    kind: str
    size: int
    exponents: tuple[float, ...] = ()

    @property
    def order(self) -> int:
        """Return the number of rows of a PSD cone's matrix."""
        return int(np.sqrt(2 * self.size))

    def for_clarabel(self) -> Any:
        if self.kind == PSD:
            return clarabel.PSDTriangleConeT(self.order)
        if self.kind == EXP:
            return clarabel.ExponentialConeT()
        if self.kind == POWER and self.size == 3:
            return clarabel.PowerConeT(self.exponents[0])
        if self.kind == POWER:
            return clarabel.GenPowerConeT(list(self.exponents), 1)
        by_size = {ZERO: "ZeroConeT", NONNEG: "NonnegativeConeT", SOC: "SecondOrderConeT"}
        return getattr(clarabel, by_size[self.kind])(self.size)

    def distance(self, s: Floats) -> float:
        """Return the distance from s to the cone, or a close overestimate of it."""
        if not np.isfinite(s).all():
            return np.inf
        if self.kind == SOC:
            return max(0.0, float(np.linalg.norm(s[1:]) - s[0]))
        if self.kind == PSD:
            return max(0.0, -np.linalg.eigvalsh(unpack_triangle(s, self.order))[0])
        if self.kind == EXP:
            return _distance_to_exp(*s)
        if self.kind == POWER:
            return _distance_to_power(s[:-1], abs(s[-1]), np.array(self.exponents))
        return float(np.max(abs(s) if self.kind == ZERO else -s, initial=0.0))


class Cones(NamedTuple):
    """These constraints require the vector `gain * x[node]` to lie in the product of `cones`."""

    node: Ints
    gain: Floats
    cones: tuple[Cone, ...]

    def starts(self) -> Ints:
        return np.cumsum([0, *(cone.size for cone in self.cones[:-1])])

    def work(self) -> float:
        """Estimate what the cones add to the time of a conic solve, in nanoseconds."""
        return float(sum(2e4 + (cone.kind == PSD) * cone.size**3 for cone in self.cones))


def split(cones: tuple[Cone, ...], vector: Any) -> list[tuple[Cone, Any]]:
    """Pair each cone with its part of a vector."""
    parts, start = [], 0
    for cone in cones:
        parts.append((cone, vector[start : start + cone.size]))
        start += cone.size
    return parts


def triangle(order: int) -> tuple[Ints, Ints, Floats]:
    """Return the row, the column and the weight of each entry of a PSD cone."""
    column, row = np.tril_indices(order)
    return row, column, np.where(row == column, 1.0, np.sqrt(2))


def unpack_triangle(s: Floats, order: int) -> Floats:
    """Return the symmetric matrix that the entries s of a PSD cone stand for."""
    row, column, weight = triangle(order)
    matrix = np.empty((order, order))
    matrix[row, column] = matrix[column, row] = s / weight
    return matrix


def _distance_to_exp(x: float, y: float, z: float) -> float:
    """Return the least move into y * exp(x / y) <= z: raising z, lowering x, or going to y = 0."""
    ways = [max(x, abs(y), -z)]
    if y > 0:
        ways.append(y * np.exp(min(x / y, 700)) - z)
    if y > 0 and z > 0:
        ways.append(x - y * (np.log(z) - np.log(y)))
    return max(0.0, min(ways))


def _distance_to_power(base: Floats, top: float, exponents: Floats) -> float:
    """Return the least move into prod(base ** exponents) >= top: lowering top or raising a base."""
    inside = np.maximum(base, 0)
    ways = [top - np.prod(inside**exponents), top]
    for i, exponent in enumerate(exponents):
        rest = np.prod(np.delete(inside**exponents, i))
        if top < 1e3 * rest:
            ways.append((top / rest) ** (1 / exponent) - inside[i])
    return max(0.0, -base.min(), min(ways))
