"""`best_of=math.inf` searches until the time limit."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import pytest

from cvxpop.search import multistart, workers
from cvxpop.search.stopping import StoppingRule
from tests.helpers import close, report, rugged, solve


@pytest.fixture(autouse=True, scope="module")
def compiled():
    rugged(8)[0].solve(method="admm4pop")


def endless(seconds=0.5, **options):
    problem, best = rugged(8)
    began = time.perf_counter()
    problem = solve(problem.objective, best_of=math.inf, time_limit=seconds, **options)
    assert problem.value == close(best)
    return problem, time.perf_counter() - began


def test_the_time_limit_is_the_planned_end():
    assert endless()[1] >= 0.5


@pytest.mark.parametrize("time_limit", [None, math.inf])
def test_it_needs_a_time_limit(time_limit):
    with pytest.raises(ValueError, match="time_limit"):
        rugged()[0].solve(method="admm4pop", best_of=math.inf, time_limit=time_limit)


def test_the_report_keeps_a_bounded_list_with_the_best_start_in_it(monkeypatch):
    monkeypatch.setattr(multistart, "MOST_STARTS", 2)
    seen = []
    problem, _ = endless(callback=lambda p: seen.append(p) if p.stage == "start" else None)
    assert len(report(problem).starts) == 2 < len(seen)
    assert min(report(problem).objectives) == close(problem.value)
    assert report(problem).iterations >= sum(progress.iteration for progress in seen)


@pytest.mark.parametrize("on_executor", [False, True])
def test_every_worker_takes_part(on_executor, monkeypatch):
    run_starts, used = workers.run_starts, set()

    def watched(*arguments):
        used.add(threading.current_thread())
        time.sleep(0.002)
        return run_starts(*arguments)

    monkeypatch.setattr(workers, "THREADED_WORK", 0)
    monkeypatch.setattr(workers, "run_starts", watched)
    with ThreadPoolExecutor(3) as pool:
        endless(1.0, **{"executor": pool} if on_executor else {"threads": 3})
    assert len(used - {threading.main_thread()}) == 3


def test_a_bound_gets_its_share_of_the_time():
    rugged(8)[0].solve(method="admm4pop", bound=True)  # compiles
    assert report(endless(2.0, bound="mccormick")[0]).bound > -math.inf


def test_the_default_search_leaves_a_bound_its_share_too(monkeypatch):
    monkeypatch.setattr(StoppingRule, "is_met", lambda _: False)
    problem = solve(rugged(8)[0].objective, bound="mccormick", time_limit=2)
    assert report(problem).bound > -math.inf


def test_a_limit_that_cuts_the_first_start_short_is_still_a_limit():
    problem, _ = rugged(8)
    with pytest.warns(UserWarning, match="time limit"):
        problem.solve(method="admm4pop", best_of=math.inf, time_limit=1e-6)
    assert problem.status == cp.USER_LIMIT


def test_the_callback_can_stop_it(capsys):
    problem, _ = rugged(8)
    with pytest.warns(UserWarning, match="callback"):
        problem.solve(
            method="admm4pop",
            best_of=math.inf,
            time_limit=600,
            callback=lambda progress: progress.start == 20,
            verbose=True,
        )
    assert len(report(problem).starts) == 21
    assert "best objective" in capsys.readouterr().out
