"""Choose where to split a node.

A factor's share is that of the errors of its products, each weighted by what the multipliers make
it worth (as in RAPOSa, Gonzalez-Rodriguez and others, 2022). Pseudocosts learn how much of the gap
a unit of share closes for each factor, and strong branching stands in until they are reliable
(Achterberg, Koch and Martin, "Branching rules revisited", 2005).
"""

from typing import Any, NamedTuple

import numpy as np

from cvxpop.bounds.standing import INTEGRALITY
from cvxpop.bounds.tree.formulation import FARTHEST, Formulation
from cvxpop.bounds.tree.program import ProvenMinimum
from cvxpop.jit import Floats, Ints, kernel
from cvxpop.model.model import Box
from cvxpop.model.tape import ONE

CANDIDATES = 8  # The splits that are kept with a node, for the pseudocosts to choose from.
EXACT = 1e-9  # An error below this share of a product's unit is the linear program's own.
UNPROVEN = 1e-5  # A bound this many units below the program's minimum shows a failed solve.
UNPRICED = 0.5  # The weight of the errors without their multipliers, which are often degenerate.
NARROWEST = 1e-9  # The narrowest range to split, in sizes. Envelopes are exact long before.
OUTWARD = 8.0  # An unbounded range is split this many times further out than it begins.
# The share of the way that a split moves from the relaxation's point to the middle of the range. At
# that point alone it could shave off slivers forever.
TOWARD_MIDDLE = 0.5
PRIOR = 0.1  # The share that the average pseudocost counts for in each node's own.


class Split(NamedTuple):
    node: int
    value: float  # at the relaxation's minimum
    share: float
    is_fractional: bool = False


NO_SPLIT = Split(ONE, 1.0, 0.0)  # A split whose one child is the same box, to get more cuts.


class Pseudocosts:
    """This class holds each node's count of splits, and the sums of their shares and gains.

    The first index of the table tells the splits of fractional integers from the others.
    """

    def __init__(self, table: Floats) -> None:
        self.table = table

    @staticmethod
    def blank(form: Formulation) -> Floats:
        return np.zeros((2, 3, form.tape.size))

    def record(self, split: Split, gain: float) -> None:
        for node in (split.node, ONE):
            self.table[int(split.is_fractional), :, node] += 1.0, split.share, gain

    def count(self, split: Split) -> float:
        return self.table[int(split.is_fractional), 0, split.node]

    def estimate(self, split: Split) -> float:
        return split.share * self.rates(split.node, split.is_fractional)

    def rates(self, nodes: Any, is_fractional: bool) -> Any:
        """Return the gain that a split of each of these nodes has made for a unit of share."""
        _, shares, gains = self.table[int(is_fractional)]
        average = gains[ONE] / shares[ONE] if gains[ONE] else 1.0
        return (gains[nodes] + PRIOR * average) / (shares[nodes] + PRIOR)


def candidates(
    form: Formulation, box: Box, solution: ProvenMinimum, unit: Floats, pseudocosts: Pseudocosts
) -> list[Split]:
    """Return the most promising splits, or none if the point is feasible or none would help."""
    if form.is_convex and (splits := fractional(form, box, solution, pseudocosts)):
        return splits
    x, width = solution.x, box.upper - box.lower
    relative = np.empty(width.size)
    _relative_widths(*box, *form.box, form.sizes, relative)
    if x is None:
        x, share = box.clip(0 * unit), _of_blind(form, width, relative)
    else:
        share = _of_errors(form, x, solution.prices, unit, relative)
        unproven = x[form.objective] - solution.bound > UNPROVEN * unit[form.objective]
        if unproven and not share.any():
            share = _of_blind(form, width, relative)
        if splits := fractional(form, box, solution, pseudocosts, share):
            return splits
    best = np.argsort(-share, kind="stable")[:CANDIDATES]
    best = best[share[best] > 0]
    return list(map(Split, best.tolist(), x[best].tolist(), share[best].tolist()))


def fractional(
    form: Formulation,
    box: Box,
    solution: ProvenMinimum,
    pseudocosts: Pseudocosts,
    of_errors: Floats | None = None,
) -> list[Split]:
    """Return the best splits of fractional integers. A share of the errors makes one count more."""
    node, x = form.lattice.node, solution.x
    if x is None or not node.size:
        return []
    steps = form.lattice.steps(x)
    fraction = abs(steps - steps.round())
    which = np.flatnonzero((fraction > INTEGRALITY) & (box.lower[node] < box.upper[node]))
    node, fraction = node[which], fraction[which]
    share = np.sqrt(fraction * (1 - fraction))
    if of_errors is not None:
        share *= 1 + steps.size * of_errors[node]
    best = np.argsort(-share * pseudocosts.rates(node, True), kind="stable")[:CANDIDATES]
    columns = node[best].tolist(), x[node[best]].tolist(), share[best].tolist()
    return [Split(*each, True) for each in zip(*columns)]


def children(form: Formulation, box: Box, split: Split) -> list[Box]:
    if split == NO_SPLIT:
        return [box]
    first, second = (Box(box.lower.copy(), box.upper.copy()) for _ in range(2))
    node, a, b = form.products
    zero = (box.lower[node] == 0) & (box.upper[node] == 0) & (a != b)
    partners = np.append(b[zero & (a == split.node)], a[zero & (b == split.node)])
    partners = partners[box.lower[partners] < box.upper[partners]]
    if partners.size:  # where a product vanishes, one of its factors does
        for (lower, upper), fixed in ((first, split.node), (second, partners)):
            lower[fixed], upper[fixed] = np.maximum(lower[fixed], 0), np.minimum(upper[fixed], 0)
    else:
        first.upper[split.node], second.lower[split.node] = _ends(form, box, split)
    return [first, second]


def _of_errors(
    form: Formulation, x: Floats, prices: Floats, unit: Floats, relative: Floats
) -> Floats:
    """Return each factor's share of the errors of the products and functions at x."""
    node, error = form.nonlinear().node, form.errors(x)
    matters = np.where(error > 0, form.too_low[node], form.too_high[node]) | (prices[node] > 0)
    error = abs(error) * (matters & (abs(error) > EXACT * unit[node]))
    weight = _shares(error * prices[node]) + UNPRICED * _shares(error / form.sizes[node])
    return _shares(_passed_down(form, weight, relative))


def _of_blind(form: Formulation, width: Floats, relative: Floats) -> Floats:
    """Return shares without a point: for the unbounded factors and integers, or else by width."""
    useful = _passed_down(form, np.ones(form.nonlinear().node.size), relative) > 0
    useful[form.lattice.node] = True
    share = useful * relative
    endless = width == np.inf
    is_hopeless = np.any((endless & (relative == 0))[: form.first_inner])
    return _shares(share * endless if is_hopeless or share[endless].any() else share)


def _passed_down(form: Formulation, weight: Floats, relative: Floats) -> Floats:
    total = np.zeros(relative.size)
    _pass_down(*form.nonlinear(), form.products.node.size, weight, relative, total)
    return total


@kernel
def _pass_down(
    node: Ints, a: Ints, b: Ints, products: int, weight: Floats, relative: Floats, total: Floats
) -> None:
    """Give each weight to the factors by their widths, and on to theirs if they are products."""
    for k in range(node.size - 1, -1, -1):
        own, both = weight[k], relative[a[k]] + relative[b[k]]
        if k < products:
            own, total[node[k]] = own + total[node[k]], 0.0
        if both > 0:
            total[a[k]] += own * relative[a[k]] / both
            total[b[k]] += own * relative[b[k]] / both


@kernel
def _relative_widths(
    lower: Floats, upper: Floats, first: Floats, last: Floats, sizes: Floats, relative: Floats
) -> None:
    """Fill in each range relative to that at the root, or zero where a split would not help."""
    for j in range(lower.size):
        width, far = upper[j] - lower[j], FARTHEST * sizes[j]
        useful = width > NARROWEST * sizes[j] and lower[j] <= far and upper[j] >= -far
        whole = last[j] - first[j] if last[j] - first[j] <= OUTWARD**3 * sizes[j] else sizes[j]
        relative[j] = min(width / whole, 1.0) if useful else 0.0


def _shares(weight: Floats) -> Floats:
    total = weight.sum()
    return weight / total if 0 < total < np.inf else np.zeros(weight.size)


def _ends(form: Formulation, box: Box, split: Split) -> tuple[float, float]:
    """Return where the first child ends, and where the second begins."""
    j, value = split.node, split.value
    low, high, size, lattice = box.lower[j], box.upper[j], form.sizes[j], form.lattice
    near = min(max(0.0, low), high)
    reach = OUTWARD * max(size, abs(near))
    if high - low <= OUTWARD**2 * reach:
        point = value + TOWARD_MIDDLE * ((low + high) / 2 - value)
    else:
        point = 0.0 if low < 0 < high else near + (reach if near == low else -reach)
    for k in np.flatnonzero(lattice.node == j):
        origin, step = lattice.origin[k], lattice.step[k]
        steps = (value - origin) / step
        steps = steps if abs(steps - round(steps)) > INTEGRALITY else (point - origin) / step
        below = min(
            max(np.floor(steps), np.round((low - origin) / step)),
            np.round((high - origin) / step) - 1,
        )
        return lattice.at(below)[k], lattice.at(below + 1)[k]
    return point, point
