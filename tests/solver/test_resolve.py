"""A re-solve repeats no set-up, and keeps all that a first solve offers."""

import copy
import gc
import itertools
import pickle
import signal
import sys
import tracemalloc
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpop
from cvxpop.api import compiled
from cvxpop.linalg import ldl
from cvxpop.nlp import nlp
from cvxpop.search import job
from cvxpop.solver import instance, open_forms
from tests.helpers import AS_PUBLISHED, close, report
from tests.resolve_models import MODELS, bent

WITH_INTEGERS = "integers", "switches"


@pytest.fixture
def calls(monkeypatch):
    """Count the calls of each part of the set-up."""
    counts = Counter()

    def count(owner, name):
        function = getattr(owner, name)

        def counted(*args, **kwargs):
            counts[name] += 1
            return function(*args, **kwargs)

        monkeypatch.setattr(owner, name, counted)

    count(compiled, "ParametricModel")
    count(instance, "presolve")
    count(open_forms, "presolve")
    count(nlp, "flatten")
    count(open_forms, "flatten")
    count(ldl.Analysis, "__init__")
    count(job, "set_up_admm")
    return counts


def solve(problem, **options):
    value = cvxpop.solve(problem, **{"best_of": 1} | options)
    assert problem.status == cp.OPTIMAL
    return value


def in_loop(problem, parameter, values, **options):
    """Solve for each of some values. From the third on, the set-up should be there."""
    for parameter.value in values:
        solve(problem, **options)
    return problem


def model_in_loop(name, values, **options):
    p = cp.Parameter(3)
    return in_loop(cp.Problem(*MODELS[name](p)), p, np.array(values, dtype=float), **options), p


def on_circle():
    """Return a problem in a loop, whose solution is -sqrt(r) * c / |c|, with x, c and r."""
    x, c, r = cp.Variable(2), cp.Parameter(2), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(c @ x), [cp.sum_squares(x) == r])
    return in_loop(problem, c, np.array([[3.0, 3.5], [3.0, 3.8]])), x, c, r


NEARBY = np.array([0.6, 1.3, 2.2]) + 0.05 * np.random.default_rng(0).standard_normal((6, 3))


# At a concave kink the lifted model has a slight saddle, so a search makes sure of the minimum.
@pytest.mark.parametrize("name", [name for name in MODELS if name != "concave_kink"])
def test_one_start_repeats_no_set_up(name, calls):
    values = NEARBY[:, [1, 0, 2]] if name in WITH_INTEGERS else NEARBY
    problem, p = model_in_loop(name, values[:2])
    calls.clear()
    in_loop(problem, p, values[2:])
    assert set(calls) <= ({"set_up_admm"} if name in WITH_INTEGERS else set())


@pytest.mark.parametrize("name", ["linear_cost", "target", "coefficients", "kinks", "ball"])
def test_more_starts_repeat_no_symbolic_work(name, calls):
    problem, p = model_in_loop(name, NEARBY[:3], best_of=3)
    calls.clear()
    in_loop(problem, p, NEARBY[3:], best_of=3)
    assert set(calls) <= {"set_up_admm"}
    assert len(report(problem).starts) == 3


def test_a_noisy_target_keeps_its_set_up_and_its_sizes(calls):
    """The wells lie 1 from the target, however little that has moved since the set-up."""
    x, p, rng = cp.Variable(4), cp.Parameter(4), np.random.default_rng(0)
    d = x - p
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.square(d) - 1) + cp.sum(d**3 - 3 * d) / 4))
    in_loop(problem, p, 1e-3 * rng.standard_normal((3, 4)), best_of=30, decompose=False)
    calls.clear()
    for p.value in 1e-3 * rng.standard_normal((4, 4)):
        assert solve(problem, best_of=30, warm_start=False, decompose=False) == close(-2)
    assert set(calls) <= {"set_up_admm"}


def test_an_exponent_that_stays_repeats_no_set_up_and_a_new_one_is_used(calls):
    x, slope, power = cp.Variable(bounds=[0, 9]), cp.Parameter(), cp.Parameter(value=3.0)
    problem = cp.Problem(cp.Minimize(x**power + x * x - x * x - slope * x))
    for power.value in 3.0, 2.5, 2.0:
        in_loop(problem, slope, [3.0, 3.1])
        calls.clear()
        in_loop(problem, slope, [3.2, 3.3])
        assert x.value == close((3.3 / power.value) ** (1 / (power.value - 1)))
        assert not calls


def test_values_that_the_user_gives_choose_the_minimum_without_a_set_up(calls):
    x, p = cp.Variable(), cp.Parameter()
    problem = in_loop(cp.Problem(cp.Minimize(x**4 - 2 * p * x * x)), p, [1.0, 1.1])
    calls.clear()
    for p.value, x.value in (1.21, -1.0), (1.44, 1.0), (1.44, -2.0), (1.0, 0.3):
        side = np.sign(x.value)
        solve(problem)
        assert x.value == close(side * np.sqrt(p.value))
    assert not calls


def projection(A):
    """Return a problem in which x is the least-norm solution of A @ x == 1, with x."""
    x = cp.Variable(A.shape[1])
    return cp.Problem(cp.Minimize(bent(x)), [A @ x == 1]), x


def test_the_zeros_of_a_matrix_may_fill_in(calls):
    A, rng = cp.Parameter((30, 40)), np.random.default_rng(0)
    problem, x = projection(A)
    in_loop(problem, A, [np.eye(30, 40), 1.1 * np.eye(30, 40)])
    calls.clear()
    for share in 0.01, 0.1, 1.0:
        A.value = np.eye(30, 40) + 0.05 * rng.random(A.shape) * (rng.random(A.shape) < share)
        solve(problem)
        assert x.value == close(np.linalg.pinv(A.value).sum(axis=1))
    assert not calls


def test_the_pattern_of_a_large_sparse_matrix_settles(calls):
    A = cp.Parameter((110, 110))
    problem, x = projection(A)
    above, below = (np.eye(110) + 0.3 * np.eye(110, k=k) for k in (1, -1))
    in_loop(problem, A, [above, 1.1 * above, below])
    calls.clear()
    for A.value in above, below, above + below:
        solve(problem)
        assert x.value == close(np.linalg.solve(A.value, np.ones(110)))
    assert not calls


@pytest.mark.parametrize(
    ("attributes", "value"),
    [
        ({"symmetric": True}, lambda t: np.array([[2, t], [t, 3]])),
        ({"PSD": True}, lambda t: np.array([[2, t], [t, 3]])),
        ({"diag": True}, lambda t: sp.diags_array([2 + t, 3])),
        ({"complex": True}, lambda t: np.array([[2, 1j * t], [t, 3 + 1j * t]])),
        ({"hermitian": True}, lambda t: np.array([[2, 1j * t], [-1j * t, 3]])),
        ({"sparsity": ([0, 0, 1], [0, 1, 1])}, lambda t: sp.coo_array([[2, t or 1], [0, 3]])),
    ],
)
@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_a_matrix_of_any_kind_is_followed(attributes, value, calls):
    A = cp.Parameter((2, 2), **attributes)
    x = cp.Variable(2, complex=A.is_complex())
    problem = cp.Problem(cp.Minimize(bent(cp.real(x))), [A @ x == 1])
    for k, t in enumerate([0.0, 0.0 + ("diag" in attributes), 0.5, 0.6, -0.5, 0.0]):
        setattr(A, "value_sparse" if "sparsity" in attributes else "value", value(t))
        solve(problem)
        matrix = sp.coo_array(value(t)).toarray()
        assert x.value == close(np.linalg.solve(matrix, np.ones(2)))
        assert k < 3 or not calls
        calls.clear()


def test_a_callback_and_an_edit_in_place_are_seen():
    x, p, scale = cp.Variable(2), cp.Parameter(2, value=np.ones(2)), [1.0]
    factor = cp.CallbackParam(lambda: scale[0])
    problem = cp.Problem(cp.Minimize(bent(x)), [x >= factor * p])
    for k in range(2, 8):
        (scale if k % 2 else p.value)[0] = k
        solve(problem)
        assert x.value == close(scale[0] * p.value)


def test_bounds_may_become_infinite_equal_and_crossed():
    low, high = cp.Parameter(), cp.Parameter()
    x, y = cp.Variable(bounds=[low, high]), cp.Variable()
    problem = cp.Problem(cp.Minimize(bent(x - 1) + bent(y - x)))
    ends = [(2, 3), (-np.inf, 0), (-np.inf, np.inf), (4, 4), (4, 3), (2, np.inf), (0, 0), (0, 5)]
    for low.value, high.value in ends:
        value = cvxpop.solve(problem, best_of=1)
        if low.value > high.value:
            assert problem.status == cp.INFEASIBLE
        else:
            assert value == close((np.clip(1, low.value, high.value) - 1) ** 2)


def test_bad_data_in_a_loop_are_refused_and_leave_the_solution():
    problem, p = model_in_loop("denominator", NEARBY[:3])
    before, p.value = problem.value, np.array([0.0, 1, 1])
    with pytest.raises(ValueError, match="division by zero"):
        solve(problem)
    assert problem.value == before
    assert in_loop(problem, p, NEARBY[2:3]).value == close(before)


@pytest.mark.parametrize("best_of", [1, None])
@pytest.mark.parametrize(
    ("name", "values", "minimum"),
    [
        ("pitchfork", [[1, 0, 0], [1, -1e7, 0], [1, -0.5, 0], [1, 1, 0], [-1, -1, 0]], -0.25),
        ("weighted_pitchfork", [[1, 1, 1e8], [1, 2, 1e8], [1, 3, 1e8], [-1, 1, 1e8]], -0.25),
        ("saddle_in_a_box", [[-1, 0, 0], [-1.038, 0.0481, 0], [-1.038, -0.001, 0]], -1.039),
        ("pitchfork_beside_a_cone", [[1, 1 + k / 9, 0] for k in range(5)] + [[-1, 1, 0]], 0.75),
        ("aliases", [[0.3, -1, 0.3], [0.3, -1, -1e7], [0.3, -1, -1]], 6.69),
        ("aliases", [[1, 1, 1], [6e7, -1e8, -1e7], [-1, 1, 1], [0, 1, 1], [0, -1, 0.9]], 2.01),
        ("crossing_rows", [[-1, -1, 2], [-1, -1, -1], [-1e8, -1e8, -1e8], [-1e8, 0, -1e8]], 0),
        ("row_offsets", [[1, 0, 1], [1, 0, -1e8], [0, 0, -1e8], [0, 0, 1e8]], 0),
        ("row_offsets", [[0, -1e8, 2.5]], 0),
        ("pitchfork", [[2.5, 0, 0]] * 4, 0),
        ("pitchfork", [[1, -1, 0], [0.8, 0.7, 0], [0.3, 2.5, 0], [0.29, 2.53, 0]], 0),
        ("shifted_pitchfork", [[-1, 2.5, 0], [-1, -1, 0], [-100, -1 + 1e-12, 0]], -2500),
    ],
)
def test_an_earlier_point_or_scale_excuses_no_error(name, values, minimum, best_of):
    assert model_in_loop(name, values, best_of=best_of)[0].value == close(minimum)


def test_duals_and_derivatives_follow_the_parameters():
    problem, x, c, r = on_circle()
    c.value, r.value = np.array([3.0, 4.0]), 4.0
    assert (solve(problem), report(problem).iterations) == (close(-10), 0)
    assert problem.constraints[0].dual_value == close(5 / 4)
    x.gradient = np.array([1.0, 0.0])
    cvxpop.backward(problem)
    assert (r.gradient, c.gradient) == (close(-0.6 / 4), close([-32 / 125, 24 / 125]))
    c.delta, r.delta = np.zeros(2), 1.0
    cvxpop.derivative(problem)
    assert x.delta == close([-0.6 / 4, -0.8 / 4])


def test_the_callback_the_history_and_the_log_show_the_steps(capsys):
    (problem, _, c, _), seen = on_circle(), []
    c.value = np.array([3.0, 4.0])
    solve(problem, callback=seen.append, history=True, verbose=True)
    history = report(problem).history
    assert {step.stage for step in history} == {"polish"}
    assert [history[-1].objective, seen[-1].objective] == close([-5, -5])
    assert "optimal" in capsys.readouterr().out


@pytest.mark.parametrize(
    "options",
    [
        {"time_limit": 1e-9},
        {"callback": lambda progress: True},
        {"callback": lambda progress: signal.raise_signal(signal.SIGINT)},
    ],
)
def test_a_stopped_re_solve_says_so_and_the_loop_goes_on(options, calls):
    problem, _, c, _ = on_circle()
    c.value = np.array([4.0, -3.0])
    calls.clear()
    with pytest.warns(UserWarning):
        cvxpop.solve(problem, best_of=1, **options)
    assert problem.status == cp.USER_LIMIT
    assert solve(problem) == close(-5)
    assert not calls


@pytest.mark.parametrize(
    "options",
    [AS_PUBLISHED, {"polish": False}, {"rho": 5}, {"gamma": 1e3}, {"solver": cp.CLARABEL}],
)
def test_admm_runs_whenever_it_is_asked_for(options):
    problem, _, c, _ = on_circle()
    for c.value, asks in zip([[3, 4], [4, 3], [3, 4], [4, 3]], [True, True, False, True]):
        assert solve(problem, **options if asks else {}) == close(-5, 1e-3)
        assert (report(problem).iterations > 0) == asks


def test_a_tighter_tolerance_and_a_bound_take_effect_in_a_loop():
    problem, x, c, _ = on_circle()
    c.value = np.array([3.0, 4.0])
    solve(problem, feas_tol=1e-12)
    assert abs(x.value @ x.value - 1) <= 1e-12
    c.value = np.array([5.0, 12.0])
    solve(problem, bound=True)
    assert report(problem).certified and report(problem).bound == close(-13, 1e-4)


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_copy_made_in_a_loop_goes_its_own_way(twin_of):
    problem, x, c, _ = on_circle()
    twin = twin_of(problem)
    twins = next(p for p in twin.parameters() if p.size == 2)
    for k in 1, 2, 3:
        c.value, twins.value = k * np.array([3.0, 4.0]), k * np.array([-5.0, 12.0])
        assert (solve(problem), solve(twin)) == close([-5 * k, -13 * k])
        assert x.value == close([-0.6, -0.8])


def test_an_earlier_answer_is_not_overwritten():
    problem, x, c, _ = on_circle()
    arrays = x.value, problem.constraints[0].dual_value
    kept = copy.deepcopy(arrays)
    in_loop(problem, c, [[1, 2], [2, 1]])
    assert all(map(np.array_equal, arrays, kept))


def test_memory_does_not_grow():
    problem, _, c, _ = on_circle()
    values, used = ([3, 4 + np.sin(k)] for k in itertools.count()), []
    tracemalloc.start()
    try:
        for count in 50, 400:
            in_loop(problem, c, itertools.islice(values, count))
            gc.collect()
            sys._clear_type_cache()  # which holds on to a few thousand names
            used.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert used[1] - used[0] < 400 * 25
