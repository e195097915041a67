"""Search the integers or the corners of a box within one start, and polish after each change."""

from collections.abc import Iterator

import numpy as np

from cvxpop.convex.highs import MilpResult
from cvxpop.jit import Floats, Ints
from cvxpop.model.model import changed
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import STATIONARY, Point
from cvxpop.polish.paths import LOW_PATH, Path
from cvxpop.runtime.deadline import INTERRUPT, Interval
from cvxpop.runtime.monitor import Recorder
from cvxpop.search.complementarity import loosened
from cvxpop.search.discrete import flips
from cvxpop.search.discrete.chains import Chains
from cvxpop.search.discrete.cooling import Cooling
from cvxpop.search.discrete.diving import dive
from cvxpop.search.discrete.fixed import implied_box, polish_within_reach
from cvxpop.search.discrete.neighbourhoods import Subproblems, connected, released
from cvxpop.search.job import Stages, Workspace
from cvxpop.search.plan import Move, Plan

FIRST_HEAT = 0.4  # The first temperature, in mean moves, which is about where a spin glass freezes.
FIRST_SWEEPS = 2.0  # The sweeps for each variable. A small model needs few, and has many starts.
LEAST_SWEEPS = 200  # The fewest sweeps, which on a tiny model cost no more than their set-up.
FIRST_WORK = 5e7  # The most work of a fresh start's annealing. Longer ones must be earned.
MOST_SWEEPS = 200.0  # The most sweeps for each variable. Beyond it several runs do better than one.
# The share of its work that a reheating gets, or an annealing with continuous variables, where
# length pays less.
SHORT_SHARE = 0.25
AT_BOUND = 1e-3  # A variable within this share of its range from a bound counts as at that bound.
DIVE_WORK = 2e9  # The work of a dive after which the remaining integers are rounded at once.
ROUNDING_WORK = 4e9  # The most work to find a first feasible point. Most dives end far sooner.
LEAST_PROGRAM_WORK = 1e8  # The least work of a program. Less hardly gets past the root.
MOST_PROGRAM_WORK = 1e9  # The most work of one. More is better spent on another neighbourhood.
# The power of a uniform number that pulls a rounding to its start. So it mostly goes by the cost.
PULL_POWER = 3
# The share of the neighbourhoods whose products are relaxed. These reach further, and the exact
# ones never mislead.
RELAXED_SHARE = 0.6
OVERRUN = 1.5  # A program's time limit relative to its work, since HiGHS calls back unevenly.
# The decades of the share of its size by which a dive may violate a complementarity.
LOOSENESS_DECADES = -2.0, -1.0
SHARE_OF_TIME = 0.4  # The share of the time left for one search, whose work is only an estimate.


class DiscreteSearch:
    def __init__(self, stages: Stages, workspace: Workspace, recorder: Recorder, seed: int) -> None:
        self._stages, self._workspace, self._recorder = stages, workspace, recorder
        self._nlp, self._model = stages.nlp, stages.nlp.flat.model
        self._polisher = stages.polisher(workspace, recorder)
        self._rng = np.random.default_rng(seed)

    def first(self, point: Point, path: Path, relax_integers: bool) -> Point:
        """Return the best point of the steps after ADMM: dive, polish, anneal and round."""
        try:
            for found in self._first_steps(point, path, relax_integers):
                point = found
        except KeyboardInterrupt:
            self._recorder.deadline.stop(INTERRUPT)
        return point

    def _first_steps(self, point: Point, path: Path, relax_integers: bool) -> Iterator[Point]:
        nlp, model = self._nlp, self._model
        integer, (lower, upper) = model.integer, model.box
        cooling = Cooling(FIRST_HEAT, max(FIRST_SWEEPS * model.free.size, LEAST_SWEEPS), FIRST_WORK)
        # Booleans alone are annealed in less time than their relaxation takes.
        if relax_integers and np.count_nonzero((upper - lower)[integer] <= 1) < model.free.size:
            if integer.size == model.free.size and not self._can_afford(DIVE_WORK):
                yield (point := nlp.better(point, self._anneal(point, cooling)))
            point = nlp.better(self._dive(point, path), point)
        yield (point := self._polish(point, path))
        if integer.size or self._at_corner(point):
            yield (point := nlp.better(point, self._anneal(point, cooling)))
        for by_dive, work in ((True, ROUNDING_WORK), (False, LEAST_PROGRAM_WORK)):
            if not integer.size or not nlp.feas_tol < point.violation < np.inf:
                return
            pull = self._rng.random() ** PULL_POWER
            subproblems = Subproblems(nlp, self._rng, work, self._recorder.deadline, by_dive)
            found = subproblems.round(point.x, pull)
            yield (point := nlp.better(point, self._polished(found, point)))
            if found.complete:
                return

    def _polish(self, point: Point, path: Path) -> Point:
        is_mixed = 0 < self._model.integer.size < self._model.free.size
        box = implied_box(self._nlp, point) if is_mixed else None
        return polish_within_reach(self._nlp, self._polisher, point, path, box)

    def _can_afford(self, work: float) -> bool:
        """Tell whether a polish takes at most this work. A dearer one may outlast the deadline."""
        polish = self._stages.polish
        return bool(
            polish and polish.choice.sweeps is None and polish.choice.barrier_is_within(work)
        )

    def move(self, plan: Plan, point: Point) -> tuple[Point, bool | None]:
        """Return where a move leads, and for a mixed-integer program whether it was finished."""
        model, move, work = self._model, plan.move, plan.work
        if plan.timed:
            work = min(work, SHARE_OF_TIME * 1e9 * self._recorder.deadline.remaining())
        if point.violation == np.inf:
            return point, None
        if move is Move.SWITCH:
            return self._polish(point, LOW_PATH), None
        if move in (Move.ANNEAL, Move.REHEAT):
            is_short = move is Move.REHEAT or model.integer.size not in (0, model.free.size)
            work *= SHORT_SHARE if is_short else 1.0
            cooling = Cooling(plan.strength, MOST_SWEEPS * model.free.size, work)
            return self._anneal(point, cooling), None
        choose = connected if move is Move.NEIGHBOURHOOD else released
        freed = choose(self._nlp, point.x, plan.strength, self._rng)
        work = min(max(work, LEAST_PROGRAM_WORK), MOST_PROGRAM_WORK)
        deadline = self._recorder.deadline
        deadline = Interval(deadline, OVERRUN * work / 1e9) if plan.timed else deadline
        subproblems = Subproblems(self._nlp, self._rng, work, deadline, move is Move.LINEAR_DIVE)
        relax = self._rng.random() < RELAXED_SHARE
        solution = subproblems.improve(point.x, freed, relax)
        found = self._polished(solution, point)
        if relax and solution.x is not None and self._nlp.feas_tol < found.violation < np.inf:
            repaired = subproblems.improve(found.x, freed, relax=False)
            found = self._nlp.better(found, self._polished(repaired, found))
        return found, solution.complete

    def _dive(self, point: Point, path: Path) -> Point:
        """Minimize with the integers relaxed, and round them step by step."""
        nlp, model, recorder = self._nlp, self._model, self._recorder
        # Without room, an integer in a product that must be zero could hardly be fractional.
        relaxed = loosened(relaxed_integers(nlp), 10 ** self._rng.uniform(*LOOSENESS_DECADES))
        polisher = self._stages._replace(nlp=relaxed).polisher(self._workspace, recorder)

        def minimize(start: Point, fixed: Ints, values: Floats, path: Path = LOW_PATH) -> Point:
            x = start.x.copy()
            x[fixed] = values
            tolerances = relaxed.tolerances.holding(fixed, x)
            return polisher.polish_within(relaxed.measure(x, start.duals), path, tolerances)

        found = minimize(point, model.integer[:0], np.zeros(0), path)
        if model.integer.size < model.free.size:
            found = dive(
                found, model.integer, minimize, lambda: recorder.work > DIVE_WORK, self._rng
            )
        return nlp.measure(found.x, found.duals)

    def _at_corner(self, point: Point) -> bool:
        """Tell whether most variables are at a bound, as at the minima of a concave objective."""
        free, (lower, upper) = self._model.free, self._model.box
        share = (point.x - lower)[free] / (upper - lower)[free]
        return bool(np.median(np.minimum(share, 1 - share)) <= AT_BOUND)

    def _anneal(self, point: Point, cooling: Cooling) -> Point:
        incidence, deadline = self._stages.incidence, self._recorder.deadline
        if incidence is None or point.violation == np.inf or deadline.stopped():
            return point
        if flips.applies(self._model, incidence):
            x, work = flips.anneal(self._model, incidence, point.x, cooling, self._rng, deadline)
        else:
            x, work = Chains(self._nlp, incidence, point.x, self._rng).anneal(cooling, deadline)
        self._recorder.work += work
        if np.array_equal(x, self._nlp.variables(point)) and point.error <= STATIONARY:
            return point
        return self._polish(self._nlp.measure(x, point.duals), LOW_PATH)

    def _polished(self, solution: MilpResult, point: Point) -> Point:
        self._recorder.work += solution.work
        found = point if solution.x is None else self._nlp.measure(solution.x, point.duals)
        return self._polish(found, LOW_PATH)


def relaxed_integers(nlp: Nlp) -> Nlp:
    """Return the same problem with its integers made continuous."""
    model = changed(nlp.flat.model, integer=nlp.flat.model.integer[:0])
    smooth = nlp.smooth and (relaxed_integers(nlp.smooth[0]), nlp.smooth[1])
    return nlp._replace(flat=nlp.flat._replace(model=model), smooth=smooth)
