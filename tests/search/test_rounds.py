"""A compiled round gives what its starts give one by one."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpop.search import rounds
from tests.helpers import hyperbola, report


def waves():
    x = cp.Variable(3, bounds=[-4, 5], value=np.ones(3))
    return cp.Problem(
        cp.Minimize(cp.sum(cp.nlp.sin(3 * x)) + cp.exp(x[0] * x[1] / 9)), [x @ x >= 4]
    )


def unbounded():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(x[0] ** 3 + x[1] ** 2), [x[0] * x[1] <= 1])


def ends(problem, **options):
    problem.solve(method="admm4pop", **options)
    return problem.status, report(problem).starts, report(problem).primal_residual


@pytest.mark.filterwarnings("ignore:Feasible points were followed")
@pytest.mark.parametrize("options", [{}, {"best_of": 40}, {"rho": 3, "scaling": False}])
@pytest.mark.parametrize("build", [lambda: hyperbola()[0], waves, unbounded])
def test_the_starts_end_alike(build, options, monkeypatch):
    in_rounds = ends(build(), **options)
    monkeypatch.setattr(rounds, "_is_small", lambda job: False)
    assert ends(build(), **options) == in_rounds


def test_a_bug_in_a_round_is_raised(monkeypatch):
    monkeypatch.setattr(rounds, "_run", None)
    with pytest.raises(TypeError):
        hyperbola()[0].solve(method="admm4pop", best_of=5)
