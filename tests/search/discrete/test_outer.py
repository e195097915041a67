"""Outer approximation in the default search, against enumeration and closed forms."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from cvxpop.search.discrete import outer, turns
from tests.helpers import close, report, solve


@pytest.fixture
def alone(monkeypatch):
    """Give it its turns right after the first start, and all that it wants."""
    monkeypatch.setattr(turns, "FIRST_WORK", 0.0)
    monkeypatch.setattr(turns, "CONVEX_RATIOS", (np.inf, np.inf))


def plant(n=9):
    """Units with fixed costs and logarithmic yields, as a hull, and the most that they can earn."""
    rng = np.random.default_rng(0)
    price, fixed = rng.uniform(4, 9, n), rng.uniform(2, 9, n)
    on, feed = cp.Variable(n, boolean=True), cp.Variable(n, bounds=[0, 20])
    output, s = cp.Variable(n, bounds=[0, 20]), on + 1e-6
    hull = cp.multiply(s, output / s - cp.log(1 + feed / s)) <= 0
    rules = [hull, feed <= 20 * on, output <= 20 * on, cp.sum(on) <= 3]
    earnings = np.sort(price * np.log(price) - (price - 1) - fixed)[-3:]
    objective = cp.Maximize(price @ output - cp.sum(feed) - fixed @ on)
    return cp.Problem(objective, rules), earnings.clip(0).sum()


def test_a_convex_model_is_solved_and_ends_the_search(alone):
    problem, most = plant()
    assert problem.solve(method="admm4pop") == pytest.approx(most, rel=1e-5)
    assert problem.status == "optimal" and len(report(problem).starts) == 1


def test_the_answer_is_the_same_on_any_threads(alone):
    answers = set()
    for threads in (1, 3):
        problem, _ = plant()
        answers.add(problem.solve(method="admm4pop", threads=threads))
    assert len(answers) == 1


def test_a_ratio_of_counts_in_a_narrow_window():
    rng = np.random.default_rng(5)
    gain, cost, weight = rng.uniform(50, 150, 8), rng.uniform(40, 120, 8), rng.uniform(5, 40, 8)
    n = cp.Variable(8, integer=True, bounds=[0, 3])
    problem = solve(cp.Maximize(gain @ n / (cost @ n)), [weight @ n >= 250, weight @ n <= 250.1])
    table = np.array(list(itertools.product(range(4), repeat=8)))
    table = table[abs(table @ weight - 250.05) <= 0.05]
    assert problem.value == close((table @ gain / (table @ cost)).max())


def test_the_pump_finds_the_one_feasible_choice(alone, monkeypatch):
    """One choice of ten steps ends within a small disc. No search of the whole master helps."""
    steps = np.random.default_rng(1).uniform(-1, 1, (2, 10))
    choice, z = (
        np.array([1, 0, 0, 1, 1, 0, 1, 0, 1, 0]),
        cp.Variable(10, value=np.zeros(10), boolean=True),
    )
    miss, room = steps @ (z - choice), cp.Variable(bounds=[0.5, 1])
    problem = cp.Problem(cp.Minimize(cp.sum(z)), [cp.sum(miss**2) / room <= 1e-4])
    step, pumped = outer.OuterApproximation.step, []

    def pump_only(self, best):
        self._spent.pop(self._whole, None)
        found = step(self, best)
        pumped.extend([found] * (found.violation < 1e-6 < best.violation))
        return found

    monkeypatch.setattr(turns, "RATIOS", (np.inf, np.inf))
    monkeypatch.setattr(outer.OuterApproximation, "step", pump_only)
    monkeypatch.setattr("cvxpop.search.job.Stages.searches", lambda *_: False)
    problem.solve(method="admm4pop")
    assert np.array_equal(z.value, choice) and pumped


def test_ctrl_c_in_the_master_keeps_the_best_point(alone, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(outer.IntegerMaster, "search", interrupted)
    problem, most = plant()
    with pytest.warns(UserWarning, match="Ctrl-C"):
        assert problem.solve(method="admm4pop") <= most + 1e-4


def test_a_count_of_starts_gets_no_master(monkeypatch):
    monkeypatch.setattr(outer, "OuterApproximation", None)
    monkeypatch.setattr(turns, "FIRST_WORK", 0.0)
    problem, _ = plant(3)
    problem.solve(method="admm4pop", best_of=2)
    assert len(report(problem).starts) == 2
