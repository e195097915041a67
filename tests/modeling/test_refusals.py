import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import cvxpop

DATA = np.arange(6.0).reshape(3, 2)
REFUSED = {
    "ceil": lambda x, y: cp.ceil(x * y) <= 1,
    "tr_inv": lambda x, y: cp.tr_inv(DATA.T @ DATA * x) >= y,
    "dotsort": lambda x, y: cvxpop.Bilinear(cp.dotsort(DATA * x, [1, 2]), y, DATA),
}


@pytest.mark.parametrize("atom", REFUSED)
def test_what_cannot_be_lifted_is_named_in_one_line_and_changes_nothing(atom):
    x, y = cp.Variable(name="x", value=2.0), cp.Variable(name="y")
    problem = cp.Problem(cp.Minimize(x * y), [x >= 0, REFUSED[atom](x, y)])
    assert not cvxpop.is_pop(problem)
    with pytest.raises(cvxpop.NotPolynomialError, match=f"^{atom}.*constraint 1") as refusal:
        problem.solve(method="admm4pop")
    assert not any(part in str(refusal.value) for part in ("\n", "[[", "nlp=True"))
    assert (x.value, y.value, problem.status) == (2.0, None, None)


def test_an_unknown_constraint_is_not_dropped():
    class Odd(cp.Constraint):
        def is_dcp(self, dpp=False):
            return False

        is_dgp = is_dcp
        residual = 0.0

        def name(self):
            return "Odd"

    x = cp.Variable()
    with pytest.raises(cvxpop.NotPolynomialError, match="Odd"):
        cp.Problem(cp.Minimize(x**4 - x * x), [Odd([x])]).solve(method="admm4pop")


@pytest.mark.parametrize("place", range(4))
def test_nan_data_is_a_value_error(place):
    x, data = cp.Variable(2), [np.array([1.0, np.nan if i == place else 2.0]) for i in range(4)]
    cost = data[0] @ x + x[0] * x[1] + cp.sum_squares(x - data[1])
    problem = cp.Problem(cp.Minimize(cost), [x <= data[2], cp.multiply(data[3], x) @ x <= 1])
    with pytest.raises(ValueError, match="NaN"):
        problem.solve(method="admm4pop")


def test_too_many_products_are_refused_before_they_are_made():
    X = cp.Variable((2000, 2000))
    problem = cp.Problem(cp.Minimize(cp.sum(X @ X)))
    assert not cvxpop.is_pop(problem)
    with pytest.raises(ValueError, match="8,000,000,000 scalar products"):
        problem.solve(method="admm4pop")


def test_the_standard_form_refuses_what_it_cannot_hold():
    x = cp.Variable(2)
    with pytest.raises(ValueError, match="cones or integers"):
        cvxpop.to_qop(cp.Problem(cp.Minimize(x[0] * x[1]), [cp.norm(x) <= x[0] + 1]))


@pytest.mark.parametrize(
    "term", [lambda d: -cp.abs(d), lambda d: 1 / d], ids=["absolute value", "reciprocal"]
)
def test_too_many_products_are_refused_before_they_are_allocated(term):
    x = cp.Variable(3300, bounds=[1, 2])
    problem = cp.Problem(cp.Minimize(cp.sum(term(x[:, None] + x[None, :]))))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit"):
            problem.solve(method="admm4pop")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6


def test_too_many_affine_entries_are_refused():
    x = cp.Variable(20_000, bounds=[0, 1])
    problem = cp.Problem(cp.Minimize(x[0] * x[1]), [x[:, None] - x[None, :] <= 0.5])
    with pytest.raises(ValueError, match="entries and coefficients"):
        problem.solve(method="admm4pop")


def test_a_huge_exponent_is_refused():
    x = cp.Variable(bounds=[-1, 1])
    with pytest.raises(ValueError, match=r"exponent 1e\+300"):
        cp.Problem(cp.Minimize(cp.power(x, 1e300, approx=False) + x)).solve(method="admm4pop")


def test_two_variables_with_one_id_are_refused():
    x = cp.Variable()
    with pytest.raises(ValueError, match="same id"):
        cp.Problem(cp.Minimize(x * cp.Variable(var_id=x.id))).solve(method="admm4pop")
