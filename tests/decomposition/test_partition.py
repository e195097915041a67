"""The structure is found in the lifted model, however it was written."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpop.decomposition.partition import linked, separate
from cvxpop.decomposition.rewriting import without_reciprocals
from examples.benchmarks import split_models as models
from tests.helpers import rugged, stages_of

N, sin = 12, cp.nlp.sin
DATA = np.random.default_rng(0).uniform(1, 2, (N, 6))


def structure(problem):
    """The numbers of subproblems, of linking rows and of linking variables."""
    form = without_reciprocals(stages_of(problem).nlp)
    found = separate(form)
    found = found if found.nonlinear > 1 else linked(form)
    return found and (found.nonlinear, found.rows.size, found.variables.size)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (models.tones, (N, 0, 0)),
        (models.pools, (N, 0, 0)),
        (models.damped_tones, (N, 0, 1)),
        (models.scenarios, (N, 0, 1)),
        (models.dispatch, (N, 1, 0)),
        (models.budget, (N, 1, 0)),
    ],
)
def test_the_benchmarks_models(model, expected):
    assert structure(models.problem_of(model, N)) == expected


def test_scalars_in_a_loop_split_as_a_vector_does():
    pairs = [(cp.Variable(), cp.Variable()) for _ in range(N)]
    cost = sum(sin(x * y) + x**2 for x, y in pairs)
    assert structure(cp.Problem(cp.Minimize(cost), [sum(x for x, _ in pairs) == 1])) == (N, 1, 0)


def test_the_root_of_a_sum_of_squares_ties_nothing():
    x = cp.Variable((N, 1))
    assert structure(cp.Problem(cp.Minimize(cp.norm(sin(x @ DATA[:1]) - DATA, "fro")))) == (N, 0, 0)


def test_rows_and_variables_together():
    x, w = cp.Variable((N, 2)), cp.Variable(2)
    cost = cp.sum(sin(x[:, 0] * w[0] + x[:, 1])) + cp.sum(cp.exp(x[:, 1] * w[1]))
    assert structure(cp.Problem(cp.Minimize(cost), [cp.sum(x**2, axis=0) <= 1])) == (N, 2, 2)


def test_a_long_row_within_a_subproblem_is_no_link():
    x = cp.Variable((N, 2 * N))
    cost = cp.sum(cp.multiply(x[:, 1:], x[:, :-1]))
    rows = [cp.sum(x, axis=1) == 1, cp.sum(x[:, 0]) <= 3]
    assert structure(cp.Problem(cp.Minimize(cost), rows)) == (N, 1, 0)


def test_a_total_inside_a_function_becomes_a_linking_row():
    x = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(cp.sum(sin(x)) + cp.square(cp.sum(x) - 3)))
    assert structure(problem) == (N + 1, 1, 0)


def test_the_reciprocals_of_a_linking_variable_are_no_links():
    rate, half = cp.Variable((N, 1)), cp.Variable(nonneg=True)
    fitted = cp.multiply(sin(rate) @ np.ones((1, 6)), 1 / (half + DATA))
    assert structure(cp.Problem(cp.Minimize(cp.sum_squares(fitted - DATA)))) == (N, 0, 1)


def test_dense_models_and_chains_have_no_partition():
    x = cp.Variable(60)
    chain = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x[1:] == x[:-1] - x[:-1] ** 2])
    assert structure(rugged(16)[0]) is None
    assert structure(chain) is None
