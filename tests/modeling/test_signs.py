"""What cvxpy reports wrongly, or the user has only asserted, never changes the minimum."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap, nsd_wrap

from tests.helpers import close, solve

SADDLE = np.diag([1.0, -1.0])


def test_cumprod_of_nonpositive_entries_may_be_positive():
    x = cp.Variable(2, nonpos=True)
    problem = solve(cp.Minimize(cp.max(cp.cumprod(x)) + cp.sum_squares(x + 2)))
    assert problem.value == close(8 / 3)  # at x = (-4/3, -4/3, 1e-4)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: cp.quad_form(x, cp.psd_wrap(SADDLE)),
        lambda x: cp.quad_form(x, SADDLE, assume_PSD=True),
        lambda x: -cp.quad_form(x, nsd_wrap(-SADDLE)),
        lambda x: cp.quad_form(x, cp.psd_wrap(SADDLE + [[0, 5], [-5, 0]])),
        lambda x: 1e12 * cp.quad_form(x, 1e-12 * SADDLE),
    ],
    ids=["psd_wrap", "assume_PSD", "nsd_wrap", "unsymmetric", "tiny"],
)
def test_a_saddle_that_passes_for_convex(form):
    x = cp.Variable(2, bounds=[-2, 2])
    assert solve(cp.Minimize(form(x))).value == close(-4)


def test_a_wrapped_parameter_is_checked_at_every_solve():
    x, P = cp.Variable(2, bounds=[-2, 2]), cp.Parameter((2, 2))
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(P))))
    for P.value, optimum in ((np.eye(2), 0), (SADDLE, -4), (np.eye(2), 0)):
        assert problem.solve(method="admm4pop") == close(optimum)
        assert (problem.solver_stats.solver_name == "ADMM4POP") == (optimum < 0)


@pytest.mark.parametrize(
    "wrapped",
    [nonneg_wrap, lambda e: nonpos_wrap(-e), lambda e: cp.trace(cp.psd_wrap(e * np.eye(1)))],
)
def test_an_asserted_sign_does_not_make_a_square_monotone(wrapped):
    x = cp.Variable()
    assert solve(cp.Minimize(cp.square(wrapped(cp.abs(x) - 3)) + x**2)).value == close(4.5)
