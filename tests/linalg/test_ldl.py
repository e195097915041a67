import numpy as np
import pytest
import qdldl
import scipy.sparse as sp

from cvxpop.jit import kernel
from cvxpop.linalg import ldl, ordering
from cvxpop.linalg.simplicial import Columns
from cvxpop.linalg.supernodal import Panels
from cvxpop.linalg.symbolic import eliminate
from tests.helpers import close

factorize, substitute = kernel(ldl.factorize), kernel(ldl.substitute)


def random_graph(n, edges, seed=0):
    i, j = np.random.default_rng(seed).integers(n, size=(2, edges))
    half = sp.coo_array((np.ones(edges), (i, j)), (n, n))
    return sp.coo_array(half + half.T)


def mesh(n):
    line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n))
    return sp.coo_array(sp.kronsum(line, line))


def heights_by_elimination(graph, order):
    filled = (graph.toarray() != 0)[np.ix_(order, order)] | np.eye(order.size, dtype=bool)
    for j in range(order.size):
        filled[j:, j:] |= np.outer(filled[j:, j], filled[j:, j])
    return np.tril(filled).sum(axis=0)


@pytest.mark.parametrize(
    "graph, storage",
    [
        (random_graph(80, 100), Columns),
        (random_graph(80, 3000), Columns),
        (mesh(35), Columns),
        (random_graph(1600, 7500), Panels),
    ],
)
def test_the_factors_solve_and_count_the_negative_eigenvalues(graph, storage):
    n = graph.shape[0]
    signs = np.random.default_rng(0).choice([-1, 1], n)
    K = sp.coo_array(graph + sp.diags_array(signs * (1 + 3 * graph.sum(axis=1))))
    upper, negatives = sp.triu(K), int(np.sum(signs < 0))  # by Gershgorin's circles
    pattern, entry = ldl.Analysis(n, upper.row.astype(int), upper.col.astype(int)).pattern
    values, L, work = np.bincount(entry, upper.data), np.empty(pattern.entries), ldl.work(pattern)
    assert type(pattern.storage) is storage
    assert not factorize(pattern, values, L, work, negatives + 1)
    assert not factorize(pattern, values, L, work, negatives - 1)
    assert factorize(pattern, values, L, work, negatives)
    x = np.ones(n)
    substitute(pattern, L, x, work)
    assert K @ x == close(np.ones(n), 1e-10)
    work.halt[0] = True
    assert not factorize(pattern, values, L, work, negatives)


@pytest.mark.parametrize("seed", range(30))
def test_the_predicted_factor_is_the_one_that_elimination_gives(seed):
    n = 1 + 4 * seed
    graph = random_graph(n, n * (seed % 5), seed)
    found = eliminate(n, graph.row, graph.col)
    assert sorted(found.order) == list(range(n))
    assert found.heights.tolist() == heights_by_elimination(graph, found.order).tolist()


def test_the_order_is_as_good_as_that_of_qdldl():
    graph = mesh(60)
    L = qdldl.Solver(sp.csc_matrix(graph + 5 * sp.identity(3600))).factors()[0]
    assert eliminate(3600, graph.row, graph.col).heights.sum() <= 1.1 * (L.nnz + 3600)


def test_a_hub_goes_last_and_makes_no_fill():
    n = 5000
    rows, columns = np.r_[1 : n - 1, 1:n], np.r_[2:n, np.zeros(n - 1, dtype=int)]
    found = eliminate(n, rows, columns)
    assert found.order[-1] == 0
    assert found.heights.sum() == n + rows.size


def test_an_order_that_runs_out_of_room_is_still_counted_right(monkeypatch):
    monkeypatch.setattr(ordering, "ROOM_PER_ENTRY", 1)
    graph = random_graph(150, 400)
    found = eliminate(150, graph.row, graph.col)
    assert found.heights.tolist() == heights_by_elimination(graph, found.order).tolist()


@pytest.mark.parametrize("n", [2500, 8000])
def test_definiteness_of_a_matrix_that_fills_in(n):
    graph = random_graph(n, 6 * n)
    laplacian = sp.diags_array(graph.sum(axis=1) + 1.0) - graph
    assert ldl.is_semidefinite(sp.coo_array(laplacian))
    assert not ldl.is_semidefinite(sp.coo_array(laplacian - 1.01 * sp.identity(n)))
