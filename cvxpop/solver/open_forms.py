"""Presolve and flatten a model once, with its Parameters as nodes, for every theta."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.model.model import Model
from cvxpop.model.open_model import OpenModel
from cvxpop.model.tape import ONE, from_terms
from cvxpop.nlp.flatten import Flat, flatten
from cvxpop.nlp.nlp import Forms
from cvxpop.nlp.smooth_cones import smooth_cones
from cvxpop.presolve.folding import UNIT, ZERO, Folded, Numbers, fold, largest_change
from cvxpop.presolve.presolve import Openings, Presolved, conflict, presolve
from cvxpop.presolve.shift import find_center
from cvxpop.presolve.simplify import Aliases, simplify

# The share of a bound by which rounding may make it cross another.
CROSSING = 1e-12
# The fewest zeros of theta, in all and for each node, that are left out of the structure. They must
# also be the majority. Such zeros are a large sparse matrix's, and would fill the Newton system.
# Fewer cost less than a second set-up would.
LEAST_ZEROS = 10_000
LEAST_ZEROS_PER_NODE = 10


class _OpenFlat(NamedTuple):
    structure: Flat
    folded: Folded

    def at(self, theta: Floats) -> Flat:
        return self.structure._replace(model=self.folded.model(self.structure.model, theta))


class OpenForms:
    """This class gives the presolved and the flat forms of a model, with no symbolic work.

    The origin stays where it is best for the first theta. Only those entries of theta that are
    among the `zeros` of an earlier set-up may be left out, so a pattern that moves soon settles.
    """

    def __init__(
        self, model: OpenModel, theta: Floats, eliminate: bool, zeros: Ints | None = None
    ) -> None:
        entries, self._bound_entry, self._size = model.factors(), model.bound_entry, theta.size
        is_zero = (theta[entries] == 0) & (zeros is None or np.isin(entries, zeros))
        least = max(LEAST_ZEROS, LEAST_ZEROS_PER_NODE * model.base.size, entries.size / 2)
        is_zero &= is_zero.sum() >= least
        self._entries, self.zeros = entries[~is_zero], entries[is_zero]

        def center(presolved: Model) -> Floats | None:
            self._model = self._fold(presolved)
            return find_center(self.model(theta))

        lifted = model.with_parameter_nodes(self._entries, theta.size)
        openings = Openings(self._entries.size, model.open_rows(), center)
        presolved, way_back = presolve(lifted, eliminate, openings)
        # The last node holds the cost, and is no part of the lifted model.
        aliases = Aliases(*(each[:-1] for each in way_back.aliases))
        self._presolved = way_back._replace(aliases=aliases)
        if not eliminate or self._presolved.center is not None:
            self._model = self._fold(presolved)
        self._flat = self._flatten(presolved)
        self.folded, self.open_numbers = self._flat.folded, self._flat.folded.open_numbers()
        smooth = smooth_cones(presolved) if presolved.cones.cones else None
        self._smooth = smooth and (self._flatten(smooth[0]), smooth[1])

    def presolved(self, theta: Floats) -> Presolved:
        if not self._presolved.rounds:
            return self._presolved
        return self._presolved._replace(parameters=theta[self._entries])

    def model(self, theta: Floats) -> Model:
        """Return the presolved model, without the terms that are zero at this theta."""
        structure, folded = self._model
        return simplify(folded.model(structure, theta))[0]

    def sound_model(self, theta: Floats) -> Model | None:
        """Return the presolved model, or None if bounds cross or a coefficient is not finite."""
        model = self.model(theta)
        is_finite = np.isfinite(model.tape.coef).all() and np.isfinite(model.cost).all()
        is_sound = is_finite and not np.isnan(model.rows[2:]).any()
        return model if is_sound and conflict(model) <= CROSSING else None

    def flat_forms(self, theta: Floats) -> Forms:
        smooth = self._smooth and (self._smooth[0].at(theta), self._smooth[1])
        return Forms(self._flat.at(theta), smooth)

    def change(self, reference: Floats, theta: Floats) -> float:
        """Return the largest factor between the flat form's numbers and those of a reference."""
        return largest_change(reference, self.folded.at(theta), self.open_numbers, theta.size)

    def _fold(self, model: Model) -> tuple[Model, Folded]:
        numbers = Numbers(self._size)
        structure = fold(model, self._entries, self._bound_entry, numbers)
        return structure, numbers.folded(structure)

    def _flatten(self, model: Model) -> _OpenFlat:
        numbers = Numbers(self._size)
        flat = flatten(fold(model, self._entries, self._bound_entry, numbers), numbers.products)
        flat = flat._replace(model=_with_linear_cost(flat, numbers))
        return _OpenFlat(flat, numbers.folded(flat.model))


def _with_linear_cost(flat: Flat, numbers: Numbers) -> Model:
    """Move the objective's terms on ONE and the variables to their costs, as presolve does."""
    model, (owner, left, right, coef, function) = flat.model, flat.model.tape.columns()
    objective, count = model.size - 1, flat.first_inner
    is_linear = (owner == objective) & (left == ONE) & (right < count)
    summands = np.append(model.cost[:count], coef[is_linear]).astype(np.int64)
    cost = model.cost.copy()
    cost[:count] = numbers.totals(np.append(np.arange(count), right[is_linear]), summands, count)
    cost[objective] = UNIT if np.any((owner == objective) & ~is_linear) else ZERO
    zero_term = objective, ONE, ONE, ZERO, 0.0  # which keeps the node from being a variable
    terms = (each[~is_linear] for each in (owner, left, right, coef, function))
    tape = from_terms(model.size, *map(np.append, terms, zero_term), table=model.tape.table)
    return replace(model, tape=tape, cost=cost)
