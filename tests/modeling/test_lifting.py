"""At any point, the lifted model has the values of the user's."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxpop
from cvxpop.api.compiled import Compiled
from cvxpop.modeling.evaluation import Evaluation
from cvxpop.nlp.flatten import flatten
from cvxpop.presolve.presolve import presolve
from tests.helpers import close, solve

C = np.array([[0.5, -1.0], [2.0, 0.25]])
UNARY = [
    lambda a: -a,
    lambda a: a.T,
    lambda a: a**2,
    lambda a: a**3,
    lambda a: C @ a + 1,
    lambda a: a / 3,
    lambda a: a[::-1, [1, 1]],
    lambda a: cp.trace(a) * C,
    lambda a: cp.diag(cp.diag(a)),
    lambda a: cp.sum(a, axis=0, keepdims=True) + C,
    lambda a: cp.prod(a) - C,
    lambda a: cp.cumsum(a, axis=1),
    lambda a: cp.sum_squares(a) + C,
    lambda a: cp.quad_form(a[0], C + C.T) * C,
    lambda a: cp.abs(a),
    lambda a: cp.norm(a, "fro") * C,
    lambda a: cp.sqrt(1 + a**2),
    lambda a: cp.max(a) + C,
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a @ b,
    cp.multiply,
    cp.maximum,
    lambda a, b: a[0, 1] * b,
    lambda a, b: cp.multiply(a[:, :1], b[:1, :]),
    lambda a, b: cp.outer(a[0], b[:, 1]),
    lambda a, b: (a[0] @ b[1]) * C,
    lambda a, b: cp.vstack([a[0], b[1]]),
    lambda a, b: a / (1 + b**2),
    lambda a, b: cvxpop.kron(a, b)[1:3, 2:],
]
TREES = st.recursive(
    st.integers(0, 3),
    lambda below: (
        st.tuples(st.sampled_from(UNARY), below) | st.tuples(st.sampled_from(BINARY), below, below)
    ),
    max_leaves=6,
)


def build(tree, leaves):
    return leaves[tree] if isinstance(tree, int) else tree[0](*(build(t, leaves) for t in tree[1:]))


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(TREES, TREES, st.integers(0, 2**16))
def test_random_trees_keep_their_values(first, second, seed):
    values = np.random.default_rng(seed).uniform(-1, 1, (4, 2, 2))
    leaves = [cp.Variable((2, 2), value=value) for value in values[:2]]
    leaves += [cp.Variable((2, 2), symmetric=True, value=values[2] + values[2].T)]
    leaves += [cp.Parameter((2, 2), value=values[3])]
    cost, side = cp.sum(build(first, leaves) + leaves[0]), build(second, leaves) + leaves[1]
    problem = cp.Problem(cp.Maximize(cost), [side == 7, cost == 9])
    compiled = Compiled(problem)
    with np.errstate(all="ignore"):
        parametric = compiled.lift(problem)
        lifted = parametric.model()
        x = parametric.point([v.value for v in compiled.source.variables])
        smaller, presolved = presolve(lifted, eliminate=False)
    for model in (smaller, flatten(smaller).model):
        point, rows = model.at(presolved.reduce(x)), model.rows
        value = rows.gain * point[rows.node]
        assert -model.cost @ point == close(cost.value)
        assert (value - rows.upper)[-5:] == close(np.append(side.value - 7, cost.value - 9))
        assert np.all(np.maximum(rows.lower - value, value - rows.upper)[:-5] <= 1e-6)


def test_a_product_written_twice_is_lifted_once():
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(x * y + (2 * y) * x + (x * y) * z), [y * x + x * (y * z) <= 1])
    assert len(cvxpop.to_qop(problem).triples) == 2


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_a_deep_recurrence_whose_steps_are_shared_is_lifted_once():
    start, rate = cp.Variable(bounds=[0, 2]), cp.Variable(bounds=[0.5, 1.01])
    states = [start]
    for _ in range(200):
        states.append(states[-1] * rate)
    data = 1.5 * 0.99 ** np.arange(201)
    problem = solve(cp.Minimize(cp.sum_squares(cp.hstack(states) - data)), best_of=4)
    assert [start.value, rate.value] == close([1.5, 0.99])
    assert len(cvxpop.to_qop(problem).triples) == 200


def test_the_standard_form_of_the_first_experiment_is_the_papers():
    x, q = cp.Variable(3), np.array([5.0, -7.0, 2.0])
    cost = x[0] ** 2 * x[1] ** 2 + cp.sum_squares(x) + x[1] * x[2] + q @ x + 4
    qop = cvxpop.to_qop(cp.Problem(cp.Minimize(cost), [x[1] * x[2] + x[0] == 10, x[0] <= 8]))
    assert sorted(qop.triples.ravel()) == list(range(6))
    assert (qop.B.shape, qop.C.shape) == ((1, 6), (2, 6))
    assert np.linalg.eigvalsh(qop.A.toarray()).min() >= 0

    x.value, v = np.array([4.0, 2.0, 3.0]), np.full(6, np.nan)
    v[qop.columns[x.id]] = x.value
    v[np.setdiff1d(qop.triples[:, :2], qop.columns[x.id])] = x.value[1]
    v[qop.triples[:, 2]] = v[qop.triples[:, 0]] * v[qop.triples[:, 1]]
    assert v @ qop.A @ v / 2 + qop.a @ v + qop.offset == close(cost.value)
    assert qop.C @ v == close(qop.c)
    assert qop.B @ v - qop.b == close([-4])


@pytest.mark.parametrize("axis, keepdims", [(None, False), (0, False), (1, False), (1, True)])
@pytest.mark.parametrize("is_shared", [False, True])
def test_large_sums_of_products_have_no_node_for_each(monkeypatch, axis, keepdims, is_shared):
    monkeypatch.setattr("cvxpop.modeling.builder.LEAST_SUMMED_PRODUCTS", 12)
    rng, X, Y = np.random.default_rng(0), cp.Variable((3, 4)), cp.Variable((3, 4))
    A, X.value, Y.value = rng.normal(size=(3, 3)), *rng.normal(size=(2, 3, 4))
    product = cp.multiply(A @ X, Y)
    sums = cp.sum(product, axis=axis, keepdims=keepdims)
    cost = cp.sum_squares(sums - rng.normal(size=sums.shape)) + (product[1, 2] if is_shared else 0)
    problem = cp.Problem(cp.Minimize(cost))
    lifted = Compiled(problem).lift(problem)
    model, x = lifted.model(), lifted.point([v.value for v in lifted.source.variables])
    assert model.cost @ x == pytest.approx(cost.value)
    assert model.tape.products().sum() == 1 + (12 if is_shared else sums.size)


def test_a_scalar_that_is_promoted_to_many_entries_evaluates_alike_each_time():
    x = cp.Variable()
    total = cp.sum(x * np.ones(40_000))
    evaluation = Evaluation([total])
    assert [evaluation.run({id(x): np.array(2.0)})[id(total)] for _ in range(2)] == [80_000] * 2
