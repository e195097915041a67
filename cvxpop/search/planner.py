"""This module plans each start, which begins afresh or makes a move from a point of the pool.

This is iterated local search (Lourenço, Martin and Stützle) on a small population, with the moves
chosen adaptively as by Ropke and Pisinger.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxpop.nlp.optimality import Point
from cvxpop.polish.paths import LOW_PATH, NEAR_PATH, SOFT_PATH
from cvxpop.search.job import Job
from cvxpop.search.kinks import Restate
from cvxpop.search.perturbations import Perturbations
from cvxpop.search.plan import ON_FIT, ON_HIGHS, Move, Plan
from cvxpop.search.pool import Member, Pool
from cvxpop.search.sampler import (
    FIRST_RHO,
    FIRST_ROUND,
    LOCAL_RHO,
    ROUGH_RHO,
    InitialPoint,
    Sampler,
    draw_rho,
)
from cvxpop.search.schedule import Account, Schedule, Strength
from cvxpop.search.start import Outcome

# These are the moves with their strengths, in the order in which they are first tried.
STRENGTHS = {
    Move.SPLIT: Strength(first=1.0, least=1.0, most=1.0),
    Move.RESCREEN: Strength(first=0.3, least=0.05, most=0.7),
    Move.SCREEN: Strength(first=1.0, least=1.0, most=1.0),
    Move.LINEAR_DIVE: Strength(first=0.7, least=0.02, most=1.0),
    Move.NEIGHBOURHOOD: Strength(first=0.3, least=0.02, most=1.0),
    Move.ANNEAL: Strength(first=0.4, least=0.4, most=0.4),
    Move.RELEASE: Strength(first=0.3, least=0.02, most=1.0),
    Move.SIDES: Strength(first=0.5, least=0.01, most=1.0),
    Move.REDRAW: Strength(first=0.25, least=0.01, most=0.7),
    Move.FRESH: Strength(first=1.0, least=1.0, most=1.0),
    Move.SWAP: Strength(first=0.1, least=0.01, most=1.0),
    Move.SWITCH: Strength(first=1.0, least=1.0, most=1.0),
    Move.REHEAT: Strength(first=0.1, least=0.005, most=0.5),
    Move.RELOCATE: Strength(first=0.1, least=0.01, most=1.0),
    Move.SHAKE: Strength(first=0.4, least=0.05, most=0.8),
}
FRESH_WORK = 1e9  # The first round of fresh starts ends at this work, as on a large problem.
FRESH_WORK_WITH_INTEGERS = 1e8  # With integers it ends sooner, since the moves gain far more.
PROGRAM_WORK = 3e7  # Even a tiny mixed-integer program takes this much work.
# On a regression the usual starts seldom win. They wait until each other move has had the work of
# so many barrier steps, which is that of about ten of them.
USUAL_START_STEPS = 1000
# From a low rho the path alone decides the end, so a second round needs only two such starts, on
# the paths that the first start did not take. The others keep something of their random points.
SECOND_ROUND_RHOS = 2 * (2 * FIRST_RHO,) + (FIRST_ROUND - 2) * (ROUGH_RHO,)
JITTER = 0.5  # A strength varies from start to start, with this deviation of its logarithm.
MEMBER_REWARD = 0.2  # A move earns this for a better member of the pool, and 1 for a new best.
# A search over integers gets a share of all the work so far, whose binary logarithm is in this
# range. So long searches come only late.
WORK_OCTAVES = -4.0, -1.0
RHO_EXPONENTS = -2, 5  # A move's rho is 2 to a power in this range, so its point is not forgotten.
# A move takes one of these. Each is the best on some models.
PATHS = LOW_PATH, NEAR_PATH, SOFT_PATH


class Ticket(NamedTuple):
    """This is a planned start, with what the planner must remember of it."""

    plan: Plan
    account: Account
    charge: float = 0.0
    parent: Member | None = None


class Planner:
    """This plans starts. Unless `timed`, the plans depend only on the seed and on the outcomes."""

    def __init__(self, job: Job, restate: Restate | None, timed: bool) -> None:
        self._stages, self._nlp, self._hints = job.stages, job.stages.nlp, job.hints
        self._restate, self._timed, self._pool = restate, timed, Pool(self._nlp)
        self._sampler = Sampler(self._nlp, self._hints)
        self._fit = job.fit
        fresh = Move.SCREEN if job.fit else Move.FRESH
        self._fresh = Account(fresh, STRENGTHS[fresh])
        self._schedule, self._fresh_starts = Schedule(self._fresh), 0

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self._hints.seed, 0, 1])

    @cached_property
    def _perturbations(self) -> Perturbations:
        return Perturbations(self._nlp, self._sampler, self._restate, self._rng)

    def plan(self, is_fresh: bool = False) -> Ticket:
        """Plan a start: a fresh one in the first round or on request, and else as scheduled."""
        schedule = self._schedule
        most_work = FRESH_WORK_WITH_INTEGERS if self._nlp.flat.model.integer.size else FRESH_WORK
        if is_fresh or (
            self._fresh_starts < FIRST_ROUND
            and schedule.expected_work(self._fresh_starts) < most_work
        ):
            plan = self._fresh_plan(self._fresh.move)
            if is_fresh and self._hints.sample_box is None:
                rho = SECOND_ROUND_RHOS[(self._fresh_starts - 1) % FIRST_ROUND]
                plan = plan._replace(initial=plan.initial._replace(rho=rho))
            return Ticket(plan, self._fresh)
        if len(schedule.accounts) == 1:
            schedule.accounts = [
                self._fresh
                if move is self._fresh.move
                else Account(move, strength, self._head_start(move))
                for move, strength in STRENGTHS.items()
                if self._applies(move)
            ]
            if self._nlp.flat.model.integer.size:
                self._fresh.progress = schedule.expected_work(1)
        account, charge = schedule.choose()
        if account.move in (Move.FRESH, Move.SCREEN):
            return Ticket(self._fresh_plan(account.move), account, charge)
        parent = self._pool.choose(self._rng)
        strength = min(account.strength * self._rng.lognormal(sigma=JITTER), 1.0)
        plan = self._move_plan(account.move, parent.point, strength)
        return Ticket(plan, account, charge, parent)

    def learn(self, ticket: Ticket, outcome: Outcome) -> None:
        """Offer an outcome to the pool, and adapt its move's strength and share of the work."""
        new, parent, complete = self._pool.member(outcome.point), ticket.parent, outcome.complete
        came_back = parent is not None and parent.is_like(new)
        is_new = self._pool.add(new, parent)
        if complete is not None:  # a neighbourhood should be as large as can be searched to the end
            ticket.account.adapt(too_weak=complete, by_much=not complete)
        elif parent is not None and not is_new:
            ticket.account.adapt(too_weak=came_back)
        ticket.account.note(is_idle=came_back)
        reward = 1.0 if self._pool.members[0] is new else MEMBER_REWARD * (parent is not None)
        work = 1e9 * outcome.seconds if self._timed else outcome.work
        self._schedule.settle(ticket.account, ticket.charge, work, reward * is_new)

    def adopt(self, point: Point) -> None:
        """Offer the pool a point that no start has found, so that moves may build on it."""
        self._pool.add(self._pool.member(point), None)

    def _head_start(self, move: Move) -> float:
        """Return the work that the other moves get first, if this one is known to be costly."""
        if move is Move.FRESH and self._stages.polish:  # on a regression
            return USUAL_START_STEPS * self._stages.polish.choice.step_work
        return PROGRAM_WORK if move in ON_HIGHS else 0.0

    def _applies(self, move: Move) -> bool:
        flat, polish = self._nlp.flat, self._stages.polish is not None
        integers = flat.model.integer.size > 0
        continuous = flat.model.integer.size < flat.model.free.size
        if self._fit and (draws := self._fit.draws):
            if move in (Move.RESCREEN, Move.SPLIT):
                return len(draws.components) > 1 if move is Move.RESCREEN else bool(draws.alike)
            return move in (Move.SCREEN, Move.FRESH)
        if move in ON_FIT:
            return False
        match move:
            case Move.ANNEAL | Move.REHEAT:
                return self._stages.incidence is not None
            case Move.NEIGHBOURHOOD | Move.LINEAR_DIVE | Move.RELEASE:
                return polish and integers and flat.first_output < flat.model.size - 1
            case Move.SWITCH:
                return polish and integers and continuous
            case Move.SWAP | Move.RELOCATE:
                sweeps = self._stages.polish and self._stages.polish.choice.sweeps
                is_dense = sweeps and sweeps.factor_rows  # The rows of a factor are no objects.
                return not (integers or is_dense) and bool(self._perturbations.groups)
            case Move.SIDES:
                return polish and self._restate is not None
            case Move.SHAKE:
                return not integers
            case Move.REDRAW:
                return continuous or not polish
        return True

    def _fresh_plan(self, move: Move) -> Plan:
        index, self._fresh_starts = self._fresh_starts, self._fresh_starts + 1
        initial = self._sampler.initial_point(index)
        if move is Move.FRESH:
            return Plan(move, initial)
        is_given = index == 0 and self._hints.values is not None
        return Plan(
            move, initial._replace(seed=self._seed()), float(not is_given), target=self._target()
        )

    def _seed(self) -> int:
        return int(self._rng.random() * 2**53)

    def _target(self) -> float:
        """Return the highest objective that counts as the best so far, or infinity if none does."""
        for best in self._pool.members[:1]:
            if self._nlp.is_feasible(best.point):
                return best.point.objective + best.margin
        return np.inf

    def _move_plan(self, move: Move, point: Point, strength: float) -> Plan:
        rng, perturb, x = self._rng, self._perturbations, self._nlp.variables(point)
        seed = self._seed()
        match move:
            case Move.RESCREEN | Move.SPLIT:
                initial = InitialPoint(x, LOCAL_RHO, LOW_PATH, seed=seed)
                return Plan(move, initial, strength, target=self._target())
            case Move.REDRAW:
                moved = perturb.redraw(x, strength)
            case Move.SHAKE | Move.SIDES:
                moved = perturb.shake(x, strength)
            case Move.SWAP:
                moved = perturb.swap(x, strength)
            case Move.RELOCATE:
                moved = perturb.relocate(x, strength)
            case _:
                x = perturb.switch(point) if move is Move.SWITCH else x
                work = self._schedule.work * 2 ** rng.uniform(*WORK_OCTAVES)
                initial = InitialPoint(x, LOCAL_RHO, LOW_PATH, seed=seed)
                return Plan(move, initial, strength, work, self._timed)
        x, path = perturb.restated(moved), PATHS[seed % len(PATHS)]
        initial = InitialPoint(x, draw_rho(rng, RHO_EXPONENTS), path, local_search=False, seed=seed)
        return Plan(move, initial, sides=np.flatnonzero(x != moved) if move is Move.SIDES else None)
