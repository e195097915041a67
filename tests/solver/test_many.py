"""Each case of `solve_many` gets its own right answer, and the problem stays as it was."""

import multiprocessing
import pickle
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import least_squares

import cvxpop
from cvxpop.api import many
from tests.helpers import AS_PUBLISHED, close


def rectangle():
    """The cheapest fence around an area, which costs 2 sqrt(price * area)."""
    sides, price, area = cp.Variable(2, nonneg=True), cp.Parameter(name="price"), cp.Parameter()
    cost = sides[0] + price * sides[1]
    return cp.Problem(cp.Minimize(cost), [sides[0] * sides[1] == area]), sides, price, area


def decays(count):
    t, b, data = np.linspace(0, 4, 300), cp.Variable(2, bounds=[0.1, 20]), cp.Parameter(300)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(b[0] * cp.exp(-b[1] * t) - data)))
    rng = np.random.default_rng(0)
    truth = rng.uniform([2, 0.5], [6, 2], (count, 2))
    curves = truth[:, :1] * np.exp(-truth[:, 1:] * t) + rng.normal(0, 0.05, (count, t.size))
    return problem, b, data, t, curves


@pytest.fixture
def one_by_one(monkeypatch):
    """Count the cases that the kernel did not settle."""
    calls, find_answer = [], many.find_answer
    monkeypatch.setattr(many, "find_answer", lambda *args: calls.append(1) or find_answer(*args))
    return calls


@pytest.mark.parametrize("options", [{}, {"best_of": 1}, {"best_of": 1, "warm_start": False}])
def test_each_case_has_its_own_minimum(options):
    problem, sides, price, area = rectangle()
    prices, areas = np.linspace(1, 5, 12), np.linspace(9, 2, 12)
    result = cvxpop.solve_many(problem, {price: prices, area: areas}, **options)
    assert result.status.tolist() == ["optimal"] * 12
    assert result.value == close(2 * np.sqrt(prices * areas))
    assert result[sides] == close(np.sqrt([prices * areas, areas / prices]).T, 1e-5)


def test_fits_agree_with_scipy_and_run_in_the_kernel(one_by_one):
    problem, b, data, t, curves = decays(40)
    result = cvxpop.solve_many(problem, {data: curves}, best_of=1)
    for found, curve in zip(result[b], curves):
        fit = least_squares(lambda p, y=curve: p[0] * np.exp(-p[1] * t) - y, [4, 1], xtol=1e-12)
        assert found == close(fit.x, 1e-5)
    assert len(one_by_one) == 1


@pytest.mark.parametrize("is_solved", [False, True])
def test_the_problem_stays_as_it_was(is_solved):
    problem, sides, price, area = rectangle()
    area.value = 4.0
    if is_solved:
        price.value = 1.0
        cvxpop.solve(problem)

    def state():
        duals = problem.constraints[0].dual_value
        return pickle.dumps((problem.status, problem.value, sides.value, price.value, duals))

    before = state()
    assert cvxpop.solve_many(problem, {price: [4, 9]}, best_of=1).value == close([8, 12])
    assert state() == before


@pytest.mark.parametrize("options", [{}, {"best_of": 1}])
def test_a_case_that_fails_spoils_no_other(options):
    problem, sides, price, area = rectangle()
    prices, areas = [1, 1, 4, np.inf, 9, 1e12, 1], [-1, 4, 1, 1, 1, 1, 1e-12]
    with pytest.warns(UserWarning, match="1 of 7 cases .* Case 3 has the status solver_error"):
        result = cvxpop.solve_many(problem, {price: prices, area: areas}, **options)
    assert (
        result.status.tolist() == ["infeasible", *["optimal"] * 2, "solver_error"] + ["optimal"] * 3
    )
    expected = [np.inf, 4, 4, np.nan, 6, 2e6, 2e-6]
    assert result.value == pytest.approx(expected, rel=1e-5, nan_ok=True)
    assert np.isnan(result[sides]).any(axis=1).nonzero()[0].tolist() == [0, 3]


def test_a_minimum_that_becomes_a_saddle_is_left():
    x, weight = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x**4 + weight * x**2))
    result = cvxpop.solve_many(problem, {weight: [1, -2, 3, -4]}, best_of=1)
    assert result.value == close([0, -1, 0, -4])


def on_a_circle(objective):
    x, target = cp.Variable(2), cp.Parameter(2)
    targets = np.array([[3.0, 4], [4, 3], [2.5, 6], [5, 12], [1.5, 2]])
    return cp.Problem(objective(x, target), [cp.sum_squares(x) == 1]), target, targets


@pytest.mark.parametrize(
    "objective, best",
    [
        (lambda x, t: cp.Maximize(t @ x), lambda t: np.hypot(*t.T)),
        (lambda x, t: cp.Minimize(cp.norm(x - t)), lambda t: np.hypot(*t.T) - 1),
        (lambda x, t: cp.Minimize(cp.norm(x - t) + 1), lambda t: np.hypot(*t.T)),
        (lambda x, t: cp.Minimize(cp.norm1(x - t)), lambda t: t.sum(axis=1) - np.sqrt(2)),
    ],
)
def test_senses_cones_and_kinks(objective, best):
    problem, target, targets = on_a_circle(objective)
    assert cvxpop.solve_many(problem, {target: targets}, best_of=1).value == close(best(targets))


def test_algorithm_1_as_published():
    problem, target, targets = on_a_circle(lambda x, t: cp.Minimize(cp.sum_squares(x - t)))
    result = cvxpop.solve_many(problem, {target: targets}, **AS_PUBLISHED | {"rho": 40})
    assert result.value == close((np.hypot(*targets.T) - 1) ** 2, 1e-5)


def test_convex_problems_integers_and_exponents():
    x, n, p = cp.Variable(bounds=[0.1, 9]), cp.Variable(integer=True), cp.Parameter(nonneg=True)
    values = np.array([2.2, 3.4, 4.6, 5.8])
    for cost, constraints, expected in [
        (cp.square(x - 1), [x >= p], (values - 1) ** 2),
        (cp.square(n * x - p), [x == 1], (values - values.round()) ** 2),
        (x**p - 2 * x * x / x, [], (1 - values) * (2 / values) ** (values / (values - 1))),
    ]:
        result = cvxpop.solve_many(
            cp.Problem(cp.Minimize(cost), constraints), {p: values}, best_of=1
        )
        assert result.value == close(expected)


def test_matrices_complex_values_and_bounds_by_parameters():
    A, w, cap = cp.Parameter((2, 2), symmetric=True), cp.Parameter(complex=True), cp.Parameter()
    X, z, y = cp.Variable((2, 1)), cp.Variable(complex=True), cp.Variable(bounds=[0, cap])
    cost = cp.sum(cp.multiply(X, A @ X)) + cp.real(cp.conj(w) * z) - y**3
    problem = cp.Problem(cp.Minimize(cost), [cp.sum_squares(X) == 1, cp.real(cp.conj(z) * z) == 1])
    matrices = np.array([[[1.0, k], [k, 3]] for k in (0.5, 0.7, 1, 1.2)])
    ws, caps = np.array([1 + 1j, 2 + 1j, 1 + 2j, 3j]), np.array([1, 1.1, 1.2, 1.3])
    given = {A: list(map(sp.csr_array, matrices)), w: ws, cap: caps}
    result = cvxpop.solve_many(problem, given, best_of=1)
    assert result.value == close(np.linalg.eigvalsh(matrices)[:, 0] - abs(ws) - caps**3)
    assert result[z] == close(-ws / abs(ws), 1e-5)
    assert result[X].shape == (4, 2, 1)


def test_deep_nesting():
    x, gain = cp.Variable(bounds=[0, 1]), cp.Parameter()
    state = x
    for _ in range(1500):
        state = state + x
    problem = cp.Problem(cp.Maximize(gain * state * x))
    assert cvxpop.solve_many(problem, {gain: [1, 2]}, best_of=1).value == close([1501, 3002])


class Losing(Executor):
    def submit(self, function, *args):
        future = Future()
        future.set_exception(OSError("The worker has died."))
        return future


@pytest.mark.parametrize("options", [{"best_of": 1}, {"best_of": 3}])
def test_the_answers_do_not_depend_on_the_workers(options, monkeypatch):
    monkeypatch.setattr(many, "BATCH_STEP_WORK", 5e5)
    problem, b, data, _, curves = decays(20)

    def answers(**workers):
        result = cvxpop.solve_many(problem, {data: curves}, **options, **workers)
        assert np.all(result.status == "optimal")
        return result.value.tolist(), result[b].tolist()

    alone, context = answers(threads=1), multiprocessing.get_context("spawn")
    assert answers(threads=3) == alone
    for executor in ThreadPoolExecutor(3), ProcessPoolExecutor(1, context), Losing():
        with executor:
            assert answers(executor=executor) == alone


@pytest.mark.parametrize("how", ["callback", "Ctrl-C"])
def test_a_stop_keeps_the_cases_that_are_done(how):
    problem, sides, price, area = rectangle()
    area.value, seen = 1.0, []

    def callback(progress):
        seen.append((progress.stage, progress.start))
        if len(seen) == 3 and how == "Ctrl-C":
            raise KeyboardInterrupt
        return len(seen) == 3

    with pytest.warns(UserWarning, match=f"5 of 10 cases .* not reached before .*{how}"):
        result = cvxpop.solve_many(problem, {price: np.arange(1, 11) ** 2}, callback=callback)
    assert seen == [("case", 0), ("case", 1), ("case", 2)]
    assert result.status.tolist() == ["optimal"] * 5 + ["user_limit"] * 5  # a batch was done
    assert result.value == close([2, 4, 6, 8, 10] + [np.inf] * 5)
    assert np.isnan(result[sides][5:]).all()


def test_a_time_limit_leaves_the_rest():
    problem, _, data, _, curves = decays(50)
    with pytest.warns(UserWarning, match="the time limit"):
        result = cvxpop.solve_many(problem, {data: curves}, best_of=1, time_limit=1e-9)
    assert np.all(result.status == "user_limit")


def test_only_verbose_prints(capsys):
    problem, _, data, _, curves = decays(5)
    cvxpop.solve_many(problem, {data: curves}, best_of=1)
    assert capsys.readouterr().out == ""
    cvxpop.solve_many(problem, {data: curves}, best_of=1, verbose=True)
    assert capsys.readouterr().out.splitlines()[-1] == "status:   5 optimal"


def test_no_cases_and_stored_results():
    problem, b, data, _, curves = decays(2)
    assert cvxpop.solve_many(problem, {data: []})[b].shape == (0, 2)
    result = cvxpop.solve_many(problem, {data: curves})
    assert np.array_equal(pickle.loads(pickle.dumps(result))[b], result[b])
    with pytest.raises(KeyError, match="other is not a Variable of the problem"):
        result[cp.Variable(name="other")]


@pytest.mark.parametrize(
    "values, error, message",
    [
        (lambda p, q: [1, 2], TypeError, "must be a dict"),
        (lambda p, q: {"price": [1]}, TypeError, "must be Parameters"),
        (lambda p, q: {p: 1.0}, ValueError, r"need the shape \(cases,\)"),
        (lambda p, q: {q: [1, 2]}, ValueError, r"shape \(2,\), and need the shape \(cases, 2\)"),
        (lambda p, q: {q: [[1, 2], [1]]}, ValueError, "one array of numbers"),
        (lambda p, q: {p: [1, 2], q: [[1, 2]]}, ValueError, "p has 2, q has 1"),
        (lambda p, q: {p: [1, np.nan]}, ValueError, "p holds NaN in case 1"),
        (lambda p, q: {p: [1, 2, -1]}, ValueError, "p in case 2 .* nonnegative"),
        (lambda p, q: {q: [[1, 2], [1, 2j]]}, ValueError, "q in case 1 .* real"),
        (lambda p, q: {cp.Parameter(name="r"): [1]}, ValueError, "r is not in this problem"),
    ],
)
def test_bad_values_are_refused_before_any_work(values, error, message, one_by_one):
    x, p, q = cp.Variable(2), cp.Parameter(name="p", nonneg=True), cp.Parameter(2, name="q")
    problem = cp.Problem(cp.Minimize(q @ x), [cp.sum_squares(x) == p])
    with pytest.raises(error, match=message):
        cvxpop.solve_many(problem, values(p, q))
    assert not one_by_one


def test_faults_of_the_model_are_raised():
    problem, sides, price, area = rectangle()
    with pytest.raises(cp.error.ParameterError, match="price has no value"):
        cvxpop.solve_many(problem, {area: [1, 2]})
    stepped = cp.Problem(cp.Minimize(cp.ceil(sides[0]) * sides[1] * price))
    with pytest.raises(cvxpop.NotPolynomialError):
        cvxpop.solve_many(stepped, {price: [1, 2]})
    derived = cp.Problem(cp.Minimize(price * sides[0] ** 3 - cp.CallbackParam(lambda: price.value)))
    with pytest.raises(ValueError, match="CallbackParam"):
        cvxpop.solve_many(derived, {price: [1, 2]})
