"""Search the integers by outer approximation (Duran and Grossmann, 1986).

The master proposes integers, the polish sets the continuous variables for them, and the master
keeps the tangents that cut its own point off. On a convex model that ends at the optimum. On any
other, integers that have been tried are forbidden, and it is a heuristic.

A master may be too hard to finish, and its envelopes may be too loose to guide. So its searches
share the work with searches near the best point, and with spatial branch and bound.
"""

import time
from collections.abc import Callable
from functools import cached_property

import numpy as np

from cvxpop.bounds.standing import Standing, Subject
from cvxpop.bounds.tree.formulate import formulate
from cvxpop.bounds.tree.tree import Tree
from cvxpop.jit import Floats
from cvxpop.model.model import Box
from cvxpop.nlp.optimality import Point
from cvxpop.polish.paths import LOW_PATH
from cvxpop.runtime.deadline import Deadline, Interval
from cvxpop.search.discrete.fixed import (
    FORCED,
    implied_box,
    polish_within_reach,
    polish_without_forced,
)
from cvxpop.search.discrete.master import IntegerMaster, Proposals
from cvxpop.search.discrete.neighbourhoods import FACTOR_REACH, RADIUS_DECADES, connected, released
from cvxpop.search.discrete.pump import distance_from, nearest_relaxed
from cvxpop.search.job import Job, Workspace
from cvxpop.search.schedule import GROWTH, STEEP_DECLINE

SET_UP_WORK = 1e4  # The work to formulate each term.
FIRST_WORK = 2e8  # The work of the first search of the whole master. Most end within it.
LONGER = 5  # One that was cut off begins again with so much more, so little is wasted.
WHOLE_WEIGHT = 1.5  # Those searches get so much more of the work, since only they can end it.
REWARD = 0.5  # A way of searching that finds a better point is charged this share of its work.
PUMP_LONGER = 1.5  # The same without a point, where a new seed helps more than a long search.
NEAR_WORK = 1e8  # The work of a search near the best point.
FIRST_SHARE, JITTER = 0.3, 0.3  # The share of the integers that it frees, and how that varies.
TREE_WORK = 0.1  # The seconds of one turn of the tree.
LEAST_WORK = 1e6  # The work of a turn that propagation alone settles.
GAIN = 2e-5  # The least gain that is searched for, relative to the objective's scale.
# A convex model counts as solved once so many masters have promised a smaller gain than this, in
# vain. They mostly find mirror images of the best point, each of which needs its own tangents.
MOST_STALLS, NEARLY_SOLVED = 2, 2e-3
MOST_POLISHES = 3  # The most points of one search to polish. The earlier ones are far worse.
RESERVE_SECONDS = 0.02  # HiGHS ends this long before the deadline, and the time of two polishes.


class OuterApproximation:
    """This class improves a point in turns. Once it `is_solved`, no better one is left."""

    def __init__(self, job: Job, workspace: Workspace, best: Point, deadline: Deadline) -> None:
        self._job, self._workspace, self._deadline = job, workspace, deadline
        self._nlp = nlp = job.stages.nlp
        self._rng = np.random.default_rng([job.hints.seed, 0, 2])
        self._subject = Subject(nlp.flat.model, nlp.flat, nlp.reachable, nlp.tolerances.size)
        self._form = form = formulate(self._subject)
        self.work, self.is_convex = SET_UP_WORK * form.tape.coef.size, form.is_convex
        self.is_solved = False
        self._best, self._polish_seconds, self._stalls = best, 0.0, 0
        self._whole_work, self._pump_work = FIRST_WORK, FIRST_WORK
        self._shares = {connected: FIRST_SHARE, released: FIRST_SHARE}
        self._tried: dict[bytes, Point] = {}
        self._proposed: Point | None = None  # the polish of the master's last point
        self._tree: tuple[Tree, Standing] | None = None
        # The work that each way of searching has had. One that has nothing left to gain is dropped.
        self._spent: dict[Callable[[], None], float] = {self._whole: 0.0, self._near: 0.0}
        if not self.is_convex:
            self._spent[self._branch] = 0.0

    @property
    def is_done(self) -> bool:
        return self.is_solved or not self._spent

    @property
    def is_late(self) -> bool:
        return not self.is_done and self._deadline.remaining() <= self._reserve

    def step(self, best: Point) -> Point:
        """Take one turn, and return `best` or a better point."""
        self._best, before, way = best, self.work, min(self._spent, key=self._spent.__getitem__)
        cutoff = self._cutoff
        if self._master.is_empty:
            self._spent.clear()
        else:
            way()
        if way in self._spent:
            self._spent[way] += (self.work - before) / (WHOLE_WEIGHT if way == self._whole else 1)
            has_gained = self._incumbent and self._best.objective < cutoff < np.inf
            self._spent[way] *= REWARD if has_gained else 1.0
        return self._best

    @cached_property
    def _master(self) -> IntegerMaster:
        master = IntegerMaster(
            self._form, self._nlp.flat.model.integer, self._best.x, self._deadline
        )
        self.work += master.set_up_work
        return master

    @property
    def _incumbent(self) -> Point | None:
        return self._best if self._nlp.is_feasible(self._best) else None

    @property
    def _cutoff(self) -> float:
        best = self._incumbent
        return best.objective - GAIN * self._nlp.own_scale(best) if best else np.inf

    @property
    def _reserve(self) -> float:
        return RESERVE_SECONDS + 2 * self._polish_seconds

    def _whole(self) -> None:
        """Search all of the master."""
        had_point, cutoff = self._incumbent is not None, self._cutoff
        work = self._whole_work if had_point else self._pump_work
        found = self._search(self._master.box, work)
        is_new = self._try(found)
        if found.complete and self.is_convex and self._cutoff == cutoff < np.inf and self._proposed:
            least = min((x[self._form.objective] for x in found.points), default=cutoff)
            is_near = cutoff - least <= NEARLY_SOLVED * self._nlp.own_scale(self._best)
            self._stalls += is_near and self._nlp.is_feasible(self._proposed)
        if found.complete and (not is_new or self._stalls == MOST_STALLS):
            self.is_solved = self.is_convex and had_point
            del self._spent[self._whole]
        elif found.complete and self.is_convex:  # The proof is near, so it keeps its turn.
            self._spent[self._whole] -= found.work
        elif not found.complete and had_point:
            self._whole_work *= LONGER

    def _near(self) -> None:
        """Search the master with some integers held at the best point, or pump if there is none."""
        if (best := self._incumbent) is None:
            return self._pump()
        master, form, rng = self._master, self._form, self._rng
        choose = connected if rng.random() < 0.5 else released
        share = min(self._shares[choose] * rng.lognormal(sigma=JITTER), 1.0)
        held = np.setdiff1d(master.integer, choose(self._nlp, best.x, share, rng))
        x, (lower, upper) = form.at(best.x), master.box
        radius = np.where(form.shapes_envelope, 10 ** rng.uniform(*RADIUS_DECADES), np.inf)
        radius *= np.minimum(upper - lower, FACTOR_REACH * np.maximum(form.sizes, abs(x)))
        radius[master.integer], radius[held] = np.inf, 0.0
        box = Box(np.fmax(lower, x - radius), np.fmin(upper, x + radius))
        found = self._search(box, NEAR_WORK)
        self._try(found)
        factor = GROWTH if found.complete else STEEP_DECLINE
        self._shares[choose] = min(self._shares[choose] * factor, 1.0)
        if found.complete and self._whole not in self._spent:
            del self._spent[self._near]

    def _pump(self) -> None:
        """Find the master's integers that are nearest to a point of the nonlinear relaxation."""
        master, cost = self._master, np.zeros(self._form.tape.size)
        if self._proposed is not None:
            recorder = self._job.recorder(self._deadline)
            near = nearest_relaxed(self._job.stages, self._workspace, recorder, self._proposed)
            master.cut_off(self._form.at(self._proposed.x), near.x)
            cost[master.integer] = distance_from(self._nlp, near.x)
            self.work += recorder.work
        found = self._search(master.box, self._pump_work, cost)
        if not self._try(found) and found.complete:
            del self._spent[self._near]
        self._pump_work *= 1.0 if found.points else PUMP_LONGER

    def _branch(self) -> None:
        """Grow the tree, whose splits of continuous factors reach what envelopes hide."""
        if self._tree is None:
            standing = Standing(self._subject, GAIN, self._incumbent, self._local_solve)
            tree = Tree(self._subject, standing, self._deadline, 1, None, self._form)
            self._tree = tree, standing
        tree, standing = self._tree
        standing.take(self._incumbent)
        before = tree.work
        tree.grow(before + TREE_WORK)  # Without an incumbent, it raises if there is no point.
        self.work += 1e9 * (tree.work - before) + LEAST_WORK
        self.is_solved = not standing.is_open
        if not tree.can_grow:
            del self._spent[self._branch]

    def _local_solve(self, x: Floats) -> Point | None:
        self._polished(x)
        return self._incumbent

    def _search(self, box: Box, work: float, cost: Floats | None = None) -> Proposals:
        deadline = Interval(self._deadline, self._deadline.remaining() - self._reserve)
        seed = int(self._rng.integers(1 << 30))
        found = self._master.search(box, self._cutoff, work, deadline, seed, cost)
        self.work += found.work + LEAST_WORK
        return found

    def _try(self, found: Proposals) -> bool:
        """Polish the best proposals and cut them off. Tell whether anything was learnt."""
        master, nlp, is_new = self._master, self._nlp, False
        for x in found.points[:MOST_POLISHES]:
            if x[self._form.objective] >= self._cutoff:
                continue
            key = master.integers_of(x)
            point = known = self._tried.get(key)
            # A polish that failed may succeed from the nearer point that the new cuts have led to.
            if point is None or not nlp.is_feasible(point):
                point = self._tried[key] = self._polished(self._form.point(x))
            is_cut = master.cut_off(x, point.x)
            if not self.is_convex or known and (nlp.is_feasible(known) or not is_cut):
                is_cut |= master.exclude(x)
            is_new |= is_cut or not known
            self._proposed = point if x is found.points[0] else self._proposed
        return is_new

    def _polished(self, x: Floats) -> Point:
        """Return x with its continuous variables polished, and keep that if it is the best."""
        nlp, recorder = self._nlp, self._job.recorder(self._deadline)
        point, began = nlp.measure(x), time.perf_counter()
        if (box := implied_box(nlp, point)) is not None:
            polisher = self._job.stages.polisher(self._workspace, recorder)
            # HiGHS leaves a trace of a variable that is switched off, which a ratio may magnify.
            x = np.where(box.upper - box.lower <= FORCED * nlp.sizes, 0.0, point.x)
            start = nlp.measure(self._form.point(box.clip(x)))
            point = polish_within_reach(nlp, polisher, start, LOW_PATH, box)
            if not nlp.is_feasible(point):
                point = nlp.better(point, polish_without_forced(nlp, polisher, start, box))
        self._polish_seconds = max(self._polish_seconds, time.perf_counter() - began)
        self.work += recorder.work
        self._best = nlp.better(self._best, point)
        return point
