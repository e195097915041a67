"""Branch and bound, against enumeration, fine grids and closed forms."""

import itertools
import pickle
from concurrent.futures import Executor, Future

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxpop
from cvxpop.bounds import ladder
from cvxpop.bounds.tree import program, tree
from cvxpop.bounds.tree.corners import corner_variables
from cvxpop.bounds.tree.enumeration import Enumeration
from cvxpop.bounds.tree.formulate import formulate
from cvxpop.solver.pipeline import subject_of
from tests.helpers import close, instance_of, report, rugged, solve

SEEDS = st.integers(0, 2**32 - 1)
quick = settings(max_examples=10, derandomize=True, deadline=None, database=None)


def assert_proven(problem, least, slack):
    """`least` is the value of a feasible point, at most `slack` above the minimum."""
    found = report(problem)
    assert found.certified and found.bound <= least + 1e-9 * abs(least)
    assert least - slack - 1e-6 * abs(least) <= problem.value <= least + 1e-4 * abs(least)


@np.errstate(all="ignore")
def subject_for(problem):
    return subject_of(instance_of(problem))


def knapsack(n=16, seed=1):
    """A quadratic knapsack that takes a tree of some size, and its minimum."""
    rng, x = np.random.default_rng(seed), cp.Variable(n, boolean=True)
    Q, a = np.triu(rng.normal(size=(n, n)), 1), rng.uniform(1, 2, n)
    points = np.arange(2**n)[:, None] >> np.arange(n) & 1
    points = points[abs(points @ a - 0.7 * n) <= 0.02]
    rules = [a @ x <= 0.7 * n + 0.02, a @ x >= 0.7 * n - 0.02]
    least = np.sum(points @ Q * points, axis=1).min()
    return cp.Problem(cp.Minimize(x @ (Q @ x)), rules), least


@pytest.fixture
def small_subtrees(monkeypatch):
    monkeypatch.setattr(tree, "SUBTREE_WORK", 0.01)
    monkeypatch.setattr(tree, "ENUMERATION_SHARES", ())
    monkeypatch.setattr(tree, "NODES_PER_SUBTREE", (1, 4))


@quick
@given(SEEDS)
def test_integers_agree_with_enumeration(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4, integer=True, bounds=[-3, 4])
    Q, q, a = rng.normal(size=(4, 4)), rng.normal(size=4), rng.integers(-3, 4, 4)
    unit, level = 10 ** rng.uniform(-8, 8), rng.integers(-40, 40)
    problem = cp.Problem(
        cp.Minimize(unit * (x @ (Q @ x) + q @ x + x[0] * x[1] * x[2])),
        [a @ x + 2 * x[0] * x[3] == level, cp.norm(x) <= 5.1],
    )
    problem.solve(method="admm4pop", bound="branch", best_of=1)
    X = np.array(list(itertools.product(range(-3, 5), repeat=4)))
    X = X[(X @ a + 2 * X[:, 0] * X[:, 3] == level) & (np.linalg.norm(X, axis=1) <= 5.1)]
    if not X.size:
        assert problem.status == "infeasible"
        return
    values = np.sum(X @ Q * X, axis=1) + X @ q + X[:, :3].prod(axis=1)
    assert_proven(problem, unit * values.min(), 0.0)


CONVEX_RULES = [
    (lambda x, y: cp.norm(cp.hstack([x - 1, y])) <= 2, lambda x, y: np.hypot(x - 1, y) <= 2),
    (lambda x, y: cp.exp(x) <= y + 3, lambda x, y: np.exp(x) <= y + 3),
    (
        lambda x, y: cp.bmat([[x + 2, y], [y, 2 - x]]) >> 0,
        lambda x, y: x**2 + y**2 <= 4,
    ),
    (
        lambda x, y: cp.PowCone3D(x + 2, 3 - x, y, 0.3),
        lambda x, y: (x + 2) ** 0.3 * (3 - x) ** 0.7 >= abs(y),
    ),
]


@pytest.mark.parametrize("rule, holds", CONVEX_RULES, ids=["soc", "exp", "psd", "power"])
@pytest.mark.parametrize("seed", range(2))
def test_polynomials_over_cones_agree_with_a_grid(rule, holds, seed):
    c = np.random.default_rng(seed).normal(size=6)

    def cost(x, y):
        return (
            c[0] * x * y * y + c[1] * x * x * x + c[2] * x * y + c[3] * y * y + c[4] * x + c[5] * y
        )

    x, y = cp.Variable(bounds=[-2, 3]), cp.Variable(bounds=[-2, 3])
    problem = solve(cp.Minimize(cost(x, y)), [rule(x, y), x * y <= 1], bound="branch", best_of=1)
    X, Y = np.meshgrid(*[np.linspace(-2, 3, 501)] * 2)
    assert_proven(problem, cost(X, Y)[holds(X, Y) & (X * Y <= 1)].min(), 0.3)


def test_the_tree_finds_the_minimum_that_one_start_misses():
    x = cp.Variable(bounds=[-3, 3], value=-1.0)
    problem = cp.Problem(cp.Minimize(x**4 - 2 * x**2 - x / 10))
    assert problem.solve(method="admm4pop", best_of=1) > -1
    problem.solve(method="admm4pop", best_of=1, bound="branch")
    root = np.roots([4, 0, -4, -0.1]).max()
    assert_proven(problem, root**4 - 2 * root**2 - root / 10, 0.0)


def test_complementarity_is_split_by_its_factors_even_without_bounds():
    x, y = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    cost = cp.sum_squares(x - [1, 2, 3]) + cp.sum_squares(y - [2, 1, 4])
    assert_proven(solve(cp.Minimize(cost), [cp.multiply(x, y) == 0], bound="branch"), 11.0, 0.0)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "cost", [lambda x, y: x**2 + y**2 - 1e-9 * x**3, lambda x, y: x * x + y * y + 2.000001 * x * y]
)
def test_an_unbounded_variable_yields_no_certificate(cost):
    problem = cp.Problem(cp.Minimize(cost(cp.Variable(value=0), cp.Variable(value=0))))
    problem.solve(method="admm4pop", bound="branch", best_of=1)
    assert report(problem).bound == -np.inf and not report(problem).certified


def test_a_small_infeasible_integer_model_is_proven_so_by_default():
    z, a, b = cp.Variable(5, boolean=True), cp.Variable(bounds=[1, 2]), cp.Variable()
    problem = cp.Problem(cp.Minimize(a), [z + z[[1, 2, 3, 4, 0]] == 1, a * b == 1])
    assert problem.solve(method="admm4pop") == np.inf and problem.status == "infeasible"


def test_an_exhausted_tree_proves_infeasibility():
    """Three points of the unit interval cannot be 0.51 apart."""
    x = cp.Variable(3, bounds=[0, 1])
    problem = cp.Problem(cp.Minimize(x[0]), [cp.square(x - x[[1, 2, 0]]) >= 0.51**2])
    assert problem.solve(method="admm4pop", best_of=1, bound="branch") == np.inf


def test_wrong_multipliers_and_failed_solves_prune_nothing(monkeypatch, small_subtrees):
    proven, rng = program.Program._proven, np.random.default_rng(0)

    def noisy(self, cost, y, x):
        if rng.random() < 0.2:
            return program.ProvenMinimum(-np.inf)
        return proven(self, cost, y * rng.uniform(0.9, 1.1, y.size), x)

    monkeypatch.setattr(program.Program, "_proven", noisy)
    problem, least = rugged(6)
    problem.solve(method="admm4pop", best_of=1, bound="branch", threads=1)
    assert_proven(problem, least, 0.0)
    assert report(problem).nodes > 1


class Unreliable(Executor):
    """Sends its work through pickles, and loses every third piece."""

    def __init__(self):
        self.subtrees = 0

    def submit(self, function, *arguments):
        future = Future()
        self.subtrees += arguments[0] is tree.explore
        if self.subtrees % 3 == 1:
            future.set_exception(ConnectionError())
        else:
            result = function(*pickle.loads(pickle.dumps(arguments)))
            future.set_result(pickle.loads(pickle.dumps(result)))
        return future


def test_threads_and_lost_workers_change_nothing(small_subtrees):
    outcomes, executor = set(), Unreliable()
    for options in ({"threads": 1}, {"threads": 3}, {"executor": executor}):
        problem, least = knapsack()
        problem.solve(method="admm4pop", bound="branch", best_of=1, **options)
        assert_proven(problem, least, 0.0)
        outcomes.add((problem.value, report(problem).bound, report(problem).nodes))
    assert len(outcomes) == 1 and executor.subtrees > 3


def test_at_the_cap_on_memory_the_search_goes_depth_first(monkeypatch, small_subtrees):
    orders, explore = [], tree.explore

    def spied(subtree, deadline):
        orders.append(subtree.depth_first)
        return explore(subtree, deadline)

    monkeypatch.setattr(tree, "MOST_BYTES", 0)
    monkeypatch.setattr(tree, "explore", spied)
    problem, least = knapsack()
    problem.solve(method="admm4pop", bound="branch", best_of=1, threads=1)
    assert_proven(problem, least, 0.0)
    assert orders and all(orders)


def test_the_callback_stops_the_tree_at_a_valid_bound(small_subtrees):
    problem, least = knapsack()
    seen = []

    def stop(progress):
        seen.append(progress)
        return progress.stage == "bound" and progress.nodes > 1

    problem.solve(method="admm4pop", bound="branch", callback=stop, history=True)
    found = report(problem)
    assert problem.status == "optimal" and not found.certified
    assert -np.inf < found.bound == seen[-1].bound <= least and found.nodes == seen[-1].nodes
    bounds = [step.bound for step in found.bound_history]
    assert bounds == sorted(bounds)
    titles = [axes.get_title() for axes in cvxpop.plot_convergence(problem).axes]
    assert "Gap" in titles


def test_without_a_time_limit_the_tree_ends_by_itself(monkeypatch):
    monkeypatch.setattr(ladder, "DEFAULT_SECONDS", 0.2)
    x, A = cp.Variable(60, bounds=[-1, 1]), np.random.default_rng(0).normal(size=(60, 60))
    found = report(solve(cp.Minimize(cp.quad_form(x, A + A.T)), bound="branch", best_of=1))
    assert not found.certified and "ertified by" not in found.message


def test_verbose_prints_one_table_for_the_bounds(capsys, small_subtrees):
    problem, least = knapsack()
    assert problem.solve(method="admm4pop", bound="branch", best_of=1, verbose=True) == close(least)
    table = capsys.readouterr().out.split("incumbent")
    assert len(table) == 2 and "branch and bound" in table[1] and "best objective" not in table[1]


@quick
@given(SEEDS)
def test_enumeration_agrees_with_a_table_of_all_points(seed):
    """It is run by itself, with no incumbent, on products of sums and on a function."""
    rng, x = np.random.default_rng(seed), cp.Variable(5, integer=True, bounds=[-1, 2])
    A, level = rng.normal(size=(4, 5)), rng.uniform(-3, 3)

    def model(x, exp):
        a, b, c, d = (A[k] @ x for k in range(4))
        return a * b * x[4] + c - x[0] * x[1] * x[1] * x[3] - exp(x[2] * x[0] / 2), d + x[1] * x[4]

    cost, row = model(x, cp.exp)
    problem = cp.Problem(cp.Minimize(cost), [row <= level, x[0] * x[1] >= 0])
    with np.errstate(all="ignore"):
        form = formulate(subject_for(problem))
        enumeration = Enumeration(form._replace(box=form.tightened(form.box, np.inf)))
    while not enumeration.is_done:
        enumeration.advance(1e-6, np.inf)
    X = np.array(list(itertools.product(range(-1, 3), repeat=5))).T
    values, rows = model(X, np.exp)
    least = values[(rows <= level) & (X[0] * X[1] >= 0)].min()
    assert least - 1e-8 <= enumeration.bound <= least


def test_only_a_variable_that_the_objective_is_concave_in_is_held_to_its_ends():
    x = cp.Variable(6, bounds=[-1, 2])
    Q = np.diag([-1.0, 0, 1, -1, -1, -1]) + 0.3 * (1 - np.eye(6))
    cost = cp.quad_form(x - 0.5, Q) + x[3] ** 4 + cp.nlp.sin(x[4])
    subject = subject_for(cp.Problem(cp.Minimize(cost), [x[5] + x[2] <= 1]))
    assert corner_variables(subject.flat, subject.box).tolist() == [1, 2]  # node 0 is ONE


def test_odd_cycles_close_a_sparse_cut_problem_at_the_root():
    """An odd ring cannot have all its edges cut, and has no triangle to say so."""
    x = cp.Variable(101, boolean=True)
    y = x[np.roll(np.arange(101), 1)]
    problem = solve(cp.Maximize(cp.sum(x + y - 2 * cp.multiply(x, y))), bound="branch")
    assert problem.value == 100 and report(problem).certified and report(problem).nodes == 1


@pytest.mark.parametrize("seed", range(4))
def test_functions_agree_with_a_grid(seed):
    c = np.random.default_rng(seed).normal(size=5)

    def cost(x, y, sin, log, exp):
        return (
            c[0] * sin(3 * x + y) * y + c[1] * log(y) + c[2] * exp(x * y / 4) + c[3] * y**-0.7 * x
        )

    x, y = cp.Variable(bounds=[-2, 3]), cp.Variable(bounds=[0.2, 3])
    problem = cp.Problem(cp.Minimize(cost(x, y, cp.nlp.sin, cp.log, cp.exp)))
    X, Y = np.meshgrid(np.linspace(-2, 3, 501), np.linspace(0.2, 3, 501))
    least = cost(X, Y, np.sin, np.log, np.exp).min()
    for relaxation in ("mccormick", "shor", "moment"):
        assert -np.inf < cvxpop.bound(problem, relaxation) <= least
    problem.solve(method="admm4pop", bound="branch", best_of=1)
    assert_proven(problem, least, 0.01)


def test_an_end_that_is_tiny_beside_its_range_is_not_lost_to_rounding():
    x = cp.Variable(2, bounds=[-0.3, 1e-9])
    problem = cp.Problem(cp.Minimize(-cp.sum(x**2) - 0.31 * cp.sum(x) + x[0] * x[1] / 100))
    subject = subject_for(problem)
    with np.errstate(all="ignore"):
        form = formulate(subject)
        form.box.lower[1:3] = form.box.upper[1:3]
        assert form.lattice.node.size == 2 and form.tightened(form.box, np.inf) is not None
