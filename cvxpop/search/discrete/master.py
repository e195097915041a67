"""Keep the master of outer approximation: a mixed-integer linear relaxation and its cuts.

It is the linear program of the tree with the integers left in. Convex terms are held by the
tangents that have been taken so far, and the others by their envelopes over the box at hand.
"""

from typing import Any, NamedTuple

import numpy as np

from cvxpop.bounds.tree.envelopes import Envelopes, first_estimators
from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.bounds.tree.nodes import Effort, NodeSolver, first_node, violated_tangents
from cvxpop.bounds.tree.program import scaled_program
from cvxpop.bounds.tree.rows import SparseRows, rows_of_sums, stacked
from cvxpop.convex import highs
from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import mask
from cvxpop.model.model import Box
from cvxpop.model.tape import ONE
from cvxpop.runtime.deadline import Deadline

# The linear program gets a few rounds of cuts. Later ones gain less than those at integer points.
FIRST_CUTS = Effort(least_rounds=3, most_rounds=8, stall=0.01)
NODE_SHARE = 0.25  # A master's nodes take this share of the time of its root's steps.
# A tangent is taken this share of the way from a polished point to the master's. So it is all but
# the polished point's own, and is added only if it cuts the master's off.
OUTWARD = 1e-3
TINY = 1e-6  # An entry below this share of its row's largest is within HiGHS's tolerance.
LEAST_ERROR = 1e-7  # A term that is off by less, in sizes, gets no cut. HiGHS is no more exact.

OPTIONS: dict[str, Any] = {"mip_rel_gap": 1e-6, "mip_abs_gap": 0.0, "small_matrix_value": 1e-12}


class Proposals(NamedTuple):
    points: list[Floats]  # the values of all nodes at each point that HiGHS found, the best first
    complete: bool  # whether the search came to its end
    work: float


class IntegerMaster:
    """This class holds the relaxation. It `is_empty` if even its linear program has no point."""

    def __init__(self, form: Formulation, integer: Ints, x: Floats, deadline: Deadline) -> None:
        self.form, self.integer = form, integer
        self._envelopes, first = Envelopes(form), first_node(form, form.at(x))
        with highs.leaving_threads_open():
            solver = NodeSolver(form, np.inf, deadline, for_root=True)
            root = solver.solve(first, FIRST_CUTS)
        self.is_empty, self.box = root is None, (root or first).box
        self._cuts = stacked([first.cuts, root.cuts]) if root else first.cuts
        self.set_up_work = 1e9 * solver.work

    def integers_of(self, x: Floats) -> bytes:
        return (np.rint(x[self.integer]) + 0.0).tobytes()

    def cut_off(self, x: Floats, polished: Floats) -> bool:
        """Add the tangents that a point of the master violates, and tell whether there were any.

        They are taken at that point, and at the variables to which the polish has led from it.
        """
        near, before = self.form.at(polished), self._cuts.size
        near += OUTWARD * (x - near)
        found = [
            violated_tangents(self.form, self.box, at, share * LEAST_ERROR * self.form.sizes)
            for at, share in ((x, 1.0), (near, OUTWARD))
            if np.isfinite(at).all()
        ]
        self._cuts = stacked([self._cuts, *found])
        return self._cuts.size > before

    def exclude(self, x: Floats) -> bool:
        """Forbid the integers of x, which a row can do if each is at an end of its range."""
        lower, upper = (side[self.integer] for side in self.box)
        z, varies = np.rint(x[self.integer]), lower < upper
        if not np.all((z == lower) | (z == upper)):
            return False
        sign = np.where(z == lower, 1.0, -1.0)[varies]
        row = dict(zip(self.integer[varies].tolist(), sign)) | {ONE: -1 - sign @ z[varies]}
        self._cuts = stacked([self._cuts, rows_of_sums([row])])
        return True

    def search(
        self,
        box: Box,
        cutoff: float,
        work: float,
        deadline: Deadline,
        seed: int,
        cost: Floats | None = None,
    ) -> Proposals:
        """Search a part of the master's box for points below the cutoff.

        A `cost` on the nodes replaces the objective, and then the first point will do.
        """
        form = self.form
        if (found_box := form.tightened(box, cutoff)) is None:
            return Proposals([], True, 0.0)
        box = found_box
        rows: list[SparseRows] = [form.equations, self._envelopes.over(box), self._cuts]
        if not form.is_convex:
            middle = np.nan_to_num((box.lower + box.upper) / 2, posinf=0.0, neginf=0.0)
            rows.append(first_estimators(form, box, middle, only=~form.is_convex_term))
        program, center, unit = scaled_program(form, box, stacked(rows), self.integer)
        program = _without_steep_rows(program)
        options = OPTIONS | {"random_seed": seed}
        if cost is not None:
            program = program._replace(cost=cost * unit)
            options["mip_max_improving_sols"] = 1
        else:
            options["objective_bound"] = (cutoff - center[form.objective]) / unit[form.objective]
            program.columns.upper[form.objective] = np.inf
        found: list[Floats] = []
        result = highs.solve_within(
            program, work, deadline, None, found.append, NODE_SHARE, **options
        )
        found += [] if result.x is None else [result.x]
        last = {self.integers_of(x): x for x in (center + unit * each for each in found)}
        points = sorted(
            (x for x in last.values() if x[form.objective] < cutoff),
            key=lambda x: x[form.objective],
        )
        return Proposals(points, result.complete, result.work)


def _without_steep_rows(program: highs.LinearProgram) -> highs.LinearProgram:
    """Drop the inequalities in which a tiny entry matters, as those at the corners of a huge box.

    HiGHS cannot hold them, and might call the program infeasible for them.
    """
    A, (lower, upper) = program.A, program.columns
    reach = np.maximum(abs(lower), abs(upper)).repeat(np.diff(A.indptr))
    steep = mask(A.shape[0], A.indices[(abs(A.data) < TINY) & (abs(A.data) * reach > TINY)])
    kept = ~steep | (program.rows.upper < np.inf)
    return program._replace(A=A[kept], rows=Box(*(side[kept] for side in program.rows)))
