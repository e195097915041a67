"""Find odd-cycle inequalities, which do for sparse products what triangles do for dense ones.

On the unit box, each product u v is an edge of a graph, with d = u + v - 2 u v. At a corner d tells
whether the edge's ends differ, and around a cycle they differ an even number of times. So for an
odd part F of a cycle, the sum of 1 - d over F and of d over the rest is at least 1. That is
multilinear, so it holds inside the box too. The most violated cycles are shortest paths in
two copies of the graph (Barahona and Mahjoub, "On the cut polytope", 1986).
"""

from collections import defaultdict

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from cvxpop.bounds.tree.cuts import LEAST_VIOLATION, unit_gains
from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.bounds.tree.rows import NO_ROWS, SparseRows, rows_of_sums
from cvxpop.jit import Floats
from cvxpop.model.model import Box
from cvxpop.model.tape import ONE

MOST_SOURCES = 100  # The most nodes from which shortest paths are sought in one round.
SHORTEST = 4  # The edges of the shortest cycle that is not a triangle.
EDGE_LENGTH = 1e-6  # A length added to each edge, so that ties go to the shorter cycle.


def cycle_cuts(form: Formulation, box: Box, x: Floats) -> SparseRows:
    node, a, b = form.products
    if np.count_nonzero(a != b) < SHORTEST:
        return NO_ROWS
    gain, lower = unit_gains(form, box), box.lower
    usable = np.isfinite(gain[a] * gain[b]) & (a != b) & (b < form.first_inner)
    node, a, b, n = node[usable], a[usable], b[usable], form.first_inner
    u = (x - lower) * gain
    error = (x[node] - x[a] * x[b]) * gain[a] * gain[b]
    sources = np.argsort(-np.bincount(np.append(a, b), np.tile(abs(error), 2), n), kind="stable")
    sources = sources[: min(MOST_SOURCES, 2 * np.count_nonzero(abs(error) > LEAST_VIOLATION))]
    if not sources.size:
        return NO_ROWS
    d = np.clip(u[a] + u[b] - 2 * (u[a] * u[b] + error), 0.0, 1.0)
    lengths = np.concatenate([d, d, 1 - d, 1 - d]) + EDGE_LENGTH
    ends = np.concatenate([a, a + n, a, a + n]), np.concatenate([b, b + n, b + n, b])
    graph = sp.csr_matrix((lengths, ends), (2 * n, 2 * n))
    distance, before = dijkstra(graph, False, sources, return_predecessors=True, limit=1.0)
    product = dict(zip(zip(a.tolist(), b.tolist()), node.tolist()))
    found = {}
    for k in np.flatnonzero(distance[np.arange(sources.size), sources + n] < 1 - LEAST_VIOLATION):
        path = [int(sources[k]) + n]
        while path[-1] != sources[k]:
            path.append(int(before[k, path[-1]]))
        members = frozenset(j % n for j in path)
        if len(members) == len(path) - 1 > 2 and members not in found:
            found[members] = row = defaultdict(float, {ONE: -1.0})
            for first, second in zip(path, path[1:]):
                (i, j), is_odd = sorted((first % n, second % n)), (first < n) != (second < n)
                sign = -1.0 if is_odd else 1.0
                both = -2 * sign * gain[i] * gain[j]
                row[product[i, j]] += both
                row[i] += sign * gain[i] - both * lower[j]
                row[j] += sign * gain[j] - both * lower[i]
                row[ONE] += is_odd - sign * (gain[i] * lower[i] + gain[j] * lower[j])
                row[ONE] += both * lower[i] * lower[j]
    return rows_of_sums(list(found.values()))
