"""Find inequalities that hold within a box, and that the point of a linear relaxation violates."""

import numpy as np

from cvxpop.bounds.dual_cones import is_inside, move_inside
from cvxpop.bounds.tree.builder import summed
from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.bounds.tree.rows import NO_ROWS, SparseRows, rows_of_sums, rows_of_table, stacked
from cvxpop.jit import Floats, Ints
from cvxpop.model.cones import EXP, PSD, SOC, Cone, split, triangle, unpack_triangle
from cvxpop.model.model import Box
from cvxpop.model.tape import ONE

LEAST_VIOLATION = 1e-3  # The least violation on the unit box at which a cut repays its row.
# The same for a cone, relative to the cut's terms. It is tiny because only cuts close the gap of a
# convex constraint.
LEAST_CONE_VIOLATION = 1e-8
THINNEST = 1e-4  # The thinnest range, in sizes, that is scaled to 1 without magnifying rounding.
STEEPEST = 1e6  # The largest ratio of two entries of a cone at which a tangent is taken.

# Each inequality's constant, and its coefficients of three nodes and of the opposite products.
_TRIANGLES = np.array(
    [
        [1.0, -1, -1, -1, 1, 1, 1],
        [0.0, 1, 0, 0, 1, -1, -1],
        [0.0, 0, 1, 0, -1, 1, -1],
        [0.0, 0, 0, 1, -1, -1, 1],
    ]
)


def unit_gains(form: Formulation, box: Box) -> Floats:
    """Return the factor that scales each node's range to 1, or NaN if that cannot be done."""
    width = box.upper - box.lower
    is_thick = width > THINNEST * np.maximum(form.sizes, abs(box.lower))
    return np.where(is_thick & (width < np.inf), 1 / width, np.nan)


def triangle_cuts(form: Formulation, box: Box, x: Floats, most: int) -> SparseRows:
    """Return the most violated of Padberg's triangle inequalities.

    These facets of the Boolean quadric polytope hold on any box (Burer and Letchford, "On nonconvex
    quadratic programming with box constraints", 2009).
    """
    table, (node, a, b) = form.groups.triangles, form.products
    if not table.size:
        return NO_ROWS
    gain = unit_gains(form, box)
    unit, product = (x - box.lower) * gain, np.full(x.size, np.nan)
    product[node] = unit[a] * unit[b] + (x[node] - x[a] * x[b]) * gain[a] * gain[b]
    slack = np.hstack([unit[table[:, :3]], product[table[:, 3:]]]) @ _TRIANGLES[:, 1:].T
    slack = (slack + _TRIANGLES[:, 0]).ravel()
    violated = np.flatnonzero(slack < -LEAST_VIOLATION)
    which, kind = np.divmod(violated[np.argsort(slack[violated], kind="stable")[:most]], 4)

    nodes, pattern = table[which], _TRIANGLES[kind]
    low, gain = box.lower[nodes[:, :3]], gain[nodes[:, :3]]
    following, preceding = [1, 2, 0], [2, 0, 1]
    of_products = pattern[:, 4:] * gain[:, following] * gain[:, preceding]
    of_nodes = pattern[:, 1:4] * gain
    constant = of_products * low[:, following] * low[:, preceding] - of_nodes * low
    of_nodes -= of_products[:, following] * low[:, preceding]
    of_nodes -= of_products[:, preceding] * low[:, following]
    coef = np.column_stack([of_nodes, of_products, pattern[:, 0] + constant.sum(axis=1)])
    return _distinct(np.column_stack([nodes, np.full(which.size, ONE)]), coef)


def eigenvector_cuts(form: Formulation, box: Box, x: Floats, most: int) -> SparseRows:
    """Return cuts which say that the square of a linear form in a clique is nonnegative.

    The form is the most negative eigenvector of the relaxed products, on the unit box (Sherali and
    Fraticelli, 2002).
    """
    width = box.upper - box.lower
    gain = 1 / np.where(width < np.inf, np.maximum(width, THINNEST * form.sizes), form.sizes)
    parts = []
    for matrices in form.groups.cliques:
        members = matrices[:, 0, 1:]
        mean, scale = x[members], gain[members]
        spread = x[matrices[:, 1:, 1:]] - mean[:, :, None] * mean[:, None]
        values, vectors = np.linalg.eigh(spread * scale[:, :, None] * scale[:, None])
        best = np.argsort(values[:, 0], kind="stable")[:most]
        best = best[values[best, 0] < -LEAST_VIOLATION]
        slope = vectors[best, :, 0] * scale[best]
        v = np.column_stack([-(slope * mean[best]).sum(axis=1), slope])
        i, j = np.triu_indices(v.shape[1])
        parts.append(_distinct(matrices[best][:, i, j], v[:, i] * v[:, j] * (2.0 - (i == j))))
    return stacked(parts)


def cone_cuts(form: Formulation, x: Floats) -> SparseRows:
    """Return a tangent plane z's >= 0, with z in the dual cone, for each cone that x violates."""
    cones, found = form.cones, []
    if not cones.cones:
        return NO_ROWS
    for cone, entries in split(cones.cones, np.arange(cones.node.size)):
        node, gain = cones.node[entries], cones.gain[entries]
        s = gain * x[node]
        for z in _normals(cone, s, abs(gain) * form.sizes[node]):
            move_inside(cone, z, 0.0)
            if z @ s < -LEAST_CONE_VIOLATION * (abs(z) @ abs(s)) and is_inside(cone, z):
                found.append(_merged(node, z * gain))
    return rows_of_sums(found)


def first_cone_cuts(form: Formulation) -> SparseRows:
    """Return the signs that the cones imply, and for a norm its bounds on each entry."""
    cones, found = form.cones, []
    for cone, entries in split(cones.cones, np.arange(cones.node.size)):
        node, gain = cones.node[entries], cones.gain[entries]
        if cone.kind == SOC:
            pairs = [([0, k], [1, sign]) for k in range(1, cone.size) for sign in (1, -1)]
        elif cone.kind == PSD:
            row, column, _ = triangle(cone.order)
            pairs = [([k], [1]) for k in np.flatnonzero(row == column).tolist()]
        elif cone.kind == EXP:
            pairs = [([1], [1]), ([2], [1]), ([0, 1, 2], [-1, -1, 1])]
        else:
            pairs = [([k], [1]) for k in range(cone.size - 1)]
        found += [_merged(node[at], gain[at] * z) for at, z in pairs]
    return rows_of_sums(found)


def _normals(cone: Cone, s: Floats, sizes: Floats) -> list[Floats]:
    if cone.kind == SOC:
        length = np.linalg.norm(s[1:])
        return [np.append(1.0, -s[1:] / length)] if length > s[0] and length > 0 else []
    if cone.kind == PSD:
        values, vectors = np.linalg.eigh(unpack_triangle(s, cone.order))
        row, column, weight = triangle(cone.order)
        return [weight * v[row] * v[column] for v in vectors.T[values < 0]]
    if cone.kind == EXP:  # the tangent of the logarithm where z / y is, or of the exponential
        y, z = np.maximum(s[1:], sizes[1:] / STEEPEST)
        at = np.log(z / y) if s[2] > 0 else np.clip(s[0] / y, *np.log([1 / STEEPEST, STEEPEST]))
        return [np.array([-1.0, at - 1, np.exp(-at)])]
    base, exponents = np.maximum(s[:-1], sizes[:-1] / STEEPEST), np.array(cone.exponents)
    return [np.append(exponents * np.prod(base**exponents) / base, -np.sign(s[-1]))]


def _merged(node: Ints, coef: Floats) -> dict[int, float]:
    return summed(zip(node.tolist(), coef.tolist()))


def _distinct(node: Ints, coef: Floats) -> SparseRows:
    """Return the rows that name no node twice, as x, x * x and their product would."""
    once = np.diff(np.sort(node, axis=1), axis=1).all(axis=1)
    return rows_of_table(node[once], coef[once])
