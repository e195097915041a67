"""Smooth functions on either side and in products, against optima in closed form."""

import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import cvxpy as cp
import numpy as np
import pytest

import cvxpop
from cvxpop.jit.kernels import USES_INTERNALS
from tests.helpers import a_product, close, report, solve

MIN, MAX = cp.Minimize, cp.Maximize
M = np.array([[2.0, 1.0], [1.0, -1.0]])
LOW, HIGH = np.linalg.eigvalsh(M)
ROOT = 0.5 + np.sqrt(400.25)  # of x / (x^2 - 400) == 1

# Each takes two scalars and a vector of length 3, and gives (objective, constraints, optimum).
KINDS = {
    "exp maximized": lambda x, y, u: (MAX(cp.exp(x * y)), [x + y == 3], np.exp(2.25)),
    "a huge exp": lambda x, y, u: (MAX(cp.exp(x * y)), [x + y == 14], np.exp(49)),
    "log minimized": lambda x, y, u: (MIN(cp.log(x) + 2 / x), [], 1 + np.log(2)),
    "log in watts": lambda x, y, u: (MIN(cp.log(x) + 2e-13 / x), [], 1 + np.log(2e-13)),
    "log far from the start": lambda x, y, u: (
        MAX(cp.log(x * y - 400) - x - y),
        [x >= 0],
        np.log(ROOT) - 2 * ROOT,
    ),
    "exp times log": lambda x, y, u: (
        MIN(x + y),
        [cp.exp(x) * cp.log(y) == np.e, x == 1],
        1 + np.e,
    ),
    "one function at two scales": lambda x, y, u: (
        MAX(cp.exp(x) - cp.exp(y)),
        [y == 2 * x],
        0.25,
    ),
    "elasticity": lambda x, y, u: (MAX((x - 1) * x**-1.73), [x >= 1], 0.73**0.73 / 1.73**1.73),
    "economies of scale": lambda x, y, u: (MIN(x**0.63 + 2 * y**0.63), [x + y == 4], 4**0.63),
    "Cobb-Douglas": lambda x, y, u: (MAX(x**0.37 * y**0.63), [x + y == 1], 0.37**0.37 * 0.63**0.63),
    "entropy minimized": lambda x, y, u: (MIN(cp.sum(cp.entr(u)) + u[0]), [cp.sum(u) == 1], 0),
    "sine": lambda x, y, u: (MIN(cp.nlp.sin(x) + cp.nlp.cos(x)), [], -np.sqrt(2)),
    "many periods": lambda x, y, u: (
        MIN(x * cp.nlp.cos(x)),
        [x >= 0, x <= 7 * np.pi],
        -7 * np.pi,
    ),
    "tan keeps its branch": lambda x, y, u: (MAX(x), [cp.nlp.tan(x) <= 1], np.pi / 4),
    "atanh": lambda x, y, u: (MAX(x), [cp.nlp.atanh(2 * x) <= 3], np.tanh(3) / 2),
    "a root's domain": lambda x, y, u: (MAX(y - cp.sqrt(cp.exp(x) - y)), [x <= 1], np.e),
    "log_sum_exp maximized": lambda x, y, u: (
        MAX(cp.log_sum_exp(1000 * u)),
        [u >= 0, cp.sum(u) == 1],
        1000,
    ),
    "geo_mean minimized": lambda x, y, u: (
        MIN(cp.geo_mean(u)),
        [u >= 1, cp.sum(u) == 10],
        2,
    ),
    "a norm of any order": lambda x, y, u: (MAX(cp.pnorm(u, 1.5)), [u @ u == 3], 3 ** (2 / 3)),
    "sum_largest": lambda x, y, u: (MIN(u @ u), [cp.sum_largest(u, 2) >= 2], 2),
    "sum_smallest": lambda x, y, u: (MIN(u @ u), [cp.sum_smallest(u, 2) == -2], 2),
    "lambda_max maximized": lambda x, y, u: (
        MAX(cp.lambda_max(x * M)),
        [x >= -2, x <= 1],
        -2 * LOW,
    ),
    "lambda_min set": lambda x, y, u: (MIN(x**2), [cp.lambda_min(x * M) == -1], HIGH**-2),
    "log_det minimized": lambda x, y, u: (
        MIN(cp.log_det(cp.bmat([[x, y], [y, x]]))),
        [x >= 2, cp.abs(y) <= 1],
        np.log(3),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_kind(kind):
    objective, constraints, optimum = KINDS[kind](cp.Variable(), cp.Variable(), cp.Variable(3))
    assert solve(objective, constraints).value == close(optimum, 1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_no_bound_passes_the_optimum(kind):
    objective, constraints, optimum = KINDS[kind](cp.Variable(), cp.Variable(), cp.Variable(3))
    sense, problem = 1 if isinstance(objective, MIN) else -1, cp.Problem(objective, constraints)
    for relaxation in ("mccormick", "shor"):
        assert sense * (cvxpop.bound(problem, relaxation) - optimum) <= 1e-9 * abs(optimum)


def test_a_start_at_which_an_exponential_is_huge_still_converges():
    x = cp.Variable(2, value=[150.0, -90.0])
    cost = (
        cp.log_sum_exp(cp.hstack([x[0], -x[0]])) + cp.exp(2 * x[0] - x[1]) + cp.exp(x[1] - 2 * x[0])
    )
    assert solve(MIN(cost), [a_product()], best_of=1).value == close(2 + np.log(2))


def test_a_value_outside_the_domain_is_no_obstacle():
    x = cp.Variable(value=-3.0)
    assert solve(MIN(x * cp.log(x - 1)), [x >= 2], best_of=1).value == close(0)


@pytest.mark.parametrize("atom", [cp.sqrt, lambda e: e**0.63, cp.entr, cp.geo_mean])
@pytest.mark.parametrize("seed", range(3))
def test_an_optimum_on_the_edge_of_a_domain_is_returned_inside_it(atom, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4, bounds=[-1, 1])
    argument = rng.normal(size=(3, 4)) @ x + x[0] * x[1] + 0.3
    cost = cp.sum(atom(argument) + argument) + 0.1 * cp.sum_squares(x - rng.normal(size=4))
    problem = solve(MIN(cost), best_of=4)
    assert 0 <= argument.value.min() < 1e-6 and cost.value == close(problem.value)


@pytest.mark.parametrize("p", [0.01, 0.07, 0.3])
def test_a_nearly_fixed_charge_ends_at_zero(p):
    x = cp.Variable(3, nonneg=True)
    assert solve(MIN(np.array([1, 2, 3]) @ x**p), [cp.sum(x) == 4]).value == close(4**p)


def test_integers_in_a_function():
    n = cp.Variable(2, integer=True, bounds=[1, 30])
    grid = np.arange(1, 31)
    best = np.min(np.sin(np.outer(grid, grid)) + np.log(grid)[:, None])
    assert solve(MIN(cp.nlp.sin(n[0] * n[1]) + cp.log(n[0]))).value == close(best)


def test_the_standard_form_refuses_functions_and_keeps_roots():
    x = cp.Variable()
    assert len(cvxpop.to_qop(cp.Problem(MIN(x**0.0625))).triples) == 4
    with pytest.raises(ValueError, match="smooth functions"):
        cvxpop.to_qop(cp.Problem(MIN(x * cp.exp(x))))


def test_a_new_process_needs_no_preparation():
    x = cp.Variable()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        problem = solve(MIN(cp.nlp.sin(x) + cp.nlp.cos(x)), executor=pool, best_of=4)
    assert [start.objective for start in report(problem).starts] == close([-np.sqrt(2)] * 4)


@pytest.mark.skipif(not USES_INTERNALS, reason="this numba compiles all functions at once")
def test_a_model_compiles_only_the_functions_that_it_has():
    code = """
import cvxpy as cp, cvxpop
from cvxpop.jit.stubs import _KERNELS
def compiled():
    kernels = [each for group in _KERNELS.values() for each in group]
    return {each.__name__ for each in kernels if each.signatures}
x = cp.Variable(2, bounds=[1, 2])
cp.Problem(cp.Minimize(x[0] * x[1])).solve(method="admm4pop")
assert not compiled() & {"_power", "_log", "_exp", "_second_order"}
cp.Problem(cp.Minimize(x[0] * cp.log(x[1]))).solve(method="admm4pop")
assert compiled() & {"_log", "_exp", "_second_order"} == {"_log"}
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("power", [1, 3])
def test_an_optimal_point_on_the_edge_of_a_domain_lies_inside(power):
    x, y = cp.Variable(bounds=[-1, 1]), cp.Variable(bounds=[-1, 2])
    problem = solve(cp.Minimize(3 * cp.exp(y) + y + x * x), [cp.sqrt(y**power) * x <= 7])
    assert problem.value == pytest.approx(3, rel=1e-5)
    assert np.isfinite(problem.constraints[0].violation())


def test_an_expression_that_has_no_value_anywhere_is_named():
    duty, area = cp.Variable(bounds=[0, 1], name="duty"), cp.Variable(nonneg=True)
    hot, cold = 2 - duty, 2 - duty
    problem = cp.Problem(cp.Minimize(area - duty), [duty == area / cp.log(hot / cold)])
    with pytest.warns(UserWarning, match=r"log\(.*duty.*has no value"):
        problem.solve(method="admm4pop", best_of=2)


@pytest.mark.parametrize("atom", [cp.entr, lambda e: -(e**1.5)])
@pytest.mark.parametrize("solver", [None, cp.SCS])
def test_a_convex_solver_leaves_no_point_outside_a_domain(atom, solver):
    x = cp.Variable(3)
    argument = np.array([[1.0, 2, 0], [0, 1, -1], [1, 0, 3]]) @ x - 0.1
    problem = solve(
        cp.Maximize(cp.sum(atom(argument))), [argument[1:] <= 1, argument[0] <= 0], solver=solver
    )
    assert np.isfinite(problem.objective.value) and argument.value.min() >= 0
