"""Remove fixed and aliased variables, and give their constraints duals on the way back."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvxpop.errors import InfeasibleError
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import mask, scatter
from cvxpop.model.model import Duals, Model
from cvxpop.model.tape import ONE, backward, forward, with_linear_terms
from cvxpop.presolve.shift import find_center, shifted
from cvxpop.presolve.simplify import Aliases, simplify

PRESOLVE_ROUNDS = 3  # later rounds remove next to nothing


class _Round(NamedTuple):
    """In `model` each `pivot` is defined by the equality on `source`, where it has `slope`."""

    model: Model
    pivot: Ints
    source: Ints
    slope: Floats
    out_of_round: Aliases


@dataclass(frozen=True)
class Presolved:
    """A smaller model, and how to undo what made it."""

    model: Model
    aliases: Aliases
    rounds: tuple[_Round, ...]
    sources: tuple[Ints, Floats]  # ONE and each variable left is a lifted node over a gain
    center: Floats | None = None  # of ONE and the variables, from which `model` counts them

    def restore(self, x: Floats) -> Floats:
        """The nodes that `aliases` refers to, from ONE and the variables of `model`."""
        x = self.model.at(x)
        if self.center is not None:
            x[: self.center.size] += self.center
        return x

    def reduce(self, x: Floats) -> Floats:
        """From the lifted model's nodes to ONE and the variables of `model`."""
        nodes, gain = self.sources
        reduced = x[nodes] / gain
        reduced[ONE] = 1.0
        return reduced if self.center is None else reduced - self.center

    def restore_duals(self, x: Floats, duals: Duals) -> Duals:
        """Each removed equality takes the multiplier that makes its pivot stationary."""
        for step in reversed(self.rounds):
            model = step.model
            x = step.out_of_round.values(x, np.arange(model.size))
            forward(model.tape, x, 0)
            gradient = model.cost + model.node_duals(duals)
            backward(model.tape, x, gradient)
            y = scatter(model.size, step.source, -gradient[step.pivot] / step.slope)
            duals = Duals(duals.rows + model.row_duals(y), duals.cones)
        return duals


def presolve(lifted: Model, eliminate: bool, open_rows: Mask | None = None) -> Presolved:
    """Merge repeated nodes and, if `eliminate`, remove the variables that equalities settle and
    move the origin.

    No variable is removed by the `open_rows`, whose bounds may change.
    """
    variables = np.append(ONE, lifted.free)
    model, aliases = simplify(lifted)
    rounds: list[_Round] = []
    while eliminate and len(rounds) < PRESOLVE_ROUNDS:
        # One variable always stays, so that there is something to solve for.
        settled = _settled(model, model.rows.node[slice(0) if open_rows is None else open_rows])
        pivot, source, slope, target, factor = (each[: model.free.size - 1] for each in settled)
        if not pivot.size:
            break
        defined = replace(
            model,
            tape=with_linear_terms(model.tape, model.size, pivot, target, factor),
            integer=np.setdiff1d(model.integer, pivot),
        )
        model, step = simplify(defined)
        rounds.append(_Round(defined, pivot, source, slope, step))
        aliases = aliases.then(step)
    kept = variables[aliases.gain[variables] != 0]
    kept = kept[np.unique(aliases.base[kept], return_index=True)[1]]
    center = find_center(model) if eliminate else None
    model = model if center is None else shifted(model, center)
    return Presolved(model, aliases, tuple(rounds), (kept, aliases.gain[kept]), center)


def _settled(model: Model, open_nodes: Ints) -> tuple[Ints, Ints, Floats, Ints, Floats]:
    """Find `x[pivot] == factor * x[target]`: fixed variables, and equalities between two."""
    tape, (lower, upper) = model.tape, model.box
    equal = (lower == upper) & ~mask(model.size, open_nodes)
    fixed = model.free[equal[model.free]]
    pairs = np.flatnonzero(equal & (lower == 0) & (tape.term_counts() == 2))
    first = tape.ptr[pairs]
    late = first + (tape.right[first] < tape.right[first + 1])
    early = 2 * first + 1 - late
    pivot = tape.right[late]
    usable = (tape.left[early] == ONE) & (tape.left[late] == ONE) & (pivot <= model.free.size)
    usable &= ~mask(model.size, np.concatenate([fixed, model.integer]))[pivot]
    once = np.flatnonzero(usable)[np.unique(pivot[usable], return_index=True)[1]]
    early, late = early[once], late[once]
    return (
        np.concatenate([fixed, pivot[once]]),
        np.concatenate([fixed, pairs[once]]),
        np.concatenate([np.ones(fixed.size), tape.coef[late]]),
        np.concatenate([np.full(fixed.size, ONE), tape.right[early]]),
        np.concatenate([lower[fixed], -tape.coef[early] / tape.coef[late]]),
    )


def check_rows(model: Model, tolerance: float) -> None:
    """Raise if a row cannot hold, even with its node at the nearest point of its box."""
    rows, (lower, upper) = model.rows, model.box
    if np.any(rows.lower == np.inf) or np.any(rows.upper == -np.inf):
        raise InfeasibleError("a constraint asks for an infinite value")
    value = rows.gain * np.clip(0.0, lower, upper)[rows.node]
    excess = np.maximum(rows.lower - value, value - rows.upper)
    # Twice the tolerance, because a point between two bounds violates each by half.
    if np.any(excess > 2 * tolerance * np.maximum(1, np.maximum(abs(value), abs(rows.gain)))):
        raise InfeasibleError("the bounds on one expression contradict each other")


def conflict(model: Model) -> float:
    """The most by which a row cannot hold, relative to its terms, however small those are."""
    rows, (lower, upper) = model.rows, model.stated_box
    value = rows.gain * np.where(rows.node == ONE, 1.0, upper[rows.node])
    missed = np.clip(value, rows.lower, rows.upper)
    crossed = ((rows.node == ONE) | (lower > upper)[rows.node]) & (missed != value)
    value, missed = value[crossed], missed[crossed]
    return float(np.max(abs(value - missed) / np.maximum(abs(value), abs(missed)), initial=0.0))
