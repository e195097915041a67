"""This module builds the paper's form (2), whose triples are disjoint, and its relaxation (26)."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxpop.admm.splitting.splitting import Splitting, split
from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import mask
from cvxpop.model.model import Box, Model
from cvxpop.model.tape import ONE


@dataclass(frozen=True)
class Qop:
    """Minimize ``x @ A @ x / 2 + a @ x + offset`` subject to ``B @ x <= b``, ``C @ x == c``
    and ``x[i] * x[j] == x[k]`` for each row ``(i, j, k)`` of `triples`.

    Attributes
    ----------
    A, B, C : sparse matrix
        A is symmetric and positive semidefinite.
    a, b, c : array
    triples : array of int, shape (count, 3)
        No index occurs twice.
    offset : float
    columns : dict
        For each real Variable's ``id``, the index in x of each of its entries, or -1 for an
        entry that its attributes make zero.
    """

    A: sp.csc_matrix
    a: Floats
    B: sp.csr_matrix
    b: Floats
    C: sp.csr_matrix
    c: Floats
    triples: Ints
    offset: float
    columns: dict[int, Ints]


def with_copies(model: Model) -> Splitting:
    """Return a splitting in which each place in each triple has a variable of its own."""
    s = split(model, triples_only=True)
    blocks, count = s.blocks, s.blocks.node.size
    source = np.concatenate([blocks.left, blocks.right, blocks.out])
    gain = np.append(np.ones(2 * count), blocks.gain)
    plain = np.flatnonzero(gain == 1)
    copied = np.flatnonzero(
        ~mask(source.size, plain[np.unique(source[plain], return_index=True)[1]])
    )
    places, rows = source.copy(), s.m + np.arange(copied.size)
    places[copied] = s.n + np.arange(copied.size)
    node = np.append(s.node[source[: 2 * count]], blocks.node)[copied]
    s = _with_rows(_with_variables(s, node), np.full(copied.size, ONE), np.zeros(copied.size))
    left, right, out = places.reshape(3, count)
    A = s.A.joined(rows, places[copied], 1.0).joined(rows, source[copied], -gain[copied])
    return replace(
        s, A=A, blocks=blocks._replace(left=left, right=right, out=out, gain=np.ones(count))
    )


def relax(s: Splitting, gamma: float) -> Splitting:
    """Replace Cx == c by Cx - r == c, where r costs `gamma * sum_squares(r)`."""
    s = _fixed_as_rows(s)
    rows = np.flatnonzero(s.box.lower[s.n :] == s.box.upper[s.n :])
    r = s.n + np.arange(rows.size)
    s = _with_variables(s, np.full(rows.size, ONE))
    return replace(s, A=s.A.joined(rows, r, -1.0), P=s.P.joined(r, r, 2 * gamma))


def guaranteed_rho(s: Splitting, gamma: float) -> float:
    """Return a rho above sqrt(2) times the norm of A + 2 gamma C'C, as Proposition 1 asks."""
    qop = standard_form(s, s.model, {})
    hessian = qop.A + 2 * gamma * (qop.C.T @ qop.C)
    norm = abs(hessian).sum(axis=1).max() if s.n else 0.0  # no eigenvalue exceeds a row's sum
    return 1.01 * np.sqrt(2) * float(norm or 1.0)


def standard_form(s: Splitting, model: Model, columns: dict[int, Ints]) -> Qop:
    """Return a splitting of triples alone as the paper's matrices."""
    rows = sp.vstack([sp.identity(s.n), s.A.matrix(s.m, s.n)], format="csr")
    lower, upper = s.box
    equal = lower == upper
    below, above = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    P = s.P.matrix(s.n, s.n)
    return Qop(
        sp.csc_matrix(P + sp.triu(P, 1).T),
        s.linear_cost(model),
        sp.vstack([rows[below], -rows[above]], format="csr"),
        np.append(upper[below], -lower[above]),
        rows[equal],
        upper[equal],
        np.column_stack([s.blocks.left, s.blocks.right, s.blocks.out]),
        s.offset + float(model.cost[ONE]),
        columns,
    )


def _fixed_as_rows(s: Splitting) -> Splitting:
    """Return the splitting with a row for each fixed variable, so that it is relaxed too."""
    fixed = np.flatnonzero(s.box.lower[: s.n] == s.box.upper[: s.n])
    rows = s.m + np.arange(fixed.size)
    s = _with_rows(s, s.node[fixed], s.box.upper[fixed])
    s.box.lower[fixed], s.box.upper[fixed], s.is_bound[fixed] = -np.inf, np.inf, False
    return replace(s, A=s.A.joined(rows, fixed, 1.0))


def _with_variables(s: Splitting, node: Ints) -> Splitting:
    def grown(array: np.ndarray, values: object) -> np.ndarray:
        return np.insert(array, s.n, np.full(node.size, values))

    box = Box(grown(s.box.lower, -np.inf), grown(s.box.upper, np.inf))
    q = np.append(s.q, np.zeros(node.size))
    return replace(s, node=grown(s.node, node), is_bound=grown(s.is_bound, False), q=q, box=box)


def _with_rows(s: Splitting, node: Ints, value: Floats) -> Splitting:
    box = Box(np.append(s.box.lower, value), np.append(s.box.upper, value))
    is_bound = np.append(s.is_bound, node != ONE)
    return replace(s, node=np.append(s.node, node), is_bound=is_bound, box=box)
