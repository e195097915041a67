"""Bound a model of linked subproblems by Lagrangian relaxation, with branching.

For any prices y, no feasible point is below

    sum_i min (f_i(x_i) + y_i'v_i(x_i))  -  max over v in C of y'v.

The minima are bounded by each subproblem's own relaxations, so the prices need only be good, and
the master gives them. With linking rows, the gap is at most that of as many subproblems as there
are rows (Aubin and Ekeland, Math. Oper. Res. 1, 1976). With linking variables it closes as their
box shrinks, so the tree branches on those alone (Carøe and Schultz, Oper. Res. Lett. 24, 1999).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxpop.bounds.standing import Standing
from cvxpop.decomposition.batch import SubproblemBatch
from cvxpop.decomposition.linked import LinkedSearch
from cvxpop.decomposition.master import PRICING_RHO, Hull, Master
from cvxpop.decomposition.subproblems import BatchMember
from cvxpop.decomposition.summed_bound import ROUNDING, Summed
from cvxpop.errors import InfeasibleError
from cvxpop.jit import Floats
from cvxpop.model.model import Box
from cvxpop.runtime.deadline import Deadline

PRICING_ROUNDS = 30  # The most rounds of columns for one box. They cost little beside its proof.
PRICING_SHARE = 0.02  # They end once they gain less than this share of the gap that is allowed.
# The subproblems' bounds may use up a share of the gap that the master expects or that is allowed,
# or a larger share of what it expects to spare.
GAP_SHARE, SURPLUS_SHARE = 0.2, 0.7
# A box that cannot close the gap is split so many times before any part of it gets a proof.
UNPROVEN_SPLITS = 4
LEAST_PART = 0.25  # A split leaves each side at least this share of the range.
NARROWEST = 1e-6  # A range is not split below this share of its first width.
PROOF = "no values of its linking variables suit all its subproblems"


class _Region(NamedTuple):
    """This holds a box of the linking variables. No point in it is below `bound`."""

    bound: float
    box: Box
    splits_left: int  # before it must have a proof of its own
    hull: Hull | None = None  # once it has that proof


class LagrangianBound:
    """This class raises the bound of a `Standing`. `summed` bounds a sum of subproblems."""

    def __init__(
        self,
        search: LinkedSearch,
        members: list[BatchMember],
        standing: Standing,
        summed: Callable[[list[BatchMember], float, Deadline], Summed],
    ) -> None:
        self._search, self._members, self._standing, self._summed = (
            search,
            members,
            standing,
            summed,
        )
        self._coordinator = search.coordinator
        self._open = [_Region(-np.inf, self._coordinator.box, 0)]

    @property
    def bound(self) -> float:
        return min((region.bound for region in self._open), default=np.inf)

    @property
    def is_complete(self) -> bool:
        """Tell whether a box has had a proof that the time did not cut short."""
        return len(self._open) > 1 or self._open[0].hull is not None

    def run(self, deadline: Deadline) -> bool:
        """Bound or split the lowest box, again and again. Tell whether there is more to gain."""
        standing, constant = self._standing, self._coordinator.links.constant
        while standing.is_open:
            k = int(np.argmin([region.bound for region in self._open]))
            region = self._open[k]
            if region.hull:
                if not (parts := self._split(region, region.hull)):
                    return False
                self._open[k : k + 1] = parts
                continue
            if deadline.stopped():
                return True
            hull = self._hull(region.box)
            falls_short = region.splits_left and hull.objective + constant < standing.target
            parts = self._split(region, hull) if falls_short else []
            self._open[k : k + 1] = parts or [self._proven(region, hull, deadline)]
            if not parts:
                standing.raise_bound(self.bound, PROOF)
                standing.tell("Lagrangian")
                if self._open[k].hull is None:  # It needs a longer turn.
                    return True
        return False

    def _hull(self, box: Box) -> Hull:
        """Return the master's solution for a box. If it is promising, try its linking values."""
        c, standing = self._coordinator, self._standing
        last = self._search.hull
        c.ask(SubproblemBatch.z_step, c.penalty(last.price, PRICING_RHO, last.x), c.fresh, box)
        hull = Master(c, box).generate(PRICING_ROUNDS, PRICING_SHARE * standing.tolerance)
        if hull and c.is_copy.any() and hull.objective + c.links.constant < standing.target:
            self._search.propose(hull.x, box)
            best = self._search.best
            if self._search.pieces.nlp.is_feasible(best) and best.objective < standing.value:
                standing.take(best)
        return hull or last._replace(objective=np.inf)

    def _proven(self, region: _Region, hull: Hull, deadline: Deadline) -> _Region:
        c, standing, box = self._coordinator, self._standing, region.box
        price, most = self._admissible(hull.price, box)
        c.ask(SubproblemBatch.z_step, c.penalty(price, PRICING_RHO, hull.x), 0, box)
        prices = np.split(price, np.bincount(c.owner, minlength=len(self._members)).cumsum()[:-1])
        members = [
            _priced(member, own, box)._replace(x=found.x if found.objective < np.inf else member.x)
            for member, own, found in zip(self._members, prices, c.points())
        ]
        surplus = np.nan_to_num(hull.objective + c.links.constant - standing.target, posinf=0.0)
        tolerance = max(
            SURPLUS_SHARE * surplus, -GAP_SHARE * surplus, GAP_SHARE * standing.tolerance
        )
        try:
            summed = self._summed(members, tolerance * (standing.x is not None), deadline)
        except InfeasibleError:
            return region._replace(bound=np.inf, hull=hull)
        standing.nodes += summed.nodes
        terms = np.append(-most, [summed.bound, c.links.constant])
        bound = terms.sum() - ROUNDING * abs(terms).sum()
        if summed.was_cut and bound < standing.target:
            return _Region(max(region.bound, bound), box, 0)
        return _Region(max(region.bound, bound), box, UNPROVEN_SPLITS, hull)

    def _admissible(self, price: Floats, box: Box) -> tuple[Floats, Floats]:
        """Return prices with a finite maximum of y'v over C, and each link's part of that."""
        c, rows = self._coordinator, self._coordinator.links.rows
        lower, upper = (np.append(all_[:rows], own) for all_, own in zip(c.links.bounds, box))
        total = c.sums(price)
        total[:rows] /= c.count[:rows]
        end = np.where(total > 0, upper, lower)
        is_finite = np.isfinite(end) & (np.isfinite(upper - lower) | (np.arange(end.size) < rows))
        price = np.where(c.is_copy, price, total[c.link]) * is_finite[c.link]
        # The copies' prices mostly cancel, and the rounding of their sum must be charged.
        rounding = ROUNDING * c.sums(abs(price)) * np.maximum(abs(lower), abs(upper))
        rounding[:rows] = 0.0
        return price, np.where(is_finite, total * end + rounding, 0.0)

    def _split(self, region: _Region, hull: Hull) -> list[_Region]:
        """Split the widest finite range near the master's value, or return nothing."""
        c, (lower, upper) = self._coordinator, region.box
        width = np.nan_to_num((upper - lower) / (c.box.upper - c.box.lower))
        if not width.size or width.max() <= NARROWEST:
            return []
        k = width.argmax()
        margin = LEAST_PART * (upper[k] - lower[k])
        at = np.clip(hull.x[c.is_copy][k], lower[k] + margin, upper[k] - margin)
        ends = (
            (np.floor(at), np.floor(at) + 1) if c.links.is_integer[c.links.rows + k] else (at, at)
        )
        below, above = upper.copy(), lower.copy()
        below[k], above[k] = ends
        boxes = Box(lower, below), Box(above, upper)
        return [_Region(region.bound, box, max(region.splits_left - 1, 0)) for box in boxes]


def _priced(member: BatchMember, price: Floats, box: Box) -> BatchMember:
    """Return a subproblem whose linking values have prices, and whose copies are in a box."""
    model, values = member.subproblem.model, member.subproblem.values
    cost, rows, copies = model.cost.copy(), model.rows, values[values.size - box.lower.size :]
    cost[values] += price
    lower, upper = rows.lower.copy(), rows.upper.copy()
    lower[copies - 1], upper[copies - 1] = (rows.gain[copies - 1] * side for side in box)
    return member.with_model(
        replace(model, cost=cost, rows=rows._replace(lower=lower, upper=upper))
    )
