"""This module holds the steps of Algorithm 1 that do not depend on how the x-step is solved.

To minimize a convex f(x) subject to Sx in Z, where Z holds the products, graphs and cones, each
iteration sets

    x = argmin f(x) + rho / 2 |Sx - z + u|^2,    z = the point of Z nearest Sx + u,    u += Sx - z.

The primal residual is Sx - z, and the dual residual is rho times the change in z.
See Cerone, Fosson, Pirrera and Regruto (2023).
"""

from typing import Any, NamedTuple

import numpy as np

from cvxpop.admm.graph_projection import project_graph
from cvxpop.admm.layout import Slots
from cvxpop.admm.projection import project_blocks, project_triples
from cvxpop.admm.splitting.splitting import ABOVE_GRAPH
from cvxpop.jit import Floats, inner, record
from cvxpop.model.cone_projection import project_cones

RUNNING, CONVERGED, EXHAUSTED, FAILED = range(4)
STATE = record(
    "rho unit eps_abs eps_rel primal dual primal_size dual_size worst last_worst best ceiling",
    "iteration max_iter adaptive decreases_left is_shared phase status",
)


class AdmmIterate(NamedTuple):
    """These are the vectors of a run, which the steps change in place."""

    x: Floats  # the x-step's right-hand side, then its solution: the variables and the rows
    z: Floats
    u: Floats
    target: Floats  # Sx + u
    nearest: Floats  # its projection, the next z
    best_z: Floats


@inner
def right_side(slots: Slots, q: Floats, rho: float, it: AdmmIterate) -> None:
    """Fill `it.x` with minus the x-step's linear term, and then with each row's target."""
    boxed = slots.weight.size
    for j in range(q.size):
        it.x[j] = rho * slots.weight[j] * (it.z[j] - it.u[j]) - q[j]
    for j in range(q.size, boxed):
        it.x[j] = it.z[j] - it.u[j]
    z, u = it.z[boxed:], it.u[boxed:]
    for s in range(slots.source.size):
        it.x[slots.source[s]] += rho * slots.gain[s] * (z[s] - u[s])


@inner
def project_bounds(slots: Slots, it: AdmmIterate) -> None:
    """Form Sx + u, and project its first part on the bounds and the integers."""
    boxed = slots.weight.size
    for j in range(boxed):
        it.target[j] = it.x[j] + it.u[j]
        it.nearest[j] = min(max(it.target[j], slots.lower[j]), slots.upper[j])
    for k in range(slots.integer.size):
        j = slots.integer[k]
        it.nearest[j] = np.rint(it.nearest[j] / slots.spacing[k]) * slots.spacing[k]
    target, u = it.target[boxed:], it.u[boxed:]
    for s in range(slots.source.size):
        target[s] = slots.gain[s] * it.x[slots.source[s]] + u[s]


@inner
def project_products(slots: Slots, it: AdmmIterate, part: int, parts: int) -> None:
    """Project one of `parts` equal shares of the triples, other blocks, graphs and cones."""
    left, factors = slots.weight.size + slots.apex.size, slots.ptr[-1]
    right, out = left + factors, left + 2 * factors
    v, z = it.target, it.nearest
    i, j = slots.triples * part // parts, slots.triples * (part + 1) // parts
    project_triples(
        v[left + i :],
        v[right + i :],
        v[out + i : out + j],
        z[left + i :],
        z[right + i :],
        z[out + i :],
    )
    blocks = slots.kind.size - len(slots.graphs)
    i, j = blocks * part // parts, blocks * (part + 1) // parts
    _project_graphs(slots, v, z, right, part, parts)
    _project_cones(slots, v[slots.weight.size :], z[slots.weight.size :], part, parts)
    out += slots.triples + i
    project_blocks(
        slots.ptr[i:], slots.kind[i:j], v[left:], v[right:], v[out:], z[left:], z[right:], z[out:]
    )


@inner
def _project_graphs(slots: Slots, v: Floats, z: Floats, right: int, part: int, parts: int) -> None:
    count, graphs = len(slots.graphs), slots.graphs
    for k in range(count * part // parts, count * (part + 1) // parts):
        a, c, kind = right - count + k, v.size - count + k, slots.kind[k - count]
        f = slots.table[int(graphs[k, 0]) :]
        z[a], z[c] = project_graph(f, graphs[k, 1], graphs[k, 2], v[a], v[c], kind == ABOVE_GRAPH)
        z[a + slots.ptr[-1]] = 0.0


@inner
def _project_cones(slots: Slots, v: Floats, z: Floats, part: int, parts: int) -> None:
    """Project one share of the cones, each moved so that its apex is at the origin."""
    cones, count = slots.cones, slots.cones.kind.size
    first, last = count * part // parts, count * (part + 1) // parts
    for s in range(cones.ptr[first], cones.ptr[last]):
        v[s] -= slots.apex[s]
    project_cones(cones, v, z, first, last)
    for s in range(cones.ptr[first], cones.ptr[last]):
        v[s], z[s] = v[s] + slots.apex[s], z[s] + slots.apex[s]


@inner
def update_duals(it: AdmmIterate, state: Any) -> None:
    """Take the step u += Sx - z, compute the residuals, and test whether the run has ended."""
    primal, moved, z_size, u_size, total = 0.0, 0.0, 0.0, 0.0, 0.0
    for s in range(it.z.size):
        u = it.target[s] - it.nearest[s]
        primal, moved = max(primal, abs(u - it.u[s])), max(moved, abs(it.nearest[s] - it.z[s]))
        z_size, u_size, total = max(z_size, abs(it.nearest[s])), max(u_size, abs(u)), total + u
        it.u[s], it.z[s] = u, it.nearest[s]
    rho = state.rho / state.unit
    state.primal, state.primal_size = primal if total == total else np.inf, z_size
    state.dual, state.dual_size = rho * moved, rho * u_size
    state.iteration += 1
    feasible = state.primal <= state.eps_abs + state.eps_rel * z_size < np.inf
    if feasible and state.dual <= state.eps_abs + state.eps_rel * state.dual_size:
        state.status = CONVERGED
    elif state.iteration >= state.max_iter:
        state.status = EXHAUSTED
