"""Write the semidefinite parts of a quadratic form as sums of squares.

The envelopes of single products know nothing of a form's convexity. With Q = L L', the form is the
sum of the squares of L'x, whose tangents approximate it from outside, and through which bounds
propagate even to variables that have none.
"""

import itertools
from collections import defaultdict

import numpy as np
from scipy.linalg.lapack import dpstrf

from cvxpop.bounds.tree.builder import Builder, summed
from cvxpop.jit import Floats
from cvxpop.model.tape import ONE

Form = dict[tuple[int, int], float]  # the coefficient of each product of two nodes

LARGEST_FORM = 300  # The most variables in a form to factor. Its factor is dense, and slows HiGHS.
MOST_TWICE = 300  # The most products in a form that is kept beside its squares.
MOST_EXPANDED = 3000  # The most products from multiplying out an indefinite objective.
# The share that is split off of the largest diagonal that leaves a form convex. The rest stays
# definite.
SEPARATED = 0.999
# The share of its diagonal that is added to a nearly convex form, and then taken off again as
# squares.
NEARLY_CONVEX = 1e-7
ROUNDING = 4e-15  # What a factorization may miss, in a matrix with a unit diagonal.


def add_quadratic(
    builder: Builder, linear: list[tuple[int, float]], form: Form, side: float, is_cost: bool
) -> int:
    """Add the sum of linear terms and a form to the tape, and return its node.

    `side` is 1 if it need only be low enough, -1 if high enough, and otherwise 0. Where two ways of
    writing it each say something that the other does not, both are kept.
    """
    ways = [(linear, form)]
    if (is_cost or side) and (expanded := _expanded(builder, linear, form)) is not None:
        if side and all(_factored(part, side, False) for part in _components(expanded[1])):
            ways = [expanded]
        elif is_cost and len(expanded[1]) <= min(MOST_EXPANDED, 2 * len(form) ** 2):
            ways.append(expanded)
    sums = []
    for terms, products in ways:
        plain, factored = terms.copy(), terms.copy()
        for part in _components(products):
            sign = float(np.sign(next((c for (a, b), c in part.items() if a == b), 0.0)))
            squares = _as_squares(builder, part, sign, sign == side)
            if squares is not None and (sign == side or len(part) > MOST_TWICE):
                plain += squares
            else:
                squares = squares or [(builder.product(*pair), c) for pair, c in part.items()]
                plain += [(builder.product(*pair), c) for pair, c in part.items()]
            factored += squares
        sums += [plain] if plain == factored else [plain, factored]
    node = builder.sum(summed(sums[0]))
    for other in sums[1:]:
        builder.require_zero(summed([*other, (node, -1.0)]))
    return node


def _expanded(
    builder: Builder, linear: list[tuple[int, float]], form: Form
) -> tuple[list[tuple[int, float]], Form] | None:
    """Return the terms with products of sums multiplied out, as in x @ (Q @ x), or None."""
    if not any(a != b and (a in builder.sums or b in builder.sums) for a, b in form):
        return None
    parts = {j: builder.unnested(j) for j in set().union(*form)}
    if sum(len(parts[a]) * len(parts[b]) for a, b in form) > 2 * LARGEST_FORM**2:
        return None
    terms = linear.copy()
    products: Form = {}
    for (a, b), coef in form.items():
        for (i, first), (j, second) in itertools.product(parts[a].items(), parts[b].items()):
            if ONE in (i, j):
                terms.append((i + j, coef * first * second))
            else:
                pair = min(i, j), max(i, j)
                products[pair] = products.get(pair, 0.0) + coef * first * second
    return terms, {pair: coef for pair, coef in products.items() if coef != 0}


def _components(form: Form) -> list[Form]:
    """Return the parts of a form that share no factor."""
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


def _as_squares(
    builder: Builder, form: Form, sign: float, is_convex_side: bool
) -> list[tuple[int, float]] | None:
    """Return the form as a sum of squares, if `sign` times it is convex and has cross terms."""
    is_switched = is_convex_side and any(a in builder.switches for a, _ in form)
    if len(form) < 2 or (found := _factored(form, sign, is_switched)) is None:
        return None
    nodes, diagonal, factor = found
    squares = [(builder.product(j, j), sign * own) for j, own in zip(nodes, diagonal) if own]
    for column in factor.T:
        used = np.flatnonzero(column)
        unit = column[used[0]] if used.size <= 2 else 1.0  # so that forms share their squares
        root = builder.sum({nodes[k]: column[k] / unit for k in used})
        squares.append((builder.product(root, root), sign * unit**2))
    return squares


def _factored(form: Form, sign: float, separate: bool) -> tuple[list[int], Floats, Floats] | None:
    """Return the nodes, d and L for which `sign` times the form is diag(d) + L L', or None.

    With `separate`, d is made large, since only the square of a single node has perspective cuts.
    """
    nodes = sorted({j for pair in form for j in pair})
    if len(nodes) > LARGEST_FORM or any(sign * form.get((j, j), 0) <= 0 for j in nodes):
        return None
    place, Q = {j: k for k, j in enumerate(nodes)}, np.zeros((len(nodes), len(nodes)))
    for (a, b), coef in form.items():
        Q[place[a], place[b]] = sign * coef / 2
    Q = Q + Q.T
    diagonals = [np.zeros(len(nodes)), -NEARLY_CONVEX * Q.diagonal()]
    if separate and (factor := _cholesky(Q)) is not None and factor.shape == Q.shape:
        own = 1 / np.linalg.inv(Q).diagonal()  # what the others leave unexplained of each node
        least = np.linalg.eigvalsh(Q / np.sqrt(own * own[:, None]))[0]
        diagonals.insert(0, SEPARATED * least * own)
    for diagonal in diagonals:
        if (factor := _cholesky(Q - np.diag(diagonal))) is not None:
            return nodes, diagonal, factor
    return None


def _cholesky(Q: Floats) -> Floats | None:
    """Return L with L L' = Q to rounding and as many columns as Q's rank, or None."""
    root = np.sqrt(Q.diagonal())
    unit = Q / root / root[:, None]
    triangle, pivots, rank, _ = dpstrf(unit, tol=ROUNDING, lower=True)
    factor = np.tril(triangle)[np.argsort(pivots), :rank]
    if not abs(factor @ factor.T - unit).max() <= ROUNDING:
        return None
    return root[:, None] * factor
