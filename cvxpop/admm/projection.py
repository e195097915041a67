"""This module finds the nearest point on a * b == c, or on a whole inner product a @ b == c.

With p = (a + b) / 2 and q = (a - b) / 2 the surface is |p|^2 - |q|^2 = c. The nearest point to
(p, q, c) is (p / (1 + lam), q / (1 - lam), c + lam) for the one lam in [-1, 1] that puts it there.
Exchanging p with q and c with -c makes lam <= 0. Then s = 1 + lam is the root in [0, 1] of

    h(s) = s^2 (Q / (2 - s)^2 + c - 1 + s) - P,    P = |p|^2,  Q = |q|^2,

which is convex to the right of its root, so Newton's method falls to it without a safeguard.
"""

import math
from typing import Any

import numpy as np

from cvxpop.admm.splitting.splitting import EPIGRAPH, PRODUCT
from cvxpop.jit import Floats, Ints, inlined, inner, int64, kernel

PROJECTION_STEPS = 9  # So many Newton steps settle all but about 1 in 100 triples of size 1.
PROJECTION_MOST_STEPS = 300  # The rest may need this many, since near a tie a step gains a third.


def project_bilinear(a: Any, b: Any, c: Any) -> tuple[Floats, Floats, Floats]:
    """Project points onto the surface ``a * b == c``, elementwise.

    Parameters
    ----------
    a, b, c : array or number
        Finite coordinates, whose shapes broadcast.

    Returns
    -------
    a, b, c : array
        The globally nearest points in the Euclidean norm. Of two that tie, one is returned.

    Examples
    --------
    >>> [float(v) for v in project_bilinear(0, 0, 5)]
    [2.0, 2.0, 4.0]
    """
    if any(map(np.iscomplexobj, (a, b, c))):
        raise ValueError("project_bilinear needs real numbers, and got complex ones.")
    arrays = np.broadcast_arrays(*(np.asarray(v, dtype=float) for v in (a, b, c)))
    if not all(np.isfinite(v).all() for v in arrays):
        raise ValueError("project_bilinear needs finite numbers, and got NaN or an infinity.")
    given = [np.require(v, requirements=["C", "W"]).ravel() for v in arrays]
    nearest = np.empty((3, given[0].size))
    _exposed_project_triples(*given, *nearest)
    a, b, c = nearest.reshape(3, *arrays[0].shape)
    return a, b, c


@inlined
def _newton_step(s: float, P: float, Q: float, c: float, unit: float) -> float:
    """Return h(s) / h'(s), with one division. P, Q and c may be multiples of 1 / `unit`."""
    t = 2 - s
    cube = t * t * t
    g = Q * t + (c + unit * (s - 1)) * cube
    return (s * s * g - P * cube) / (s * (2 * g + s * (2 * Q + unit * cube)))


@inlined
def _snap(a: float, b: float, c: float) -> tuple[float, float, float]:
    """Remove the rounding error from a * b == c, by moving the coordinate that moves least."""
    a_leads = abs(a) >= abs(b)
    larger = a if a_leads else b
    smaller, steep = c / larger, abs(larger) > 1
    return (
        smaller if steep & (not a_leads) else a,
        smaller if steep & a_leads else b,
        c if steep else a * b,
    )


@inner
def project_triples(a: Floats, b: Floats, c: Floats, za: Floats, zb: Floats, zc: Floats) -> None:
    """Write the nearest point on a * b == c for each triple to za, zb and zc.

    The first pass has no branches, so it vectorizes. The second settles the few that it left open.
    """
    for t in range(c.size):
        p, q = (a[t] + b[t]) / 2, (a[t] - b[t]) / 2
        flip = a[t] * b[t] > c[t]
        p, q, level = q if flip else p, p if flip else q, -c[t] if flip else c[t]
        P, Q = p * p, q * q
        s, step = abs(p) / math.sqrt(max(Q / 4 + level - 1, P)), 0.0
        for _ in range(PROJECTION_STEPS):
            step = _newton_step(s, P, Q, level, 1.0)
            s -= step
        p, q, level = p / s, q / (2 - s), level + (s - 1)
        x, y, z = _snap(p + q, q - p if flip else p - q, -level if flip else level)
        settled = (abs(step) < 1e-8 * s) & (P > 1e-200) & (P + Q + abs(level) < 1e200)
        za[t], zb[t], zc[t] = x, y, z if settled else np.nan
    for t in range(c.size):
        if zc[t] != zc[t]:
            level = _project_block(a, b, c[t], za, zb, t, t + 1, int64(PRODUCT))
            za[t], zb[t], zc[t] = _snap(za[t], zb[t], level)


_exposed_project_triples = kernel(project_triples)


@inner
def project_blocks(
    ptr: Ints, kind: Ints, a: Floats, b: Floats, c: Floats, za: Floats, zb: Floats, zc: Floats
) -> None:
    """Project each block. Block k has the factors from `ptr[k]` to `ptr[k + 1]`."""
    for k in range(kind.size):
        zc[k] = _project_block(a, b, c[k], za, zb, ptr[k], ptr[k + 1], kind[k])


@inner
def _project_block(
    a: Floats, b: Floats, c: float, za: Floats, zb: Floats, start: int, end: int, kind: int
) -> float:
    """Write the nearest factors, and return the nearest c."""
    size = max(1.0, math.sqrt(abs(c)))
    for t in range(start, end):
        size = max(size, abs(a[t]), abs(b[t]))
    shrink = 1.0 if size < 1e100 else 1 / size  # so that no square overflows
    P, Q, level, unit = 0.0, 0.0, c * shrink * shrink, shrink * shrink
    for t in range(start, end):
        P += ((a[t] / 2 + b[t] / 2) * shrink) ** 2
        Q += ((a[t] / 2 - b[t] / 2) * shrink) ** 2
    flip = kind == PRODUCT and level < P - Q
    if flip:
        P, Q, level = Q, P, -level
    at_zero = Q / 4 + level - unit

    if kind == EPIGRAPH and level >= P:
        s = 1.0
    elif kind != PRODUCT:  # a parabola, on which s may pass 1
        s = max(1 - c, 0.0) + (P / unit) ** (1 / 3)
        s = min(s, math.sqrt(P / at_zero)) if at_zero > 0 else s
    elif at_zero > 0:
        s = min(1.0, math.sqrt(P / at_zero))
    else:
        s = 1.0
    for _ in range(PROJECTION_MOST_STEPS):
        if s < 1e-50 or (kind == EPIGRAPH and level >= P):
            break
        step = _newton_step(s, P, Q, level, unit)
        s -= step if abs(step) < s else 0.0
        if not step > 1e-9 * s:
            break

    # Where s vanishes the length of p follows from the surface, and any direction will do.
    tie = s < 1e-50
    grow_p, grow_q = 0.0 if tie else 1 / s, 1 / (2 - s) if kind == PRODUCT else 0.0
    for t in range(start, end):
        p, q = a[t] / 2 + b[t] / 2, a[t] / 2 - b[t] / 2
        p, q = (q * grow_p, p * grow_q) if flip else (p * grow_p, q * grow_q)
        if tie and t == start:
            p = math.sqrt(max(at_zero, 0.0)) / shrink
        za[t], zb[t] = p + q, q - p if flip else p - q
    return c + (1 - s) if flip else c + (s - 1)
