"""Compute McCormick's planes, which bound a product a * b by linear functions of its factors.

At a corner (p, q) of the box of the factors, (a - p) (b - q) has a known sign, and is linear in a,
b and their product. For a square, p = q may be any point, which gives a tangent.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, Mask


class Corners(NamedTuple):
    """This class lists corners of the factors' boxes, each of which gives one plane."""

    which: Ints  # the index of the product
    first: Ints  # the place of p in `np.concatenate(box)`
    second: Ints  # the place of q
    sign: Floats  # 1 for a plane below the product, and -1 for one above it


def corners(
    a: Ints, b: Ints, size: int, below: Mask | bool = True, above: Mask | bool = True
) -> Corners:
    """Return the corners of the planes `below` and `above` the products, in a box of `size` nodes.

    A square has only one plane above it, its secant.
    """
    ends = np.array([[0, size, 0, size], [0, size, size, 0]])
    kind, which = np.nonzero(np.broadcast_arrays(below, below, above, above & (a != b)))
    sign = np.where(kind < 2, 1.0, -1.0)
    return Corners(which, ends[0, kind] + a[which], ends[1, kind] + b[which], sign)


def planes(p: Floats, q: Floats, sign: Floats, is_square: Mask) -> Floats:
    """Return the coefficients of a * b, a, b and 1 in each `sign * (a - p) * (b - q) >= 0`.

    A square has all of its slope on a. An infinite corner gives a row of zeros.
    """
    coef = sign * np.array([np.ones(p.size), -q - is_square * p, -p * ~is_square, p * q])
    return np.where(np.isfinite(coef[3]), coef, 0.0).T
