"""Bound one node of the tree: propagate, solve, cut, and tighten the box."""

from typing import NamedTuple

import numpy as np

from cvxpop.bounds.tree import cuts
from cvxpop.bounds.tree.branching import Split, candidates
from cvxpop.bounds.tree.cycles import cycle_cuts
from cvxpop.bounds.tree.envelopes import (
    Envelopes,
    first_estimators,
    first_tangents,
    perspective_cuts,
    violated_envelopes,
    violated_estimators,
)
from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.bounds.tree.program import Basis, Program, Solution
from cvxpop.bounds.tree.rows import Rows, stacked
from cvxpop.deadline import Deadline
from cvxpop.jit import Floats, Ints
from cvxpop.model.model import Box

ROOT_ROUNDS, NODE_ROUNDS = 60, 6  # of cuts
ROOT_STALL, NODE_STALL = 0.01, 0.15  # of the gap: a round of cuts that closes less is the last
LEAST_ERROR = 1e-8  # of a node's unit: ten times what the linear program tolerates
CUTS_PER_VARIABLE = 2  # of each kind in one round
AT_BOUND = 1e-6  # of a node's unit: a point this near a bound shows that it cannot be tightened
LEAST_TIGHTENING = 0.05  # of a range
IDLE_WORK = 0.1  # seconds without that much, after which tightening gives up
NODE_WORK = 5e-4  # seconds, beside those of the linear programs


class Node(NamedTuple):
    """A part of the search space. No point of it that is below the cutoff is below `bound`."""

    bound: float
    depth: int
    box: Box
    cuts: Rows
    basis: Basis | None = None
    splits: tuple[Split, ...] = ()
    x: Floats | None = None  # ONE and the variables, at the relaxation's minimum
    error: float = np.inf  # how far that is from feasible

    @property
    def bytes(self) -> int:
        """With about a kilobyte for Python's objects, and a byte of the basis for each row."""
        return 2000 + 32 * self.box.lower.size + 16 * self.cuts.node.size


def first_node(form: Formulation, guess: Floats) -> Node:
    box = form.tightened(form.box, np.inf) or form.box
    lines = first_tangents(form, box, guess), first_estimators(form, box, guess)
    return Node(-np.inf, 0, box, stacked([*lines, cuts.first_cone_cuts(form)]))


class NodeSolver:
    """It covers the points whose objective is below `cutoff`. A node without any is None."""

    def __init__(
        self, form: Formulation, cutoff: float, deadline: Deadline, for_root: bool = False
    ) -> None:
        self._form, self.cutoff, self._deadline = form, cutoff, deadline
        self._envelopes, self._program = Envelopes(form), Program(form, deadline, for_root)

    @property
    def work(self) -> float:
        return self._program.work

    def solve(self, node: Node, rounds: int = NODE_ROUNDS) -> Node | None:
        """A node whose linear program fails keeps the bound that it has."""
        form, program = self._form, self._program
        program.work += NODE_WORK
        if (box := form.tightened(node.box, self.cutoff)) is None:
            return None
        bound, first = max(node.bound, box.lower[form.objective]), self._load(box, node, False)
        solution, stall = program.minimize(form.objective), NODE_STALL if node.depth else ROOT_STALL
        for done in range(ROOT_ROUNDS):
            if solution.bound >= self.cutoff:
                return None
            if solution.x is None or self._deadline.stopped():
                break
            gained = solution.bound - bound if done else np.inf
            bound = max(bound, solution.bound)
            gap = self.cutoff - bound if self.cutoff < np.inf else abs(bound)
            enough = done >= rounds or not gained > stall * gap and done > (0 if node.depth else 3)
            if enough and candidates(form, box, solution, program.unit):
                break
            if not (found := self._separate(box, solution.x, not node.depth)).size:
                break
            if done:
                program.remove_slack(first)
            program.add(found)
            solution = program.minimize(form.objective)
        if (bound := max(bound, solution.bound)) >= self.cutoff:
            return None
        if solution.x is not None:
            program.remove_slack(first)
        splits = tuple(candidates(form, box, solution, program.unit))
        kept = program.rows.only(np.arange(program.rows.size) >= first)
        x = None if solution.x is None else solution.x[: form.first_inner].copy()
        error = np.inf if solution.x is None else form.error(solution.x)
        box = self._by_reduced_costs(box, solution)
        return Node(bound, node.depth, box, kept, program.basis(), splits, x, error)

    def tighten(self, node: Node, columns: Ints, work: float) -> Node | None:
        """Minimize and maximize each column over the relaxation, for about `work` seconds."""
        form, program, until = self._form, self._program, self.work + work
        if (box := form.tightened(node.box, self.cutoff)) is None:
            return None
        self._load(box, node, True)
        ends = np.array([box.lower, -box.upper])
        unreached = np.zeros(ends.shape, dtype=bool)
        unreached[:, columns] = box.lower[columns] < box.upper[columns]
        width, idle = box.upper - box.lower, 0.0
        for j in columns.tolist():
            for side, sign in enumerate((1.0, -1.0)):
                if not unreached[side, j] or self.work > until or self._deadline.stopped():
                    continue
                before = self.work
                solution = program.minimize(j, sign)
                if solution.bound == np.inf:
                    return None
                gain = solution.bound - ends[side, j]
                paid = gain == np.inf or gain > LEAST_TIGHTENING * width[j]
                idle = 0.0 if paid else idle + self.work - before
                until = -np.inf if idle > IDLE_WORK else until
                ends[side, j] = max(ends[side, j], solution.bound)
                if solution.x is not None:
                    unreached &= (
                        np.array([solution.x, -solution.x]) > ends + AT_BOUND * program.unit
                    )
        return node._replace(box=Box(ends[0], -ends[1]))

    def _load(self, box: Box, node: Node, capped: bool) -> int:
        """Returns the number of the rows that come before the cuts."""
        self._program.load(box, [self._envelopes.over(box), node.cuts], node.basis, capped)
        return self._program.rows.size - node.cuts.size

    def _separate(self, box: Box, x: Floats, is_root: bool) -> Rows:
        form, most = self._form, CUTS_PER_VARIABLE * self._form.first_inner
        self._program.work += NODE_WORK / 2
        least = LEAST_ERROR * self._program.unit
        found = [
            violated_envelopes(form, box, x, least),
            violated_estimators(form, box, x, least),
            perspective_cuts(form, box, x, least),
            cuts.cone_cuts(form, x),
            triangles := cuts.triangle_cuts(form, box, x, most),
        ]
        if triangles.size < most // 4 and (is_root or form.lattice.node.size):
            found.append(cycle_cuts(form, box, x))
        if triangles.size < most:  # these are denser, so they come last
            found.append(cuts.eigenvector_cuts(form, box, x, most // 4))
        return stacked(found)

    def _by_reduced_costs(self, box: Box, solution: Solution) -> Box:
        """A node that leaves the bound at which its reduced cost is least soon uses up the gap."""
        gap = self.cutoff - solution.bound
        if not gap < np.inf:
            return box
        room = gap / solution.residual * (1 + LEAST_ERROR)
        return Box(
            np.where(solution.residual < 0, np.fmax(box.lower, box.upper + room), box.lower),
            np.where(solution.residual > 0, np.fmin(box.upper, box.lower + room), box.upper),
        )
