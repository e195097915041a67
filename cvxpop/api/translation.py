"""Translate between the values of the user's variables and the points of a presolved model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxpop.jit import Floats
from cvxpop.model.model import Box, Duals
from cvxpop.modeling.graph import leaf_value
from cvxpop.modeling.judge import Judge, Judgement
from cvxpop.modeling.parametric import ParametricModel
from cvxpop.presolve.presolve import Presolved
from cvxpop.presolve.simplify import Aliases
from cvxpop.search.kinks import Original
from cvxpop.search.sampler import Hints

MOST_NAMES = 8  # A message lists so many entries, which fit on a line.


class Solution(NamedTuple):
    """This holds where a solve ended. The next goes on from it if the variables keep `values`."""

    values: list[Any]
    x: Floats  # by node of the lifted model, and true of its variables
    lifted_duals: Duals
    presolved_sizes: Floats
    aliases: Aliases

    @property
    def sizes(self) -> Floats:
        """Return the typical size of each lifted variable, or 0 if it is fixed."""
        base, gain = self.aliases
        return abs(gain) * np.append(0.0, self.presolved_sizes[1:])[base]

    def is_kept_by(self, variables: list[Any]) -> bool:
        """Tell whether the variables still have these values."""
        return all(map(_is_same, map(leaf_value, variables), self.values))


class Translation(NamedTuple):
    """This class translates points, each given as ONE and the presolved model's variables."""

    parametric: ParametricModel
    judge: Judge
    presolved: Presolved

    def judged(self, x: Floats, is_feasible: bool = True) -> tuple[list[Any], Judgement]:
        """Return the variables' values and their judgement.

        A feasible point is moved slightly if rounding leaves an atom undefined at it.
        """
        values = self.parametric.values(self.presolved.restore(x))
        judgement = self.judge(values)
        if judgement.is_defined or not is_feasible:
            return values, judgement
        moved = self.parametric.in_domains(values, self.judge.is_defined)
        return moved, judgement if moved is values else self.judge(moved)

    def evaluate(self, x: Floats) -> tuple[float, float]:
        """Return the user's own objective, as it is minimized, and their violation."""
        objective, violation, _ = self.judged(x)[1]
        return self.parametric.readout.minimized(objective), violation

    def restate(self, x: Floats) -> Floats:
        """Return a point with the variables that lifting added worked out from the user's."""
        values = self.parametric.values(self.presolved.restore(x))
        restated = self.presolved.reduce(self.parametric.point(values))
        return np.where(np.isfinite(restated), restated, x)

    def names(self, variables: Sequence[int]) -> str:
        """Return the names of the user's entries for which some presolved variables stand."""
        base, gain = self.presolved.aliases
        marks = self.parametric.values(np.isin(base, variables) * gain)
        return entry_names(self.parametric.source.variables, marks)

    def original(self) -> Original | None:
        """Return the user's problem as the search sees it, if it differs from the lifted one."""
        if not self.parametric.adds_variables:
            return None
        return Original(self.restate, self.evaluate, self.parametric.has_kinks)

    def hints(self, seed: int, warm_start: bool, last: Solution | None) -> Hints:
        """Return where to start: at the `last` solution, or else at any values of the variables."""
        parametric, reduce = self.parametric, self.presolved.reduce
        values, duals, box = None, None, parametric.sample_box()
        given = [leaf_value(v) for v in parametric.source.variables] if warm_start else []
        if last is not None:
            values, duals = reduce(last.x), last.lifted_duals
        elif any(value is not None for value in given):
            values = reduce(parametric.point(given))
            values[np.isinf(values)] = np.nan
        if box is not None:
            ends = reduce(box.lower), reduce(box.upper)
            box = Box(np.minimum(*ends), np.maximum(*ends))
        return Hints(seed, values, duals, box)


def entry_names(variables: Sequence[Any], marks: Sequence[Any]) -> str:
    """Return a text such as "rate[1], width", of the first few entries whose mark is not zero."""
    names = [
        variable.name() + (str(index) if index else "")
        for variable, mark in zip(variables, marks)
        for index in np.argwhere(mark).tolist()
    ]
    more = len(names) - MOST_NAMES
    return ", ".join(names[:MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def _is_same(value: Any, kept: np.ndarray) -> bool:
    return value is not None and value.tobytes() == kept.tobytes()
