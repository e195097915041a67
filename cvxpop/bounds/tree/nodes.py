"""Bound one node of the tree: propagate, solve, cut, and tighten the box.

A split of an integer seldom changes the envelopes, and never the tangents of a convex term. So the
rows are written for a scope, which is wider than the node's box wherever that costs nothing, and
the next node within that scope only changes the bounds of the program that HiGHS holds.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.bounds.tree import cuts
from cvxpop.bounds.tree.branching import NO_SPLIT, Pseudocosts, Split, candidates, fractional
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
from cvxpop.bounds.tree.program import Basis, Program, ProvenMinimum
from cvxpop.bounds.tree.rows import SparseRows, stacked
from cvxpop.bounds.tree.tangents import first_recognized, recognized_tangents, violated
from cvxpop.jit import Floats, Ints
from cvxpop.model.model import Box
from cvxpop.runtime.deadline import Deadline


class Effort(NamedTuple):
    """This class says how many rounds of cuts a node gets.

    Between the least and the most, a round that closes less than `stall` of the gap is the last.
    """

    least_rounds: int
    most_rounds: int
    stall: float


MOST_ROUNDS = 60  # The most rounds of cuts, after which a node waits for its next turn.
# The root gets many rounds of cuts, since all nodes inherit them.
ROOT_CUTS = Effort(least_rounds=4, most_rounds=MOST_ROUNDS, stall=0.01)
# Any other node gets few rounds of cuts, since a split gains about as much.
NODE_CUTS = Effort(least_rounds=1, most_rounds=6, stall=0.15)
LEAST_ERROR = 1e-8  # The least error to cut off, in units: ten times the program's tolerance.
CUTS_PER_VARIABLE = 2  # The most cuts of each kind in one round, for each variable.
AT_BOUND = 1e-6  # A point this many units from a bound shows that it cannot be tightened.
LEAST_TIGHTENING = 0.05  # The share of a range that a tightening must remove to count as a gain.
IDLE_WORK = 0.1  # The seconds without a gain after which tightening gives up.
# The share of its range in the scope that each factor must keep, for a node to be solved in place.
SAME_ENVELOPES = 0.8
# A node with a fractional integer is cut in place only while that closes this share of the gap.
# After each failure twice as many such nodes go uncut, up to this number.
WORTH_CUTTING, MOST_UNCUT = 0.05, 32
NODE_WORK = 5e-4  # The seconds that a node takes beside its linear programs.


class Node(NamedTuple):
    """This class holds a box of the search. No point in it below the cutoff is below `bound`."""

    bound: float
    depth: int
    box: Box
    scope: Box  # a box around it, within which its cuts hold
    cuts: SparseRows
    basis: Basis | None = None
    splits: tuple[Split, ...] = ()
    x: Floats | None = None  # the relaxation's minimum
    error: float = np.inf  # how far that is from feasible

    @property
    def is_fractional(self) -> bool:
        return bool(self.splits) and self.splits[0].is_fractional

    @property
    def bytes(self) -> int:
        """Return its memory, with an allowance for Python's objects and for the basis."""
        return 2000 + 40 * self.box.lower.size + 16 * self.cuts.node.size


def first_node(form: Formulation, guess: Floats) -> Node:
    box = form.tightened(form.box, np.inf) or form.box
    rows = [first_tangents(form, box, guess), first_estimators(form, box, guess)]
    rows += [cuts.first_cone_cuts(form), *first_recognized(form, box, guess)]
    return Node(-np.inf, 0, box, box, stacked(rows))


def violated_tangents(form: Formulation, box: Box, x: Floats, least: Floats) -> SparseRows:
    """Return the planes of single terms and cones that x violates, each by more than `least`."""
    found = [
        violated_envelopes(form, box, x, least),
        violated_estimators(form, box, x, least),
        perspective_cuts(form, box, x, least),
        cuts.cone_cuts(form, x),
        *(rows.only(violated(rows, x)) for rows in recognized_tangents(form, box, x)),
    ]
    return stacked(found)


class NodeSolver:
    """This class bounds the points below `cutoff` in a node, and gives None if there are none."""

    def __init__(
        self, form: Formulation, cutoff: float, deadline: Deadline, for_root: bool = False
    ) -> None:
        self._form, self.cutoff, self._deadline = form, cutoff, deadline
        self._envelopes, self._program = Envelopes(form), Program(form, deadline, for_root)
        self.pseudocosts = Pseudocosts(Pseudocosts.blank(form))
        self._shaping, self._uncut, self._patience = np.flatnonzero(form.shapes_envelope), 0, 0

    @property
    def work(self) -> float:
        return self._program.work

    def solve(self, node: Node, effort: Effort | None = None) -> Node | None:
        """Return the node with its bound and splits. If its program fails, it keeps its bound."""
        form, program = self._form, self._program
        program.work += NODE_WORK / 2
        if (box := form.tightened(node.box, self.cutoff, node.is_fractional)) is None:
            return None
        if in_place := self.fits(box):
            program.move(box, node.basis if node.cuts is program.cuts else None)
        else:
            self._load(box, node, capped=False)
        effort = effort or (NODE_CUTS if node.depth else ROOT_CUTS)
        solution, proven, splits = self._cut(effort, in_place)
        if (bound := max(node.bound, box.lower[form.objective], proven)) >= self.cutoff:
            return None
        if not splits and program.scope is not box:  # A leaf must be exact at its own scale.
            program.is_loaded = False
            return self.solve(node._replace(bound=bound, box=box, scope=box))
        is_fractional, error = bool(splits) and splits[0].is_fractional, np.inf
        if solution.x is not None:
            program.remove_slack(keep_recent=in_place or form.is_convex and is_fractional)
            error = form.error(solution.x)
        box = self._by_reduced_costs(box, solution)
        scope, basis = program.scope if is_fractional else box, program.basis()
        return Node(
            bound, node.depth, box, scope, program.cuts, basis, tuple(splits), solution.x, error
        )

    def fits(self, box: Box) -> bool:
        """Tell whether the rows that are loaded hold in a box, and are about as tight as any."""
        scope, shaping = self._program.scope, self._shaping
        if not (self._program.is_loaded and self._form.lattice.node.size):
            return False
        if (box.lower < scope.lower).any() or (box.upper > scope.upper).any():
            return False
        own, loaded = (each.upper[shaping] - each.lower[shaping] for each in (box, scope))
        return bool((own >= SAME_ENVELOPES * loaded).all())

    def _cut(self, effort: Effort, in_place: bool) -> tuple[ProvenMinimum, float, list[Split]]:
        """Add rounds of cuts while they pay, or while there is nothing to split.

        Return the last solution, the best bound, and the splits.
        """
        form, program = self._form, self._program
        solution = program.minimize(form.objective)
        if in_place and solution.bound < self.cutoff and self._uncut < self._patience:
            self._uncut += 1
            if splits := fractional(form, program.box, solution, self.pseudocosts):
                return solution, solution.bound, splits
        bound = before = start = solution.bound
        if in_place and bound < self.cutoff:
            self._uncut, self._patience = 0, min(2 * self._patience + 1, MOST_UNCUT)
        for done in range(MOST_ROUNDS):
            gap = self.cutoff - bound if self.cutoff < np.inf else abs(bound)
            if bound - before > WORTH_CUTTING * gap and done:
                self._patience = 0
            if bound >= self.cutoff:
                return solution, bound, []
            stalled = done >= effort.least_rounds and not bound - before > effort.stall * gap
            is_enough = stalled or done >= effort.most_rounds
            if is_enough and (splits := self._splits(solution)):
                return solution, bound, splits
            if solution.x is None or self._deadline.stopped():
                break
            if not (found := self._separate(solution.x, effort is ROOT_CUTS)).size:
                break
            if done:
                program.remove_slack(keep_recent=in_place or form.is_convex)
            program.add(found)
            solution = program.minimize(form.objective)
            before, bound = bound, max(bound, solution.bound)
        else:
            if bound - start > ROOT_CUTS.stall * gap:
                return solution, bound, self._splits(solution) or [NO_SPLIT]
        return solution, bound, self._splits(solution)

    def _splits(self, solution: ProvenMinimum) -> list[Split]:
        program = self._program
        return candidates(self._form, program.box, solution, program.unit, self.pseudocosts)

    def tighten(self, node: Node, columns: Ints, work: float) -> Node | None:
        """Minimize and maximize each column over the relaxation, for about `work` seconds."""
        form, program, until = self._form, self._program, self.work + work
        if (box := form.tightened(node.box, self.cutoff)) is None:
            return None
        self._load(box, node, capped=True)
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
        return node._replace(box=(box := Box(ends[0], -ends[1])), scope=box)

    def _load(self, box: Box, node: Node, capped: bool) -> None:
        form, scope = self._form, box
        self._program.work += NODE_WORK / 2
        if form.lattice.node.size and node.scope is not node.box and not capped:
            scope = Box(*np.where(form.shapes_envelope, box, node.scope))
        self._program.load(box, scope, self._envelopes.over(scope), node.cuts, node.basis, capped)

    def _separate(self, x: Floats, is_root: bool) -> SparseRows:
        form, box = self._form, self._program.scope
        most = CUTS_PER_VARIABLE * form.first_inner
        self._program.work += NODE_WORK / 2
        found = [
            violated_tangents(form, box, x, LEAST_ERROR * self._program.unit),
            triangles := cuts.triangle_cuts(form, box, x, most),
        ]
        if triangles.size < most // 4 and (is_root or form.lattice.node.size):
            found.append(cycle_cuts(form, box, x))
        if triangles.size < most:  # these are denser, so they come last
            found.append(cuts.eigenvector_cuts(form, box, x, most // 4))
        return stacked(found)

    def _by_reduced_costs(self, box: Box, solution: ProvenMinimum) -> Box:
        """Return the box without the values at which a reduced cost alone uses up the gap."""
        gap = self.cutoff - solution.bound
        if not gap < np.inf:
            return box
        room = gap / solution.residual * (1 + LEAST_ERROR)
        return Box(
            np.where(solution.residual < 0, np.fmax(box.lower, box.upper + room), box.lower),
            np.where(solution.residual > 0, np.fmin(box.upper, box.lower + room), box.upper),
        )
