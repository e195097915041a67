"""Write subproblems of one shape as one open model, with the terms that ADMM adds to their cost.

With v for a subproblem's linking values, the model minimizes

    f(x) + price'v + sum(rho (v - target)^2) / 2.

Its theta holds the numbers in which the subproblems differ, their bounds, and those three vectors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxpop.decomposition.subproblems import Subproblem
from cvxpop.jit import Floats, Ints
from cvxpop.model.model import Box, Model
from cvxpop.model.open_model import CONSTANT, OpenModel
from cvxpop.model.tape import ONE, forward, from_terms


class Penalty(NamedTuple):
    """This holds the terms that are added to the cost, with an entry for each linking value."""

    price: Floats
    rho: Floats
    target: Floats

    def at(self, values: Floats) -> Floats:
        """Return the added cost. The last axis of `values` runs over a subproblem's."""
        return (self.price * values + self.rho / 2 * (values - self.target) ** 2).sum(axis=-1)

    def of(self, members: Ints | tuple) -> "Penalty":
        return Penalty(*(each[members] for each in self))


class Family:
    """This class holds the open model of some subproblems, and evaluates them all at once."""

    def __init__(self, subproblems: Sequence[Subproblem]) -> None:
        models, first = [each.model for each in subproblems], subproblems[0]
        self._model, self._values = first.model, first.values
        self._coefs = np.array([model.tape.coef for model in models])
        self._costs = np.array([model.cost for model in models])
        self._gain = np.max([model.rows.gain for model in models], axis=0)
        self.bounds = Box(*np.array([model.row_bounds for model in models]).transpose(1, 0, 2))
        self._is_open = (self._coefs != self._coefs[0]).any(axis=0)
        self._costly = np.flatnonzero(self._costs.any(axis=0))
        self._numbers = np.hstack([self._coefs[:, self._is_open], self._costs[:, self._costly]])

    @property
    def gain(self) -> Floats:
        """Return the gains of the open model's rows, by which a dual becomes its node's."""
        return self._gain

    def thetas(self, members: Ints, bounds: Box, penalty: Penalty) -> Floats:
        """Return a theta for each of `members`, given the bounds of its rows' nodes."""
        added = penalty.price, penalty.rho / 2, -penalty.target, np.ones((members.size, 1))
        return np.hstack([self._numbers[members], *(self._gain * side for side in bounds), *added])

    def open_model(self) -> OpenModel:
        """Return the model for every theta. Its variables and rows are a subproblem's."""
        model, is_open, count = self._model, self._is_open, self._values.size
        tape, rows, owner = model.tape, model.rows, model.tape.owners()
        sizes = [is_open.sum(), self._costly.size, *[rows.node.size] * 2, *[count] * 3]
        coef, cost, lower, upper, price, rho, target = np.split(
            np.arange(sum(sizes)), np.cumsum(sizes[:-1])
        )
        entry, factor = np.full(owner.size, CONSTANT), np.where(is_open, 1.0, tape.coef)
        entry[is_open] = coef

        # Only a linear term can be open, so an open product gets a node of its own before its user.
        apart = np.flatnonzero(is_open & (tape.left != ONE))
        new = np.arange(tape.size) + np.bincount(owner[apart], minlength=tape.size).cumsum()
        own, users, first = owner[apart] + np.arange(apart.size), new[owner], new[-1] + 1
        moved, linked = users.copy(), entry[apart]
        moved[apart], entry[apart] = own, CONSTANT
        values, distance = new[self._values], first + np.arange(count)
        square = distance + count
        parts = [
            (moved, new[tape.left], new[tape.right], factor, tape.function, entry),
            np.broadcast_arrays(users[apart], ONE, own, 1.0, 0, linked),
            np.broadcast_arrays(distance, ONE, values, 1.0, 0, CONSTANT),
            np.broadcast_arrays(distance, ONE, ONE, 1.0, 0, target),
            np.broadcast_arrays(square, distance, distance, 1.0, 0, CONSTANT),
        ]
        owner, *terms, entry = map(np.concatenate, zip(*parts))
        size, zeros = first + 2 * count, np.zeros(rows.node.size)
        base = Model(
            from_terms(size, owner, *terms, table=tape.table),
            np.zeros(size),
            rows._replace(node=new[rows.node], gain=self._gain, lower=zeros, upper=zeros),
            model.cones._replace(node=new[model.cones.node]),
            model.integer,
        )
        costly = np.concatenate([new[self._costly], values, square])
        summands = costly, np.concatenate([cost, price, rho]), np.ones(costly.size)
        entry = entry[owner.argsort(kind="stable")]
        return OpenModel(base, entry, summands, np.array([lower, upper]))

    def evaluate(self, members: Ints, xs: Floats) -> tuple[Floats, Floats]:
        """Return the objective and the linking values at each row of ONE and the variables."""
        tape, count = self._model.tape, members.size
        offset = tape.size * np.arange(count)[:, None]
        copies = tape._replace(
            ptr=np.append(0, tape.ptr[1:] + tape.ptr[-1] * np.arange(count)[:, None]),
            left=(tape.left + offset).ravel(),
            right=(tape.right + offset).ravel(),
            coef=self._coefs[members].ravel(),
            function=np.tile(tape.function, count),
        )
        nodes = np.empty((count, tape.size))
        nodes[:, : xs.shape[1]] = xs
        forward(copies, nodes.reshape(-1), 0)
        return (self._costs[members] * nodes).sum(axis=1), nodes[:, self._values]
