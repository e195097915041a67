"""Run annealing sweeps whose moves are ejection chains (Glover).

A move begins with a step of one variable. Each constraint that this breaks is then mended by a
step of another of its variables, the one that harms the other constraints least, and so on. That
gives the swap on a cardinality or one-of row, the exchange of two pairs in an assignment, and the
transfer of a weight that a boolean switches off, without any of them being known by name.
"""

import math
from typing import Any

import numpy as np

from cvxpop.jit import Ints, inlined, int64, kernel
from cvxpop.nlp.optimality import ENDLESS
from cvxpop.search.discrete.gains import Walk, end_move, excess, step, uniform
from cvxpop.search.discrete.incidence import Incidence

MOVE_ENTRIES = 8  # The work of a move beside the entries that it visits, in entries.
LONGEST_CHAIN = 10  # The most steps. An exchange in an assignment takes 4, a switched weight 6.
MOST_CANDIDATES = 32  # The most variables tried to mend a row, so that a long row stays cheap.
MOST_BROKEN_ROWS = 40  # The most broken rows that a move remembers. No chain would mend more.
PRICE_RISE = 1.2  # The factor on a row's price after each sweep that leaves it violated.
PRICE_FALL = 0.95  # The factor after a feasible sweep, so that the search keeps crossing bounds.
# The range of a price relative to its first, so that it can recover and does not overflow.
CHEAPEST, DEAREST = 1e-3, 1e9
STEP_DECADES = 3.0  # The decades below its size over which a continuous variable's steps spread.
LONG_STEPS = 0.2  # The share of an integer's steps that may be longer than 1.
SIDE_WEIGHT = 1e-4  # The weight in the mean move of one that is infeasible or changes no integer.
ROOT_ROUNDING = 1e-9  # A step this little over an integer is taken for that integer.
FARTHEST = 4 * ENDLESS  # The farthest value, in sizes. It shows unboundedness, and is exact.


@kernel
def sweep(graph: Incidence, walk: Walk, state: Any, movable: Ints, until: int) -> None:
    """Try a move from each variable in turn, again and again, until the work reaches `until`.

    At a temperature of NaN no move is made, and only the sizes of the moves are measured. Otherwise
    it falls as the square of the work that is left, since constraints freeze at many scales.
    """
    nodes, objective = walk.nodes, walk.nodes[-1]
    while state.work < until:
        i = movable[state.tried % movable.size]
        d, allowed = _first_step(nodes[i], state), -state.temperature * math.log(uniform(state))
        discrete, make = 0, False
        for _ in range(LONGEST_CHAIN):
            if d == 0:
                break
            step(graph, walk, state, i, d)
            discrete |= nodes[i].integer
            make = -np.inf < objective.change + state.penalty <= allowed
            if make:
                break
            i, d = _mending_step(graph, walk, state)
        if objective.change != 0 and abs(objective.change) < np.inf:
            weight = (1.0 if discrete else SIDE_WEIGHT) * (SIDE_WEIGHT if state.penalty > 0 else 1)
            state.step_sum += weight * abs(objective.change)
            state.steps_seen += weight
        end_move(graph, walk, state, make)
        if make and not state.violated and objective.x < state.least_objective:
            state.least_objective, state.least_violation = objective.x, 0.0
            _save(walk, state)
        state.work += MOVE_ENTRIES
        state.tried += 1
        if state.tried % movable.size == 0:
            state.temperature = state.hot * max(1 - state.work / state.budget, 0.0) ** 2
            _update_prices(walk, state)


@inlined
def _first_step(node: Any, state: Any) -> float:
    upward = node.x <= node.lower or (node.x < node.upper and uniform(state) < 0.5)
    reach = max(node.size, abs(node.x))
    if not node.integer:
        length = 2 * node.size * 10 ** (-STEP_DECADES * uniform(state))
    elif reach > 1 and uniform(state) < LONG_STEPS:
        length = np.rint(reach ** uniform(state))
    else:
        length = 1.0
    return _within_bounds(node, length if upward else -length)


@inlined
def _within_bounds(node: Any, d: float) -> float:
    lowest, highest = max(node.lower, -FARTHEST * node.size), min(node.upper, FARTHEST * node.size)
    return min(max(d, lowest - node.x), highest - node.x)


@inlined
def _mending_step(graph: Incidence, walk: Walk, state: Any) -> tuple[int, float]:
    """Return a variable and its step for the next row that the move broke, or a step of 0."""
    nodes = walk.nodes
    while state.head < state.tail:
        r = walk.queue[state.head]
        row, state.head = nodes[r], state.head + 1
        row.queued, value = 0, row.x + row.change
        if not excess(row, value) > excess(row, row.x):
            continue
        needed = row.lower - value if value < row.lower else row.upper - value
        first, count = graph.row_ptr[r], graph.row_ptr[r + 1] - graph.row_ptr[r]
        k, candidates = int(uniform(state) * count), 0
        chosen, chosen_step, least = 0, 0.0, np.inf
        for _ in range(count):
            k = k + 1 if k + 1 < count else 0
            i, e = int64(graph.row_variable[first + k]), graph.row_entry[first + k]
            node, slope = nodes[i], walk.partial[e]
            state.work += 1
            if node.x >= node.upper if (slope > 0) == (needed > 0) else node.x <= node.lower:
                continue
            if node.touched or not node.movable or slope == 0:
                continue
            d = _within_bounds(node, _root(node, needed, slope, graph.square[e]))
            harm, harmless = _harm(graph, walk, state, i, d)
            if harm < least:
                chosen, chosen_step, least = i, d, harm
            candidates += 1
            if harmless or candidates == MOST_CANDIDATES:
                break
        if chosen:
            return chosen, chosen_step
    return 0, 0.0


@inlined
def _root(node: Any, needed: float, slope: float, square: float) -> float:
    """Return the least step that changes a row by `needed`, or for an integer by at least that."""
    d = 2 * needed / (slope + math.copysign(max(slope**2 + 4 * square * needed, 0.0) ** 0.5, slope))
    return math.copysign(np.ceil(abs(d) * (1 - ROOT_ROUNDING)), d) if node.integer else d


@inlined
def _harm(graph: Incidence, walk: Walk, state: Any, i: int, d: float) -> tuple[float, bool]:
    """Return how much the penalty would grow with this step, and whether no row gets worse."""
    harm, harmless = 0.0, True
    for e in range(graph.ptr[i] + 1, graph.ptr[i + 1]):
        row = walk.nodes[graph.owner[e]]
        value = row.x + row.change
        change = (walk.partial[e] + graph.square[e] * d) * d
        growth = excess(row, value + change) - excess(row, value)
        harm, harmless = harm + row.price * growth, harmless and growth <= 0
    state.work += 2 + graph.ptr[i + 1] - graph.ptr[i]
    return harm, harmless


@inlined
def _update_prices(walk: Walk, state: Any) -> None:
    violation = 0.0
    for r in range(state.first_output, walk.nodes.size - 1):
        row = walk.nodes[r]
        beyond = excess(row, row.x)
        violation += beyond / row.size
        if beyond > 0:
            row.price = min(row.price * PRICE_RISE, row.first_price * DEAREST)
        elif not state.violated:
            row.price = max(row.price * PRICE_FALL, row.first_price * CHEAPEST)
    state.work += (walk.nodes.size - state.first_output) // 2
    if 0 < violation < state.least_violation:
        state.least_violation = violation
        _save(walk, state)


@inlined
def _save(walk: Walk, state: Any) -> None:
    for i in walk.unsaved[: state.unsaved]:
        node = walk.nodes[i]
        node.best, node.unsaved = node.x, 0
    state.unsaved = 0
