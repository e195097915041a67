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

LARGEST_FORM = 300  # variables; the factor is dense, and larger ones choke the linear program
MOST_TWICE = 300  # products in a form that is kept beside its squares
MOST_EXPANDED = 3000  # products from multiplying out an indefinite objective of high rank
SEPARATED = 0.999  # of the largest diagonal that leaves a form convex, so that it stays definite
NEARLY_CONVEX = 1e-7  # of the diagonal, which is added to a form and taken off again as squares
ROUNDING = 4e-15  # what a factorization may miss, in a matrix with a unit diagonal


def add_quadratic(
    builder: Builder, linear: list[tuple[int, float]], form: Form, side: float, is_cost: bool
) -> int:
    """The node for a sum of linear terms and a form. `side` is 1 if it need only be low enough,
    -1 if high enough, and otherwise 0. Where two ways of writing it each say something that the
    other does not, both are kept."""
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
    """The same with the products of sums multiplied out, as in x @ (Q @ x), if there are such."""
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


def _as_squares(
    builder: Builder, form: Form, sign: float, is_convex_side: bool
) -> list[tuple[int, float]] | None:
    """The form as a sum of new squares, if `sign` times it is convex and has cross terms."""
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
    """The nodes, d and L for which `sign` times the form is diag(d) + L L'. With `separate`, d is
    made large, since only the square of a single node has perspective cuts."""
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
    """L with L L' = Q to rounding, and a column for each unit of Q's rank."""
    root = np.sqrt(Q.diagonal())
    unit = Q / root / root[:, None]
    triangle, pivots, rank, _ = dpstrf(unit, tol=ROUNDING, lower=True)
    factor = np.tril(triangle)[np.argsort(pivots), :rank]
    if not abs(factor @ factor.T - unit).max() <= ROUNDING:
        return None
    return root[:, None] * factor
