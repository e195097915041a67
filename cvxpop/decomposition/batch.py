"""Minimize subproblems of one shape globally, each with its own penalty. That is ADMM's z-step.

Each subproblem keeps a pool of feasible points whose linking values lie apart. A z-step polishes
the one that is best under the new penalty, so it jumps between local minima as their order changes.
Fresh starts fill the pool. All of them run in the kernel of one `Solver`, without Python between.

A search goes on until its starts are many for the minima that they have found, as in the rule of
Boender and Rinnooy Kan (Math. Program. 37, 1987). Where draws cannot cover a subproblem's
variables or its minima, it gets the whole pipeline instead.
"""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxpop.decomposition.alone import SolveMethod, solve_alone
from cvxpop.decomposition.draws import BatchDraws, can_be_drawn
from cvxpop.decomposition.family import Family, Penalty
from cvxpop.decomposition.subproblems import BatchMember
from cvxpop.errors import InfeasibleError
from cvxpop.jit import Floats, Ints
from cvxpop.linalg.ldl import Analyses
from cvxpop.model.model import Box
from cvxpop.nlp.optimality import SAME_MINIMUM, STATIONARY
from cvxpop.polish.paths import LOW_PATH, RESOLVE_PATH, SOFT_PATH, Path
from cvxpop.runtime.deadline import Deadline
from cvxpop.solver.instance import setup_options
from cvxpop.solver.solver import Solver

POOL_SIZE = 32  # So many points are a fine enough grid for the polish to do the rest.
SAME_VALUES = 1e-2  # Points whose linking values differ by less, in their units, share a place.
ROUND = 8  # The fresh starts of a subproblem come in rounds of so many, which are stratified.
STARTS_PER_MINIMUM = 8  # With so many, the basins not yet seen hold under 2% of the draws.
MOST_STARTS = 160  # A search ends here in any case, since most draws then give a new minimum.
LEAST_VISITS = 3  # If fewer of those starts have found the best minimum, the pipeline takes over.
# Two ends are one minimum if they differ by less than this share of the range of all. Ends on a
# flat tail differ by more than their own scale.
SAME_END = 1e-4
FRESH_PATHS = LOW_PATH, SOFT_PATH  # Rounds take these in turn, as each leads to other minima.


class StepRequest(NamedTuple):
    """This asks a batch for a step. Its arrays have an entry for each linking value."""

    penalty: Penalty
    unit: Floats  # in which the distances in a pool are measured
    box: Box  # of the linking variables
    fresh: int  # the number of fresh starts, or in a search the least number


class Reply(NamedTuple):
    """This holds objectives and linking values. Without a point the objective is infinite."""

    objective: Floats
    values: Floats


class Candidates(NamedTuple):
    """This holds feasible points. The first axis runs over the subproblems."""

    x: Floats
    y: Floats  # the multipliers of the rows' nodes
    objective: Floats
    values: Floats


class SubproblemBatch:
    """This class holds subproblems of one shape, with their pools. It pickles, to go to a worker.

    Its answers depend only on its members and the requests so far.
    """

    def __init__(self, members: list[BatchMember], method: SolveMethod) -> None:
        self._members, self._method = members, method
        self._rng = np.random.default_rng(members[0].hints.seed)
        self._family, first = Family([each.subproblem for each in members]), members[0].subproblem
        self._all, self._integer = np.arange(len(members)), first.model.integer
        self._draws = BatchDraws(members)
        self._solver: Solver | None = None
        count, width = len(members), POOL_SIZE if first.values.size else 1
        widths = first.variables.size, first.model.rows.node.size, first.values.size
        x, y, values = (np.zeros((count, width, each)) for each in widths)
        self._pool = Candidates(x, y, np.full((count, width), np.inf), values)
        self._chosen, self._is_searched = np.zeros(count, dtype=np.int64), False

    def fork(self) -> "SubproblemBatch":
        """Return a copy that can take steps without changing this one."""
        twin = copy.copy(self)
        twin._pool, twin._rng = Candidates(*map(np.copy, self._pool)), copy.deepcopy(self._rng)
        return twin

    def sample(self, request: None, deadline: Deadline) -> Reply:
        """Return the objectives and the linking values at some draws, which may be infeasible."""
        x = self._draws.fresh(self._all, 2 * ROUND, self._rng)
        objective, values = self._family.evaluate(np.tile(self._all, 2 * ROUND), x)
        shape = 2 * ROUND, self._all.size
        return Reply(objective.reshape(shape).T, values.reshape(*shape, -1).swapaxes(0, 1))

    def search(self, request: StepRequest, deadline: Deadline) -> Reply:
        """Search each subproblem until its own rule is met."""
        active, seen = self._all, np.zeros((self._all.size, 0))
        is_first, self._is_searched = not self._is_searched, True
        if is_first:
            for x in self._given():
                self._polish(active, x, None, request, LOW_PATH)
        if is_first and not all(map(can_be_drawn, self._members)):
            return self._search_alone(active, request, deadline)
        self._improve(request)
        is_rugged = np.zeros(self._all.size, dtype=bool)
        while active.size and not deadline.stopped():
            x, path = self._draws.fresh(active, ROUND, self._rng), seen.shape[1] // ROUND % 2
            merit, scale = self._polish(active, x, None, request, FRESH_PATHS[path])
            seen = np.sort(np.hstack([seen, merit.T]))
            ends = np.where(seen < np.inf, seen, seen[:, :1])  # A failure is no new minimum.
            margin = np.maximum(SAME_END * np.ptp(ends, axis=1), SAME_MINIMUM * scale.min(axis=0))
            minima = 1 + (np.diff(ends) > margin[:, None]).sum(axis=1)
            wanted = np.clip(STARTS_PER_MINIMUM * minima, request.fresh, None)
            goes_on = seen.shape[1] < np.minimum(wanted, max(MOST_STARTS, request.fresh))
            visits = (seen <= seen[:, :1] + margin[:, None]).sum(axis=1)
            is_rugged[active] = (seen.shape[1] < wanted) & (visits < LEAST_VISITS)
            active, seen = active[goes_on], seen[goes_on]
        # A linked subproblem goes on searching in its z-steps.
        is_open = is_rugged & (request.unit.size == 0) | (
            self._pool.objective.min(axis=1) == np.inf
        )
        return self._search_alone(np.flatnonzero(is_open), request, deadline)

    def survey(self, request: StepRequest, deadline: Deadline) -> None:
        """Fill the pools by starts that are drawn to their own linking values."""
        for x in np.split(self._draws.fresh(self._all, request.fresh, self._rng), request.fresh):
            if not deadline.stopped():
                target = np.nan_to_num(self._family.evaluate(self._all, x)[1])
                own = request._replace(penalty=request.penalty._replace(target=target))
                self._polish(self._all, x, None, own, LOW_PATH)

    def pools(self, request: None, deadline: Deadline) -> Reply:
        return Reply(self._pool.objective, self._pool.values)

    def z_step(self, request: StepRequest, deadline: Deadline) -> Reply:
        """Polish the best point of each pool, and start afresh from some changes to it."""
        self._improve(request)
        reply = self._choose(request)
        if not request.fresh:
            return reply
        x = self._draws.around(self.points(None, deadline).x, request.fresh, self._rng)
        self._polish(self._all, x, None, request, FRESH_PATHS[self._rng.integers(2)])
        return self._choose(request)

    def points(self, request: None, deadline: Deadline) -> Candidates:
        """Return the points of the last reply."""
        return Candidates(*(each[self._all, self._chosen] for each in self._pool))

    def _given(self) -> list[Floats]:
        """Return the incumbent's values, and the user's if there are any."""
        x, given = (np.array([each.x for each in self._members]), self._members[0].hints.values)
        if given is None:
            return [x]
        values = np.array([each.hints.values for each in self._members])
        return [x, np.where(np.isnan(values), x, values)]

    def _merits(self, members: Ints, request: StepRequest) -> tuple[Floats, Floats]:
        """Return the penalized objectives in some pools, and each point's distance from the box."""
        values, count = self._pool.values[members], request.box.lower.size
        merit = self._pool.objective[members] + request.penalty.of((members, None)).at(values)
        copies = values[..., values.shape[-1] - count :]
        outside = (copies - request.box.clip(copies)) / request.unit[0, values.shape[-1] - count :]
        return merit, abs(outside).sum(axis=-1)

    def _choose(self, request: StepRequest) -> Reply:
        merit, outside = self._merits(self._all, request)
        merit[outside > 0] = np.inf
        self._chosen = merit.argmin(axis=1)
        _, _, objective, values = self.points(None, Deadline(None))
        return Reply(np.where(merit.min(axis=1) < np.inf, objective, np.inf), values)

    def _improve(self, request: StepRequest) -> None:
        """Polish each pool's best point. With a box, polish the best outside it as well."""
        merit, outside = self._merits(self._all, request)
        orders = [np.where(outside > 0, np.inf, merit)]
        if outside[merit < np.inf].any():
            spread = np.ptp(np.percentile(merit[merit < np.inf], [15, 85]))
            orders.append(np.where(outside > 0, merit + spread * outside, np.inf))
        for order in orders:
            members = np.flatnonzero(order.min(axis=1) < np.inf)
            best = members, order[members].argmin(axis=1)
            self._polish(members, self._pool.x[best], self._pool.y[best], request, RESOLVE_PATH)

    def _bounds(self, members: Ints, request: StepRequest) -> Box:
        """Return the bounds of the rows' nodes, with the linking variables in the request's box."""
        bounds = Box(*(side[members] for side in self._family.bounds))
        values = self._members[0].subproblem.values
        rows = values[values.size - request.box.lower.size :] - 1
        bounds.lower[:, rows], bounds.upper[:, rows] = request.box
        return bounds

    def _polish(
        self, members: Ints, x: Floats, y: Floats | None, request: StepRequest, path: Path
    ) -> tuple[Floats, Floats]:
        """Polish one or more points of each of `members`, and offer them to its pool.

        Return the merits of those that end at a minimum, and the scales, with a row for each point.
        """
        if not members.size:
            return x[:0], x[:0]
        each = np.tile(members, len(x) // members.size)
        bounds, penalty, gain = (
            self._bounds(each, request),
            request.penalty.of(each),
            self._family.gain,
        )
        solver = self._solver or self._set_up(request)
        x, count = x.copy(), x.shape[1] - 1
        x[:, self._integer] = x[:, self._integer].round()
        x[:, 0], x[:, 1:] = 1.0, np.clip(x[:, 1:], *(side[:, :count] for side in bounds))
        for side in bounds:
            side[:, self._integer - 1] = x[:, self._integer]
        rows = np.zeros(bounds.lower.shape) if y is None else y / gain
        ends = solver.polish_each(self._family.thetas(each, bounds, penalty), x, rows, path)
        x[:, 1:] = np.clip(ends.x[:, 1:], *(side[:, :count] for side in bounds))
        objective, values = self._family.evaluate(each, x)
        merit = objective + penalty.at(values)
        is_feasible = (ends.violation <= self._method.settings.feas_tol) & np.isfinite(merit)
        merit = np.where(is_feasible, merit, np.inf).reshape(-1, members.size)
        found = Candidates(x, gain * ends.duals.rows, objective, values)
        # A pool of one needs only the best.
        for draw in merit.argsort(axis=0)[: self._pool.objective.shape[1]]:
            at = draw * members.size + np.arange(members.size)
            at = at[is_feasible[at]]
            self._offer(each[at], Candidates(*(array[at] for array in found)), request)
        is_minimum = np.reshape(ends.error <= STATIONARY, merit.shape)
        return np.where(is_minimum, merit, np.inf), np.reshape(ends.scale, merit.shape)

    def _set_up(self, request: StepRequest) -> Solver:
        model, first = self._family.open_model(), self._all[:1]
        base = replace(model.base, integer=self._integer[:0])  # their bounds hold them
        bounds = Box(*(side[first] for side in self._family.bounds))
        theta = self._family.thetas(first, bounds, request.penalty.of(first))[0]
        # Unscaled means without presolve, so that the points are the subproblems' own.
        options = setup_options(self._method.settings._replace(scaling=False))
        self._solver = Solver(model._replace(base=base), theta, options)
        return self._solver

    def _offer(self, members: Ints, found: Candidates, request: StepRequest) -> None:
        """Put each point in a free place of its pool, or else in that of the nearest if worse."""
        pool, (merit, outside) = self._pool, self._merits(members, request)
        apart = (pool.values[members] - found.values[:, None]) / request.unit[members, None]
        distance = np.where(merit < np.inf, abs(apart).sum(axis=-1), SAME_VALUES)
        place = distance.argmin(axis=1)
        old = np.where(outside > 0, np.inf, merit)[np.arange(members.size), place]
        is_kept = found.objective + request.penalty.of(members).at(found.values) < old
        for array, new in zip(pool, found):
            array[members[is_kept], place[is_kept]] = new[is_kept]

    def _search_alone(self, members: Ints, request: StepRequest, deadline: Deadline) -> Reply:
        """Give each of `members` the whole pipeline."""
        model, analyze = self._family.open_model() if members.size else None, Analyses()
        for one in members[:, None]:
            if model is None or deadline.stopped():
                break
            theta = self._family.thetas(one, self._bounds(one, request), request.penalty.of(one))
            member = self._members[one[0]].with_model(model.at(theta[0]))
            with suppress(InfeasibleError):  # It may be so only within the request's box.
                found = solve_alone(member, self._method, deadline, analyze)
                x, y = found.x[None], self._family.gain * found.duals.rows[None]
                if found.is_feasible:
                    self._offer(one, Candidates(x, y, *self._family.evaluate(one, x)), request)
        return self._choose(request)
