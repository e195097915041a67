"""This module removes the variables that equalities settle, and restores points and duals.

A fixed variable becomes a constant, and one that equals a multiple of another becomes that. On the
way back each such equality gets the multiplier at which the Lagrangian is stationary in the
variable that it removed.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxpop.errors import InfeasibleError
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import mask, scatter
from cvxpop.model.model import Duals, Model
from cvxpop.model.tape import ONE, forward, with_linear_terms
from cvxpop.presolve.shift import find_center, shifted
from cvxpop.presolve.simplify import Aliases, simplify

# The most rounds of removing variables. Later ones remove next to nothing.
PRESOLVE_ROUNDS = 3


class _Round(NamedTuple):
    """This holds a model in which each `pivot` is defined by the equality on the node `source`."""

    model: Model
    pivot: Ints
    source: Ints
    slope: Floats  # of the source by the pivot
    out_of_round: Aliases


class Presolved(NamedTuple):
    """This holds how to go between the points of a lifted model and those of the presolved one.

    A presolved point holds ONE and the variables. Its entry i is
    `lifted[sources[i]] / source_gain[i] - center[i]`.
    """

    aliases: Aliases  # each lifted variable as a multiple of an entry, before the shift
    sources: Ints
    source_gain: Floats
    center: Floats | None
    rounds: tuple[_Round, ...]
    parameters: Floats = np.zeros(0)  # the values of any Parameter nodes, which the rounds have

    def restore(self, x: Floats) -> Floats:
        """Return the lifted point, in which only the variables are filled in."""
        base, gain = self.aliases
        return gain * (x if self.center is None else x + self.center)[..., base]

    def reduce(self, x: Floats) -> Floats:
        """Return the presolved point of a lifted one."""
        reduced = x[self.sources] / self.source_gain
        reduced[ONE] = 1.0
        return reduced if self.center is None else reduced - self.center

    def restore_duals(self, x: Floats, duals: Duals) -> Duals:
        """Give each removed equality the multiplier that makes its pivot stationary."""
        if not self.rounds:
            return duals
        x = x if self.center is None else x + self.center
        x = np.concatenate([[1.0], self.parameters, x[1:]])
        for step in reversed(self.rounds):
            model, (base, gain) = step.model, step.out_of_round
            x = gain * x[base]
            forward(model.tape, x, 0)
            gradient = model.gradient(x, model.node_duals(duals))
            y = scatter(model.size, step.source, -gradient[step.pivot] / step.slope)
            duals = Duals(duals.rows + model.row_duals(y), duals.cones)
        return duals


class Openings(NamedTuple):
    """This holds what presolve must know of a model whose Parameters are nodes."""

    parameters: int = 0  # which are the first variables
    rows: Mask | slice = slice(0)  # whose bounds will change
    find_center: Callable[[Model], Floats | None] = find_center  # without those nodes


def presolve(
    lifted: Model,
    eliminate: bool,
    openings: Openings = Openings(),  # noqa: B008
) -> tuple[Model, Presolved]:
    """Return a smaller model in which equal nodes are merged, and the way back from it.

    With `eliminate`, it also lacks the variables that equalities settle, and has a new origin.
    """
    count, (model, aliases) = openings.parameters, simplify(lifted)
    rounds: list[_Round] = []
    while eliminate and len(rounds) < PRESOLVE_ROUNDS:
        settled = _settled(model, model.rows.node[openings.rows], count)
        most = max(model.free.size - count - 1, 0)  # one stays, so that there is something to solve
        pivot, source, slope, target, factor = (each[:most] for each in settled)
        if not pivot.size:
            break
        defined = replace(
            model,
            tape=with_linear_terms(model.tape, model.size, pivot, target, factor),
            integer=np.setdiff1d(model.integer, pivot),
        )
        model, step = simplify(defined)
        rounds.append(_Round(defined, pivot, source, slope, step.to_variables(model.free.size + 1)))
        aliases = aliases.then(step)
    base, gain = aliases.to_variables(model.free.size + 1, count)
    of_lifted = np.append(ONE, np.arange(count + 1, lifted.size))
    aliases = Aliases(base[of_lifted], gain[of_lifted])
    sources = np.append(ONE, lifted.free[count:] - count)
    sources = sources[aliases.gain[sources] != 0]
    sources = sources[np.unique(aliases.base[sources], return_index=True)[1]]
    center = openings.find_center(model) if eliminate else None
    if center is not None:
        model = shifted(model, np.insert(center, 1, np.zeros(count)))
    return model, Presolved(aliases, sources, aliases.gain[sources], center, tuple(rounds))


def _settled(
    model: Model, open_nodes: Ints, parameters: int
) -> tuple[Ints, Ints, Floats, Ints, Floats]:
    """Find fixed variables, and equalities between two, each as `x[pivot] == factor * x[target]`.

    Return the pivots, their equalities' nodes, their slopes there, the targets and the factors.
    """
    tape, (lower, upper) = model.tape, model.box
    equal = (lower == upper) & ~mask(model.size, open_nodes)
    equal[: parameters + 1] = False
    fixed = model.free[equal[model.free]]
    pairs = np.flatnonzero(equal & (lower == 0) & (tape.term_counts() == 2))
    first = tape.ptr[pairs]
    late = first + (tape.right[first] < tape.right[first + 1])
    early = 2 * first + 1 - late
    pivot = tape.right[late]
    usable = (tape.left[early] == ONE) & (tape.left[late] == ONE) & (pivot <= model.free.size)
    usable &= (tape.right[early] == ONE) | (tape.right[early] > parameters)
    usable &= pivot > parameters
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
    """Return the most by which a row cannot hold, relative to its terms, however small."""
    rows, (lower, upper) = model.rows, model.stated_box
    value = rows.gain * np.where(rows.node == ONE, 1.0, upper[rows.node])
    missed = np.clip(value, rows.lower, rows.upper)
    crossed = ((rows.node == ONE) | (lower > upper)[rows.node]) & (missed != value)
    value, missed = value[crossed], missed[crossed]
    return float(np.max(abs(value - missed) / np.maximum(abs(value), abs(missed)), initial=0.0))
