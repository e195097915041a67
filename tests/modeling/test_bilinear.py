import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

from cvxpop import Bilinear
from tests.helpers import close, hyperbola, solve


def model():
    x, y, z = (cp.Variable(name=name) for name in "xyz")
    return cp.Problem(cp.Minimize((x - 2) ** 2 + (y - 3) ** 2), [Bilinear(x, y, z), z <= 1])


def test_it_prints_and_measures_its_violation():
    a, b = cp.Variable(2, name="a", value=[1, 2]), cp.Variable(name="b", value=3)
    constraint = Bilinear(a, b, np.array([3, 4]))
    assert str(constraint).startswith("Bilinear(a, b, ")
    assert constraint.violation() == close([0, 2])


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
@pytest.mark.parametrize("solved_first", [False, True])
def test_a_copy_is_the_same_model(clone, solved_first):
    problem = model()
    if solved_first:
        problem.solve(method="admm4pop")
    twin = clone(problem)
    assert type(clone(problem.constraints[0])) is Bilinear
    assert twin.solve(method="admm4pop") == close(hyperbola()[1])


def test_pickles_name_the_module_that_must_stay():
    assert Bilinear.__module__ == "cvxpop.modeling.bilinear"


@pytest.mark.parametrize("options", [{}, {"polish": False}, {"polish": False, "solver": cp.OSQP}])
def test_its_dual_has_the_sign_of_an_equality(options):
    problem = model()
    problem.solve(method="admm4pop", **options)
    x, y = (problem.var_dict[name].value for name in "xy")
    assert [c.dual_value for c in problem.constraints] == close([2 * (2 - x) / y] * 2, 1e-5)


def test_it_broadcasts_and_takes_a_factor_twice():
    a, b, c = cp.Variable((2, 1)), cp.Variable(3), cp.Variable((2, 3))
    solve(
        cp.Minimize(cp.sum(c)),
        [Bilinear(a, b, c), Bilinear(b, b, np.array([1, 4, 9])), a >= 1, a <= 2],
    )
    assert c.value == close([[-2, -4, -6]] * 2)


def test_plain_solve_takes_it_when_a_factor_is_a_parameter():
    p, x, z = cp.Parameter(value=2.0), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(x**2), [Bilinear(p, x, z), z == 6])
    assert problem.solve() == close(9)
    assert problem.constraints[0].dual_value == close(-3)


def test_nlp_true_takes_it():
    problem = model()
    problem.var_dict["x"].value, problem.var_dict["y"].value = 0.4, 2.5
    assert problem.solve(nlp=True, solver="UNO") == close(hyperbola()[1], 1e-5)


def test_a_shape_mismatch_is_reported_at_construction():
    with pytest.raises(ValueError, match=r"\(2,\), \(3,\)"):
        Bilinear(cp.Variable(2), cp.Variable(3), 1)
