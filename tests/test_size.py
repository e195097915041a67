"""Large models: the time limit, Ctrl-C, memory, and what is printed meanwhile."""

import _thread
import threading

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpop.admm import setup
from cvxpop.api import compiled, set_up
from cvxpop.api import printing as progress
from cvxpop.linalg import ldl
from cvxpop.runtime import memory
from cvxpop.runtime.deadline import Deadline
from cvxpop.runtime.monitor import Recorder
from cvxpop.runtime.readout import Readout
from cvxpop.solver import instance
from tests.helpers import close, hyperbola, report, solve


def factors(n=60):
    U, V = cp.Variable((n, 6), value=np.ones((n, 6))), cp.Variable((6, n))
    return cp.Problem(cp.Minimize(cp.sum_squares(U @ V - np.eye(n)))), U


@pytest.fixture
def endless_presolve(monkeypatch):
    """Presolve waits for the event, and then tells whether the next stage began all the same."""
    began, release, later_stages = threading.Event(), threading.Event(), []
    presolve = instance._presolve

    def waiting(*arguments):
        began.set()
        release.wait(60)
        return presolve(*arguments)

    monkeypatch.setattr(instance, "_presolve", waiting)
    monkeypatch.setattr("cvxpop.search.job.nlp_of", lambda *arguments: later_stages.append(1))
    monkeypatch.setattr(set_up, "GRACE_SECONDS", 0.0)
    yield began
    release.set()
    for thread in threading.enumerate():
        if thread.name.startswith("cvxpop"):
            thread.join()
    assert not later_stages


def test_the_time_limit_ends_a_long_set_up(endless_presolve):
    problem, U = factors()
    with pytest.warns(UserWarning, match="time limit while the model was still being set up"):
        assert problem.solve(method="admm4pop", time_limit=0.1, bound=True) == np.inf
    assert (problem.status, report(problem).bound) == ("user_limit", -np.inf)
    assert np.all(U.value == 1) and problem not in compiled._COMPILED


def test_ctrl_c_ends_a_long_set_up(endless_presolve):
    threading.Thread(target=lambda: endless_presolve.wait(60) and _thread.interrupt_main()).start()
    with pytest.warns(UserWarning, match="Ctrl-C while the model was still being set up"):
        factors()[0].solve(method="admm4pop")


def test_the_deadline_halts_a_long_step():
    class Endless:
        running, steps, halt = True, 0, np.zeros(1, dtype=bool)

        def advance(self, count):
            while not self.halt[0]:
                threading.Event().wait(0.001)

    deadline, method = Deadline(0.05), Endless()
    Recorder(deadline, Readout(1.0)).run(method, 1e9, "polish", tuple, method.halt)
    assert deadline.reason == "the time limit"


def test_a_model_beyond_the_free_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**30)
    problem, U = factors(2000)
    with pytest.raises(
        ValueError, match=r"would take about .* GiB of memory, and 1.0 GiB are free"
    ):
        problem.solve(method="admm4pop")
    assert problem.status is None and np.all(U.value == 1)
    assert memory.how_many_fit(4e8, 16) == 2


def test_a_factor_beyond_the_free_memory_is_not_made(monkeypatch):
    monkeypatch.setattr(ldl, "fits", lambda needed: False)
    problem, best = hyperbola()
    assert problem.solve(method="admm4pop", best_of=1, max_iter=5) == close(best, 1e-5)
    stages = compiled.compiled_for(problem)._instance.stages
    assert stages.admm.kkt is None and stages.polish.choice.sweeps is not None


def test_the_free_memory_is_known():
    assert 1e7 < memory.available_bytes() < 1e15


def test_verbose_names_the_linear_algebra_and_breaks_a_silence(monkeypatch, capsys):
    printed, presolve, say = threading.Event(), instance._presolve, progress.Printer._say

    def spy(printer, *lines):
        say(printer, *lines)
        if "still at work: presolve" in lines[0]:
            printed.set()

    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.01)
    monkeypatch.setattr(progress.Printer, "_say", spy)
    monkeypatch.setattr(instance, "_presolve", lambda *given: printed.wait(60) and presolve(*given))
    hyperbola()[0].solve(method="admm4pop", verbose=True, best_of=1)
    out = capsys.readouterr().out
    assert "x-step:   KKT system by sparse factors" in out
    assert "polish:   barrier method by sparse factors" in out


def test_admm_alone_converges_on_conjugate_gradients(monkeypatch):
    monkeypatch.setattr(setup, "_is_worth_factoring", lambda *given: False)
    rng = np.random.default_rng(0)
    M = sp.random(30, 30, 0.2, random_state=rng) + np.outer(rng.random(30), np.arange(30) < 5)
    x = cp.Variable(30)
    problem = solve(cp.Minimize(x @ (M @ x)), [cp.sum_squares(x) == 1], polish=False, best_of=1)
    assert compiled.compiled_for(problem)._instance.stages.admm.back_end == "CG"
    assert (problem.status, problem.value) == ("optimal", close(np.linalg.eigvalsh(M + M.T)[0] / 2))
