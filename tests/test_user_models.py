import pytest

import cvxpop
from tests.helpers import close, report
from tests.user_models import CASES


@pytest.mark.parametrize("name", CASES)
def test_default_options_reach_the_global_optimum(name):
    build, best = CASES[name]
    problem = build()
    assert cvxpop.is_pop(problem)
    assert problem.solve(method="admm4pop") == close(best)
    assert problem.status == "optimal"
    assert problem.objective.value == close(best)
    assert (
        max(abs(c.violation()).max() for c in problem.constraints or [cvxpop.Bilinear(1, 1, 1)])
        <= 1e-6
    )
    assert report(problem).violation <= 1e-6


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("relaxation", ["mccormick", "shor"])
def test_no_bound_passes_the_global_optimum(name, relaxation):
    build, best = CASES[name]
    problem = build()
    sense = 1 if problem.objective.NAME == "minimize" else -1
    assert sense * (cvxpop.bound(problem, relaxation) - best) <= 1e-8
