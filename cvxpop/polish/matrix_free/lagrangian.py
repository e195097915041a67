"""This module evaluates the augmented Lagrangian of a flat model, as a function of its variables.

With c the outputs, y their multipliers and sigma their penalties, it is

    cost @ x + sum((p**2 - y**2) / (2 sigma)),    p = sigma (s - clip(s)),    s = c + y / sigma,

where `clip` puts s within the outputs' bounds (Rockafellar, 1973). Its gradient is that of the
Lagrangian at the multipliers p.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.tape import ONE
from cvxpop.nlp.optimality import Tolerances
from cvxpop.polish.matrix_free.sweeps import Sweeps


class Trial(NamedTuple):
    """This is a point with the function's value and the multipliers p there."""

    x: Floats  # all the nodes
    value: float
    multipliers: Floats


class Lagrangian:
    """This is that function. Its `gradient` and `hessian_times` hold where `move_to` put it."""

    at: Trial
    gradient: Floats

    def __init__(self, sweeps: Sweeps, tolerances: Tolerances, first_output: int) -> None:
        self._sweeps, self._cost, self._first = sweeps, tolerances.cost, tolerances.size.size
        self.outputs = slice(first_output, tolerances.cost.size - 1)
        self._lower, self._upper = tolerances.lower[self.outputs], tolerances.upper[self.outputs]
        self.y, self.sigma = np.zeros(self._lower.size), np.ones(self._lower.size)
        self._adjoints, self._dx, self._dw = np.zeros((3, tolerances.cost.size))
        self.sweeps, self.has_functions = 0, sweeps.has_functions
        self.factor_rows = sweeps.factor_rows

    def evaluate(self, variables: Floats) -> Trial:
        x = np.empty(self._cost.size)
        x[: self._first] = variables
        self._sweeps.values(x)
        self.sweeps += 1
        return self.priced(x)

    def priced(self, x: Floats) -> Trial:
        """Return the trial at these nodes, under the present multipliers and penalties."""
        p = self.sigma * self.excess(x[self.outputs] + self.y / self.sigma)
        cost = self._cost[1 : self._first] @ x[1 : self._first] + self._cost[-1] * x[-1]
        return Trial(x, float(cost + (p - self.y) @ ((p + self.y) / self.sigma) / 2), p)

    def excess(self, outputs: Floats) -> Floats:
        return outputs - np.clip(outputs, self._lower, self._upper)

    def move_to(self, trial: Trial) -> None:
        self._adjoints[:] = self._cost
        self._adjoints[self.outputs] += trial.multipliers
        self._sweeps.adjoints(trial.x, self._adjoints)
        self._adjoints[ONE] = 0.0
        self.at, self.gradient = trial, self._adjoints[: self._first].copy()
        active = (trial.multipliers != 0) | (self._lower == self._upper)
        self._stiffness = self.sigma * active
        self.sweeps += 1

    def tangents(self, x: Floats, direction: Floats) -> Floats:
        """Return how fast each node changes along a direction. The next call reuses the array."""
        self._dx[: self._first], self._dx[ONE] = direction, 0.0
        self._sweeps.tangents(x, self._dx)
        self.sweeps += 1
        return self._dx

    def hessian_times(self, direction: Floats) -> Floats:
        dx, dw = self.tangents(self.at.x, direction), self._dw
        dw[:] = 0.0
        dw[self.outputs] = self._stiffness * dx[self.outputs]
        self._sweeps.adjoint_tangents(self.at.x, dx, self._adjoints, dw)
        dw[ONE] = 0.0
        self.sweeps += 1
        return dw[: self._first].copy()
