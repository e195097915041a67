"""The incremental bookkeeping against evaluating the whole tape afresh."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpop.model.model import Box
from cvxpop.model.tape import backward
from cvxpop.runtime.deadline import Deadline
from cvxpop.search.discrete import incidence
from cvxpop.search.discrete.chains import Chains
from cvxpop.search.discrete.cooling import Cooling
from cvxpop.search.discrete.linearized import linearize
from tests.helpers import close, stages_of


def tangled(seed):
    """Products of sums, high degrees, a function, and rows of each kind."""
    rng = np.random.default_rng(seed)
    k, y = cp.Variable(40, integer=True, bounds=[-2, 2]), cp.Variable(3, bounds=[1, 2])
    A, Q = rng.normal(size=(5, 40)), rng.normal(size=(40, 40))
    cost = k @ (Q + Q.T) @ k + cp.sum_squares(A @ k - y[0]) + cp.prod(k[:5]) + k[0] * cp.log(y[1])
    rules = [cp.sum(k) == 1, k[:3] @ y <= 2, (A[0] @ k) * y[2] * k[7] >= -3]
    return cp.Problem(cp.Minimize(cost + rng.normal(size=40) @ k), rules)


@pytest.mark.parametrize("most_terms", [0, 10**6], ids=["nested", "multiplied out"])
@pytest.mark.parametrize("seed", range(3))
def test_thousands_of_moves_leave_the_outputs_exact(seed, most_terms, monkeypatch):
    monkeypatch.setattr(incidence, "MOST_EXPANDED_TERMS", most_terms)
    stages = stages_of(tangled(seed))
    flat, rng = stages.nlp.flat, np.random.default_rng(seed)
    start = flat.model.complete(np.ones(flat.first_inner))
    chains = Chains(stages.nlp, stages.incidence, start, rng)
    chains.anneal(Cooling(heat=1.0, sweeps=100, most_work=1e9), Deadline(None))

    kept = chains.nodes["x"]
    afresh = flat.model.at(kept[: flat.first_inner])
    assert np.count_nonzero(afresh != start) > 20
    assert kept[flat.first_output : -1] == close(afresh[flat.first_output : -1], 1e-9)
    assert kept[-1] - start[-1] == close(flat.model.cost @ (afresh - start), 1e-9)


def test_the_partials_of_a_multiplied_out_quadratic_are_its_gradient():
    rng = np.random.default_rng(0)
    A, b, x = rng.normal(size=(7, 12)), rng.normal(size=7), cp.Variable(12, boolean=True)
    stages = stages_of(cp.Problem(cp.Maximize(cp.sum_squares(A @ x - b) + cp.sum(x))))
    model, graph = stages.nlp.flat.model, stages.incidence
    nodes, gradient = model.at(np.append(1.0, rng.random(12))), model.cost.copy()
    backward(model.tape, nodes, gradient)
    assert graph.is_quadratic_objective
    assert graph.partials(model.cost, nodes)[:12] == close(gradient[1:13], 1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_a_point_meets_the_rows_of_its_own_linearization(seed):
    nlp, rng = stages_of(tangled(seed)).nlp, np.random.default_rng(seed)
    model = nlp.flat.model
    x = model.complete(rng.uniform(-2, 2, nlp.flat.first_inner))
    reach = np.append(0.0, rng.uniform(0, 1, x.size - 1))
    program, _, start = linearize(model, nlp.sizes, x, Box(x - reach, x + reach), reach < 0)
    rows = program.A @ start
    assert rows == close(program.rows.clip(rows), 1e-9)
