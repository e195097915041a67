"""A re-solve has the status and the value of a fresh problem, however its Parameters move."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxpop
from tests.resolve_models import MODELS

# One start need not find the best integers.
CONTINUOUS = [name for name in MODELS if name not in ("integers", "switches")]
PLAIN = st.sampled_from([0.3, 1.0, -1.0, 2.5, 0.0])
POWERS = st.sampled_from([1e-8, 1e-4, 1e2, 1e5, 1e8])
ENTRY = st.integers(0, 2)
MOVES = st.one_of(
    st.tuples(st.just("add"), ENTRY, st.sampled_from([0.05, -0.02])),
    st.tuples(st.just("multiply"), ENTRY, st.sampled_from([-1.0, 0.0]) | POWERS),
    st.tuples(st.just("multiply"), st.just(slice(None)), POWERS),
    st.tuples(st.just("set"), ENTRY, PLAIN),
    st.tuples(st.just("guess"), ENTRY, st.sampled_from([None, 0.7])),
)


def new_problem(name):
    p = cp.Parameter(3)
    return cp.Problem(*MODELS[name](p)), p


def outcome(problem, p, values, best_of):
    p.value = values.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            value = cvxpop.solve(problem, best_of=best_of, threads=1)
        except ValueError:  # a division by zero
            return cp.SOLVER_ERROR, np.nan
    return problem.status, value


def move(problem, values, kind, entry, amount):
    """Change the values in place, or else give the variables other values."""
    if kind == "guess":
        for x in problem.variables():
            x.save_value(None if amount is None else np.full(x.shape, amount))
    else:
        old = values[entry]
        values[entry] = {"add": old + amount, "multiply": old * amount, "set": amount}[kind]
        values[:] = np.where(abs(values) < 1e-8, 0.0, values.clip(-1e8, 1e8))


def check(name, first, moves, best_of):
    values, (problem, p) = np.array(first), new_problem(name)
    outcome(problem, p, values, best_of)
    for each in moves:
        move(problem, values, *each)
        agrees(name, values, best_of, *outcome(problem, p, values, best_of))


def agrees(name, values, best_of, status, value):
    fresh_status, fresh_value = outcome(*new_problem(name), values, best_of)
    if fresh_status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE):
        return  # A re-solve may do better.
    assert status == fresh_status
    # At the tip of a cone, a violation within the tolerance gains its square root.
    is_at_tip = name in ("circle", "cone", "complex_target") and values[2] == 0
    if status == cp.OPTIMAL and not is_at_tip:
        assert value == pytest.approx(fresh_value, rel=1e-4, abs=1e-6)


def sequences(longest):
    return st.tuples(PLAIN, PLAIN, PLAIN), st.lists(MOVES, min_size=3, max_size=longest)


@pytest.mark.parametrize("name", CONTINUOUS)
@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(*sequences(5))
def test_one_start_ends_as_on_a_fresh_problem(name, first, moves):
    check(name, first, moves, 1)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(MODELS)), *sequences(3))
def test_the_default_search_ends_as_on_a_fresh_problem(name, first, moves):
    check(name, first, moves, None)


@pytest.mark.filterwarnings("ignore:.*no sure answer")
@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(CONTINUOUS), *sequences(6))
def test_each_of_many_cases_ends_as_on_a_fresh_problem(name, first, moves):
    values, (problem, p) = np.array(first), new_problem(name)
    cases = [values.copy()]
    for each in moves:
        move(new_problem(name)[0], values, *each)
        cases.append(values.copy())
    result = cvxpop.solve_many(problem, {p: [*cases, [1, 1, 1]]}, best_of=1)
    for case, status, value in zip(cases, result.status, result.value):
        agrees(name, case, 1, status, value)
