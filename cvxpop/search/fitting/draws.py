"""This module draws the unknowns of a regression where they make a difference.

The derivative of the residuals by an unknown has a shape, whatever its length. That shape changes
with the unknown only where the model's functions vary over the data. A decay that is far too slow
is a line, and one that is far too fast is a spike, however much more so. So magnitudes are drawn in
proportion to the change of that shape, much as by Jeffreys's prior.

A position, such as that of a peak, is not found by its magnitude. It is drawn where a sum that it
enters, such as x - center, is zero for one of the data.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import mask
from cvxpop.model.records import SPACING
from cvxpop.model.tape import ONE
from cvxpop.nlp.nlp import Nlp
from cvxpop.runtime.deadline import Deadline
from cvxpop.search.fitting.regression import Regression, nonlinear_terms
from cvxpop.search.fitting.residuals import Evaluated, new_evaluated, tangents_at
from cvxpop.search.sampler import Hints

# The magnitudes that are scanned, as multiples of a size. They are finer where that is about right.
MAGNITUDES = 10 ** np.r_[-12:-4, -4:4:0.5, 4:13]
SCANS = 3  # An unknown is scanned at so many values of the others, since some may leave it flat.
NEGATIVE = 0.3  # Negative values weigh this much, so that of two equal fits the positive is found.
AT_EDGE = 0.1  # The weight of a range at one end of which there is no shape, as at a domain's edge.
QUANTILES = 512  # A distribution is kept as so many quantiles.
# A position is parted by a share in these decades of the way to a random one, and any other unknown
# by factors whose logarithms have this deviation.
PARTING_DECADES, PARTING_SPREAD = (-2.5, -0.5), 0.4
DRAWS_PER_UNKNOWN = 16  # So many samples for each unknown cost about as much as a descent.
CLOSER = 0.25  # This share of the neighbouring angles must be close. Uneven data resolve more.
MOST_LOBES = 20_000  # Two samples for each of so many frequencies take a second.
DRAWS_PER_LOBE = 2  # A frequency needs so many for each that the data can tell from the others.


class Component(NamedTuple):
    """This holds unknowns that enter one function together, such as those of one peak."""

    places: Ints
    draws: int  # the usual number of samples in a screening


class Draws:
    """This holds the distribution of each unknown. It does not depend on the seed."""

    def __init__(self, regression: Regression, nlp: Nlp, hints: Hints, deadline: Deadline) -> None:
        self._regression, tape, unknowns = regression, regression.tape, regression.unknowns
        self._lower, self._upper = lower, upper = regression.lower.copy(), regression.upper.copy()
        is_given = np.zeros(unknowns.size, dtype=bool)
        if hints.sample_box is not None:
            low, high = (side[unknowns].clip(lower, upper) for side in hints.sample_box)
            is_given = high - low < np.inf
            self._lower, self._upper = np.fmax(lower, low), np.fmin(upper, high)
        self.nonlinear = np.setdiff1d(np.arange(1, unknowns.size), regression.linear)
        self._is_used = mask(tape.size, np.append(regression.order, unknowns))
        functions = np.flatnonzero((tape.function != 0) & self._is_used[tape.owners()])
        spacings = tape.functions(functions).fact(SPACING)
        self._angles = tape.right[functions[spacings < np.inf]]
        self._half_periods = spacings[spacings < np.inf]
        self._sums = self._sums_by_unknown()
        self.is_position = np.isin(np.arange(unknowns.size), list(self._sums))

        rng, size = np.random.default_rng(0), nlp.tolerances.balanced[unknowns]
        self._quantiles = np.repeat(size.clip(self._lower, self._upper)[:, None], QUANTILES, 1)
        self._lobes, at = np.zeros(unknowns.size), new_evaluated(regression)
        for k in self.nonlinear:
            if deadline.stopped():
                break
            others = self.draw(rng, self._quantiles[:, 0], self.nonlinear, SCANS, at_data=1.0)
            values = self._scanned(at, k, others, size[k], rng)
            if self._upper[k] - self._lower[k] < np.inf:
                uniform = rng.uniform(self._lower[k], self._upper[k], QUANTILES)
                values = np.where(is_given[k] | (rng.random(QUANTILES) < 0.5), uniform, values)
            self._quantiles[k] = np.sort(values)
        self.components = self._components()
        kinds = defaultdict(list)  # Components are alike if their unknowns play the same parts.
        for places, _ in self.components:
            kinds[tuple((self.is_position[k], self._lobes[k] > 0) for k in places)].append(places)
        self.alike = [np.array(kind) for kind in kinds.values() if len(kind) > 1]

    def draw(
        self, rng: np.random.Generator, u: Floats, places: Ints, count: int, at_data: float = 0.5
    ) -> Floats:
        """Return copies of u with some unknowns drawn anew, and a share of them put at the data."""
        samples = np.repeat(u[None], count, 0)
        share, whole = np.modf(rng.random((count, places.size)) * (QUANTILES - 1))
        below, above = (self._quantiles[places, whole.astype(int) + k] for k in (0, 1))
        samples[:, places] = below + share * (above - below)
        moved = samples[: int(at_data * count + rng.random())]
        for k in places[self.is_position[places]]:
            # A sum's own root may be a pole, so the position is between those of two.
            sums = self._sums[k]
            share, whole = np.modf(rng.random(len(moved)) * (len(sums) - 1))
            first, second = sums[whole.astype(int)], sums[whole.astype(int) + 1]
            root = moved[:, k] - ((first + share[:, None] * (second - first)) * moved).sum(axis=1)
            is_inside = (self._lower[k] < root) & (root < self._upper[k])
            moved[is_inside, k] = root[is_inside]
        return samples

    def parted(
        self, rng: np.random.Generator, u: Floats, places: Ints, count: int
    ) -> tuple[Floats, Floats]:
        """Return pairs of values for some unknowns, on either side of the positions that u has."""
        is_position = (self.is_position | (self._lobes > 0))[places]
        step = self.draw(rng, u, places, count, at_data=1.0)[:, places] - u[places]
        step *= is_position * 10 ** rng.uniform(*PARTING_DECADES, step.shape)
        factors = rng.lognormal(sigma=PARTING_SPREAD, size=(2, *step.shape)) ** ~is_position
        return u[places] * factors[0] + step, u[places] * factors[1] - step

    def _sums_by_unknown(self) -> dict[int, Floats]:
        """Return the sums of unknowns that are factors or arguments, as rows of coefficients.

        An unknown gets those that it enters with something else, scaled so that its own entry is 1.
        """
        tape, unknowns = self._regression.tape, self._regression.unknowns
        place, terms = np.full(tape.size, -1), nonlinear_terms(tape)
        place[unknowns] = np.arange(unknowns.size)
        is_sum = mask(tape.size, np.append(tape.left[terms], tape.right[terms]))
        is_sum[tape.owners()[(tape.left != ONE) | (place[tape.right] < 0)]] = False
        is_sum[self._angles] = False
        nodes = np.flatnonzero(is_sum & self._is_used & (tape.term_counts() > 0))
        (terms, row), sums = tape.terms(nodes), np.zeros((nodes.size, unknowns.size))
        np.add.at(sums, (row, place[tape.right[terms]]), tape.coef[terms])
        sums = sums[np.count_nonzero(sums, axis=1) > 1]
        own = {k: sums[sums[:, k] != 0] for k in self.nonlinear.tolist()}
        own = {k: rows / rows[:, [k]] for k, rows in own.items() if len(rows) > 1}
        return {k: rows[np.lexsort(rows.T)] for k, rows in own.items()}

    def _scanned(
        self, at: Evaluated, k: int, others: Floats, size: float, rng: np.random.Generator
    ) -> Floats:
        """Return draws of unknown k, given some values of the others at which to scan it."""
        regression = self._regression
        grid = size * np.append(-MAGNITUDES[::-1], MAGNITUDES)
        grid = np.unique(grid.clip(self._lower[k], self._upper[k]))
        if grid.size < 2:
            return np.full(QUANTILES, grid[0])
        rows = regression.node[regression.low == regression.high]
        rows = rows[regression.depends[rows] >> k & 1 == 1]
        is_own = regression.depends[self._angles] >> k & 1 == 1
        nodes = np.append(rows, self._angles[is_own])
        points, slopes = np.repeat(others, grid.size, 0), np.empty((SCANS, grid.size, nodes.size))
        points[:, k] = np.tile(grid, SCANS)
        tangents_at(regression, at, points, k, nodes, slopes.reshape(len(points), -1))

        weight, ends = _turns(slopes[..., : rows.size]), np.array([grid[:-1], grid[1:]])
        if is_own.any():
            angles = slopes[0, :, rows.size :] * grid[:, None] / self._half_periods[is_own]
            weight, ends, self._lobes[k] = _below_nyquist(weight, ends, angles)
        weight[ends[0] < 0] *= NEGATIVE
        if not weight.sum() > 0:  # Then its size is all that is known.
            weight = 1 / (1 + np.log(abs(ends).max(0) / size) ** 2) ** 2
        low, high = ends[:, rng.choice(weight.size, QUANTILES, p=weight / weight.sum())]
        share = rng.random(QUANTILES)
        return np.where(low * high > 0, low * (high / low) ** share, low + share * (high - low))

    def _components(self) -> list[Component]:
        """Return the sets of unknowns on which several functions or dependent variables depend."""
        regression, tape = self._regression, self._regression.tape
        nodes = np.append(tape.right[tape.function != 0], regression.order[regression.equality > 0])
        bits, counts = np.unique(regression.depends[nodes], return_counts=True)
        members = bits[counts > 1, None] >> self.nonlinear & 1 == 1
        alone = np.eye(self.nonlinear.size, dtype=bool)[~members.any(0)]
        sets = {tuple(self.nonlinear[row]) for row in (*members, *alone) if row.any()}
        return [
            Component(places, int(DRAWS_PER_UNKNOWN * places.size + DRAWS_PER_LOBE * lobes))
            for places in map(np.array, sorted(sets))
            for lobes in [self._lobes[places].sum()]
        ]


def _turns(slopes: Floats) -> Floats:
    """Return how far the shape turns between neighbours on the grid, summed over the scans."""
    shapes = slopes / abs(slopes).max(axis=2, keepdims=True, initial=0.0)
    shapes /= np.sqrt((shapes * shapes).sum(axis=2, keepdims=True))
    has_shape = np.isfinite(shapes.sum(axis=2))
    sines = np.sqrt(np.maximum(1 - (shapes[:, 1:] * shapes[:, :-1]).sum(axis=2) ** 2, 0.0))
    at_edge = has_shape[:, 1:] != has_shape[:, :-1]
    return np.where(at_edge, AT_EDGE, np.nan_to_num(sines)).sum(axis=0)


def _below_nyquist(weight: Floats, ends: Floats, angles: Floats) -> tuple[Floats, Floats, float]:
    """Cut the ranges where neighbouring angles are half a period apart, since aliases lie beyond.

    `angles` holds, in half periods, the part of each angle that is due to the unknown. Also return
    the number of half periods that those then span. A range with more of them weighs more.
    """
    angles = np.nan_to_num(angles)
    # With zero among them, a phase is a step too.
    steps, span = np.diff(np.sort(np.pad(angles, [(0, 0), (0, 1)]))), np.ptp(angles, axis=1)
    steps[steps <= 1e-12 * abs(angles).max(axis=1, keepdims=True)] = (
        np.inf
    )  # Equal angles count once.
    gap = np.sort(steps)[
        np.arange(len(steps)), (CLOSER * np.isfinite(steps).sum(axis=1)).astype(int)
    ]
    gaps, spans = np.array([gap[:-1], gap[1:]]), np.array([span[:-1], span[1:]])
    is_cut = (gaps.min(0) < 1) & (gaps > 1) & (gaps < np.inf) & (ends[0] * ends[1] > 0)
    share = np.log(gaps) / np.log(gaps / gaps[::-1])
    ends = np.where(is_cut, ends * (ends[::-1] / ends) ** share, ends)
    lobes = np.where(gaps.min(0) < 1, np.where(is_cut, spans / gaps, spans).max(0), 0.0)
    kept = (gaps.min(0) < 1) * (1 - np.where(is_cut, share, 0.0).sum(0))
    return weight * kept * np.sqrt(1 + lobes), ends, min(lobes.max(), MOST_LOBES)
