"""Conflicts that are known by construction, and typos planted in feasible models."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxpop
from cvxpop.solver.feasibility import Feasibility, FeasibilityTests
from examples.benchmarks import typos
from tests.helpers import solve

MIN = cp.Minimize


def conflict(constraints, objective=0, **options):
    return cvxpop.conflict(cp.Problem(MIN(objective), constraints), **options)


def same(found, expected):
    return sorted(map(id, found)) == sorted(map(id, expected))


# Each takes a free vector and a free matrix, and gives constraints that are all needed.
KINDS = {
    "bounds": lambda x, X: [x[0] >= 2, x[0] <= 1],
    "a linear cycle": lambda x, X: [x[0] >= x[1] + 1, x[1] >= x[2], x[2] >= x[0]],
    "a product": lambda x, X: [x[0] * x[1] >= 5, cp.sum_squares(x[:2]) <= 8],
    "small units": lambda x, X: [1e-9 * x[0] >= 2e-9, x[0] ** 2 <= 1],
    "a domain": lambda x, X: [cp.log(x[0]) <= 5, x[0] <= -1],
    "a table's range": lambda x, X: [cvxpop.interp(x[0], [0, 1, 2], [0, 3, 1]) >= 2, x[0] >= 1.6],
    "cones": lambda x, X: [cp.SOC(x[0], x[1:]), x[0] <= 1, x[1] + x[2] >= 2],
    "a matrix inequality": lambda x, X: [X >> 0, cp.trace(X) <= 1, X[0, 1] + X[1, 0] >= 2],
    "a finite set": lambda x, X: [cp.FiniteSet(x[0], [1, 4]), x[0] >= 2, x[0] <= 3],
    "a constant": lambda x, X: [cp.Constant(2) <= 1],
    "complex numbers": lambda x, X: [(z := cp.Variable(2, complex=True)) == 2j, cp.abs(z[1]) <= 1],
}


@pytest.mark.parametrize("kind", KINDS)
def test_exactly_the_needed_constraints_are_named(kind):
    x, X, y = cp.Variable(3), cp.Variable((2, 2)), cp.Variable(2, nonneg=True)
    needed, idle = (
        KINDS[kind](x, X),
        [y[0] * y[1] == x[0] ** 2 + 1, cp.sqrt(y[0]) >= x[1], y >= 0.1],
    )
    found = conflict([idle[0], *needed, *idle[1:]], cp.sum_squares(y))
    assert same(found, needed) and found.proven and found.irreducible


@pytest.mark.parametrize(
    ("attributes", "rule", "words"),
    [
        ({"nonneg": True}, lambda v: 1 / cp.sum(v) <= -1, "nonneg"),
        ({"bounds": [0, 2]}, lambda v: v[0, 1] >= 3, "bounds [0, 2], in entry (0, 1)"),
        ({"integer": True}, lambda v: 2 * v[0, 0] == 1, "integer, in entry (0, 0)"),
        ({"PSD": True}, lambda v: cp.trace(v) <= -1, "PSD"),
    ],
)
def test_a_variable_is_named_for_its_attributes(attributes, rule, words):
    v = cp.Variable((2, 2), name="v", **attributes)
    found = conflict([constraint := rule(v), v[1, 1] <= 9])
    assert same(found, [constraint, v]) and v in found and f"variable v: {words}" in str(found)


def test_the_objective_is_named_for_its_domain():
    x = cp.Variable(name="x")
    problem = cp.Problem(cp.Maximize(cp.sqrt(x)), [x <= -1])
    found = cvxpop.conflict(problem)
    assert same(found, [problem.objective, *problem.constraints])
    assert "the domain of the objective" in str(found)


def test_the_entries_that_take_part_are_shown():
    x, p = cp.Variable(30, name="x"), cp.Parameter(value=9.0)
    steps = (cp.diff(x) <= 1).set_label("ramp")
    found = conflict([x >= -50, steps, x[10] == 0, x[14] >= p])
    assert np.flatnonzero(found.entries[0]).tolist() == [10, 11, 12, 13]
    assert str(found).splitlines()[:3] == [
        "These cannot all hold, which is proven:",
        "  constraint 1 (ramp): x[1:30] + -(x[0:29]) <= 1.0, in entries 10 to 13",
        "  constraint 2: x[10] == 0.0",
    ]
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_entries_are_narrowed_where_intervals_prove_nothing():
    x, rng = cp.Variable(8), np.random.default_rng(0)
    A = rng.normal(size=(8, 8))
    A[6] = -A[1] - A[4]
    assert np.flatnonzero(conflict([A @ x <= -1]).entries[0]).tolist() == [1, 4, 6]


def test_a_conflict_without_a_proof_says_so():
    x, square = cp.Variable(), cvxpop.elementwise(np.square, lambda x: 2 * x, lambda x: 2)
    found = conflict([x <= 5, needed := square(x) <= -1], best_of=2)
    assert same(found, [needed]) and not found.proven and "not proven" in str(found)


def test_a_set_that_a_search_wrongly_gave_up_on_is_not_reported(monkeypatch):
    x, quickly = cp.Variable(2), FeasibilityTests.quickly
    constraints = [x[0] * x[1] == 3, x[0] >= 2, x[0] <= 1]

    def misses_the_first(self, subset, **effort):
        is_missed = subset.rows.tolist() == [True, False, False] and not self._known
        return Feasibility.NOT_FOUND if is_missed else quickly(self, subset, **effort)

    monkeypatch.setattr(FeasibilityTests, "by_intervals", lambda *_: False)
    monkeypatch.setattr(FeasibilityTests, "pressed", lambda *_: np.array([True, False, False]))
    monkeypatch.setattr(FeasibilityTests, "quickly", misses_the_first)
    assert same(conflict(constraints), constraints[1:])


def test_a_feasible_problem_has_no_conflict_and_stays_as_it_was():
    x, p = cp.Variable(2), cp.Parameter(value=1.0)
    problem = solve(MIN(cp.sum_squares(x - 2)), [x[0] * x[1] == p, x >= 0, x <= 3])
    before = pickle.dumps([x.value, problem.constraints[0].dual_value, problem.value])
    assert cvxpop.conflict(problem) == [] and "feasible" in str(cvxpop.conflict(problem))
    p.value = 10.0
    assert same(cvxpop.conflict(problem), problem.constraints)
    assert pickle.dumps([x.value, problem.constraints[0].dual_value, problem.value]) == before
    assert problem.status == cp.OPTIMAL


def test_a_time_limit_leaves_a_set_that_may_be_too_large():
    x = cp.Variable()
    found = conflict(constraints := [x >= 2, x <= 1, x <= 7], time_limit=1e-9)
    assert same(found, constraints) and not found.irreducible and "time limit" in str(found)


@pytest.mark.parametrize("model", [typos.packing, typos.blending])
def test_a_planted_typo_is_in_the_set_and_each_member_is_needed(model):
    problem, typo = next(typos.cases(model))
    found = cvxpop.conflict(problem)
    assert typo in found and len(found) < 8
    constraints = [member for member in found if isinstance(member, cp.Constraint)]
    assert not typos.has_point(constraints)
    if len(constraints) == len(found):
        assert all(typos.has_point([c for c in found if c is not gone]) for gone in found)
