"""Near a regular solution, a cone is a few smooth equalities: those of the face that it lies on.

For a vector s in a cone and its multiplier z in the dual cone, the face is read from the signs of
the eigenvalues of s - weight * z, as in a semismooth Newton method. The curvature is the Hessian
of -z's along the face, the "sigma term" of Bonnans and Shapiro, Perturbation Analysis of
Optimization Problems (2000).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpop.derivatives.refusals import EDGE, WEAKLY_ACTIVE, NoDerivativeError
from cvxpop.jit import Floats
from cvxpop.model.cones import EXP, PSD, SOC, Cone, triangle, unpack_triangle

ROUNDING = 1e-13  # The rounding error of an eigenvalue or eigenvector, relative to the largest.
OFF_TIP = 1e-6  # The relative norm that stands in for 0 in a step that leaves a cone's tip.


class Face(NamedTuple):
    """This class holds the equalities `gap + normals @ ds == 0`, with orthonormal `normals`."""

    normals: Any
    gap: Floats
    curvature: Any


def face(cone: Cone, s: Floats, z: Floats, weight: float) -> Face:
    """Return the face on which s and z lie. `weight` brings a multiplier to the units of s."""
    find = {SOC: _second_order, PSD: _semidefinite}.get(cone.kind, _smooth)
    return find(cone, s, z, weight) or no_face(cone)


def no_face(cone: Cone) -> Face:
    """Return the face of a cone that is not active, which has no equalities."""
    return Face(np.zeros((0, cone.size)), np.zeros(0), sp.coo_array((cone.size, cone.size)))


def tip(s: Floats) -> Face:
    """Return the face s == 0."""
    return Face(sp.eye_array(s.size), s, sp.coo_array((s.size, s.size)))


def inward(cone: Cone, face: Face) -> Floats:
    """Return a change of a face's gap that leads into the cone."""
    if cone.kind == PSD:
        return (face.normals @ np.equal(*triangle(cone.order)[:2])).round()
    return np.eye(1, face.gap.size)[0]


def _second_order(cone: Cone, s: Floats, z: Floats, weight: float) -> Face | None:
    v = s - weight * z
    radius, length = np.linalg.norm(v[1:]), np.linalg.norm(s[1:])
    if v[0] - radius >= -ROUNDING * radius:
        return None
    if v[0] + radius < ROUNDING * radius:
        return tip(s)
    outward = s[1:] / length if length else v[1:] / radius
    normal, length = np.append(1.0, -outward) / np.sqrt(2), length or OFF_TIP * radius
    # The Hessian of the squared form is diagonal, and along the face it is that of the norm.
    signs = np.append(-1.0, np.ones(s.size - 1))
    curvature = sp.diags_array(normal @ z / np.sqrt(2) / length * signs)
    return Face(normal[None], np.array([normal @ s]), curvature)


def _semidefinite(cone: Cone, s: Floats, z: Floats, weight: float) -> Face | None:
    """Return the face Q'SQ = 0, with Q the null space of S. Its curvature is Z dS S^+."""
    S, Z = unpack_triangle(s, cone.order), unpack_triangle(z, cone.order)
    signs = np.linalg.eigvalsh(S - weight * Z)
    nullity = int(np.sum(signs < -ROUNDING * abs(signs).max()))
    if not nullity:
        return None
    if nullity == cone.order:
        return tip(s)
    values, vectors = np.linalg.eigh(S)
    vectors[abs(vectors) < ROUNDING] = 0.0
    null, others, positive = vectors[:, :nullity], vectors[:, nullity:], values[nullity:]
    if not positive.all():
        raise NoDerivativeError(WEAKLY_ACTIVE)
    normals = _symmetric_kron(null.T, null.T)
    Z = null @ (null.T @ Z @ null) @ null.T
    return Face(normals, normals @ s, 2 * _symmetric_kron(Z, others / positive @ others.T))


def _symmetric_kron(A: Floats, B: Floats) -> Floats:
    """Return the matrix of X -> (A X B' + B X A') / 2, on the triangles that a cone holds."""
    (i, j, outer), (k, m, inner) = triangle(A.shape[0]), triangle(A.shape[1])
    pairs = [(A, B, k, m), (A, B, m, k), (B, A, k, m), (B, A, m, k)]
    total = sum(first[np.ix_(i, a)] * second[np.ix_(j, b)] for first, second, a, b in pairs)
    return total * np.outer(outer, inner) / 4


def _smooth(cone: Cone, s: Floats, z: Floats, weight: float) -> Face | None:
    """Return the face of an exponential or a power cone: off its edges, one equation g(s) = 0."""
    base = s[1:] if cone.kind == EXP else s[:-1]
    if not np.all(base > 0):
        raise NoDerivativeError(EDGE)
    hessian = np.zeros((s.size, s.size))
    if cone.kind == EXP:
        logarithm, bend = np.log(base[1] / base[0]), np.array([1.0, -base[0] / base[1]])
        value = base[0] * logarithm - s[0]
        gradient = np.array([-1.0, logarithm - 1, base[0] / base[1]])
        hessian[1:, 1:] = -np.outer(bend, bend) / base[0]
    else:
        mean, slopes = np.prod(base**cone.exponents), cone.exponents / base
        value, gradient = mean - abs(s[-1]), np.append(mean * slopes, -np.copysign(1.0, s[-1]))
        hessian[:-1, :-1] = mean * (np.outer(slopes, slopes) - np.diag(slopes / base))
    length = np.linalg.norm(gradient)
    normal, gap = gradient / length, value / length
    if weight * (normal @ z) - gap <= ROUNDING * (abs(normal) @ abs(s)):
        return None
    return Face(normal[None], np.array([gap]), -(normal @ z) / length * hessian)
