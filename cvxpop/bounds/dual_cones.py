"""Move a multiplier into the dual of its cone, and tell whether it is surely there."""

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.cones import EXP, NONNEG, PSD, SOC, ZERO, Cone, triangle, unpack_triangle

# A curved cone's multiplier must be this far inside, relative to its own entries. That covers the
# rounding of the test itself, and that of the sums which the multiplier is to cancel.
CLEARANCE = 1e-13


def magnitudes(cone: Cone, z: Floats) -> Floats:
    """Return how large each entry of z could be, given the entries that bound it in the cone."""
    if cone.kind in (ZERO, NONNEG):
        return abs(z) if cone.kind == ZERO else np.maximum(z, 0.0)
    if cone.kind != PSD:
        return np.full(z.size, abs(z).max())
    row, column, _ = triangle(cone.order)
    root = np.sqrt(np.maximum(z[row == column], 0.0))
    return root[row] * root[column]


def is_inside(cone: Cone, z: Floats) -> bool:
    """Tell whether z is in the dual cone, with a clearance that covers rounding."""
    if cone.kind == ZERO or not z.any():
        return True
    if cone.kind == NONNEG:
        return bool(z.min() >= 0)
    if cone.kind == SOC:
        return bool(z[0] >= (1 + CLEARANCE) * np.linalg.norm(z[1:]))
    if cone.kind == EXP:
        return bool(z[0] < 0 and z[2] > 0 and z[1] >= _least_exp_entry(z, CLEARANCE))
    if cone.kind != PSD:
        return bool(z[:-1].min() >= 0 and _power_mean(cone, z) >= (1 + CLEARANCE) * abs(z[-1]))
    matrix = unpack_triangle(z, cone.order)
    used = matrix.any(axis=0)
    diagonal = matrix.diagonal()[used]
    if diagonal.min() <= 0:
        return False
    root = np.sqrt(diagonal)  # with a unit diagonal, the test does not depend on the units
    scaled = matrix[np.ix_(used, used)] / root / root[:, None]
    return bool(np.linalg.eigvalsh(scaled)[0] >= CLEARANCE * root.size)


def move_inside(cone: Cone, z: Floats, margin: float) -> None:
    """Move z, in place, to about `margin` of its own size inside the dual cone."""
    margin = max(margin, 4 * CLEARANCE)
    if cone.kind == ZERO or not z.any():
        return
    if cone.kind == NONNEG:
        np.maximum(z, 0.0, out=z)
    elif cone.kind == SOC:
        length = float(np.linalg.norm(z[1:]))
        if z[0] < (1 + margin) * length:
            z[0] = max(z[0] + (1 + margin) * length, 0.0) / 2
            z[1:] *= z[0] / ((1 + margin) * length) if length else 0.0
    elif cone.kind == PSD:
        _raise_eigenvalues(cone, z, margin)
    elif cone.kind == EXP:
        if z[0] < 0 < z[2]:
            z[1] = max(z[1], _least_exp_entry(z, margin))
        else:
            z[:] = 0.0
    else:
        np.maximum(z[:-1], 0.0, out=z[:-1])
        most = _power_mean(cone, z) / (1 + margin)
        z[-1] = np.clip(z[-1], -most, most)


def _raise_eigenvalues(cone: Cone, z: Floats, margin: float) -> None:
    matrix = unpack_triangle(z, cone.order)
    used = np.flatnonzero(matrix.diagonal() > 0)
    raised = np.zeros_like(matrix)
    if used.size:
        values, vectors = np.linalg.eigh(matrix[np.ix_(used, used)])
        least = max(margin, 4 * CLEARANCE * used.size) * values[-1]
        lift = vectors * np.maximum(least - values, 0.0) @ vectors.T
        raised[np.ix_(used, used)] = matrix[np.ix_(used, used)] + lift
    row, column, weight = triangle(cone.order)
    z[:] = weight * raised[row, column]


def _least_exp_entry(z: Floats, margin: float) -> float:
    """Return the least v for z = (u, v, w) in the dual of the exponential cone, plus a margin.

    That cone is v >= u - u log(-u / w), for u < 0 < w.
    """
    u, logarithm = z[0], np.log(-z[0]) - np.log(z[2])
    return float(u - u * logarithm - margin * u * (1 + abs(np.log(-u)) + abs(np.log(z[2]))))


def _power_mean(cone: Cone, z: Floats) -> float:
    """Return prod((base / exponents) ** exponents), which bounds abs(top) in the dual cone."""
    exponents = np.array(cone.exponents)
    return float(np.prod((z[:-1] / exponents) ** exponents))
