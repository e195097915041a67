"""Whether the sizes that were found for a model still serve when its Parameters have changed."""

import math
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import scatter
from cvxpop.model.model import Box, Model

MOST_GROWTH = 10.0  # of a bound or a term, since too small a size makes the verdict lenient
MOST_SHRINKAGE = 300.0  # of a bound; too large a size does less harm


class Scaled(NamedTuple):
    """A presolved model for which sizes were found, and those of its nodes."""

    model: Model
    sizes: Floats

    def suits_bounds(self, model: Model) -> bool:
        """Whether a model's bounds are like these in kind and in size."""
        before, after = np.abs(self.model.box), np.abs(model.box)
        grown = after > MOST_GROWTH * np.maximum(before, self.sizes)
        same_kinds = np.array_equal(_kinds(self.model.box), _kinds(model.box))
        return same_kinds and not (grown | (after < before / MOST_SHRINKAGE)).any()

    def suits(self, model: Model) -> bool:
        """Whether a model has this structure, and numbers of about these sizes."""
        is_same = not model.cones.cones and model.has_structure_of(self.model)
        if not (is_same and self.suits_bounds(model)):
            return False
        (_, left, right, coef, _), old = model.tape, self.model
        change, costly = np.log(abs(coef / old.tape.coef)), model.cost.nonzero()[0]
        # The sizes are a fit to the logarithms, which moves with their mean change around a node.
        total = scatter(model.size, left, change) + scatter(model.size, right, change)
        of_factors = (total / np.maximum(model.tape.uses(), 1))[1:]
        costly = costly[costly > model.free.size]
        of_costs = np.log(abs(model.cost[costly] / old.cost[costly]))
        of_sums = np.log(self._largest_terms(model) / self._largest_terms(old))
        changes = abs(np.concatenate([of_factors, of_costs, of_sums]))
        return bool(changes.max() <= math.log(MOST_GROWTH))

    def _largest_terms(self, model: Model) -> Floats:
        """Of each defined node, at these sizes."""
        tape, sizes = model.tape, self.sizes
        terms = abs(tape.coef) * sizes[tape.left] * sizes[tape.right]
        return np.maximum.reduceat(terms, tape.ptr[model.free.size + 1 : -1])


def _kinds(box: Box) -> Ints:
    """For each node, 2 if it must be zero, 1 if it must have another value, and otherwise 0."""
    return (box.lower == box.upper) * (1 + (box.lower == 0))
