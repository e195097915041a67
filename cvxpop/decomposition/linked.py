"""Search a model of linked subproblems.

1. Each subproblem is searched by itself, and sampled across the range of its linking values.
2. The master turns these columns into first prices, and ADMM goes on from there.
3. The linking variables are tried at other values, at which the subproblems are independent.
4. Columns are selected that fit the linking rows better together.

Each of the last three proposes linking values. The subproblems' points for them are put together,
and the polish finishes the whole.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from cvxpop.decomposition import admm
from cvxpop.decomposition.batch import ROUND, SubproblemBatch
from cvxpop.decomposition.coordinator import Coordinator
from cvxpop.decomposition.knapsack import selections
from cvxpop.decomposition.master import PRICING_RHO, Hull, Master
from cvxpop.decomposition.pieces import Pieces
from cvxpop.jit import Floats
from cvxpop.model.model import Box, Duals
from cvxpop.nlp.optimality import SAME_MINIMUM, SAME_OBJECTIVE, Point

SURVEY_STARTS = 16  # So many fill most of a pool, and leave it places for better points.
SURVEY_RHO = 100.0  # This holds a start within about a hundredth of a unit of its own values.
EXACT_RHO = 1e4  # This holds a subproblem at its target, as nearly as the polish needs.
PRICING_ROUNDS = 15  # The most rounds of new columns. Later ones hardly change the prices.
RHO_DECADES = -2.0, -0.5  # The range of the first rho. Each leads to other minima.
# The distances, in units, at which other values of the linking variables are tried, on both sides.
TRIAL_STEPS = 1.0, 0.5, 0.25, 0.12, 0.06, 0.03, 0.015
MOST_SELECTIONS = 24  # The most selections of columns that are polished.
# Once a residual costs so many times what is left to gain, no larger one on its side is tried.
TOO_DEAR = 2.0


class LinkedSearch:
    """This class improves `best`, a point of the whole, by `finish`ing what ADMM proposes."""

    def __init__(
        self,
        pieces: Pieces,
        coordinator: Coordinator,
        finish: Callable[[Point], Point],
        tell: Callable[[admm.Sweep], None],
    ) -> None:
        self.pieces, self.coordinator, self._finish, self._tell = pieces, coordinator, finish, tell
        self.hull = Hull(-np.inf, *np.zeros((2, coordinator.link.size)))

    def begin(self, point: Point, least_starts: int) -> None:
        """Search and sample each subproblem, without prices."""
        self.best = point
        c, price, x = self.coordinator, self.hull.price, self._values()
        c.find_units()
        c.ask(SubproblemBatch.search, c.penalty(price, PRICING_RHO, x), least_starts)
        c.explore(SubproblemBatch.survey, c.penalty(price, SURVEY_RHO, x), SURVEY_STARTS, c.box)
        c.weigh(price)

    def run(self, point: Point, rng: np.random.Generator) -> None:
        """Take the last three steps, from a first rho that `rng` draws."""
        self.best, c, rho = point, self.coordinator, 10 ** rng.uniform(*RHO_DECADES)
        master = self._by_admm(c.box, rho)
        if master and c.is_copy.any() and self.gap() > 0:
            box = self._try_variables(rng)
            master = self._by_admm(box, rho) if c.links.rows else None
        if master and c.links.rows and self.gap() > 0:
            self._select(master)

    def _select(self, master: Master) -> None:
        """Propose selections of columns, until their residuals alone cost more than is to gain."""
        c, price = self.coordinator, self.hull.price
        excess, too_dear = master.reduced_costs(price)[0], set()
        found = selections(
            c, master.columns()[1], excess, price, min(self.gap(), np.finfo(float).max)
        )
        for selection in islice(found, MOST_SELECTIONS):
            if selection.excess < self.gap() and selection.side not in too_dear:
                point = self.propose(selection.values, master.box)
                made_up = (
                    point.objective - self.hull.objective - c.links.constant - selection.excess
                )
                too_dear |= {selection.side} if made_up > TOO_DEAR * self.gap() else set()
            if c.deadline.stopped():
                break

    def _by_admm(self, box: Box, rho: float) -> Master | None:
        """Run ADMM from the master's solution, with the copies in a box."""
        c, master = self.coordinator, Master(self.coordinator, box)
        if (hull := master.generate(PRICING_ROUNDS, self._tolerance())) is None:
            return None
        if c.links.rows:  # At their prices, the subproblems' other local minima are what matters.
            c.explore(
                SubproblemBatch.search, c.penalty(hull.price, PRICING_RHO, hull.x), ROUND, box
            )
            hull = master.generate(PRICING_ROUNDS, self._tolerance()) or hull
        self.hull = hull
        x = hull.x
        c.weigh(hull.price)
        self.propose(x, box)  # An early stop then leaves a good point.
        for sweep in admm.iterate(c, hull.x, hull.price, rho, box):
            self._tell(sweep)
            x = sweep.x
        if self.gap() > 0:
            self.propose(x, box)
        return master

    def _try_variables(self, rng: np.random.Generator) -> Box:
        """Search for better values of the linking variables, and return the best as a box."""
        c, (_, x, price) = self.coordinator, self.hull
        first = np.flatnonzero(c.is_copy)[: c.box.lower.size]
        penalty = c.penalty(np.where(c.is_copy, 0.0, price), PRICING_RHO, x)
        penalty.rho[c.is_copy] = 0.0

        def value(w: Floats) -> float:
            """Return the Lagrangian of the linking rows, less a constant."""
            objective, values = c.ask(SubproblemBatch.z_step, penalty, c.fresh, Box(w, w))
            return objective.sum() + penalty.price @ values

        least, is_integer = value(w := c.box.clip(self._values()[first])), c.links.is_integer
        for step in TRIAL_STEPS * w.size:
            if c.deadline.stopped():
                break
            moves = rng.random(w.size) < 1 / w.size
            move = step * c.unit[first] * rng.uniform(0.7, 1.4) * rng.choice([-1, 1], w.size)
            move = np.where(is_integer[c.links.rows :], np.sign(move) * np.ceil(abs(move)), move)
            moves[rng.integers(w.size)] = True
            for trial in (c.box.clip(w + move * moves), c.box.clip(w - move * moves)):
                if (trial != w).any() and (found := value(trial)) < least:
                    least, w = found, trial
        c.ask(SubproblemBatch.z_step, penalty, 2 * ROUND, Box(w, w))
        self._put_together()
        return Box(w, w)

    def propose(self, x: Floats, box: Box) -> Point:
        """Have the subproblems take these linking values, and finish the whole from there."""
        c = self.coordinator
        c.ask(SubproblemBatch.z_step, c.penalty(self.hull.price, EXACT_RHO, x), 1, box)
        return self._put_together()

    def _put_together(self) -> Point:
        c = self.coordinator
        parts = [
            (subproblem, found.x, Duals(found.y, np.zeros(0)))
            for subproblem, found in zip(c.subproblems, c.points())
            if found.objective < np.inf
        ]
        prices = (c.sums(self.hull.price) / c.count)[: c.links.rows]
        point = self._finish(self.pieces.assemble(self.best, parts, prices))
        self.best = self.pieces.nlp.better(self.best, point)
        return point

    def _values(self) -> Floats:
        return self.coordinator.project(np.nan_to_num(self.pieces.linking_values(self.best)))

    def _tolerance(self) -> float:
        return SAME_OBJECTIVE * self.pieces.nlp.own_scale(self.best)

    def gap(self) -> float:
        """Return what the master says is left to gain, or 0 if that is negligible."""
        if not self.pieces.nlp.is_feasible(self.best):
            return np.inf
        gap = self.best.objective - self.hull.objective - self.coordinator.links.constant
        return gap * (gap > SAME_MINIMUM * self.pieces.nlp.own_scale(self.best))
