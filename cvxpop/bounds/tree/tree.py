"""Run spatial and integer branch and bound.

The search space is split into boxes, each with a proven bound from a linear relaxation. A box is
dropped once no point in it can beat the incumbent by more than the tolerance, so the least bound of
the open boxes holds for the whole problem. The tree grows in rounds: the best open nodes are dealt
out to subtrees, whose results are taken in order, so it does not matter who explores them.

See Tawarmalani and Sahinidis, "A polyhedral branch-and-cut approach to global optimization", 2005.
"""

from concurrent.futures import Executor
from contextlib import closing

import numpy as np

from cvxpop.bounds.standing import Standing, Subject
from cvxpop.bounds.tree.branching import Pseudocosts
from cvxpop.bounds.tree.enumeration import Enumeration, bits_to_enumerate
from cvxpop.bounds.tree.formulate import formulate
from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.bounds.tree.nodes import Node, NodeSolver, first_node
from cvxpop.bounds.tree.root import Root
from cvxpop.bounds.tree.subtree import Explored, Subtree, explore, priority
from cvxpop.convex.highs import leaving_threads_open
from cvxpop.model.model import Box
from cvxpop.runtime.deadline import Deadline
from cvxpop.runtime.executor import ordered_map

SUBTREE_WORK = 0.06  # The seconds of one subtree, which repay sending it to a worker.
MOST_SUBTREES = 16  # The most subtrees in a round.
# The fewest and the most nodes of a subtree. With fewer it may run dry, and more it would not
# reach.
NODES_PER_SUBTREE = 8, 64
COLUMNS_PER_THREAD = 200  # The columns that earn a thread. With fewer, threads queue for the GIL.
MOST_BYTES = 2**28  # The memory of the open nodes at which the search turns depth first.
# Each pair is a number of bits, and the seconds that enumeration then gets for each second of the
# subtrees. It is sure to end soon on the fewest, and on the most only if constraints prune well.
ENUMERATION_SHARES = (28, 8.0), (40, 1.0), (64, 0.1)
START_PATIENCE = 1.1  # The factor by which the work between local solves grows after a failure.
START_WORK = 1e-4  # The first seconds between local solves, for each term: several times theirs.
PROOF = "branch and bound left no part of it that could hold a point"


class Tree:
    def __init__(
        self,
        subject: Subject,
        standing: Standing,
        deadline: Deadline,
        threads: int,
        executor: Executor | None,
        form: Formulation | None = None,
    ) -> None:
        self._standing, self._deadline = standing, deadline
        self._root = Root(form or formulate(subject), standing, deadline)
        useful = 2 + self._root.form.tape.size // COLUMNS_PER_THREAD
        self._threads, self._executor = min(threads, useful), executor
        self._open: list[Node] = []
        self._leaves = np.inf  # the least bound of the nodes that cannot be split
        self._pseudocosts = Pseudocosts.blank(self._root.form)
        self._start_work = max(SUBTREE_WORK / 2, START_WORK * subject.model.tape.coef.size)
        self._next_start, self._between_starts = 0.0, self._start_work
        self._subtree_work, self._rounds, self._begun = 0.0, 0, False
        self._enumeration: Enumeration | None = None

    @property
    def work(self) -> float:
        enumerated = self._enumeration.work if self._enumeration else 0.0
        return self._root.work + self._subtree_work + enumerated

    @property
    def box(self) -> Box:
        """Return the bounds of ONE and the variables at the points below the target."""
        form = self._root.form
        return Box(form.box.lower[form.variables], form.box.upper[form.variables])

    @property
    def bound(self) -> float:
        """Return the tree's own bound. The standing has the best of all methods."""
        nodes = self._open if self._begun else filter(None, [self._root.node])
        return min([self._leaves, *(node.bound for node in nodes)])

    @property
    def needs_only_integer_splits(self) -> bool:
        """Tell whether the model is convex but for its integers, and has no square to lift."""
        form = self._root.form
        return form.is_convex and form.lattice.node.size > 0 and not form.products.node.size

    @property
    def can_grow(self) -> bool:
        least = min(self._leaves, self._standing.target)
        return not self._begun or any(node.bound < least for node in self._open)

    @leaving_threads_open()
    def grow(self, work: float) -> None:
        """Go on until about `work` seconds are spent in all, or nothing is left to gain."""
        standing = self._standing
        while self.work < work and standing.is_open and not self._deadline.stopped():
            if not self._root.is_done:
                self._root.advance()
            elif not self._begun:
                self._begin()
            elif self._is_enumerations_turn():
                self._enumerate()
            elif self.can_grow:
                self._round(work - self.work)
            else:
                break

    def _begin(self) -> None:
        self._begun, bits = True, bits_to_enumerate(self._root.form)
        self._take([self._root.node] if self._root.node else [])
        self._report()
        self._share = max(
            (share for most, share in ENUMERATION_SHARES if bits <= most), default=0.0
        )
        if self._share and self._standing.is_open:
            self._enumeration = Enumeration(self._root.form)

    def _is_enumerations_turn(self) -> bool:
        if (enumeration := self._enumeration) is None or enumeration.is_done:
            return False
        return enumeration.work <= self._share * (self._subtree_work + SUBTREE_WORK)

    def _enumerate(self) -> None:
        enumeration, standing = self._enumeration, self._standing
        assert enumeration is not None
        if (x := enumeration.advance(SUBTREE_WORK, standing.target)) is not None:
            standing.start_from(self._root.form.point(x))
        if enumeration.is_done:
            self._open = []
            standing.raise_bound(enumeration.bound, PROOF)
            standing.tell("enumeration")

    def _round(self, work: float) -> None:
        standing, (fewest, most) = self._standing, NODES_PER_SUBTREE
        self._open = [node for node in self._open if node.bound < standing.target]
        is_full = sum(node.bytes for node in self._open) > MOST_BYTES
        depth_first = is_full or standing.x is None and self._rounds % 2 == 0  # to find a point
        self._rounds += 1
        self._open.sort(key=lambda node: priority(node, depth_first))
        count = int(np.clip(min(len(self._open) / fewest, work / SUBTREE_WORK), 1, MOST_SUBTREES))
        dealt, self._open = self._open[: count * most], self._open[count * most :]
        shared = Subtree(
            self._root.form, [], standing.target, self._pseudocosts, SUBTREE_WORK, depth_first
        )
        subtrees = [shared._replace(nodes=dealt[k::count]) for k in range(count)]
        workers = (self._threads, self._executor) if count > 1 else (1, None)
        with closing(ordered_map(explore, subtrees, self._deadline, *workers)) as results:
            for done, explored in enumerate(results, 1):
                self._merge(explored)
                self._report(*(subtree.nodes for subtree in subtrees[done:]))
                if not standing.is_open:
                    break

    def _merge(self, explored: Explored) -> None:
        self._pseudocosts = self._pseudocosts + explored.pseudocosts
        self._subtree_work += explored.work
        self._standing.nodes += explored.solved
        self._take(explored.nodes)

    def _take(self, nodes: list[Node]) -> None:
        """Keep the open nodes, and run a local solve from a leaf or the most nearly feasible node.

        A leaf cannot be split and mostly holds a feasible point, so it is always tried.
        """
        standing = self._standing
        self._open += [node for node in nodes if node.splits]
        leaves = [node for node in nodes if not node.splits]
        self._leaves = min([self._leaves, *(node.bound for node in leaves)])
        promising = sorted(nodes, key=lambda node: node.error)[:1]
        for node in leaves or (promising if self._subtree_work >= self._next_start else []):
            if node.x is not None and node.bound < standing.target and not self._deadline.stopped():
                before = standing.target
                standing.start_from(self._root.form.point(node.x))
                failed = standing.target >= before - standing.tolerance
                self._between_starts = (
                    START_PATIENCE * self._between_starts if failed else self._start_work
                )
                self._next_start = self._subtree_work + self._between_starts

    def _report(self, *elsewhere: list[Node]) -> None:
        bounds = [node.bound for nodes in elsewhere for node in nodes]
        self._standing.raise_bound(min([self.bound, self._standing.target, *bounds]), PROOF)
        self._standing.tell("branch and bound")


@leaving_threads_open()
def has_no_point(subject: Subject, work: float, deadline: Deadline) -> bool:
    """Tell whether about `work` seconds exhaust the tree of the constraints alone."""
    form = formulate(subject, with_objective=False)
    solver = NodeSolver(form, np.inf, deadline)
    root = solver.solve(first_node(form, form.box.clip(np.zeros(form.tape.size))))
    if root is None or not root.splits:
        return root is None
    pseudocosts = Pseudocosts.blank(form)
    return not explore(Subtree(form, [root], np.inf, pseudocosts, work, True), deadline).nodes
