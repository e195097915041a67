"""Build up a move of several variables one step at a time, and then make it or drop it.

The move is an overlay on the present point: each node that it touches holds its `change`. The
energy is the objective plus, for each output, its price times its distance from its bounds.
"""

from typing import Any, NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, inlined, int64, record
from cvxpop.model.functions import derivative
from cvxpop.search.discrete.incidence import Incidence

# `pending` is the part of an inner node's change that its own entries have not seen yet.
NODE = record(
    "x change lower upper price tolerance pending size best first_price",
    "touched queued next integer movable unsaved",
)
STATE = record(
    "penalty temperature hot budget least_objective least_violation steps_seen step_sum",
    "touched sources head tail violated unsaved first_output random work tried",
)
SEARCH_COST = 8  # The cost of a binary search among a node's products, in products scanned.


class Walk(NamedTuple):
    """This class holds the present point, and the lists that describe the move under way."""

    nodes: Any
    partial: Floats  # g, by entry
    touched: Ints
    sources: Ints  # the variables and inner nodes among them
    queue: Ints  # the outputs that the move has made worse
    waiting: Ints  # by level, the first inner node with a pending change, or 0
    unsaved: Ints  # the variables that may differ from the best point


@inlined
def excess(node: Any, value: float) -> float:
    """Return how far a value is outside a node's bounds. NaN stays, so the move is refused."""
    beyond = max(node.lower - value, value - node.upper)
    return 0.0 if beyond <= node.tolerance else beyond


@inlined
def _add(graph: Incidence, walk: Walk, state: Any, r: int, change: float) -> None:
    node = walk.nodes[r]
    if graph.level[r]:
        if not node.queued:
            node.queued, node.next = 1, walk.waiting[graph.level[r]]
            walk.waiting[graph.level[r]] = r
        node.pending += change
        return
    if not node.touched:
        node.touched, walk.touched[state.touched] = 1, r
        state.touched += 1
    before = excess(node, node.x + node.change)
    node.change += change
    after = excess(node, node.x + node.change)
    state.penalty += node.price * (after - before)
    is_worse = after > 0 and after > excess(node, node.x)
    if is_worse and not node.queued and state.tail < walk.queue.size:
        node.queued, walk.queue[state.tail] = 1, r
        state.tail += 1


@inlined
def _shift(graph: Incidence, walk: Walk, state: Any, a: int, d: float) -> None:
    """Change node a by d, and pass that on to the nodes of which it is a factor."""
    nodes, node = walk.nodes, walk.nodes[a]
    for e in range(graph.ptr[a], graph.ptr[a + 1]):
        change = (walk.partial[e] + graph.square[e] * (2 * node.change + d)) * d
        if change != 0:
            _add(graph, walk, state, graph.owner[e], change)
    for k in range(graph.function_ptr[a], graph.function_ptr[a + 1]):
        f, now = graph.table[graph.function[k] :], node.x + node.change
        change = derivative(f, now + d, int64(0)) - derivative(f, now, int64(0))
        _add(graph, walk, state, graph.function_owner[k], graph.function_coef[k] * change)
    first, end = graph.pair_ptr[a], graph.pair_ptr[a + 1]
    scan = SEARCH_COST * state.sources > end - first
    state.work += graph.ptr[a + 1] - graph.ptr[a] + min(SEARCH_COST * state.sources, end - first)
    for k in range(1 if scan else state.sources):
        p, last = first, graph.level.size
        if not scan:
            last, above = walk.sources[k], end
            while p < above:
                middle = (p + above) >> 1
                p, above = (middle + 1, above) if graph.other[middle] < last else (p, middle)
        while p < end and graph.other[p] <= last:
            change = graph.coef[p] * d * nodes[graph.other[p]].change
            if change != 0:
                _add(graph, walk, state, graph.owner[graph.mirror[p]], change)
            p += 1
    if not node.touched:
        node.touched, walk.touched[state.touched], walk.sources[state.sources] = 1, a, a
        state.touched += 1
        state.sources += 1
    node.change += d


@inlined
def step(graph: Incidence, walk: Walk, state: Any, i: int, d: float) -> None:
    """Add to the move that variable i changes by d."""
    level = 0
    while True:
        _shift(graph, walk, state, i, d)
        while level < walk.waiting.size and not walk.waiting[level]:
            level += 1
        if level == walk.waiting.size:
            return
        i = walk.waiting[level]
        node = walk.nodes[i]
        d, walk.waiting[level] = node.pending, node.next
        node.pending, node.queued = 0.0, 0


@inlined
def end_move(graph: Incidence, walk: Walk, state: Any, make: bool) -> None:
    """Make the move or drop it, and clear its lists."""
    for a in walk.touched[: state.touched]:
        node = walk.nodes[a]
        if make:
            d = node.change
            for e in range(graph.ptr[a], graph.ptr[a + 1]):
                walk.partial[e] += 2 * graph.square[e] * d
            for p in range(graph.pair_ptr[a], graph.pair_ptr[a + 1]):
                walk.partial[graph.mirror[p]] += graph.coef[p] * d
            state.work += (graph.pair_ptr[a + 1] - graph.pair_ptr[a]) // 4
            if a >= state.first_output:
                state.violated += int(excess(node, node.x + d) > 0) - int(excess(node, node.x) > 0)
            elif node.movable and not node.unsaved:
                node.unsaved, walk.unsaved[state.unsaved] = 1, a
                state.unsaved += 1
            node.x += d
        node.change, node.touched, node.queued = 0.0, 0, 0
    state.penalty, state.touched, state.sources, state.head, state.tail = 0.0, 0, 0, 0, 0


@inlined
def uniform(state: Any) -> float:
    """Return a number in (0, 1], from Knuth's linear congruential generator."""
    bits = np.uint64(state.random) * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    state.random = np.int64(bits)
    return float(np.int64(bits >> np.uint64(11)) + 1) * 2.0**-53
