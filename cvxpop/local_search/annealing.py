"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi) on the variables of a flat model.

The temperature falls linearly to zero, from a share of the mean change that the moves at the first
point make in the objective. So it has no units, and the last sweeps are a plain descent.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.deadline import Deadline
from cvxpop.jit import Floats, Ints
from cvxpop.local_search import chains, flips
from cvxpop.local_search.gains import NODE, STATE, Walk
from cvxpop.local_search.incidence import Incidence
from cvxpop.model.model import Model
from cvxpop.model.tape import mask
from cvxpop.nlp.nlp import Nlp
from cvxpop.recorder import STRETCH_WORK

ENTRY_WORK = 6.0  # nanoseconds for each entry that a chain visits
FIRST_PRICE = 4.0  # mean moves, for violating a row by its largest term
ROUNDING = 1e-10  # of a row's largest term: what many updates may leave in it
EARLY = 0.3  # of a run: its points, the first above all, only count if no later one is feasible
COLD_SWEEPS = 2  # at zero temperature, after which hardly a move gains


class Cooling(NamedTuple):
    heat: float  # the first temperature, in mean moves
    sweeps: float
    most_work: float


def anneal(
    nlp: Nlp,
    graph: Incidence,
    x: Floats,
    cooling: Cooling,
    rng: np.random.Generator,
    deadline: Deadline,
) -> tuple[Floats, float]:
    """ONE and the variables at the best point met from the nodes x, and the work done."""
    model, sizes, count = nlp.flat.model, nlp.sizes, nlp.flat.model.free.size
    movable = model.integer if model.cones.cones else model.free
    lower, upper = (bound[1 : count + 1] for bound in model.box)
    is_bounded = np.all((graph.square[graph.ptr[model.free]] > 0) | (upper - lower < np.inf))
    if graph.is_quadratic_objective and is_bounded and not model.cones.cones:
        return _by_flips(graph, model, x, cooling, rng, deadline)
    return _by_chains(graph, model, sizes, x, movable, cooling, rng, deadline)


def _by_flips(
    graph: Incidence,
    model: Model,
    x: Floats,
    cooling: Cooling,
    rng: np.random.Generator,
    deadline: Deadline,
) -> tuple[Floats, float]:
    count, integer = model.free.size, mask(model.size, model.integer)[model.free]
    lower, upper, now = model.box.lower[model.free], model.box.upper[model.free], x[model.free]
    square, width = graph.square[:count], upper - lower
    two_valued = (square <= 0) | integer & (width <= 1)
    at_lower = now - lower <= upper - now
    now = np.where(two_valued, np.where(at_lower, lower, upper), now)
    flip = np.where(two_valued, np.where(at_lower, width, -width), np.nan)
    slope = graph.partials(model.cost, model.at(np.append(1.0, now)))
    drawn_step = np.where(integer | (width == np.inf), 1.0, width / 2)
    moves = np.where(
        two_valued, abs((slope[:count] + square * flip) * flip), square * drawn_step**2
    )

    sweep_work = (
        20
        + 6 * count
        + 0.1 * graph.coef.size
        + np.diff(graph.pair_ptr)[model.free] @ (~two_valued) / 2
    )
    sweeps = int(min(cooling.sweeps, cooling.most_work / sweep_work)) + COLD_SWEEPS
    hot, stretch = cooling.heat * moves.mean(), int(STRETCH_WORK / sweep_work) + 1
    best, above_best = now.copy(), -np.inf
    for first in range(0, sweeps, stretch):
        if deadline.stopped():
            break
        left = sweeps - COLD_SWEEPS - np.arange(first, min(first + stretch, sweeps))
        noise = np.stack([rng.standard_exponential(flips.NOISE), rng.standard_normal(flips.NOISE)])
        schedule = hot * np.maximum(left, 0) / sweeps, rng.integers(flips.NOISE, size=left.size)
        above_best = flips.sweep(
            graph, lower, upper, integer, now, flip, slope, noise, *schedule, best, above_best
        )
    return np.append(1.0, best), sweeps * sweep_work


def _by_chains(
    graph: Incidence,
    model: Model,
    sizes: Floats,
    x: Floats,
    movable: Ints,
    cooling: Cooling,
    rng: np.random.Generator,
    deadline: Deadline,
) -> tuple[Floats, float]:
    size, count = model.size, model.free.size + 1
    bounded = np.flatnonzero(model.box.bounded()[count:]) + count
    nodes, state = np.zeros(size, dtype=NODE), np.zeros((), dtype=STATE)[()]
    nodes["x"], nodes["best"], nodes["size"] = x, x, sizes
    nodes["lower"], nodes["upper"] = model.box
    nodes["integer"][model.integer], nodes["movable"][movable] = 1, 1
    # A polished point leaves a little of each row with continuous variables unmet.
    share = ROUNDING if model.integer.size == model.free.size else ROUNDING**0.5 / 100
    nodes["tolerance"] = share * sizes
    nodes["price"] = nodes["first_price"] = 1 / sizes
    violation = abs(x - model.box.clip(x))[bounded] / sizes[bounded]
    state["violated"] = np.count_nonzero(violation > share)
    state["least_violation"] = violation[violation > share].sum()
    state["least_objective"] = np.inf if state["violated"] else x[-1]
    state["first_output"], state["random"] = bounded.min(initial=size - 1), rng.integers(1 << 62)
    touched, sources, unsaved = np.zeros((3, size), dtype=np.int64)
    queue = np.zeros(4 * chains.LONGEST_CHAIN, dtype=np.int64)
    waiting = np.zeros(graph.level.max() + 1, dtype=np.int64)
    walk = Walk(nodes, graph.partials(model.cost, x), touched, sources, queue, waiting, unsaved)

    def run(until: float) -> None:
        while state["work"] < until and not deadline.stopped():
            end = min(until, state["work"] + STRETCH_WORK / ENTRY_WORK)
            chains.sweep(graph, walk, state, movable, int(end) + 1)

    state["temperature"] = state["hot"] = np.nan
    movable, state["budget"] = rng.permutation(movable), cooling.most_work / ENTRY_WORK
    run(min(state["budget"] / 20, 20 * graph.owner.size + 2000))
    mean_move = state["step_sum"] / state["steps_seen"] if state["steps_seen"] else 1.0
    sweep_cost = state["work"] * movable.size / max(state["tried"], 1)
    nodes["price"] = nodes["first_price"] = FIRST_PRICE * mean_move / sizes
    state["temperature"] = state["hot"] = cooling.heat * mean_move
    state["budget"] = min(state["work"] + cooling.sweeps * sweep_cost, state["budget"])
    run(EARLY * state["budget"])
    state["least_objective"] = np.inf
    run(state["budget"] + min(COLD_SWEEPS * sweep_cost, state["budget"] / 4))
    return nodes["best"][:count].copy(), ENTRY_WORK * float(state["work"])
