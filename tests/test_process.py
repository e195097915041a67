"""What a solve does to its process: Ctrl-C, the clock, the warning filters and HiGHS's threads."""

import os
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

from cvxpop.admm.conic_step import ClarabelStep
from cvxpop.api import interruptible
from tests.helpers import close, hyperbola, market_split, report, rugged, solve

NEVER_DONE = {
    "HIGHS": {},
    "SCIP": {},
    "OSQP": {"eps_abs": 1e-300, "eps_rel": 0, "max_iter": 10**9},
    "SCS": {"eps_abs": 1e-300, "eps_rel": 0, "max_iters": 10**9},
    "CLARABEL": {"max_step_fraction": 1e-3, "min_terminate_step_length": 0, "max_iter": 10**9},
}


def least_squares():
    x, A = cp.Variable(60), np.random.default_rng(0).normal(size=(90, 60))
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1)), [x >= 0])


@pytest.mark.skipif(os.name != "posix", reason="It sends a signal.")
@pytest.mark.parametrize("solver", NEVER_DONE)
def test_ctrl_c_ends_a_convex_solve_with_a_point(solver, monkeypatch):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed.")
    problem = market_split() if solver in ("HIGHS", "SCIP") else least_squares()
    run, senders = interruptible.solve, []

    def interrupted(request):  # by another process, since SCIP lets no other thread run
        send = f"import os, time; time.sleep(0.7); os.kill({os.getpid()}, {signal.SIGINT:d})"
        senders.append(subprocess.Popen([sys.executable, "-S", "-c", send]))
        return run(request)

    monkeypatch.setattr(interruptible, "SCS_FIRST_WORK", 1e7)
    monkeypatch.setattr("cvxpop.api.solver_call.solve", interrupted)
    try:
        with pytest.warns(UserWarning, match="stopped by Ctrl-C"):
            problem.solve(
                method="admm4pop", solver=solver, solver_opts=NEVER_DONE[solver], time_limit=30
            )
    finally:
        for sender in senders:
            sender.kill()
            sender.wait()
    assert problem.status == "user_limit" and problem.value == close(problem.objective.value)
    assert np.any(problem.variables()[0].value)


@pytest.mark.parametrize(
    "stage", ["cvxpop.solver.instance._presolve", "cvxpop.api.solver_call.solve"]
)
def test_ctrl_c_before_the_first_point_leaves_a_problem_that_can_be_solved(stage, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    x = cp.Variable(bounds=[1, 2])
    problem, best = hyperbola() if "presolve" in stage else (cp.Problem(cp.Minimize(x)), 1)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="Ctrl-C"):
        patch.setattr(stage, interrupt)
        assert (problem.solve(method="admm4pop"), problem.status) == (np.inf, "user_limit")
    assert problem.solve(method="admm4pop") == close(best)


def test_the_time_limit_holds_between_slow_x_steps(monkeypatch):
    problem, steps, minimize = rugged()[0], [], ClarabelStep.minimize
    options = {"solver": "CLARABEL", "best_of": 1, "eps_abs": 0, "eps_rel": 0}
    problem.solve(method="admm4pop", **options)

    def slow(step, q):
        steps.append(time.sleep(0.1))
        return minimize(step, q)

    monkeypatch.setattr(ClarabelStep, "minimize", slow)
    with pytest.warns(UserWarning, match="time limit"):
        problem.solve(method="admm4pop", time_limit=0.2, warm_start=False, **options)
    assert len(steps) <= 2


def test_the_warning_filters_are_never_touched(monkeypatch):
    z = cp.Variable(3, integer=True, bounds=[0, 5])
    problem = cp.Problem(cp.Minimize(cp.sum(z)), [z >= 0.5])
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        value = problem.solve(method="admm4pop")
    assert value == close(3)


@pytest.mark.parametrize("case", ["tree", "integers", "x-step"])
def test_the_number_of_threads_of_highs_stays_the_users_choice(case):
    def on_a_new_thread():
        x = cp.Variable(2, integer=True, bounds=[0, 3])
        if case == "integers":
            solve(cp.Minimize(cp.sum(x)), [x >= 0.5])
        elif case == "x-step":
            hyperbola()[0].solve(method="admm4pop", solver="HIGHS", best_of=1, max_iter=2)
        else:
            problem = rugged()[0]
            problem.solve(method="admm4pop", bound="branch", threads=1)
            assert report(problem).nodes
        threads = os.cpu_count() + 1  # never its default
        return cp.Problem(cp.Maximize(cp.sum(x))).solve(solver="HIGHS", threads=threads)

    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(on_a_new_thread).result() == close(6)


@pytest.mark.parametrize(
    "options",
    [
        {"max_iter": 10**400},
        {"seed": 10**400},
        {"threads": 10**400, "bound": "branch"},
        {"time_limit": 10**400, "bound": True},
        {"best_of": 10**400, "callback": lambda progress: progress.start > 20},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.filterwarnings("ignore:Stopped by the callback")
def test_an_option_may_be_a_huge_integer(options):
    problem, best = hyperbola()
    assert problem.solve(method="admm4pop", **options) == close(best)


@pytest.mark.parametrize("name", ["rho", "feas_tol", "eps_abs", "order"])
def test_an_option_beyond_all_use_is_refused(name):
    with pytest.raises(ValueError, match=name):
        hyperbola()[0].solve(method="admm4pop", bound="moment", **{name: 10**400})


def test_the_tree_proves_as_much_with_its_linear_programs_on_another_thread(monkeypatch):
    monkeypatch.setattr("cvxpop.bounds.tree.program.QUICK_ENTRIES", 0)
    problem, best = rugged(6)
    problem.solve(method="admm4pop", bound="branch", threads=1)
    assert report(problem).certified and report(problem).bound == close(best, 1e-4)
