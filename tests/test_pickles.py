"""Problems that version 0.1.0 pickled still open and solve. Do not make the files anew.

Each holds: minimize x + y subject to Bilinear(x, y, area), with x and y in [0, 10] and the
Parameter area = 4. The solved one was solved with best_of=3, history=True and bound=True.
"""

import dataclasses
import pickle
from pathlib import Path

import cvxpy as cp
import pytest

import cvxpop
from tests.helpers import close, report


def opened(name):
    return pickle.loads((Path(__file__).parent / "pickles" / f"{name}.pickle").read_bytes())


def test_a_solved_problem_keeps_its_report():
    problem = opened("solved")
    found = report(problem)
    assert (problem.status, problem.value, found.bound) == (cp.OPTIMAL, close(4), close(4, 1e-4))
    assert isinstance(found, cvxpop.Report) and found.certified and "certified" in str(found)
    assert [start.objective for start in found.starts[:3]] == close([4, 4, 4])
    assert found.history[0].stage == "admm"
    assert dataclasses.replace(found) == found  # so it has every field, the newer ones too
    assert cvxpop.plot_convergence(problem).axes


@pytest.mark.parametrize("name", ["solved", "unsolved"])
def test_it_solves_again(name):
    problem = opened(name)
    assert isinstance(problem.constraints[0], cvxpop.Bilinear)
    assert problem.solve(method="admm4pop") == close(4)
    problem.param_dict["area"].value = 9
    assert problem.solve(method="admm4pop", bound=True) == close(6)
    assert report(problem).certified
