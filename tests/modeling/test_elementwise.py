"""A user's own function: its checks, its workers, and what is never concluded of it."""

import copy
import math
import pickle
import threading
from concurrent.futures import Executor, Future

import cvxpy as cp
import numpy as np
import pytest
import scipy.special

import cvxpop
from cvxpop import elementwise
from cvxpop.search import workers
from tests.helpers import close, report, solve

MIN, MAX = cp.Minimize, cp.Maximize
bessel = elementwise(
    scipy.special.j0, lambda x: -scipy.special.j1(x), lambda x: -scipy.special.jvp(1, x)
)
TROUGH = scipy.special.jn_zeros(1, 1)[0]
log = elementwise(math.log, lambda x: 1 / x, lambda x: -1 / x**2, domain=(1e-3, None))


def test_it_evaluates_prints_and_pickles():
    x = cp.Variable((2, 1), name="x", value=np.array([[0.5], [-3]]))
    for each in bessel(x), copy.deepcopy(bessel(x)), pickle.loads(pickle.dumps(bessel(x))):
        assert each.value == close(scipy.special.j0(x.value), 1e-15) and str(each) == "j0(x)"
    assert np.isnan(log(x).value).tolist() == [[False], [True]]


class PicklingExecutor(Executor):
    """This runs each task on a copy, as a process would, and counts those that end."""

    done = 0

    def submit(self, *task):
        function, *arguments = pickle.loads(pickle.dumps(task))
        (future := Future()).set_result(function(*arguments))
        self.done += 1
        return future


@pytest.mark.parametrize("options", [{"threads": 2}, {"executor": PicklingExecutor()}])
def test_a_minimum_is_found_on_threads_and_on_workers(options, monkeypatch):
    monkeypatch.setattr(workers, "THREADED_WORK", 0.0)
    x = cp.Variable(3, bounds=[1, 6])
    solve(MIN(cp.sum(bessel(x))), best_of=4, decompose=False, **options)
    assert x.value == close(np.full(3, TROUGH))
    assert "executor" not in options or options["executor"].done > 0


def test_a_function_that_cannot_be_pickled_still_solves_here():
    lock = threading.Lock()
    square = elementwise(lambda x: x * x + lock.locked(), lambda x: 2 * x, lambda x: 2)
    problem = solve(MIN(square(cp.Variable() - 3) + 1), best_of=3, executor=PicklingExecutor())
    assert problem.value == close(1)


def test_it_is_called_only_in_its_domain():
    x = cp.Variable(2)
    assert solve(MIN(log(x[0] - x[1]) + cp.sum_squares(x))).value == close(np.log(1e-3) + 5e-7)


def test_parameters_re_solves_and_derivatives():
    x, p = cp.Variable(), cp.Parameter()
    problem = cp.Problem(MAX(log(p * x) - x * log(p)))
    for p.value in 2.0, 3.0:
        problem.solve(method="admm4pop", best_of=1)
        assert x.value == close(1 / np.log(p.value))
    cvxpop.backward(problem)
    assert p.gradient == close(-1 / (3 * np.log(3) ** 2))
    assert cvxpop.solve_many(problem, {p: [4, 5]})[x] == close(1 / np.log([4, 5]))


@pytest.mark.parametrize("relaxation", [True, "mccormick", "shor", "moment", "branch"])
@pytest.mark.filterwarnings("ignore:No feasible")
def test_a_narrow_well_that_the_search_misses_is_never_ruled_out(relaxation):
    def well(x):
        return np.exp(-(((x - 0.7123) * 1e5) ** 2))

    f = elementwise(
        lambda x: -well(x),
        lambda x: 2e10 * (x - 0.7123) * well(x),
        lambda x: 2e10 * (1 - 2e10 * (x - 0.7123) ** 2) * well(x),
    )
    x, options = cp.Variable(bounds=[0, 1]), {"bound": relaxation, "best_of": 1}
    assert report(solve(MIN(f(x) + x * x), **options)).bound <= 0.7123**2 - 1
    problem = cp.Problem(MIN(x), [f(x) <= -0.5])
    problem.solve(method="admm4pop", **options)
    assert problem.status != cp.INFEASIBLE and report(problem).bound <= 0.7123


@pytest.mark.filterwarnings("ignore:The point is feasible", "ignore:Feasible points")
def test_only_a_descent_that_owes_nothing_to_it_is_called_unbounded():
    f = elementwise(lambda x: 1e-18 * x * x - x, lambda x: 2e-18 * x - 1, lambda x: 2e-18)
    x, y = cp.Variable(), cp.Variable()
    for objective, is_unbounded in (f(x), False), (f(x) + x**2 + y, True):
        value = cp.Problem(MIN(objective)).solve(method="admm4pop", best_of=2, warm_start=False)
        assert (value == -np.inf) == is_unbounded


@pytest.mark.parametrize("threads", [1, 2])
def test_its_exception_reaches_the_user(threads, monkeypatch):
    monkeypatch.setattr(workers, "THREADED_WORK", 0.0)
    calls = iter(range(10**9))

    def fails_later(x):
        if next(calls) > 9000:
            raise KeyError("no such table")
        return np.sin(x)

    f, x = elementwise(fails_later, np.cos, lambda x: -np.sin(x)), cp.Variable(5)
    with pytest.raises(KeyError, match="no such table"):
        solve(MIN(cp.sum(f(x)) + cp.sum_squares(x)), threads=threads, best_of=50, decompose=False)
    assert x.value is None


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.sin, lambda x: -np.cos(x), np.sin), "df of sin is wrong"),
        ((np.sin, np.cos, np.sin), "d2f of sin is wrong"),
        ((np.exp, lambda x: 1.001 * np.exp(x), np.exp), "df of exp is wrong"),
        ((np.abs, lambda x: 1, lambda x: 0), "df of absolute is wrong"),
        ((np.sqrt, np.sqrt, np.sqrt, (1e6, 2e6)), "df of sqrt is wrong"),
        ((np.sin, np.cos, None), "d2f must be a function"),
        ((np.exp, np.exp, np.exp, (1, 1)), "domain must be"),
        ((np.exp, np.exp, np.exp, 3), "domain must be"),
    ],
)
def test_wrong_arguments_are_named(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        elementwise(*arguments)


@pytest.mark.parametrize("k", [1e-6, 1.0, 1e3, 1e6])
def test_right_derivatives_pass_at_any_scale(k):
    wave = elementwise(
        lambda x: 1e6 + np.sin(k * x), lambda x: k * np.cos(k * x), lambda x: -k * k * np.sin(k * x)
    )
    assert wave(0.0).value == 1e6


def test_a_slope_that_is_wrong_only_at_the_answer_is_caught_there():
    f = elementwise(
        lambda x: (x - 5000) ** 2, lambda x: 2 * (x - 5000) + 900 * (x > 1000), lambda x: 2
    )
    with pytest.raises(ValueError, match="df of elementwise is wrong"):
        solve(MIN(f(cp.Variable(bounds=[2000, 9000]))), best_of=1)
