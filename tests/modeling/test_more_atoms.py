"""The atoms that cvxpy lacks, against numpy's values and optima in closed form."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.special

import cvxpop
from cvxpop import acos, asin, atan, atan2, cosh, det, erf, inv, power
from tests.helpers import close, report, solve

MIN, MAX = cp.Minimize, cp.Maximize
EXPONENTS = np.array([[2, -1, 0.5], [0, 1.7, -0.3]])
# Each has the atom, numpy's function, and the shapes of its arguments.
ATOMS = {
    "atan": (atan, np.arctan, (2, 3)),
    "asin": (asin, np.arcsin, (2, 3)),
    "acos": (acos, np.arccos, ()),
    "cosh": (cosh, np.cosh, (2, 1, 2)),
    "erf": (erf, scipy.special.erf, (3,)),
    "atan2": (atan2, np.arctan2, (2, 1), (3,)),
    "power": (power, np.power, (3,), (2, 1)),
    "power of an array": (lambda x: power(x, EXPONENTS), lambda x: x**EXPONENTS, (3,)),
    "power of a number": (lambda p: power([2, 3], p), lambda p: np.array([2, 3]) ** p, ()),
    "det": (det, np.linalg.det, (5, 5)),
    "det of one entry": (det, np.linalg.det, (1, 1)),
    "det of a stack": (det, np.linalg.det, (2, 3, 3)),
    "inv": (inv, np.linalg.inv, (3, 3)),
}


def example(name):
    (atom, reference, *shapes), rng = ATOMS[name], np.random.default_rng(0)
    values = [rng.uniform(0.1, 0.9, shape) for shape in shapes]
    variables = [cp.Variable(v.shape, name="xy"[k], value=v) for k, v in enumerate(values)]
    return atom(*variables), variables, reference, values


@pytest.mark.parametrize("name", ATOMS)
def test_an_atom_evaluates_prints_and_pickles(name):
    expression, _, reference, values = example(name)
    for each in expression, copy.deepcopy(expression), pickle.loads(pickle.dumps(expression)):
        assert each.shape == np.shape(reference(*values))
        assert each.value == close(reference(*values), 1e-14)
        assert str(each).startswith(name.split()[0] + "(")


@pytest.mark.parametrize("name", [name for name in ATOMS if "stack" not in name])
def test_an_atom_has_a_gradient(name):
    expression, variables, reference, values = example(name)
    steps = [1e-7 * np.random.default_rng(1).normal(size=v.shape) for v in values]
    change = reference(*map(np.add, values, steps)) - reference(*values)
    parts = (expression.grad[v].T for v in variables)
    found = sum(np.dot(p, s) if np.isscalar(p) else p @ s.ravel("F") for p, s in zip(parts, steps))
    assert 1e7 * np.ravel(found) == close(1e7 * np.ravel(change, "F"), 1e-4)


@pytest.mark.parametrize("name", ATOMS)
def test_the_lifted_atom_has_its_value(name):
    expression, variables, reference, values = example(name)
    y = cp.Variable(expression.shape)
    for variable in variables:
        variable.value = None
    solve(MIN(0), [y == expression, *(v == value for v, value in zip(variables, values))])
    assert y.value == close(reference(*values))


def box(shape, low, high):
    return cp.Variable(shape, bounds=[low, high])


# Each takes two free scalars, and gives (objective, constraints, optimum).
MODELS = {
    "a viewing angle": lambda x, y: (MAX(atan(4 / x) - atan(1 / x)), [x >= 0.1], np.arctan(0.75)),
    "asin at its edge": lambda x, y: (MAX(asin(0.3 * x + 0.7 * y) - (x - y) ** 2), [], np.pi / 2),
    "acos falls": lambda x, y: (MIN(x), [acos(x) <= 1], np.cos(1)),
    "acos within bounds": lambda x, y: (MIN(z := box((), -0.9, 0.9)), [acos(z) <= 1], np.cos(1)),
    "acos at its edge": lambda x, y: (MIN(acos(x * y) + (x - 3) ** 2), [], 0),
    "both sides of cosh": lambda x, y: (MIN((x + 0.1) ** 2), [cosh(x) >= np.cosh(2)], 1.9**2),
    "erf": lambda x, y: (MAX(erf(x + 1) - erf(x - 1)), [], 2 * scipy.special.erf(1)),
    "an angle to the left": lambda x, y: (
        MIN(atan2(y, x)),
        [(x + 2) ** 2 + (y - 2) ** 2 <= 2],
        3 * np.pi / 4 - np.pi / 6,
    ),
    "no angle at the origin": lambda x, y: (
        MIN(atan2(y, x) + (x - 1) ** 2),
        [y >= x, x >= 0],
        0.25 * np.pi,
    ),
    "x to the x": lambda x, y: (MIN(power(x, x)), [], np.exp(-1 / np.e)),
    "an unknown exponent": lambda x, y: (MIN(x), [power(2, x) >= 10], np.log2(10)),
    "a base of zero": lambda x, y: (MIN(x), [cp.sum(power([0, 1, 2], x)) >= 9], 3),
    "negative bases": lambda x, y: (MIN(cp.sum(power(box(3, -2, -1), [3, -1, 2]))), [], -8),
    "roots at zero": lambda x, y: (MIN(cp.sum(power(box(2, -1, 1), [0.3, 0.5]))), [], 0),
    "Hadamard's determinant": lambda x, y: (MAX(det(box((4, 4), -1, 1))), [], 16),
    "an inverse": lambda x, y: (
        MIN(cp.trace(inv(cp.bmat([[x, y], [y, 2 - x]])))),
        [x >= 0.5, x <= 1.5, y >= 0.5, y <= 0.6],
        2 / 0.75,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_reaches_its_optimum(name):
    objective, constraints, best = MODELS[name](cp.Variable(), cp.Variable())
    assert solve(objective, constraints).value == close(best, 1e-5)


def test_a_bound_certifies_functions_that_fall_and_turn():
    x, grid = box((), -1, 1), np.linspace(-1, 1, 200_001)
    problem = solve(MIN(acos(x) * cosh(2 * x) + 3 * erf(3 * x) + atan(x)), bound=True)
    best = np.min(
        np.arccos(grid) * np.cosh(2 * grid) + 3 * scipy.special.erf(3 * grid) + np.arctan(grid)
    )
    assert report(problem).certified and report(problem).bound <= best
    assert problem.value == close(best)


def test_a_parameter_in_an_exponent_has_a_derivative_if_the_base_is_positive():
    x, p = box((), 0.1, 9), cp.Parameter(value=2.0)
    problem = solve(MIN(x), [power(x, p) >= 5])
    p.value = 3.0
    assert problem.solve(method="admm4pop") == close(5 ** (1 / 3))
    cvxpop.backward(problem)
    assert p.gradient == close(-(5 ** (1 / 3)) * np.log(5) / 9)


def test_a_parameter_in_an_exponent_leaves_a_negative_base_to_integers():
    x, p = box(2, -2, 1), cp.Parameter(2)
    problem = cp.Problem(MIN(cp.sum(power(x, p))))
    for p.value, best in ([3, 2], -8), ([1.5, 1], -2):
        assert problem.solve(method="admm4pop") == close(best)
    assert cvxpop.solve_many(problem, {p: [[3, 3], [2, 5]]}).value == close([-16, -32])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: det(cp.Variable((2, 3))), "square"),
        (lambda: inv(cp.Variable(2)), "square"),
        (lambda: atan(cp.Variable(complex=True)), "complex"),
        (lambda: power(-2, cp.Variable()), "negative base"),
        (lambda: power(cp.Variable(2), [1, np.nan]), "finite"),
        (lambda: solve(MIN(det(cp.Variable((13, 13))))), "log_det"),
    ],
)
def test_bad_arguments_are_refused(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_an_integer_exponent_needs_a_base_that_is_not_negative():
    k = cp.Variable(integer=True, bounds=[1, 4])
    with pytest.raises(ValueError, match="may be negative"):
        cvxpop.power(cp.Variable(bounds=[-2, 2]), k)
    problem = cp.Problem(cp.Maximize(cvxpop.power(cp.Variable(bounds=[0.5, 2]), k)))
    assert cvxpop.solve(problem) == pytest.approx(16)
