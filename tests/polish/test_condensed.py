"""A model with few variables and many inner nodes has the same minimum on a condensed system."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

from cvxpop.polish.barrier import condensed
from tests.helpers import close, report, solve, stages_of

T = np.linspace(0, 5, 400)
DATA = 3 * np.exp(-0.7 * T) * np.cos(2 * T) + 0.05 * np.sin(37 * T)


def fit(b, m, product):
    """Return the misfit of a damped wave, and the room under a limit on its energy."""
    wave = b[0] * product(m.exp(-b[1] * T), m.cos(b[2] * T))
    return m.sum((wave - DATA) ** 2), 200 - m.sum(wave**2)


class Atoms:
    exp, cos, sum = cp.exp, cp.nlp.cos, staticmethod(cp.sum)


def solved():
    b = cp.Variable(3, bounds=[0.1, 5], value=[2.5, 0.8, 1.9])
    misfit, room = fit(b, Atoms, cp.multiply)
    return solve(cp.Minimize(misfit), [room >= 0], best_of=1, history=True), b


@pytest.mark.parametrize("is_condensed", [True, False])
def test_both_systems_take_few_steps_to_the_minimum(is_condensed, monkeypatch):
    if not is_condensed:
        monkeypatch.setattr(condensed, "MOST_VARIABLES", 0)
    problem, b = solved()
    assert (stages_of(problem).polish.choice.system.shift < 0) == is_condensed
    room = {"type": "ineq", "fun": lambda b: fit(b, np, np.multiply)[1]}
    peer = minimize(
        lambda b: fit(b, np, np.multiply)[0], [2.5, 0.8, 1.9], constraints=room, tol=1e-9
    )
    assert b.value == close(peer.x, 1e-4)
    assert problem.constraints[0].dual_value > 0.01
    # A wrong Hessian would still converge, but slowly.
    assert sum(step.stage == "polish" for step in report(problem).history) <= 25
