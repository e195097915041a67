"""The answer is the same wherever the starts run."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import distributed
import numpy as np
import pytest

from cvxpop.admm.osqp_step import OsqpStep
from cvxpop.search import multistart, workers
from examples.paper.models import second_experiment, simulate
from tests.helpers import close, report, rugged


def outcome(**options):
    problem, _ = rugged(11)
    problem.solve(method="admm4pop", **options)
    assert problem.status == "optimal"
    return report(problem).starts, problem.variables()[0].value.tolist()


@pytest.mark.parametrize("best_of", [None, 40])
def test_threads_over_starts(best_of, monkeypatch):
    monkeypatch.setattr(workers, "THREADED_WORK", 0)
    assert outcome(threads=3, best_of=best_of) == outcome(threads=1, best_of=best_of)


def test_threads_over_triples(monkeypatch):
    monkeypatch.setattr(multistart, "THREADED_SLOTS", 0)
    values = []
    for threads in (1, 3):
        problem, alpha, _ = second_experiment(*simulate(0.7, -0.6, 100, np.random.default_rng(0)))
        problem.solve(method="admm4pop", best_of=1, threads=threads)
        values.append((alpha.value, report(problem).primal_residual))
    assert values[0] == values[1]


def test_watching_changes_nothing():
    assert outcome(best_of=3, history=True, callback=lambda progress: None) == outcome(best_of=3)


def test_a_process_pool():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert outcome(executor=pool, best_of=20) == outcome(threads=1, best_of=20)


def test_batches_that_an_executor_loses_are_run_here():
    class Losing(ThreadPoolExecutor):
        def submit(self, *args):
            lost = Future()
            lost.set_exception(OSError("the worker is gone"))
            return lost

    assert outcome(executor=Losing()) == outcome(threads=1)


def test_batches_that_a_closed_executor_refuses_are_run_here():
    pool = ThreadPoolExecutor(1)
    pool.shutdown()
    assert outcome(executor=pool, best_of=9) == outcome(threads=1, best_of=9)


def test_a_batch_that_waited_past_the_time_limit_runs_no_start():
    held = []

    class Queue(Executor):
        def submit(self, function, *arguments):
            held.append((function, arguments))
            return Future()

    outcome(best_of=2)  # compiles
    with pytest.warns(UserWarning, match="time limit"):
        rugged()[0].solve(method="admm4pop", executor=Queue(), best_of=8, time_limit=0.5)
    function, arguments = held[0]
    assert function(*arguments) == []


def test_a_worker_whose_clock_is_ahead_loses_no_start(monkeypatch):
    class Ahead(Executor):
        def submit(self, function, *arguments):
            future, later = Future(), time.time() + 3600
            with monkeypatch.context() as patch:
                patch.setattr(time, "time", lambda: later)
                future.set_result(function(*arguments))
            return future

    assert outcome(executor=Ahead(), best_of=9, time_limit=600) == outcome(threads=1, best_of=9)


@pytest.mark.parametrize("solver", [cp.OSQP, cp.SCS])
def test_ctrl_c_still_works_after_a_solver_ran_on_several_threads(solver):
    problem, _ = rugged(15)
    pressed = []
    before = signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    try:
        with ThreadPoolExecutor(4) as pool:
            problem.solve(method="admm4pop", solver=solver, executor=pool, best_of=24)
        signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)
    assert pressed


def test_a_ctrl_c_that_a_solver_takes_on_a_worker_stops_the_search(monkeypatch):
    minimize = OsqpStep.minimize

    def interrupted_on_workers(step, q):
        if threading.current_thread() is not threading.main_thread():
            raise KeyboardInterrupt
        return minimize(step, q)

    monkeypatch.setattr(OsqpStep, "minimize", interrupted_on_workers)
    with ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match="Ctrl-C"):
        rugged()[0].solve(method="admm4pop", solver=cp.OSQP, executor=pool, best_of=9)


def test_a_dask_cluster_that_loses_a_worker():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victim, killed = min(client.run(os.getpid).values()), []

        def kill(progress):
            if progress.stage == "start" and progress.start == 32:  # the rest of its round is out
                killed.append(os.kill(victim, signal.SIGKILL))

        found = outcome(executor=client.get_executor(), best_of=100, callback=kill)
    assert killed
    assert found == outcome(threads=1, best_of=100)


def test_separate_problems_from_several_threads():
    def error(seed):
        problem, best = rugged(8, seed)
        return problem.solve(method="admm4pop") - best, problem.status

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(error, range(8))) == [(close(0), cp.OPTIMAL)] * 8


def test_the_moves_of_a_mixed_integer_model_end_alike_wherever_they_run(monkeypatch):
    monkeypatch.setattr(workers, "THREADED_WORK", 0)

    def starts(**options):
        Q = np.random.default_rng(0).normal(size=(12, 12))
        w, on = cp.Variable(12, nonneg=True), cp.Variable(12, boolean=True)
        rules = [w <= on, cp.sum(on) <= 4, w @ w == 2]
        problem = cp.Problem(cp.Minimize(w @ (Q + Q.T) @ w + cp.sum(on)), rules)
        problem.solve(method="admm4pop", best_of=24, **options)
        return report(problem).starts

    with ThreadPoolExecutor(2) as pool:
        assert starts(threads=1) == starts(threads=3) == starts(executor=pool)
