"""Fits in real units without a first guess. scipy's fit from the true values is the reference."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import least_squares

from cvxpop.api.compiled import compiled_for
from cvxpop.polish.barrier.method import Barrier
from cvxpop.search.fitting.regression import regression_of
from examples.benchmarks import curves, large
from tests.helpers import report, solve, stages_of

ATOMS = SimpleNamespace(exp=cp.exp, log=cp.log, sqrt=cp.sqrt, sin=cp.nlp.sin, tanh=cp.nlp.tanh)
TIMES = np.sort(np.random.default_rng(1).uniform(0, 10, 60))


def peak(m, x, height, center, width):
    return height * m.exp(-((x - center) ** 2) / (2 * width**2))


def one_peak(m, b, x):
    return peak(m, x, b[0], b[1], b[2]) + b[3]


def two_peaks(m, b, x):
    return one_peak(m, b, x) + peak(m, x, b[4], b[5], b[6])


def tone(m, b, x):
    return b[0] * m.sin(b[1] * x + b[2])


# Each is a curve, its abscissas, its true values and the deviation of its noise.
CURVES = {
    "peak": (one_peak, np.linspace(600, 700, 60), [850, 656, 4, 40], 10),
    "dip in metres": (
        one_peak,
        np.linspace(1.5e-6, 1.6e-6, 60),
        [-3e-3, 1.53e-6, 3e-9, 1e-2],
        1e-4,
    ),
    "shoulder": (two_peaks, np.linspace(400, 700, 60), [120, 520, 14, 10, 60, 551, 18], 1),
    "lorentzian": (
        lambda m, b, x: b[0] / ((x - b[1]) ** 2 + b[2] ** 2),
        np.linspace(2.8e9, 2.94e9, 60),
        [1e12, 2.862e9, 5e6],
        1e-3,
    ),
    "two decays": (
        lambda m, b, x: b[0] * m.exp(-x / b[1]) + b[2] * m.exp(-x / b[3]),
        np.linspace(0, 5e-8, 50),
        [8e3, 2e-9, 2e3, 1.5e-8],
        20,
    ),
    "two tones": (
        lambda m, b, x: tone(m, b, x) + tone(m, b[3:], x),
        TIMES,
        [2, 7.3, 1, 1, 3, 2],
        0.1,
    ),
    "step by the clock": (
        lambda m, b, x: b[0] * m.tanh((x - b[1]) / b[2]) + b[3],
        1.7e9 + np.linspace(0, 86400, 50),
        [12, 1.7e9 + 61000, 2500, 18],
        0.3,
    ),
    "logit by year": (
        lambda m, b, x: b[0] / (1 + m.exp(b[1] - b[2] * x)),
        np.arange(1995, 2025.0),
        [320, 804.4, 0.4],
        5,
    ),
    "shifted power law": (
        lambda m, b, x: b[0] * m.exp(b[1] * m.log(b[2] - x)),
        np.linspace(550, 626, 30),
        [12, 0.36, 627.2],
        0.2,
    ),
    "three temperatures": (
        lambda m, b, x: b[0] * m.exp(-b[1] / (8.314 * x)),
        np.repeat([300.0, 330, 360], 2),
        [2e9, 7e4],
        1e-4,
    ),
    "resonance": (
        lambda m, b, x: b[0] / m.sqrt((b[1] ** 2 - x**2) ** 2 + (b[2] * x) ** 2),
        np.linspace(100, 2000, 40),
        [1e5, 830, 120],
        0.01,
    ),
}


def fit(name, **attributes):
    """Return a curve's misfit, its variable, and the least misfit."""
    curve, x, true, deviation = CURVES[name]
    true = np.array(true, dtype=float)
    y = curve(np, true, x) + np.random.default_rng(0).normal(0, deviation, x.size)
    found = least_squares(
        lambda s: (curve(np, s * true, x) - y) / deviation,
        true / true,
        "cs",
        x_scale="jac",
        xtol=1e-15,
    )
    b = cp.Variable(true.size, name="b", **attributes)
    return cp.sum_squares(curve(ATOMS, b, x) - y), b, 2 * found.cost * deviation**2


@pytest.mark.parametrize("name", CURVES)
def test_a_curve_is_fitted_without_a_guess_or_bounds(name):
    misfit, _, least = fit(name)
    problem = solve(cp.Minimize(misfit))
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(least, rel=1e-6)
    assert "plateau" not in report(problem).message and report(problem).starts[0].iterations == 0


@pytest.mark.parametrize("attributes", [{"nonneg": True}, {"bounds": [0, 1000]}])
def test_overlapping_peaks_within_bounds(attributes):
    misfit, _, least = fit("shoulder", **attributes)
    assert solve(cp.Minimize(misfit)).value == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize(
    ("curve", "true"), [(one_peak, [100, 480, 3, 20]), (tone, [1, 2.9, 1])], ids=["peak", "tone"]
)
def test_many_data_are_screened_on_a_subset(curve, true):
    x, b = np.arange(1100.0), cp.Variable(len(true))
    noise = np.random.default_rng(0).normal(0, 0.1, x.size)
    y = curve(np, true, x) + noise
    problem = solve(cp.Minimize(cp.sum_squares(curve(ATOMS, b, x) - y)), best_of=4)
    assert 0.98 * noise @ noise < problem.value < noise @ noise


def test_a_fit_needs_no_barrier_and_no_admm(monkeypatch):
    monkeypatch.delattr(Barrier, "advance")
    misfit, _, least = fit("peak", nonneg=True)
    problem = solve(cp.Minimize(misfit))
    assert problem.value == pytest.approx(least, rel=1e-6) and report(problem).iterations == 0


def test_an_option_of_admm_has_it_run():
    misfit, b, least = fit("peak")
    b.value = [800, 655, 5, 30]
    problem = solve(cp.Minimize(misfit), best_of=1, max_iter=20)
    assert problem.value == pytest.approx(least, rel=1e-6) and report(problem).iterations > 0


def test_the_users_values_say_which_term_is_which():
    t, b = np.linspace(0, 320, 33), cp.Variable(5, value=[50, 150, -100, 1, 2])
    y = 0.4 + 1.9 * np.exp(-0.013 * t) - 1.5 * np.exp(-0.022 * t)
    solve(
        cp.Minimize(cp.sum_squares(b[0] + b[1] * cp.exp(-b[3] * t) + b[2] * cp.exp(-b[4] * t) - y))
    )
    assert b.value == pytest.approx([0.4, 1.9, -1.5, 0.013, 0.022])


def test_an_order_of_the_centers_is_kept():
    misfit, b, least = fit("shoulder")
    assert solve(cp.Minimize(misfit), [b[5] <= b[1]]).value == pytest.approx(least, rel=1e-6)
    assert b.value[[1, 5]] == pytest.approx([551, 520], abs=2)


def test_an_active_inequality_gets_its_multiplier():
    t = np.linspace(0, 4, 20)
    y, (a, c, rate) = 3 * np.exp(-t) + 1, cp.Variable(3)
    limit = a + c <= 3.5
    problem = solve(cp.Minimize(cp.sum_squares(a * cp.exp(-rate * t) + c - y)), [limit])
    found = least_squares(lambda b: b[0] * np.exp(-b[1] * t) + 3.5 - b[0] - y, [3, 1], xtol=1e-14)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(2 * found.cost, rel=1e-5)
    assert limit.dual_value == pytest.approx(-2 * found.fun.sum(), rel=1e-4)


def test_the_states_of_a_recurrence_follow_from_its_rate():
    seen, level, rate = 5 * 0.9 ** np.arange(30), cp.Variable(30), cp.Variable()
    steps = cp.diff(level) == -rate * (level[1:] + level[:-1]) / 2
    problem = solve(cp.Minimize(cp.sum_squares(level - seen)), [steps])
    assert rate.value == pytest.approx(2 * 0.1 / 1.9) and report(problem).iterations == 0


def test_a_frequency_is_found_below_its_aliases():
    t, b = np.arange(64) / 1000, cp.Variable(3)
    for seed in range(3):
        b.value = None
        solve(cp.Minimize(cp.sum_squares(tone(ATOMS, b, t) - np.sin(2500 * t + 1))), seed=seed)
        assert abs(b.value[1]) == pytest.approx(2500)


def test_sample_bounds_choose_among_aliases():
    t, (a, w) = np.arange(64) / 1000, (cp.Variable(), cp.Variable())
    w.sample_bounds = 7000, 9000
    solve(cp.Minimize(cp.sum_squares(a * cp.nlp.sin(w * t) - np.sin(2500 * t))))
    assert w.value == pytest.approx(2500 + 2000 * np.pi)


def test_one_start_stays_on_a_plateau_and_names_it():
    misfit, b, least = fit("peak")
    b.value = [1, 0, 1, 0]
    problem = solve(cp.Minimize(misfit), best_of=1)
    assert "plateau, where it does not depend on b[0], b[1], b[2]." in report(problem).message
    assert solve(cp.Minimize(misfit)).value == pytest.approx(least, rel=1e-6)


def test_a_term_that_the_data_do_not_need_is_named():
    t, a, rate = (
        np.linspace(0, 1, 9),
        cp.Variable(nonneg=True),
        cp.Variable(bounds=[1, 5], name="rate"),
    )
    problem = solve(cp.Minimize(cp.sum_squares(a * cp.exp(-rate * t) + 1)))
    assert problem.value == pytest.approx(9) and "depend on rate." in report(problem).message
    assert len(report(problem).starts) > 20  # They agree, but that is no evidence.


def test_the_starts_do_not_depend_on_who_runs_them():
    class Pickling(ThreadPoolExecutor):
        def submit(self, *call):
            return super().submit(*pickle.loads(pickle.dumps(call)))

    alone = solve(cp.Minimize(fit("shoulder")[0]), best_of=14, threads=1)
    with Pickling(2) as executor:
        shared = solve(cp.Minimize(fit("shoulder")[0]), best_of=14, executor=executor)
    assert report(shared).starts == report(alone).starts


def test_the_callback_hears_each_step_and_can_stop_the_descent():
    misfit, b, _ = fit("peak")
    b.value, seen, problem = [500, 650, 9, 0], [], cp.Problem(cp.Minimize(misfit))
    with pytest.warns(UserWarning, match="callback"):
        problem.solve(method="admm4pop", callback=lambda step: seen.append(step) or len(seen) == 3)
    assert [step.stage for step in seen] == ["polish"] * 3 and seen[2].objective < seen[0].objective


def test_an_equality_with_two_roots_is_left_to_the_usual_starts():
    t, b = np.linspace(0, 2, 12), cp.Variable(3)
    misfit = cp.sum_squares(b[0] * cp.exp(-b[2] * t) + b[1] + 0.6 * np.exp(-t) + 0.8)
    problem = solve(cp.Minimize(misfit), [b[0] ** 2 + b[1] ** 2 == 1], best_of=30)
    assert b.value == pytest.approx([-0.6, -0.8, 1], abs=1e-4)
    assert regression_of(compiled_for(problem)._instance.stages.nlp) is None


def test_a_trajectory_of_least_effort_is_no_regression():
    assert regression_of(stages_of(curves.climb(cp.exp)).nlp) is None


def test_one_start_on_a_model_with_states_runs_admm_from_their_values():
    problem = large.chain(20)
    problem.solve(method="admm4pop", best_of=1)
    assert report(problem).iterations > 0
    assert min(problem.variables(), key=lambda v: v.size).value == pytest.approx(3.2, abs=0.05)
