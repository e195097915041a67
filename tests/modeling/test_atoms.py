import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpop
from tests.helpers import close, solve


def variable(shape):
    return cp.Variable(shape, value=np.random.default_rng(len(shape)).standard_normal(shape))


@pytest.mark.parametrize("shapes", [((2, 3), (3, 2)), ((3,), (2,)), ((), (2, 2)), ((2,), (2, 3))])
def test_kron_is_numpys(shapes):
    a, b = map(variable, shapes)
    assert cvxpop.kron(a, b).value == close(np.kron(a.value, b.value))


def test_convolve_factors_a_polynomial():
    a, b = cp.Variable(2), cp.Variable(2)
    solve(cp.Minimize(a[1]), [cvxpop.convolve(a, b) == np.array([1, 5, 6]), a[0] == 1])
    assert [a.value, b.value] == close([[1, 2], [1, 3]])


@pytest.mark.parametrize("table", [np.array, sp.csr_matrix, sp.coo_array])
def test_polynomial_is_its_table(table):
    rng = np.random.default_rng(0)
    x, exponents, coefficients = (
        variable((4,)),
        rng.integers(0, 4, (9, 4)),
        rng.standard_normal((2, 9)),
    )
    expected = coefficients @ np.prod(x.value**exponents, axis=1)
    assert cvxpop.polynomial(x, table(exponents), coefficients).value == close(expected)


def test_the_six_hump_camel_as_a_table():
    x = cp.Variable(2)
    exponents = [[2, 0], [4, 0], [6, 0], [1, 1], [0, 2], [0, 4]]
    problem = solve(cp.Minimize(cvxpop.polynomial(x, exponents, [4, -2.1, 1 / 3, 1, -4, 4])))
    assert problem.value == close(-1.0316284535)


@pytest.mark.parametrize("exponents", [[[1, -1]], [[0.5, 1]], [[1, 1, 1]], [[1, 1], [2, 0]]])
def test_a_bad_table_is_refused(exponents):
    with pytest.raises(ValueError, match="polynomial needs"):
        cvxpop.polynomial(cp.Variable(2), exponents, [1.0])


def test_polynomial_takes_a_high_exponent():
    assert cvxpop.polynomial(cp.Variable(value=1.0), [3000, 1], [1, 1]).value == 2
