"""Anneal any model by ejection chains, and set the temperatures and prices for that."""

import numpy as np

from cvxpop.jit import Floats
from cvxpop.nlp.nlp import Nlp
from cvxpop.runtime.deadline import Deadline
from cvxpop.runtime.monitor import STRETCH_WORK
from cvxpop.search.discrete import ejection
from cvxpop.search.discrete.cooling import COLD_SWEEPS, Cooling
from cvxpop.search.discrete.gains import NODE, STATE, Walk
from cvxpop.search.discrete.incidence import Incidence

ENTRY_WORK = 6.0  # The nanoseconds for each entry that a chain visits, which the kernel counts.
FIRST_PRICE = 4.0  # The first price of violating a row by its size, in mean moves.
ROUNDING = 1e-12  # The share of its size by which a row may miss after millions of updates.
POLISHED = 1e-7  # The same where a polish has set continuous variables.
SURVEY_VISITS = 20  # The visits to each entry that measure the mean move: a sweep or two.
SURVEY_SHARE = 0.05  # The largest share of the work that this survey may take.
# The first share of a run. Its points, which stay near the start, only count if no later one is
# feasible.
EARLY = 0.3


class Chains:
    """This class holds the state of one annealing, which starts from the nodes x."""

    def __init__(self, nlp: Nlp, graph: Incidence, x: Floats, rng: np.random.Generator) -> None:
        model, first_output = nlp.flat.model, nlp.flat.first_output
        self._graph, self._count = graph, nlp.flat.first_inner
        # Cones are not seen here, so the continuous variables must not stray from them.
        self._movable = rng.permutation(model.integer if model.cones.cones else model.free)

        self.nodes = nodes = np.zeros(model.size, dtype=NODE)
        nodes["x"], nodes["best"], nodes["size"] = x, x, nlp.sizes
        nodes["lower"], nodes["upper"] = model.box
        nodes["integer"][model.integer], nodes["movable"][self._movable] = 1, 1
        share = ROUNDING if model.integer.size == model.free.size else POLISHED
        nodes["tolerance"], nodes["price"] = share * nlp.sizes, 1 / nlp.sizes
        nodes["first_price"] = nodes["price"]

        self._state = state = np.zeros((), dtype=STATE)[()]
        violation = (abs(x - model.box.clip(x)) / nlp.sizes)[first_output:]
        state["violated"] = np.count_nonzero(violation > share)
        state["least_violation"] = violation[violation > share].sum()
        state["least_objective"] = np.inf if state["violated"] else x[-1]
        state["first_output"], state["random"] = first_output, rng.integers(1 << 62)

        touched, sources, unsaved = np.zeros((3, model.size), dtype=np.int64)
        queue = np.zeros(ejection.MOST_BROKEN_ROWS, dtype=np.int64)
        waiting = np.zeros(graph.level.max() + 1, dtype=np.int64)
        partial = graph.partials(model.cost, x)
        self._walk = Walk(nodes, partial, touched, sources, queue, waiting, unsaved)

    def anneal(self, cooling: Cooling, deadline: Deadline) -> tuple[Floats, float]:
        """Return ONE and the variables at the best point met, and the work done."""
        nodes, state = self.nodes, self._state
        state["temperature"] = state["hot"] = np.nan
        state["budget"] = most = cooling.most_work / ENTRY_WORK
        self._run(min(SURVEY_SHARE * most, SURVEY_VISITS * self._graph.owner.size), deadline)
        mean_move = state["step_sum"] / state["steps_seen"] if state["steps_seen"] else 1.0
        sweep = state["work"] * self._movable.size / max(state["tried"], 1)

        nodes["price"] = nodes["first_price"] = FIRST_PRICE * mean_move / nodes["size"]
        state["temperature"] = state["hot"] = cooling.heat * mean_move
        state["budget"] = budget = min(state["work"] + cooling.sweeps * sweep, most)
        self._run(EARLY * budget, deadline)
        state["least_objective"] = np.inf
        self._run(budget + min(COLD_SWEEPS * sweep, EARLY * budget), deadline)
        return nodes["best"][: self._count].copy(), ENTRY_WORK * float(state["work"])

    def _run(self, until: float, deadline: Deadline) -> None:
        while self._state["work"] < until and not deadline.stopped():
            end = min(until, self._state["work"] + STRETCH_WORK / ENTRY_WORK)
            ejection.sweep(self._graph, self._walk, self._state, self._movable, int(end) + 1)
