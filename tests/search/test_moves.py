"""The pool, the schedule of the moves, and the groups that they act on."""

import itertools

import cvxpy as cp
import numpy as np

from cvxpop.search import pool
from cvxpop.search.groups import groups
from cvxpop.search.plan import Move
from cvxpop.search.schedule import Account, Schedule, Strength
from tests.helpers import close, solve, stages_of


def test_the_coordinates_of_each_ball_are_a_group():
    """The bounds tell which ball a variable belongs to, and the search does not look at them."""
    centres = [cp.Variable(3, bounds=[-1, 1 + ball]) for ball in range(6)]
    apart = [cp.sum_squares(a - b) >= 1 for a, b in itertools.combinations(centres, 2)]
    flat = stages_of(cp.Problem(cp.Minimize(sum(map(cp.sum, centres))), apart)).nlp.flat
    (found,) = groups(flat)
    assert sorted(flat.model.box.upper[found].tolist()) == [[1 + ball] * 3 for ball in range(6)]


def test_the_pool_keeps_a_few_different_points_and_always_the_best():
    x = cp.Variable(bounds=[0, 100])
    nlp = stages_of(cp.Problem(cp.Minimize(x**3))).nlp
    members, rng, least = pool.Pool(nlp), np.random.default_rng(0), np.inf
    for step, value in enumerate(rng.integers(1, 100, 2000)):
        new = members.member(nlp.measure(np.array([1.0, value])))
        members.add(new, members.choose(rng) if step % 3 else None)
        least, kept = min(least, value**3), [m.point.objective for m in members.members]
        assert kept == sorted(set(kept))
        assert kept[0] == least
    assert len(kept) == pool.SIZE


def test_a_point_that_overflowed_keeps_no_other_out_of_the_pool():
    x = cp.Variable()
    nlp = stages_of(cp.Problem(cp.Minimize(x), [x**4 - x**2 == 1])).nlp
    members = pool.Pool(nlp)
    with np.errstate(all="ignore"):
        for value in (1e200, 5.0):
            assert members.add(members.member(nlp.measure(np.array([1.0, value]))), None)
    assert members.members[0].point.x[1] == 5


def test_work_goes_to_the_move_that_pays_and_some_to_the_others():
    strength = Strength(first=0.5, least=0.1, most=1.0)
    pays, costly, cheap = (
        Account(move, strength) for move in (Move.SWAP, Move.RELEASE, Move.SHAKE)
    )
    schedule = Schedule(pays, costly, cheap)
    schedule.settle(pays, 0.0, work=1.0, reward=0.0)
    for _ in range(3000):
        account, charge = schedule.choose()
        schedule.settle(account, charge, 10.0 if account is costly else 1.0, account is pays)
    assert pays.work > 0.7 * schedule.work
    assert min(costly.work, cheap.work) > 0.05 * schedule.work
    assert costly.work / cheap.work == close(1, 0.2)


def test_the_sides_of_a_norm_that_is_maximized():
    """A convex function is greatest at a corner, and with so many kinks most ascents end early."""
    rng, x = np.random.default_rng(3), cp.Variable(10, bounds=[-1, 1])
    A, b = rng.normal(size=(60, 10)), rng.normal(size=60)
    corners = np.array(list(itertools.product([-1, 1], repeat=10)))
    best = abs(corners @ A.T - b).sum(axis=1).max()
    assert solve(cp.Maximize(cp.norm1(A @ x - b))).value == close(best)
