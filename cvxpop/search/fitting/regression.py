"""This module views a model as a regression: many residuals that follow from a few unknowns.

Lifting gives each ratio and root a variable and an equality, and a discretized equation has one for
each state. Where such equalities can be solved one after the other, each for a variable of its own,
those variables are dependent. The rest are the unknowns.
"""

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, Mask, unsigned
from cvxpop.model.model import Model
from cvxpop.model.tape import ONE, Tape
from cvxpop.nlp.nlp import Nlp

MOST_UNKNOWNS = 48  # A set of unknowns is the bits of one integer, and their matrices are dense.
# With more unknowns than this, a fit has twice as many data. With fewer, they are a trajectory's
# controls, and the squares their effort.
FEW_UNKNOWNS = 12
LEAST_DATA = 4  # So many equalities, or terms in the same unknowns, mostly come of data.
MOST_TERMS = 2_000_000  # The analysis runs in Python, and takes about a second for so many terms.
# A violation of an inequality by its node's size costs this many times the usual squared residual.
# That keeps a fit near enough for the polish to finish it.
PENALTY = 1e4


class Regression(NamedTuple):
    """This holds the order in which the nodes follow from the unknowns, and the residuals.

    A dependent variable is followed in `order` by the nodes that lead from it to its equality.
    Residual i is `weight[i]` times the excess of `x[node[i]]` over `low[i]` and `high[i]`. Those
    are zero for a term of the objective, and the others are penalties for the inequalities.
    """

    tape: Tape
    unknowns: Ints  # their nodes, after ONE
    lower: Floats  # of ONE and the unknowns, as is the next
    upper: Floats
    linear: Ints  # the places of the unknowns in which, given the rest, the residuals are affine
    order: Ints
    depends: Ints  # for each node, a bit for each place of ONE and the unknowns
    equality: Ints  # for the place in `order` of a dependent variable that of its equality, or 0
    guess: Floats  # by variable, where Newton's method begins, or NaN if its equality is linear
    node_lower: Floats
    node_upper: Floats
    node: Ints
    weight: Floats
    low: Floats
    high: Floats


class _Equality(NamedTuple):
    node: int
    variables: frozenset[int]
    curved: frozenset[int]  # those of them in which it is not affine
    powers: frozenset[int]  # those that are in only one term, and there multiplied but not added


def regression_of(nlp: Nlp) -> Regression | None:
    """Return the view of a model that is a fit, and None of any other.

    A fit is a sum of squares with more residuals than unknowns, which has functions or dependent
    variables, and whose terms recur over the data. Any other model suits the usual starts. So does
    one with an equality that may have several roots, of which only one would be searched.
    """
    (model, count, first_output), tolerances = nlp.flat, nlp.tolerances
    tape, (lower, upper) = model.tape, model.box
    if tolerances.infimum == -np.inf or model.integer.size or nlp.smooth:
        return None
    rows = first_output + np.flatnonzero((lower == upper)[first_output:])
    squares = tape.ptr[-2] + np.flatnonzero(tape.coef[tape.ptr[-2] :])
    most = min(MOST_UNKNOWNS, squares.size - 1, max(FEW_UNKNOWNS, squares.size // 2))
    if not 0 < count - 1 - rows.size <= most:
        return None
    if tape.coef.size > MOST_TERMS or (rows.size < LEAST_DATA and not tape.function.any()):
        return None
    ptr, left, right = tape.ptr.tolist(), tape.left.tolist(), tape.right.tolist()
    factors = [left[a:b] + right[a:b] for a, b in zip(ptr, ptr[1:-1])]
    solved = _elimination(tape, _equalities(factors, count, rows.tolist()))
    if len(solved) < rows.size or not all(_has_one_root(model, *each) for each in solved.items()):
        return None
    unknowns = np.setdiff1d(np.arange(count), list(solved))
    order, equality = _order(factors, count, solved)
    depends = _dependence(factors, unknowns.tolist(), order, solved)
    alike = (depends[tape.left] | depends[tape.right])[nonlinear_terms(tape)]
    if max(len(solved), np.unique(alike, return_counts=True)[1].max(initial=0)) < LEAST_DATA:
        return None

    is_bounded = model.box.bounded()
    is_bounded[unknowns] = is_bounded[rows] = False
    bounded, zeros = np.flatnonzero(is_bounded), np.zeros(squares.size)
    penalty = np.sqrt(PENALTY * tolerances.usual_objective) / nlp.sizes[bounded]
    guess = lower[:count] + np.minimum(tolerances.size, (upper - lower)[:count] / 2)
    guess[[v for v, row in solved.items() if v not in row.curved]] = np.nan
    return Regression(
        tape,
        unknowns,
        nlp.reachable.lower[unknowns],
        nlp.reachable.upper[unknowns],
        _linear(tape, depends, unknowns.size),
        unsigned(np.array(order)),
        depends,
        np.array(equality),
        guess,
        lower,
        upper,
        unsigned(np.append(tape.right[squares], bounded)),
        np.append(np.sqrt(tape.coef[squares]), penalty),
        np.append(zeros, lower[bounded]),
        np.append(zeros, upper[bounded]),
    )


def nonlinear_terms(tape: Tape) -> Mask:
    """Mark the products and functions of a flat tape, other than the objective's squares."""
    return (tape.left != ONE) & (np.arange(tape.left.size) < tape.ptr[-2])


def _ancestors(factors: list[list[int]], nodes: list[int]) -> list[int]:
    """Return the nodes with all that they are computed from, in the order of the tape."""
    found = frontier = set(nodes)
    while frontier:
        frontier = {factor for j in frontier for factor in factors[j]} - found
        found |= frontier
    return sorted(found)


def _equalities(factors: list[list[int]], count: int, rows: list[int]) -> list[_Equality]:
    none = frozenset[int]()
    variables, curved, added = {ONE: none}, {ONE: none}, {ONE: none}
    equalities, is_row = [], set(rows)
    for j in _ancestors(factors, rows):
        if j < count:
            variables[j], curved[j], added[j] = frozenset([j]) - {ONE}, none, none
            continue
        own, terms = factors[j], len(factors[j]) // 2
        pairs = [(variables[a], variables[b]) for a, b in zip(own, own[terms:])]
        variables[j] = none.union(*map(variables.__getitem__, own))
        curved[j] = none.union(*(a & b for a, b in pairs), *map(curved.__getitem__, own))
        added[j] = variables[j] if terms > 1 else none.union(*map(added.__getitem__, own))
        if j in is_row:
            inside = none.union(*map(added.__getitem__, own))
            once = (v for v in curved[j] - inside if sum(v in a or v in b for a, b in pairs) == 1)
            equalities.append(_Equality(j, variables[j], curved[j], frozenset(once)))
    return equalities


def _elimination(tape: Tape, rows: list[_Equality]) -> dict[int, _Equality]:
    """Return dependent variables with their equalities, in an order in which they can be solved.

    It is found from the end: a variable that is in only one equality can be solved for last. The
    row of a reciprocal is kept for it. Otherwise a variable that began in fewer rows goes first,
    so that those which many rows share remain as the unknowns.
    """
    places: dict[int, set[int]] = defaultdict(set)
    kept_for = {}
    for i, row in enumerate(rows):
        for v in row.variables:
            places[v].add(i)
        last, terms = max(row.variables, default=ONE), slice(*tape.ptr[row.node : row.node + 2])
        has_last = (tape.left[terms] == last) | (tape.right[terms] == last)
        if last not in row.curved and has_last.all():
            kept_for[i] = last
    at_first, peeled = {v: len(own) for v, own in places.items()}, {}
    ready: list[tuple[int, bool, int, int]] = []

    def offer(v: int) -> None:
        if len(places[v]) == 1 and kept_for.get(i := min(places[v]), v) == v:
            heapq.heappush(ready, (at_first[v], v in rows[i].curved, -v, i))

    for v in places:
        offer(v)
    while ready:
        *_, minus_v, i = heapq.heappop(ready)
        if places[-minus_v]:
            peeled[-minus_v] = rows[i]
            for v in rows[i].variables:
                places[v].remove(i)
                offer(v)
    return dict(reversed(peeled.items()))


def _has_one_root(model: Model, v: int, row: _Equality) -> bool:
    """Tell whether a row is a power of v >= 0 beside other terms, or affine in v.

    A product that is zero has a root in each factor.
    """
    tape, (lower, _) = model.tape, model.box
    if v not in row.curved:
        return tape.ptr[row.node + 1] - tape.ptr[row.node] > 1 or lower[row.node] != 0
    return v in row.powers and lower[v] >= 0


def _order(
    factors: list[list[int]], count: int, solved: dict[int, _Equality]
) -> tuple[list[int], list[int]]:
    """Return the `order` and the `equality` of a regression."""
    stage = [0] * len(factors)  # the number of the last dependent variable that a node needs
    for number, v in enumerate(solved, 1):
        stage[v] = number
    by_stage: list[list[int]] = [[] for _ in range(len(solved) + 1)]
    for j in range(count, len(factors)):
        stage[j] = max(map(stage.__getitem__, factors[j]), default=0) if solved else 0
        by_stage[stage[j]].append(j)
    order, equality = by_stage[0], [0] * (len(factors) - count + len(solved))
    for (v, row), nodes in zip(solved.items(), by_stage[1:]):
        needed = {row.node}
        for j in reversed(nodes):
            if j in needed:
                needed.update(factors[j])
        first = len(order)
        order += [v, *(j for j in nodes if j in needed)]
        equality[first] = len(order) - 1
        order += [j for j in nodes if j not in needed]
    return order, equality


def _dependence(
    factors: list[list[int]], unknowns: list[int], order: list[int], solved: dict[int, _Equality]
) -> Ints:
    depends = [1] * (len(factors) + 1)
    for place, j in enumerate(unknowns):
        depends[j] |= 1 << place
    for j in order:
        bits = 1
        for k in solved[j].variables if j in solved else factors[j]:
            bits |= depends[k]
        depends[j] = bits
    return np.array(depends)


def _linear(tape: Tape, depends: Ints, count: int) -> Ints:
    """Return the places of as many unknowns as are never on both sides of a product."""
    terms = nonlinear_terms(tape)
    pairs = set(zip(depends[tape.left[terms]].tolist(), depends[tape.right[terms]].tolist()))
    bits = 0
    for place in range(1, count):
        more = bits | 1 << place
        if not any(a & more and b & more for a, b in pairs):
            bits = more
    return np.flatnonzero(bits >> np.arange(count) & 1)
