"""Keep the lifting and the set-up of a problem between its solves."""

import contextlib
import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpop.api.translation import Solution
from cvxpop.errors import InfeasibleError, NotPolynomialError, TooLargeError
from cvxpop.jit import Floats
from cvxpop.linalg.ldl import Analyses, Analysis
from cvxpop.modeling.judge import Judge
from cvxpop.modeling.parametric import ParametricModel
from cvxpop.modeling.source import Source
from cvxpop.report import Report
from cvxpop.search.job import SetupOptions
from cvxpop.settings import Settings
from cvxpop.solver.instance import Instance, instance_of, setup_options
from cvxpop.solver.solver import Solver

# The most terms of a model whose Parameters are kept as nodes, which takes twice the memory.
MOST_OPEN_TERMS = 3_000_000

# The cache of each problem. It is kept outside the problem, so that copies and pickles stay plain.
_COMPILED: "weakref.WeakKeyDictionary[cp.Problem, Compiled]" = weakref.WeakKeyDictionary()

Begin = Callable[[str], object]


class Solved(NamedTuple):
    """This holds what the derivatives need to know of the last solve."""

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
    """This class holds the caches of a problem, each of which is complete or None.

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
        self._made_for: tuple[Floats, SetupOptions] | None = None  # the instance
        self._solver: Solver | None = None
        self._solved_at: Floats | None = None
        self._analyze = Analyses() if self.source.parameters else Analysis

    @property
    def is_convex(self) -> bool:
        return self._is_dcp and self.source.forms_are_definite()

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.source)

    def lift(self, problem: cp.Problem) -> ParametricModel:
        """Return the lifted problem, which is made anew only if a Parameter changes its form."""
        self.source.check_data()
        if self._parametric is None or not self._parametric.read_parameters():
            self._parametric = self.solution = self._solver = self._solved_at = None
            self._parametric = ParametricModel(problem, self.source)
        return self._parametric

    def can_lift(self, problem: cp.Problem) -> bool:
        try:
            with np.errstate(all="ignore"):
                self.lift(problem).model()
        except (NotPolynomialError, TooLargeError):
            return False
        return True

    def record(self, report: Report, solution: Solution | None) -> None:
        """Note the end of a solve, for the derivatives and for the next solve."""
        self.solved = Solved(report, self.source.parameter_values(), solution)
        self.solution = solution
        self._solved_at = self._parametric.theta if self._parametric else None

    def go_on_from(self, solution: Solution) -> None:
        """Take a copy's solution, found at another theta, as this problem's last solution."""
        self.solution, self._solved_at = solution, np.zeros(0)

    @property
    def is_in_loop(self) -> bool:
        """Tell whether the lifted problem has been solved at other values of its Parameters."""
        has_new_theta = self._solved_at is not None and self._solved_at is not self._lifted.theta
        return has_new_theta or self._solver is not None

    def shares_set_up(self, settings: Settings) -> bool:
        """Tell whether a solve is to use the `Solver`, whose set-up serves for every theta.

        A bound needs a model with the values built in. A search that runs until the time limit
        leaves no time to solve afresh if its answer is in doubt.
        """
        return self.is_in_loop and not settings.bound and settings.best_of != np.inf

    def solver(self, settings: Settings) -> Solver | None:
        """Return the set-up that serves for every theta, or None if the problem cannot have one."""
        lifted, options = self._lifted, setup_options(settings)
        old = self._solver
        if old is None or old.options != options or not old.serves(lifted.theta):
            if lifted.open_model.base.tape.coef.size > MOST_OPEN_TERMS:
                return None
            lifted.model()  # which refuses bad data
            try:
                self._solver = Solver(lifted.open_model, lifted.theta, options, self._analyze, old)
            except InfeasibleError:  # which may not hold within feas_tol
                return None
        assert self._solver is not None
        self._solver.update(lifted.theta)
        return self._solver

    def instance(self, settings: Settings, begin: Begin = lambda stage: None) -> Instance:
        """Return the set-up of a search. `begin` is called with the name of each of its stages."""
        if self.shares_set_up(settings) and not self._is_made_for(settings):
            with contextlib.suppress(InfeasibleError):
                self._instance = None
                while solver := self.solver(settings):
                    if instance := solver.instance(begin):
                        return instance
                    if not solver.has_stale_origin:  # A new solver's never is.
                        break
        return self.own_instance(settings, begin)

    def trusts(self, solution: Solution | None) -> bool:
        """Tell whether a solution can be trusted. It cannot if the solver's origin was far off."""
        return not (solution and self._solver) or self._solver.check_origin(solution.x)

    def own_instance(self, settings: Settings, begin: Begin) -> Instance:
        """Return a set-up for the present theta alone, as a first solve has it."""
        if self._instance is None or not self._is_made_for(settings):
            lifted, options, self._instance = self._lifted, setup_options(settings), None
            self._instance = instance_of(lifted.model(), options, self._analyze, begin)
            self._made_for = lifted.theta, options
        return self._instance

    def _is_made_for(self, settings: Settings) -> bool:
        theta, options = self._made_for or (None, None)
        is_same = theta is self._lifted.theta and options == setup_options(settings)
        return is_same and self._instance is not None

    @property
    def _lifted(self) -> ParametricModel:
        assert self._parametric is not None
        return self._parametric
