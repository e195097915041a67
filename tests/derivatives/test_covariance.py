"""The covariance of a fit. The reference is `curve_fit` on the same fit in its free unknowns."""

import copy

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.signal import lfilter

from cvxpop import covariance
from cvxpop.derivatives import covariance as module
from tests.helpers import solve

T = np.linspace(0, 4, 12)
NOISE = np.random.default_rng(0).normal(0, 0.05, T.size)
Y = 3 * np.exp(-0.8 * T) + 1 + NOISE
SIGMA = 1 + T


def curve(t, a, rate, c):
    return a * np.exp(-rate * t) + c


def reference(f=curve, start=(3, 0.8, 1), t=T, y=Y, **options):
    found = curve_fit(
        f, t, y, start, method="trf", jac="3-point", xtol=1e-14, ftol=1e-14, **options
    )
    return pytest.approx(found[1], rel=1e-4, abs=0)


def decay(t=T, y=Y, **attributes):
    b = cp.Variable(3, name="b", **attributes)
    return b[0] * cp.exp(-b[1] * t) + b[2] - y, b


def fitted(objective, constraints=()):
    return solve(cp.Minimize(objective), list(constraints))


SAME_FIT = {
    "sum_squares": lambda r: cp.Minimize(cp.sum_squares(r)),
    "norm": lambda r: cp.Minimize(3 * cp.norm(r)),
    "root mean square": lambda r: cp.Minimize(cp.sqrt(cp.mean(r**2))),
    "scaled, with an offset": lambda r: cp.Minimize(1e-6 * cp.sum(cp.square(r)) + 1e-3),
    "in parts": lambda r: cp.Minimize(cp.sum_squares(r[:5]) + cp.norm(r[5:]) ** 2),
    "inner product": lambda r: cp.Minimize((2 * r) @ r),
    "log-likelihood": lambda r: cp.Maximize(7 - cp.sum_squares(r) / 2),
}


@pytest.mark.parametrize("name", SAME_FIT)
def test_each_spelling_of_least_squares(name):
    r, b = decay()
    assert covariance(solve(SAME_FIT[name](r)), [b]) == reference()


@pytest.mark.parametrize(
    "weigh",
    [
        lambda r: cp.sum_squares(r / SIGMA),
        lambda r: cp.Parameter(T.size, nonneg=True, value=SIGMA**-2) @ r**2,
    ],
)
def test_weights_are_relative(weigh):
    r, b = decay()
    assert covariance(fitted(weigh(r)), b) == reference(sigma=SIGMA)


def test_correlated_noise():
    (r, b), noise = decay(), 0.6 ** abs(np.subtract.outer(T, T))
    problem = fitted(cp.quad_form(r, np.linalg.inv(noise), assume_PSD=True))
    assert covariance(problem, b) == reference(sigma=noise)


def test_masked_data_do_not_count_and_repeated_data_do():
    t, y, kept = np.tile(T, 2), np.tile(Y, 2), np.arange(24) % 5 > 0
    r, b = decay(t, y)
    problem = fitted(cp.sum_squares(cp.multiply(kept, r)))
    assert covariance(problem, b) == reference(t=t[kept], y=y[kept])


def test_units_scale_the_answer():
    units, (a, tau, c) = np.array([1e-9, 1e7, 1e-9]), (cp.Variable() for _ in range(3))
    problem = fitted(cp.sum_squares(a * cp.exp(-1e7 * T / tau) + c - 1e-9 * Y))
    found = covariance(problem, [a, tau, c]) / np.outer(units, units)
    assert found == reference(lambda t, a, tau, c: curve(t, a, 1 / tau, c))


@pytest.mark.parametrize("limit", [lambda b: b[0] + b[2] == 3.5, lambda b: b[0] + b[2] <= 3.5])
def test_a_constraint_that_binds_is_held_even_if_it_is_stated_twice(limit):
    r, b = decay()
    found = covariance(fitted(cp.sum_squares(r), [limit(b), limit(b), b[1] <= 5]), b)
    assert found[:2, :2] == reference(lambda t, a, k: curve(t, a, k, 3.5 - a), (3, 1))
    assert found[2] == pytest.approx(-found[0])


def test_a_variable_at_a_bound_has_no_variance():
    r, b = decay(bounds=[0, np.array([9, 9, 0.8])])
    found = covariance(fitted(cp.sum_squares(r)), b)
    assert found[:2, :2] == reference(lambda t, a, k: curve(t, a, k, 0.8), (3, 1))
    assert not found[2].any()


@pytest.mark.parametrize("radius", [2.5, 9.0])
def test_a_cone_counts_only_where_it_binds(radius):
    (r, b), t = decay(), cp.Variable()
    found = covariance(fitted(cp.sum_squares(r), [cp.norm(b[::2]) <= t, t <= radius]), b)
    on_circle = reference(lambda t, a, k: curve(t, a, k, np.sqrt(2.5**2 - a * a)), (2.2, 1))
    assert found == reference() if radius == 9 else found[:2, :2] == on_circle


def test_the_states_of_a_system_with_one_known_start():
    def output(u, alpha, beta):
        return lfilter([beta], [1, -alpha], np.append(0, u[1:]))

    u, rng = np.cos(np.arange(40.0)), np.random.default_rng(1)
    w = output(u, 0.8, -0.6) + rng.normal(0, 0.01, u.size)
    alpha, beta, y = cp.Variable(), cp.Variable(), cp.Variable(u.size)
    problem = fitted(cp.sum_squares(y - w), [y[1:] == alpha * y[:-1] + beta * u[1:], y[0] == 0])
    found = covariance(problem, [alpha, beta, y])
    assert found[:2, :2] == reference(output, (0.8, -0.6), u, w)
    assert found[3, 3] == pytest.approx(u[1] ** 2 * found[1, 1])  # since y[1] is beta * u[1]


def test_linear_least_squares_with_a_matrix_runs_down_its_columns():
    A, data = np.vander(T, 2), np.column_stack([Y, NOISE, T**2])
    X, (_, misfit, _, _) = cp.Variable((2, 3)), np.linalg.lstsq(A, data)
    expected = misfit.sum() / (data.size - 6) * np.kron(np.eye(3), np.linalg.inv(A.T @ A))
    assert covariance(fitted(cp.sum_squares(A @ X - data)), X) == pytest.approx(expected, abs=1e-9)


def test_integers_are_held_and_have_no_covariance():
    (r, b), whole = decay(), cp.Variable(integer=True, bounds=[0, 3], name="whole")
    problem = solve(cp.Minimize(cp.sum_squares(r)), [b[2] == whole], best_of=4)
    assert covariance(problem, b)[:2, :2] == reference(lambda t, a, k: curve(t, a, k, 1), (3, 1))
    with pytest.raises(ValueError, match="whole must be integer"):
        covariance(problem, [b, whole])


def test_a_regularizer_is_counted_as_data_with_a_warning():
    def with_prior(t, *b):
        return np.append(curve(t, *b), 0.1 * np.array(b))

    r, b = decay()
    problem = fitted(cp.sum_squares(r) + 0.01 * cp.sum_squares(b))
    with pytest.warns(UserWarning, match="regularizer"):
        assert covariance(problem, b) == reference(with_prior, y=np.append(Y, [0, 0, 0]))


def test_only_a_product_is_determined():
    (r, b), gain = decay(), cp.Variable(2, name="gain", bounds=[0.1, 9])
    problem = fitted(cp.sum_squares(r), [b[0] == gain[0] / gain[1]])
    assert covariance(problem, b) == reference()
    with pytest.raises(ValueError, match=r"do not determine gain\[0\], gain\[1\]:"):
        covariance(problem, [b, gain])


@pytest.mark.parametrize("rate", [50, 70, 100])
def test_a_variable_on_a_plateau_is_named_even_at_its_bound(rate):
    bounds = [np.array([1, 50, 0]), np.array([1, 100, 9])]
    r, b = decay(T + 1, value=np.array([1.0, rate, 1]), bounds=bounds)
    problem = solve(cp.Minimize(cp.sum_squares(r)), best_of=1)
    with pytest.raises(ValueError, match=r"do not determine b\[1\]:"):
        covariance(problem, b)


@pytest.mark.parametrize(
    ("objective", "reason"),
    [
        (lambda r, b: cp.norm1(r), "not squared"),
        (lambda r, b: cp.sum(cp.huber(r, 0.03)), "not squared"),
        (lambda r, b: cp.sum_squares(r) + 0.1 * b[1], r"a linear term in b\[1\]"),
        (lambda r, b: cp.sum_squares(r) + cp.exp(b[2]), r"not squared in b\[2\]"),
        (lambda r, b: cp.sum_squares(r) - 0.01 * b[0] ** 2, r"negative weight in b\[0\]"),
        (lambda r, b: cp.sum_squares(r) + 0.01 * b[0] * b[1], r"no square in b\[0\], b\[1\]"),
        (lambda r, b: cp.sum(r**4), "square of a square"),
        (lambda r, b: cp.norm1(r) ** 2, "sum of squared residuals"),
    ],
)
def test_another_objective_is_refused(objective, reason):
    r, b = decay(value=np.array([3, 0.8, 1]))
    problem = solve(cp.Minimize(objective(r, b)), best_of=1)
    with pytest.raises(ValueError, match=reason):
        covariance(problem, b)


def test_as_many_unknowns_as_data():
    r, b = decay(T[::4], Y[::4])
    with pytest.raises(ValueError, match="no degree of freedom"):
        covariance(fitted(cp.sum_squares(r)), b)


def test_a_fit_at_a_kink_is_refused():
    t, (a, corner) = np.arange(7.0), cp.Variable(2, value=[1, 2.9])
    y = abs(t - 3) - (t == 3)
    problem = solve(cp.Minimize(cp.sum_squares(a * cp.abs(t - corner) - y)), best_of=1)
    with pytest.raises(ValueError, match="kink"):
        covariance(problem, problem.variables())


def test_a_fit_that_is_too_large_is_refused(monkeypatch):
    r, b = decay()
    monkeypatch.setattr(module, "MOST_ENTRIES", 30)
    with pytest.raises(ValueError, match="too large"):
        covariance(fitted(cp.sum_squares(r)), b)


def test_the_last_solve_must_be_of_this_problem_and_these_data():
    y = cp.Parameter(T.size, name="y", value=Y)
    r, b = decay(y=y)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(r)))
    with pytest.raises(ValueError, match="last solve"):
        covariance(problem, b)
    problem.solve(method="admm4pop")
    with pytest.raises(ValueError, match="solved again"):
        covariance(twin := copy.deepcopy(problem), twin.variables())
    with pytest.raises(TypeError, match="index the result"):
        covariance(problem, [b[0]])
    with pytest.raises(ValueError, match="other is not a Variable"):
        covariance(problem, cp.Variable(name="other"))
    y.value = Y + NOISE
    with pytest.raises(ValueError, match="Parameter y has changed"):
        covariance(problem, b)
    problem.solve(method="admm4pop", best_of=1)
    assert covariance(problem, b) == reference(y=Y + NOISE)
