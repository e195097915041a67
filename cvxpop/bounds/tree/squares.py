"""Write the semidefinite parts of a quadratic form as sums of squares.

The envelopes of single products know nothing of a form's convexity. With Q = L L', the form is the
sum of the squares of L'x, whose tangents approximate it from outside, and through which bounds
propagate even to variables that have none.
"""

from collections import defaultdict

import numpy as np
from scipy.linalg.lapack import dpstrf

from cvxpop.bounds.tree.builder import Builder, Sum
from cvxpop.jit import Floats

Form = dict[tuple[int, int], float]  # the coefficient of each product of two nodes

LARGEST_FORM = 300  # variables; the factor is dense, and larger ones choke the linear program
NEARLY_CONVEX = 1e-7  # of the diagonal, which is added to a form and taken off again as squares
ROUNDING = 4e-15  # what a factorization may miss, in a matrix with a unit diagonal


def components(form: Form) -> list[Form]:
    """The parts of a form that share no factor."""
    group: dict[int, list[int]] = {}
    for pair in form:
        small, large = sorted((group.setdefault(j, [j]) for j in pair), key=len)
        if small is not large:
            large += small
            group.update(dict.fromkeys(small, large))
    parts: dict[int, Form] = defaultdict(dict)
    for pair, coef in form.items():
        parts[group[pair[0]][0]][pair] = coef
    return list(parts.values())


def as_squares(builder: Builder, form: Form, sign: float) -> Sum | None:
    """The form as a sum of new squares, if `sign` times it is convex and has cross terms."""
    nodes = sorted({j for pair in form for j in pair})
    if not 1 < len(nodes) <= LARGEST_FORM or any(sign * form.get((j, j), 0) <= 0 for j in nodes):
        return None
    place, Q = {j: k for k, j in enumerate(nodes)}, np.zeros((len(nodes), len(nodes)))
    for (a, b), coef in form.items():
        Q[place[a], place[b]] = sign * coef / 2
    Q, diagonal = Q + Q.T, np.zeros(len(nodes))
    if (factor := _cholesky(Q)) is None:
        diagonal = -NEARLY_CONVEX * Q.diagonal()
        if (factor := _cholesky(Q - np.diag(diagonal))) is None:
            return None
    squares: Sum = defaultdict(float)
    for k in np.flatnonzero(diagonal):
        squares[builder.product(nodes[k], nodes[k])] += sign * diagonal[k]
    for column in factor.T:
        used = np.flatnonzero(column)
        unit = column[used[0]] if used.size <= 2 else 1.0  # so that forms share their squares
        root = builder.sum({nodes[k]: column[k] / unit for k in used})
        squares[builder.product(root, root)] += sign * unit**2
    return squares


def _cholesky(Q: Floats) -> Floats | None:
    """L with L L' = Q to rounding, and a column for each unit of Q's rank."""
    root = np.sqrt(Q.diagonal())
    unit = Q / root / root[:, None]
    triangle, pivots, rank, _ = dpstrf(unit, tol=ROUNDING, lower=True)
    factor = np.tril(triangle)[np.argsort(pivots), :rank]
    if not abs(factor @ factor.T - unit).max() <= ROUNDING:
        return None
    return root[:, None] * factor
