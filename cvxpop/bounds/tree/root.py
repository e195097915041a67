"""Bound the root of the tree by rounds of cuts, and by optimization-based tightening."""

import numpy as np

from cvxpop.bounds.standing import Standing
from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.bounds.tree.nodes import Node, NodeSolver, first_node
from cvxpop.linalg.arrays import mask
from cvxpop.runtime.deadline import Deadline

MOST_ROUNDS = 30  # The most rounds of tightening.
ROUND_WORK = 1.0  # The most seconds for one round.
LEAST_GAIN = 0.1  # A round that gains a smaller share of the gap and of the ranges is the last.
PROOF = "its linear relaxation has no point"


class Root:
    """This class tightens the root. `form` has the box of `node`.

    `node` is None once no point below the target is left.
    """

    def __init__(self, form: Formulation, standing: Standing, deadline: Deadline) -> None:
        self.form, self._standing, self._deadline = form, standing, deadline
        guess = form.at(
            form.box.clip(np.zeros(form.tape.size)) if standing.x is None else standing.x
        )
        self.node: Node | None = first_node(form, guess)
        self.work, self.is_done, self._rounds = 0.0, False, 0

    def advance(self) -> None:
        """Run one round. The first keeps the incumbent in, so that an exact relaxation shows."""
        standing, before = self._standing, self.node
        assert before is not None
        cutoff = standing.target if self._rounds else standing.cutoff
        solver = NodeSolver(self.form, cutoff, self._deadline, for_root=True)
        node = solver.tighten(before, self._columns(), ROUND_WORK) if self._rounds else before
        self.node = node = node and solver.solve(node)
        self.work, standing.nodes = self.work + solver.work, standing.nodes + (not self._rounds)
        standing.raise_bound(node.bound if node else cutoff, PROOF)
        if node is not None and node.x is not None and standing.is_open and self._rounds < 2:
            standing.start_from(self.form.point(node.x))
        standing.tell("root")
        self._rounds += 1
        self.is_done = node is None or self._rounds > MOST_ROUNDS or not self._paid(before, node)
        if node is not None:
            self.form = self.form._replace(box=node.box)

    def _columns(self) -> np.ndarray:
        """Return the factors to tighten, the unbounded ones first.

        A sum in a convex square needs no tight bounds, and a node with only two values would have
        to be fixed.
        """
        form, (node, a, b) = self.form, self.form.nonlinear()
        is_square = (a == b) & (np.arange(node.size) < form.products.node.size)
        endless = form.box.upper - form.box.lower == np.inf
        matters = ~is_square | form.too_high[node] | endless[a] | (a < form.first_inner)
        factor = mask(form.tape.size, np.append(a[matters], b[matters]))
        factor[form.products.node] = False
        first, last = map(form.lattice.steps, form.box)
        factor[form.lattice.node] = last - first > 1.5
        return np.append(np.flatnonzero(factor & endless), np.flatnonzero(factor & ~endless))

    def _paid(self, before: Node, after: Node) -> bool:
        """Tell whether a round bounded a factor, or gained enough to earn another."""
        if self._rounds == 1:
            return True
        columns = self._columns()
        old, new = ((box.upper - box.lower)[columns] for box in (before.box, after.box))
        opened = [np.isinf(np.array(box)[:, columns]).sum() for box in (before.box, after.box)]
        gap = self._standing.target - before.bound
        shrinkage = np.nan_to_num(1 - new / old).sum() / max(columns.size, 1)
        return (
            opened[1] < opened[0]
            or after.bound - before.bound > LEAST_GAIN * gap
            or shrinkage > LEAST_GAIN
        )
