"""What is kept of a problem between solves, and renewed only as far as its Parameters ask."""

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpop.errors import NotPolynomialError, TooLargeError
from cvxpop.linalg.ldl import Analyses, Analysis
from cvxpop.modeling.judge import Judge
from cvxpop.modeling.parametric import ParametricModel
from cvxpop.modeling.source import Source
from cvxpop.report import Report
from cvxpop.settings import Settings
from cvxpop.solver.instance import Instance, Solution, instance_of, setup_options

# Kept beside each problem and not in it, so that copies and pickles of the problem stay plain.
_COMPILED: "weakref.WeakKeyDictionary[cp.Problem, Compiled]" = weakref.WeakKeyDictionary()


class Solved(NamedTuple):
    """What the derivatives need to know of the last solve."""

    report: Report  # by which a later solve with another method shows
    parameters: list[Any]  # their values at the time
    solution: Solution | None  # None if a convex solver found it


def compiled_for(problem: cp.Problem) -> "Compiled":
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"Expected a cvxpy Problem, and got {type(problem).__name__}.")
    if problem not in _COMPILED:
        _COMPILED[problem] = Compiled(problem)
    return _COMPILED[problem]


def forget(problem: cp.Problem) -> None:
    _COMPILED.pop(problem, None)


class Compiled:
    """Caches, each of which is complete or None.

    It must not refer to its problem, or neither would ever be collected.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self.source = Source(problem)
        self._is_dcp = self.source.is_convex(problem)
        self.solvers: dict[tuple[Any, ...], dict[str, Any]] = {}  # convex ones, for warm starts
        self.solution: Solution | None = None
        self.solved: Solved | None = None
        self._parametric: ParametricModel | None = None
        self._instance: Instance | None = None
        self._analyze = Analyses() if self.source.parameters else Analysis

    @property
    def is_convex(self) -> bool:
        return self._is_dcp and self.source.forms_are_definite()

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.source)

    def lift(self, problem: cp.Problem) -> ParametricModel:
        """The lifted problem, made anew only if a Parameter has changed its form."""
        self.source.check_data()
        if self._parametric is None or not self._parametric.is_current():
            self._parametric, self.solution = ParametricModel(problem, self.source), None
        return self._parametric

    def can_lift(self, problem: cp.Problem) -> bool:
        try:
            with np.errstate(all="ignore"):
                self.lift(problem).model()
        except (NotPolynomialError, TooLargeError):
            return False
        return True

    def record(self, report: Report, solution: Solution | None) -> None:
        self.solved = Solved(report, self.source.parameter_values(), solution)

    def instance(
        self,
        parametric: ParametricModel,
        settings: Settings,
        begin: Callable[[str], object] = lambda stage: None,
    ) -> Instance:
        """Return the set-up. `begin` is called with the name of each stage after presolve."""
        lifted, options, last = parametric.model(), setup_options(settings), self._instance
        is_same = last and last.options == options and last.lifted.rows is lifted.rows
        if not (last and is_same and np.array_equal(last.lifted.cost, lifted.cost)):
            last = self._instance = None  # for its memory
            last = self._instance = instance_of(parametric, lifted, options, self._analyze, begin)
        return last
