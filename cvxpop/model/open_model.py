"""An open model leaves its numbers open: each is a constant times an entry of a vector theta."""

from typing import Any, NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import scatter
from cvxpop.model.model import Model
from cvxpop.model.tape import ONE, from_terms

# The index of the last entry of theta, which is always 1. A number that has it is a constant.
CONSTANT = -1


class OpenModel(NamedTuple):
    """This holds a model for every theta. The coefficients of `base` are the constant factors."""

    base: Model  # its cost is not used, and its open bounds are zero
    coef_entry: Ints | None  # for each term, or None if all are constant
    cost: tuple[Ints, Ints, Floats]  # the node, the entry and the factor of each summand
    bound_entry: Ints  # for the lower and the upper bound of each row

    def at(self, theta: Floats) -> Model:
        """Return the model for one theta."""
        tape, rows, (node, entry, factor) = self.base.tape, self.base.rows, self.cost
        if self.coef_entry is not None:
            tape = tape._replace(coef=tape.coef * theta[self.coef_entry])
        lower, upper = np.where(self.bound_entry == CONSTANT, rows[2:], theta[self.bound_entry])
        cost = scatter(tape.size, node, factor * theta[entry])
        rows = rows._replace(lower=lower, upper=upper)
        return Model(tape, cost, rows, self.base.cones, self.base.integer)

    def factors(self) -> Ints:
        """Return the entries of theta that stand in a coefficient or in the cost."""
        entries = (
            self.cost[1] if self.coef_entry is None else np.append(self.cost[1], self.coef_entry)
        )
        return np.unique(entries[entries != CONSTANT])

    def open_rows(self) -> Mask:
        return (self.bound_entry != CONSTANT).any(axis=0)

    def with_parameter_nodes(self, entries: Ints, size: int) -> Model:
        """Return a model in which the given entries of theta are nodes 1, 2, and so on.

        They look like variables, and the other nodes follow in their order. Any other open entry
        of theta, which has `size` in all, is taken for zero. A last node holds the cost.
        """
        base, count = self.base, entries.size
        tape, (cost_node, cost_entry, cost_factor) = base.tape, self.cost
        moved = np.append(ONE, count + np.arange(1, tape.size))
        node_of, is_known = np.full(size, ONE), np.zeros(size, dtype=bool)
        node_of[entries], is_known[entries], is_known[CONSTANT] = 1 + np.arange(count), True, True
        entry = np.full(tape.coef.size, CONSTANT) if self.coef_entry is None else self.coef_entry
        last, none = tape.size + count, np.zeros(cost_node.size + 1, dtype=np.int64)
        # Only a linear term has an open coefficient, so its left factor is free for the Parameter.
        terms: tuple[Any, ...] = (
            np.append(moved[tape.owners()], none + last),
            np.concatenate([moved[tape.left] + node_of[entry], node_of[cost_entry], [ONE]]),
            np.concatenate([moved[tape.right], moved[cost_node], [ONE]]),
            np.concatenate([tape.coef * is_known[entry], cost_factor * is_known[cost_entry], [0]]),
            np.append(tape.function, none),
        )
        return Model(
            from_terms(last + 1, *terms, table=tape.table),
            1.0 * (np.arange(last + 1) == last),
            base.rows._replace(node=moved[base.rows.node]),
            base.cones._replace(node=moved[base.cones.node]),
            moved[base.integer],
        )
