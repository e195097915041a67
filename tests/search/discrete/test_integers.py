"""Integer models whose optimum is known by enumeration or by construction."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpop.convex import highs
from cvxpop.model.model import Box
from cvxpop.runtime.deadline import Deadline
from cvxpop.search.discrete import flips
from cvxpop.search.discrete import search as discrete
from cvxpop.search.discrete.linear_dive import dive_linear
from cvxpop.search.discrete.neighbourhoods import Subproblems
from tests.helpers import close, report, solve, stages_of


def corners(n):
    return np.arange(2**n)[:, None] >> np.arange(n) & 1


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_the_ground_state_of_a_gauged_lattice_in_any_unit(unit):
    """Every bond can be satisfied, but a descent ends among domain walls."""
    rng, site = np.random.default_rng(0), np.arange(400).reshape(20, 20)
    i, j = np.tile(site.ravel(), 2), np.append(np.roll(site, 1, 0), np.roll(site, 1, 1))
    gauge, spin = rng.choice([-1, 1], 400), 2 * cp.Variable(400, boolean=True) - 1
    bonds = unit * gauge[i] * gauge[j]
    assert solve(cp.Maximize(bonds @ cp.multiply(spin[i], spin[j]))).value / unit == close(800)


@pytest.mark.parametrize("seed", range(3))
def test_one_start_solves_a_quadratic_with_a_cardinality_row(seed):
    Q, x = np.random.default_rng(seed).normal(size=(16, 16)), cp.Variable(16, boolean=True)
    allowed = corners(16)[corners(16).sum(axis=1) == 6]
    problem = solve(cp.Minimize(x @ (Q + Q.T) @ x), [cp.sum(x) == 6], best_of=1)
    assert problem.value == close(np.min(np.sum(allowed @ (Q + Q.T) * allowed, axis=1)))


def test_a_graph_is_matched_with_its_shuffled_copy():
    rng, X = np.random.default_rng(0), cp.Variable((12, 12), boolean=True)
    A, order = np.triu(rng.integers(0, 9, (12, 12)), 1), rng.permutation(12)
    A = A + A.T
    overlap = cp.sum(cp.multiply(A @ X, X @ A[order][:, order]))
    problem = solve(cp.Maximize(overlap), [cp.sum(X, axis=0) == 1, cp.sum(X, axis=1) == 1])
    assert problem.value == close(np.sum(A**2))


def test_a_polynomial_of_high_degree_under_a_knapsack():
    rng, x = np.random.default_rng(0), cp.Variable(14, boolean=True)
    terms, weights = rng.integers(14, size=(60, 4)), rng.integers(1, 20, 14)
    gains, allowed = rng.normal(size=60), corners(14)[corners(14) @ weights <= 70]
    problem = solve(cp.Maximize(gains @ cp.prod(x[terms], axis=1)), [weights @ x <= 70])
    assert problem.value == close(np.max(allowed[:, terms].prod(axis=2) @ gains))


def test_integer_least_squares_without_bounds():
    rng, x = np.random.default_rng(0), cp.Variable(15, integer=True)
    A, truth = rng.normal(size=(20, 15)), rng.integers(-500, 500, 15)
    solve(cp.Minimize(cp.sum_squares(A @ x - A @ truth + rng.normal(0, 0.1, 20))))
    assert np.array_equal(x.value, truth)


@pytest.mark.parametrize("link", ["product", "big M", "complementarity"])
def test_booleans_that_switch_weights(link):
    factors = np.random.default_rng(1).normal(size=(14, 20))
    cov = factors @ factors.T / 1e5
    w, held = cp.Variable(14, bounds=[-1, 1]), cp.Variable(14, boolean=True)
    position = cp.multiply(held, w) if link == "product" else w
    links = {"big M": [cp.abs(w) <= held], "complementarity": [cp.multiply(1 - held, w) == 0]}
    rules = [cp.sum(position) == 1, cp.sum(held) <= 3, *links.get(link, [])]
    supports = map(list, itertools.combinations(range(14), 3))
    best = min(1 / np.linalg.inv(cov[s][:, s]).sum() for s in supports)
    variance = cp.sum(cp.multiply(position, cov @ position))  # which no convex solver takes
    assert solve(cp.Minimize(variance), rules).value / best == close(1)


def planted_partition(rows=60, columns=300):
    """Sets of which the first few cover each row once, among many that fit no cover by design."""
    rng = np.random.default_rng(0)
    sets = [*rng.permutation(rows).reshape(-1, 6)]
    sets += [rng.choice(rows, 6, replace=False) for _ in range(columns - len(sets))]
    A = np.zeros((rows, columns))
    A[np.array(sets).T, np.arange(columns)] = 1
    return A


def test_rounding_finds_an_exact_cover():
    A, x = planted_partition(columns=130), cp.Variable(130, boolean=True)
    solve(cp.Minimize(x[:-1] @ x[1:] + np.arange(130) @ x), [A @ x == 1], best_of=1)
    assert np.array_equal(A @ x.value, np.ones(60))


@pytest.mark.parametrize("by_dive", [False, True])
def test_a_neighbourhood_repairs_a_point_and_moves_only_what_it_frees(by_dive):
    x, y = cp.Variable(6, boolean=True), cp.Variable(bounds=[1, 2])
    rules = [y * (np.arange(1, 7) @ x) >= 20, cp.sum(x) <= 2]
    nlp = stages_of(cp.Problem(cp.Minimize(y), rules)).nlp
    integer, start = nlp.flat.model.integer, np.ones(nlp.flat.first_inner)
    start[integer] = [1, 0, 0, 0, 0, 1]
    subproblems = Subproblems(nlp, np.random.default_rng(0), 1e9, Deadline(None), by_dive)
    found = subproblems.improve(nlp.measure(start).x, integer[:4], relax=False)
    assert found.complete
    assert found.x[integer][4:] == close([0, 1])
    assert nlp.measure(found.x).violation < nlp.measure(start).violation
    if not by_dive:  # which ends at the first better point
        assert found.x[integer] == close([0, 0, 0, 1, 0, 1])


def test_limits_on_work_cut_highs_off_at_the_same_place_every_time():
    A = np.random.default_rng(0).integers(100, size=(4, 40)).astype(float)
    half = A.sum(axis=1) // 2
    split = highs.LinearProgram(
        np.ones(40), sp.csc_array(A), Box(half, half), Box(np.zeros(40), np.ones(40)), np.arange(40)
    )
    for search in (
        lambda: highs.solve_within(split, 3e7, Deadline(None)),
        lambda: dive_linear(split, 3e7, Deadline(None), np.random.default_rng(0)),
    ):
        assert not search().complete
        assert search() == search()


def test_the_users_own_highs_solves_are_left_alone():
    test_rounding_finds_an_exact_cover()
    k = cp.Variable(integer=True)
    assert cp.Problem(cp.Minimize(k), [k >= 1.5]).solve(solver=cp.HIGHS) == 2


def test_a_best_start_that_only_annealed_has_a_history(monkeypatch):
    monkeypatch.setattr(discrete, "FIRST_WORK", 0)
    Q, x = np.random.default_rng(0).normal(size=(200, 200)), cp.Variable(200, boolean=True)
    problem = solve(cp.Maximize(x @ (Q + Q.T) @ x), best_of=12, history=True)
    assert max(report(problem).objectives[:8]) < problem.value
    assert report(problem).history[-1].objective == close(problem.value)


def test_ctrl_c_in_the_first_annealing_keeps_the_point_so_far(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(flips, "sweep", interrupted)
    x = cp.Variable(4, boolean=True)
    problem = cp.Problem(cp.Minimize(x[:2] @ x[2:]))
    with pytest.warns(UserWarning, match="Ctrl-C"):
        problem.solve(method="admm4pop")
    assert len(report(problem).starts) == 1
    assert set(x.value) <= {0, 1}
