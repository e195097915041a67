"""Options, statuses and what a solve leaves behind."""

import dataclasses
import gc
import tracemalloc
import weakref

import cvxpy as cp
import numpy as np
import pytest

import cvxpop
from cvxpop.search.stopping import StoppingRule
from tests.helpers import close, hyperbola, report, rugged


def test_a_solve_fills_in_everything_and_prints_nothing(capfd):
    problem, best = hyperbola()
    before = str(problem)
    assert cvxpop.solve(problem) == problem.value == close(best)
    assert (str(problem), capfd.readouterr()) == (before, ("", ""))
    stats, found = problem.solver_stats, report(problem)
    assert stats.num_iters == found.iterations == sum(s.iterations for s in found.starts) > 0
    assert min(stats.solve_time, stats.setup_time, found.time["admm"], found.time["polish"]) > 0
    assert (found.bound, found.gap, found.certified, found.history) == (None, None, False, ())
    assert "violation" in str(found)
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.violation = 0


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_the_objectives_of_the_starts_are_where_nlp_true_puts_them(sense):
    x, sign = cp.Variable(bounds=[-1, 2]), 1 if sense is cp.Minimize else -1
    problem = cp.Problem(sense(-sign * x * x))
    problem.solve(method="admm4pop", best_of=12)
    assert "all_objs_from_best_of" in report(problem)
    found = sign * report(problem)["all_objs_from_best_of"]
    assert (found.shape, found.min()) == ((12,), close(-4))
    assert set(found.round(5)) <= {-1, -4}

    problem = cp.Problem(sense(x), [x**3 + x == 3])
    with pytest.warns(UserWarning, match="before it converged"):
        problem.solve(method="admm4pop", best_of=1, max_iter=1, polish=False)
    assert report(problem)["all_objs_from_best_of"].tolist() == [sign * np.inf]


def test_an_unknown_option_names_the_nearest():
    with pytest.raises(TypeError, match="'max_iters'.*'max_iter'"):
        hyperbola()[0].solve(method="admm4pop", max_iters=5)


@pytest.mark.parametrize(
    "option",
    [
        *({"rho": value} for value in (0, np.nan, "big", "guaranteed")),
        *({"gamma": -1}, {"max_iter": 0}, {"best_of": 1.5}, {"time_limit": -1}, {"eps_abs": -1}),
        *({"feas_tol": 0}, {"seed": -1}, {"threads": 0}, {"polish": "no"}, {"callback": 1}),
        *({"bound": "sdp"}, {"order": 2}, {"solver": "NONE"}, {"solver": "IPOPT"}, {"executor": 2}),
    ],
    ids=str,
)
def test_a_bad_value_is_named(option):
    problem, _ = hyperbola()
    with pytest.raises(ValueError, match=next(iter(option))):
        problem.solve(method="admm4pop", **option)
    assert problem.status is None


INFEASIBLE = {
    "limits": lambda x, y, z: [x >= 1, x <= 0],
    "linear": lambda x, y, z: [x + y + z >= 3, x - y + z >= 3, x + z <= 2],
    "product": lambda x, y, z: [x * y >= 5, x >= 0, y >= 0, x + y <= 2],
    "square": lambda x, y, z: [x**2 + y**2 <= -1],
    "ball": lambda x, y, z: [x**2 + y**2 <= 1, x + y >= 1.5],
    "cone": lambda x, y, z: [cp.norm(cp.hstack([x, y])) <= 1, x + y >= 1.5],
    "zero denominator": lambda x, y, z: [x / y == 1, y == 0],
}


@pytest.mark.parametrize("case", INFEASIBLE)
@pytest.mark.parametrize("options", [{}, {"solver": cp.CLARABEL, "best_of": 1}])
def test_infeasible_with_proof(case, options):
    x, y, z = cp.Variable(value=1.0), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Maximize(-((x * y * z) ** 2)), INFEASIBLE[case](x, y, z))
    assert problem.solve(method="admm4pop", **options) == -np.inf
    assert (problem.status, x.value) == ("infeasible", None)
    ray = problem.constraints[0].dual_value  # only a convex contradiction leaves a certificate
    assert ray is None if case in ("product", "zero denominator") else ray > 0


def test_a_failed_search_is_not_called_infeasible():
    x, y = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(0), [x**2 - 2 * x * y + y**2 == -1])
    with pytest.warns(UserWarning, match="No feasible point.*by 1.0e.00"):
        problem.solve(method="admm4pop", best_of=4)
    assert (problem.status, report(problem).violation) == ("user_limit", close(1, 1e-3))


UNBOUNDED = {
    "the paper's Example 1": lambda x, y: (x**2 * y, []),
    "along a curve": lambda x, y: (-x, [x * y == 1]),
    "along a line": lambda x, y: (x * y, [x + y == 1]),
    "slowly": lambda x, y: (x**4 - x * x + y / 1000, []),
    "in a cone": lambda x, y: (x * y, [cp.norm(cp.hstack([x, 1])) <= -y]),
    "over integers": lambda x, y: (cp.Variable(integer=True) ** 3, []),
}


@pytest.mark.parametrize("case", UNBOUNDED)
def test_unbounded(case):
    cost, constraints = UNBOUNDED[case](cp.Variable(), cp.Variable())
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with pytest.warns(UserWarning, match="beyond all bounds"):
        assert problem.solve(method="admm4pop") == -np.inf
    assert problem.status == "unbounded_inaccurate"


def test_a_large_optimum_is_not_unbounded():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(1e-12 * x**4 - x**3))
    assert problem.solve(method="admm4pop") == close(-27 / 256 * 1e36)


def test_a_feasible_point_that_is_not_stationary_is_not_optimal():
    x = cp.Variable(2, value=[-1.0, 1.0])
    problem = cp.Problem(cp.Minimize(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2))
    with pytest.warns(UserWarning, match="stationary only"):
        problem.solve(method="admm4pop", polish=False, best_of=1, eps_abs=10)
    assert problem.status == "optimal_inaccurate"


def press_ctrl_c(*args):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time_limit": 1e-9}, "time limit"),
        ({"time_limit": 0.2, "best_of": 10**9}, "time limit"),
        ({"callback": lambda progress: progress.iteration >= 3}, "callback"),
        ({"callback": press_ctrl_c}, "Ctrl-C"),
        ({"max_iter": 2, "polish": False, "best_of": 1}, "max_iter"),
    ],
)
def test_a_limit_returns_the_best_point_so_far(options, cause):
    problem, _ = rugged()
    with pytest.warns(UserWarning, match=cause):
        problem.solve(method="admm4pop", **options)
    assert problem.status == "user_limit"
    assert problem.value == close(problem.objective.value)


def test_ctrl_c_between_starts_keeps_the_first(monkeypatch):
    monkeypatch.setattr(StoppingRule, "is_met", press_ctrl_c)
    problem, _ = rugged()
    with pytest.warns(UserWarning, match="Ctrl-C"):
        problem.solve(method="admm4pop")
    assert problem.value == close(report(problem).starts[0].objective)


def test_verbose_is_plain_text_that_fits_a_terminal(capsys):
    problem, _ = hyperbola()
    problem.solve(method="admm4pop", verbose=True, best_of=12, bound=True)
    text = capsys.readouterr().out
    for part in (
        "2 variables, 1 constraints",
        "1 products",
        "KKT",
        "primal res",
        "[####",
        "incumbent",
        "optimal",
    ):
        assert part in text
    assert text.replace("\n", "").isprintable()
    assert len(text.splitlines()) < 80


def test_plot_convergence_draws_the_history():
    problem, _ = rugged()
    problem.solve(method="admm4pop")
    with pytest.raises(ValueError, match="history=True"):
        cvxpop.plot_convergence(problem)
    problem.solve(method="admm4pop", history=True, best_of=5, warm_start=False)
    _, objective, _, spread = cvxpop.plot_convergence(problem).axes
    assert objective.lines[0].get_ydata()[-1] == close(problem.value)
    assert len(spread.lines[0].get_ydata()) == 5


def test_a_solved_problem_can_be_collected():
    problem, _ = hyperbola()
    problem.solve(method="admm4pop")
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None


def test_re_solves_leave_memory_flat():
    p, x = cp.Parameter(), cp.Variable(2)
    problem, used = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [x[0] * x[1] == p]), []
    tracemalloc.start()
    for values in (np.linspace(1, 2, 50), np.linspace(2, 3, 300)):
        for p.value in values:
            problem.solve(method="admm4pop", best_of=1)
        gc.collect()
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[1] - used[0] < 150_000  # one kept solve is about 20,000
