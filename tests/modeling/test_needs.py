"""Relaxing an atom to its epigraph, where that seems safe, must never change the minimum."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxpop
from cvxpop.modeling.judge import Judge, Judgement
from cvxpop.nlp.nlp import Nlp

UNARY = [
    lambda a: -a,
    lambda a: a - 0.7,
    lambda a: a**2,
    lambda a: a**3,
    cp.abs,
    cp.pos,
    lambda a: cp.sqrt(0.5 + cp.abs(a)),
    lambda a: cp.huber(a, 0.5),
    lambda a: cp.inv_pos(1 + a**2),
    lambda a: 1 / (-1 - cp.abs(a)),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    cp.multiply,
    cp.maximum,
    cp.minimum,
    lambda a, b: cp.norm(cp.vstack([a, b]), axis=0),
    lambda a, b: cp.prod(cp.vstack([a, b]), axis=0),
    lambda a, b: cp.sum_squares(cp.vstack([a, b]), axis=0),
    lambda a, b: a / (1 + cp.pos(b)),
]


def tree(rng, leaves, depth):
    if depth == 0:
        return leaves[rng.integers(2)]
    if rng.random() < 0.5:
        return rng.choice(UNARY)(tree(rng, leaves, depth - 1))
    return rng.choice(BINARY)(tree(rng, leaves, depth - 1), tree(rng, leaves, rng.integers(depth)))


@pytest.mark.parametrize("seed", range(40))
def test_the_lifted_objective_is_the_users_at_a_point_that_is_held(seed):
    rng = np.random.default_rng(seed)
    x, y, at = cp.Variable(1), cp.Variable(1), rng.uniform(-1.5, 1.5, 2)
    problem = cp.Problem(cp.Minimize(cp.sum(tree(rng, [x, y], 3))), [x == at[0], y == at[1]])
    assert cvxpop.is_pop(problem)
    with warnings.catch_warnings(action="error"):  # a mismatch would be `optimal_inaccurate`
        problem.solve(method="admm4pop")
    starts = [s for s in problem.solver_stats.extra_stats.starts if s.violation <= 1e-6]
    lifted = min((start.objective for start in starts), default=problem.value)
    assert lifted == pytest.approx(problem.objective.value, abs=1e-4)


def test_a_root_keeps_its_domain_when_its_base_is_pushed_down():
    x = cp.Variable(bounds=[0, 3])
    problem = cp.Problem(cp.Minimize(cp.sqrt(cp.abs(x - 0.2) - 1) + x))
    problem.solve(method="admm4pop")
    assert problem.solver_stats.extra_stats.violation <= 1e-6
    assert x.value == pytest.approx(1.2, abs=1e-5)


def test_an_absolute_value_gets_a_row_for_its_sign_only_under_a_curved_atom():
    x = cp.Variable(5, bounds=[-1, 2])
    plain, squared = (
        cvxpop.to_qop(cp.Problem(cp.Maximize(cost))).B.shape[0]
        for cost in (cp.sum(cp.abs(x)), cp.sum((cp.abs(x) + 1) ** 2))
    )
    assert squared - plain == x.size


@pytest.mark.parametrize("seed", range(6))
def test_a_product_of_norms_stays_above_zero(seed):
    """Where one epigraph is at zero nothing presses on the other, which may grow huge."""
    x, y = cp.Variable(bounds=[-2, 2]), cp.Variable(bounds=[-2, 2])
    factors = cp.norm(cp.hstack([cp.sqrt(0.5 + cp.abs(y)), x])), cp.norm(cp.hstack([x, x]))
    problem = cp.Problem(cp.Minimize(factors[0] * factors[1]))
    assert problem.solve(method="admm4pop", best_of=16, seed=seed) == pytest.approx(0, abs=1e-6)
    assert min(start.objective for start in problem.solver_stats.extra_stats.starts) >= 0


def test_only_the_users_own_objective_can_be_unbounded(monkeypatch):
    monkeypatch.setattr(Nlp, "is_unbounded", lambda nlp, point: True)
    monkeypatch.setattr(Judge, "__call__", lambda judge, values: Judgement(0.0, 0.0, True))
    x = cp.Variable(2, bounds=[1, 2])
    with pytest.warns(UserWarning, match="stationary only"):
        assert cp.Problem(cp.Maximize(x[0] * x[1])).solve(method="admm4pop") == 0
