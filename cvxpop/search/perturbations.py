"""This module holds the ways to leave a minimum for one nearby.

Each returns a copy of ONE and the variables, changed by about the share `strength` of all that it
could change.
"""

from functools import cached_property
from hashlib import blake2b

import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import Point
from cvxpop.search.groups import groups
from cvxpop.search.kinks import Restate
from cvxpop.search.sampler import Sampler

PLACES = 12  # A relocation tries so many places. A few find a gap, and each costs an evaluation.
MOST_PARTNERS = 4  # A swap tries up to so many pairings, since groups of like size gain most.
SWITCH_TRIES = 20  # A switch tries so often. Each try is far cheaper than a futile polish.
ONE_SIDED = 0.2  # This share of the switches only lowers an integer, and as many only raise one.
ANOTHER_SWITCH = 0.3  # One more follows with this chance, since the best may be two switches away.
MOST_RIVALS = 16  # A switch picks among so few integers, since multipliers are only a rough guide.
FAR_REDRAW = 0.5  # A redraw of this strength replaces a switch, if all nearby have been tried.
# At most this many choices of the integers are remembered, to bound the memory.
REMEMBERED = 10_000


class Perturbations:
    def __init__(
        self, nlp: Nlp, sampler: Sampler, restate: Restate | None, rng: np.random.Generator
    ) -> None:
        self._nlp, self._model, self._sampler = nlp, nlp.flat.model, sampler
        self._restate, self._rng = restate, rng
        self._tried: set[bytes] = set()

    @cached_property
    def groups(self) -> list[Ints]:
        return groups(self._nlp.flat)

    def restated(self, x: Floats) -> Floats:
        """Return x with the variables that lifting added worked out from the others."""
        return self._restate(self._model.complete(x)[: x.size]) if self._restate else x

    def redraw(self, x: Floats, strength: float) -> Floats:
        """Draw some of the variables anew."""
        redrawn = self._rng.random(x.size) < strength
        redrawn[1 + int(self._rng.random() * (x.size - 1))] = True
        return np.where(redrawn, self._sampler.draw(), x)

    def shake(self, x: Floats, strength: float) -> Floats:
        """Move all of the variables part of the way to a random point."""
        return x + strength * (self._sampler.draw() - x)

    def swap(self, x: Floats, strength: float) -> Floats:
        """Exchange the values of pairs of groups, by the least crowded of a few pairings."""
        alike, swapped = self._alike(), []
        pairs = max(1, int(strength * len(alike) / 2))
        for _ in range(self._rng.integers(1, MOST_PARTNERS, endpoint=True)):
            first, second = self._rng.permutation(alike)[: 2 * pairs].reshape(2, pairs, -1)
            swapped.append(x.copy())
            swapped[-1][first], swapped[-1][second] = x[second], x[first]
        return min(swapped, key=self._crowding) if len(swapped) > 1 else swapped[0]

    def relocate(self, x: Floats, strength: float) -> Floats:
        """Move groups to the least crowded of a few places in the region that all of them span."""
        alike = self._alike()
        low, high = x[alike].min(axis=0), x[alike].max(axis=0)
        chosen = self._rng.permutation(alike)[: max(1, int(strength * len(alike) / 2))]
        for group in chosen:
            placed = np.tile(x, (max(PLACES // len(chosen), 1), 1))
            placed[:, group] = self._rng.uniform(low, high, (len(placed), group.size))
            x = min(placed, key=self._crowding) if len(placed) > 1 else placed[0]
        return x

    def switch(self, point: Point) -> Floats:
        """Lower an integer by 1, raise another, or do both, once or a few times.

        Of a few such changes it is the first that is new, and that propagation cannot refute.
        """
        integer, (lower, upper), rng = self._model.integer, self._model.box, self._rng
        x, y = self._nlp.variables(point), self._model.node_duals(point.duals)
        y[integer] = 0.0
        slope = self._model.gradient(point.x, y)
        if len(self._tried) > REMEMBERED:
            self._tried.clear()
        self._tried.add(_digest(x[integer]))
        for _ in range(SWITCH_TRIES):
            moved = x.copy()
            for _ in range(rng.geometric(1 - ANOTHER_SWITCH)):
                falling = integer[moved[integer] > lower[integer]]
                rising, kind = integer[moved[integer] < upper[integer]], rng.random()
                if falling.size and kind < 1 - ONE_SIDED:
                    moved[self._promising(falling, -slope)] -= 1
                if rising.size and kind > ONE_SIDED:
                    moved[self._promising(rising, slope)] += 1
            if (choice := _digest(moved[integer])) not in self._tried:
                self._tried.add(choice)
                held = self._nlp.tolerances.holding(integer, moved)
                if propagate(self._model.tape, Box(held.lower, held.upper)) is not None:
                    return moved
        return self.redraw(x, FAR_REDRAW)

    def _promising(self, integers: Ints, change: Floats) -> int:
        """Draw a few integers, and return the one whose step lowers the Lagrangian the most."""
        count = int(MOST_RIVALS ** self._rng.random() + 0.5)
        rivals = integers[(self._rng.random(count) * integers.size).astype(int)]
        return rivals[np.argmin(change[rivals])]

    def _alike(self) -> Ints:
        """Draw a size, and return its groups. Larger groups are more likely to be objects."""
        weights = np.cumsum([each.size * each.shape[1] for each in self.groups])
        return self.groups[np.searchsorted(weights, self._rng.random() * weights[-1])]

    def _crowding(self, x: Floats) -> float:
        """Return the sum of the relative violations at x."""
        nodes = self._model.at(self.restated(x))
        return float(np.sum(abs(nodes - self._model.box.clip(nodes)) / self._nlp.sizes))


def _digest(values: Floats) -> bytes:
    return blake2b(values.tobytes(), digest_size=8).digest()
