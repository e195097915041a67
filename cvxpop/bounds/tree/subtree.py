"""Explore below some nodes for a while. This is the unit of work of a thread or a worker."""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from cvxpop.bounds.tree.branching import Pseudocosts, children
from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.bounds.tree.nodes import Node, NodeSolver
from cvxpop.convex.highs import leaving_threads_open
from cvxpop.jit import Floats
from cvxpop.runtime.deadline import Deadline

RELIABLE = 1  # The splits of a node after which its pseudocost is trusted.
MOST_TRIALS = 3  # The most splits that strong branching tries in one node.
LEAST_GAIN = 1e-3  # The least gain of a child, so that one without any does not hide the other's.


class Subtree(NamedTuple):
    form: Formulation
    nodes: list[Node]
    cutoff: float
    pseudocosts: Floats
    work: float  # about how many seconds to spend
    depth_first: bool


class Explored(NamedTuple):
    """This class holds a subtree's result. All its points below the cutoff lie in `nodes`."""

    nodes: list[Node]
    pseudocosts: Floats  # what was added to them
    solved: int  # nodes
    work: float


def priority(node: Node, depth_first: bool) -> tuple[float, float]:
    return (-node.depth, node.bound) if depth_first else (node.bound, -node.depth)


@leaving_threads_open()
def explore(subtree: Subtree, deadline: Deadline) -> Explored:
    """Branch below the subtree's nodes until its work is spent, or a leaf is found."""
    solver = NodeSolver(subtree.form, subtree.cutoff, deadline)
    pseudocosts, order = Pseudocosts(subtree.pseudocosts.copy()), itertools.count()
    solver.pseudocosts = pseudocosts
    heap = [(priority(node, subtree.depth_first), next(order), node) for node in subtree.nodes]
    heapq.heapify(heap)
    leaves: list[Node] = []
    count = 0
    near: Node | None = None
    while (heap or near) and solver.work < subtree.work and not deadline.stopped() and not leaves:
        found = _branch(subtree.form, near or heapq.heappop(heap)[2], solver, pseudocosts)
        leaves, near = [child for child in found if not child.splits], None
        for child in sorted(found, key=lambda child: child.bound):
            if near is None and child.is_fractional and solver.fits(child.box):
                near = child  # It is a few pivots from the basis at hand.
            elif child.splits:
                heapq.heappush(heap, (priority(child, subtree.depth_first), next(order), child))
        count += 2
    left = leaves + [node for *_, node in heap] + ([near] if near else [])
    return Explored(left, pseudocosts.table - subtree.pseudocosts, count, solver.work)


def _branch(
    form: Formulation, node: Node, solver: NodeSolver, pseudocosts: Pseudocosts
) -> list[Node]:
    """Return the children of the best split that are not pruned."""
    ranked = sorted(node.splits, key=pseudocosts.estimate, reverse=True)
    trials = [split for split in ranked[1:MOST_TRIALS] if pseudocosts.count(split) < RELIABLE]
    best: list[Node] = []
    most = -1.0
    for split in [ranked[0], *trials]:
        boxes = children(form, node.box, split)
        found = [solver.solve(node._replace(box=box, depth=node.depth + 1)) for box in boxes]
        gain = float(np.sqrt(np.prod([_gain(node, child, solver.cutoff) for child in found])))
        # An integer's split gains about as much in every node, whatever gap is left there.
        is_absolute = split.is_fractional and solver.cutoff - node.bound < np.inf
        gap = (solver.cutoff - node.bound) / form.sizes[form.objective] if is_absolute else 1.0
        pseudocosts.record(split, gain * gap)
        left = [child for child in found if child is not None]
        if gain > most or len(left) < len(best):
            best, most = left, gain
        if len(best) < 2:
            break
    return best


def _gain(parent: Node, child: Node | None, cutoff: float) -> float:
    """Return the share of its parent's gap that a child closes."""
    if child is None or child.bound > parent.bound == -np.inf:
        return 1.0
    gap = cutoff - parent.bound if cutoff < np.inf else abs(parent.bound) + abs(child.bound)
    return LEAST_GAIN + ((child.bound - parent.bound) / gap if 0 < gap < np.inf else 0.0)
