"""Hold a model's subproblems, in groups of one shape, and put their points together again."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from cvxpop.decomposition.partition import Partition
from cvxpop.decomposition.rewriting import reachable_nodes
from cvxpop.decomposition.subproblems import BatchMember, Subproblem, cut_out
from cvxpop.jit import Floats
from cvxpop.linalg.arrays import scatter
from cvxpop.model.model import Box, Duals
from cvxpop.model.tape import ONE, forward
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import Point
from cvxpop.nlp.scaling import node_sizes
from cvxpop.polish.paths import WARM_PATH
from cvxpop.polish.through_cones import in_smooth_form
from cvxpop.search.sampler import Hints

# The terms of a group, whose z-step then takes some tens of times as long as the Python around it.
GROUP_TERMS = 2500
# The factor by which the sizes in a group may differ. The barrier's tolerances have that margin.
ALIKE_SIZES = 30.0
# The most terms of a linked subproblem. A z-step takes a start on it without a look at the clock.
MOST_TERMS = 20_000


class Pieces:
    """This class holds the subproblems of a partition, in `groups` that can share a set-up.

    Linked subproblems are cut from the form without cones, which their z-step needs. The points
    that go in and out are always those of `nlp` itself.
    """

    def __init__(self, partition: Partition, nlp: Nlp, hints: Hints) -> None:
        self.partition, self.nlp, self._hints = partition, nlp, hints
        self._cut = cut = nlp.without_cones if partition.is_linked else nlp
        self._source = source = partition.rewritten.source
        self._reachable = Box(*(side[source] for side in reachable_nodes(cut)))
        self._size = cut.sizes[source]
        self._balanced = node_sizes(cut.flat.model, cut.tolerances.balanced)[source]
        subproblems, self.links = cut_out(partition, self._reachable, self._size)
        by_shape = defaultdict(list)
        for subproblem in subproblems:
            by_shape[subproblem.shape()].append(subproblem)
        self.groups = [group for alike in by_shape.values() for group in self._grouped(alike)]
        self.subproblems = [each for group in self.groups for each in group]

    @property
    def are_small(self) -> bool:
        return all(group[0].model.tape.coef.size <= MOST_TERMS for group in self.groups)

    def members(self, point: Point, rng: np.random.Generator) -> list[list[BatchMember]]:
        """Return the groups' subproblems with their parts of a point and of the hints."""
        x, (_, values, _, box) = self._entered(point).x[self._source], self._hints
        lower, upper = self.partition.rewritten.model.box
        is_boxed = upper - lower < np.inf

        def member(subproblem: Subproblem) -> BatchMember:
            nodes = subproblem.variables
            flat = self._source[nodes]

            def own(given: Floats) -> Floats:
                return np.where(flat < given.size, given.take(flat, mode="clip"), np.nan)

            given, within = None if values is None else own(values), box and Box(*map(own, box))
            hints = Hints(int(rng.integers(2**62)), given, None, within)
            reachable = Box(*(side[nodes] for side in self._reachable))
            sizes = self._size[nodes], self._balanced[nodes], is_boxed[nodes]
            return BatchMember(subproblem, reachable, *sizes, hints, x[nodes], flat[1:])

        return [list(map(member, group)) for group in self.groups]

    def linking_values(self, point: Point) -> Floats:
        """Return the subproblems' linking values at a point."""
        x = self._entered(point).x[self._source]
        values = [each.model.at(x[each.variables])[each.values] for each in self.subproblems]
        return np.concatenate(values)

    def assemble(
        self,
        point: Point,
        parts: Iterable[tuple[Subproblem, Floats, Duals]],
        row_prices: Floats | None = None,
    ) -> Point:
        """Return a point in which some subproblems have new values and multipliers.

        A part's duals are those of its rows' nodes, and of its cones. Copies are averaged.
        """
        point, flat, source = self._entered(point), self._cut.flat.model, self._source
        (x, copies, y), of_cones = np.zeros((3, source.size)), point.duals.cones.copy()
        is_new = np.zeros(source.size, dtype=bool)
        for subproblem, own, duals in parts:
            variables, rows = subproblem.variables, subproblem.nodes[subproblem.model.rows.node]
            x[variables] += own
            copies[variables] += 1
            y[rows] += duals.rows
            is_new[rows], of_cones[subproblem.cone_entries] = True, duals.cones
        if row_prices is not None:
            y[self.partition.rows], is_new[self.partition.rows] = row_prices, True
        x = np.where(copies > 0, x / np.maximum(copies, 1), point.x[source])
        forward(self.partition.rewritten.model.tape, x, ONE)

        values, is_own = np.ones(flat.size), source != ONE
        values[source[is_own]] = x[is_own]
        values = flat.complete(values[: self._cut.flat.first_inner])
        multipliers = scatter(flat.size, flat.rows.node, flat.rows.gain * point.duals.rows)
        multipliers[source[is_new & is_own]] = y[is_new & is_own]
        multipliers[: self._cut.flat.first_inner] = 0.0
        multipliers = self.partition.rewritten.with_reciprocal_duals(flat, values, multipliers)
        duals = Duals(flat.row_duals(multipliers), of_cones)
        if self.nlp.smooth and self._cut is not self.nlp:
            duals = self.nlp.smooth[1].duals(duals)
        return self.nlp.measure(values, duals)

    def _entered(self, point: Point) -> Point:
        """Return a point in the form from which the subproblems are cut."""
        return point if self._cut is self.nlp else in_smooth_form(self.nlp, point, WARM_PATH)

    def _grouped(self, alike: list[Subproblem]) -> Iterable[list[Subproblem]]:
        """Divide subproblems of one shape into groups of like sizes and of a limited work."""
        sizes = np.log([self._size[each.variables] for each in alike])
        left, most = np.arange(len(alike)), GROUP_TERMS / (alike[0].model.tape.coef.size + 1)
        while left.size:
            is_alike = abs(sizes[left] - sizes[left[0]]).max(axis=1) <= np.log(ALIKE_SIZES)
            found, left = left[is_alike], left[~is_alike]
            for group in np.array_split(found, min(int(np.ceil(found.size / most)), found.size)):
                yield [alike[k] for k in group]
