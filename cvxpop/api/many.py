"""Solve one problem for many values of its Parameters.

One case is solved first, as the reference. Each batch of the others starts from its solution, and
the batches do not depend on the workers, so neither do the answers. With one start for each case,
batches run in the kernel of a re-solve and are judged together on the user's expressions. Any case
that this leaves in doubt is solved as `solve` would, on a copy of the problem.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing
from functools import partial
from itertools import tee
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpop.api.cases import Columns, Copier, checked_cases
from cvxpop.api.compiled import Compiled, compiled_for
from cvxpop.api.lifted_route import goes_on_without_admm
from cvxpop.api.options import parse
from cvxpop.api.printing import CaseCounter
from cvxpop.api.solve import WITHOUT_WARNING, find_answer
from cvxpop.api.translation import Solution
from cvxpop.jit import Floats, Ints
from cvxpop.model.model import Duals
from cvxpop.modeling.graph import dense, leaf_value
from cvxpop.modeling.parametric import ParametricModel, stored_form
from cvxpop.nlp.optimality import STATIONARY
from cvxpop.report import CaseResults
from cvxpop.runtime.deadline import INTERRUPT, Deadline
from cvxpop.runtime.executor import ordered_map, usable_cores
from cvxpop.runtime.monitor import Listeners
from cvxpop.settings import Settings
from cvxpop.solver.solver import Solver
from cvxpop.solver.warm_start import Cases

# The most cases, evenly spread, that are tried as the reference. If all fail, the rest likely do.
REFERENCE_TRIES = 8
# The nanoseconds of one step of each case in a batch for the kernel. With the usual ten steps that
# repays sending the batch to a worker, and still lets a time limit act soon.
BATCH_STEP_WORK = 2e7
# The number of batches for the cases that the kernel leaves, and the least and most cases in one.
# Each batch pays for a set-up of its own, and a larger one would gain no more.
BATCHES, BATCH_SIZES = 16, (4, 128)
UNDER_WAY = 64  # The most batches that wait for a worker, which bounds their memory.


def solve_many(
    problem: cp.Problem, values: Mapping[cp.Parameter, Any], **options: Any
) -> CaseResults:
    """Solve a problem for many values of its Parameters, and leave it and its leaves as they are.

    Parameters
    ----------
    problem : cvxpy.Problem
    values : dict
        It maps Parameters to arrays whose first axis runs over the cases. The other Parameters
        keep their values.
    **options
        Those of `solve`. With ``best_of=1``, each case goes on from the solution of a like one,
        which is by far the fastest. `threads` and `executor` share out the cases, `time_limit` is
        for the whole call, and `callback` is called after each case.

    Returns
    -------
    CaseResults
        It has the arrays `status` and `value`, and ``result[variable]`` has a variable's values.

    Raises
    ------
    TypeError, ValueError
        As `solve` does, and for values of the wrong shape, with NaN, or of another problem.
    """
    settings = parse(options)
    deadline, source = Deadline(settings.time_limit), compiled_for(problem).source
    columns = checked_cases(source, values)
    run = _CaseSolver(Copier(problem, source), columns, settings, deadline)
    try:
        with np.errstate(all="ignore"):
            run.solve_all()
    except KeyboardInterrupt:
        if deadline.reason == INTERRUPT:  # a second Ctrl-C does not wait for an answer
            raise
        deadline.reason = INTERRUPT
    if message := run.close():
        warnings.warn(message, UserWarning, stacklevel=2)
    return run.results


class _CaseAnswer(NamedTuple):
    status: str
    value: float
    variables: list[Any]  # None for one without a value
    message: str


class _Copy:
    """This is a copy of the problem, on which one case after another is solved."""

    def __init__(self, copier: Copier, reference: Solution | list[Any] | None = None) -> None:
        self.problem = copier.copy()
        self.compiled = Compiled(self.problem)
        self.source, self.reference = self.compiled.source, reference
        self.solution: Solution | None = None  # of the last case
        self.error: Exception | None = None  # of the last case that had one

    def solve(
        self, columns: Columns, case: int, settings: Settings, deadline: Deadline
    ) -> _CaseAnswer:
        """Solve a case, starting at the reference. An error in it is kept, and not raised."""
        source, reference = self.source, self.reference
        for place, column in columns.items():
            source.parameters[place].save_value(column[case, ...])
        start = reference.values if isinstance(reference, Solution) else reference
        for variable, value in zip(source.variables, start or ()):
            variable.save_value(stored_form(variable, value))
        try:
            if isinstance(reference, Solution) and not self.compiled.is_convex:
                self.compiled.lift(self.problem)
                self.compiled.go_on_from(reference)
            answer = find_answer(self.problem, self.compiled, settings, deadline)
        except (ValueError, cp.SolverError) as error:
            self.error = error
            return _CaseAnswer(cp.SOLVER_ERROR, np.nan, [], str(error))
        self.solution = answer.solution
        found = {id(variable): value for variable, value in answer.variables}
        values = [dense(found.get(id(variable))) for variable in source.variables]
        return _CaseAnswer(answer.status.in_cvxpy, answer.value, values, answer.report.message)


class _CaseSolver:
    """This class fills in the results of one call."""

    def __init__(
        self, copier: Copier, columns: Columns, settings: Settings, deadline: Deadline
    ) -> None:
        self._copier, self._columns, self._deadline = copier, columns, deadline
        self._settings, self._copy = settings, _Copy(copier)
        self._own = settings._replace(verbose=False, callback=None, executor=None, history=False)
        count, source = len(next(iter(columns.values()))), self._copy.source
        self._arrays = [
            np.full((count, *v.shape), np.nan, complex if v.is_complex() else float)
            for v in source.variables
        ]
        self.results = CaseResults(
            np.full(count, cp.USER_LIMIT, dtype="U32"),
            np.full(count, source.sense * np.inf),
            {v.id: array for v, array in zip(source.variables, self._arrays)},
        )
        self._is_open, self._messages = np.ones(count, dtype=bool), dict[int, str]()
        self._counter = CaseCounter(count, deadline) if settings.verbose else None
        self._listeners = Listeners(deadline, None, settings.callback)

    def solve_all(self) -> None:
        if self._is_open.size:
            self._find_reference()
            self._solve_in_kernel()
            self._solve_one_by_one()

    def close(self) -> str | None:
        """Finish the printing, and return a warning if any case calls for one."""
        status = self.results.status
        if self._counter:
            self._counter.close(status)
        (doubtful,) = np.nonzero(~np.isin(status, WITHOUT_WARNING))
        if not doubtful.size:
            return None
        first = doubtful[0]
        reason = self._messages.get(first, f"It was not reached before {self._deadline.reason}.")
        return (
            f"{doubtful.size:,} of {status.size:,} cases have no sure answer. Case {first} has the "
            f"status {status[first]}. {reason}"
        )

    def _find_reference(self) -> None:
        """Solve cases until one is optimal. If each raises an error, the fault is the model's."""
        copy, settings, last = self._copy, self._own, self._is_open.size - 1
        is_cold = all(leaf_value(variable) is None for variable in copy.source.variables)
        if is_cold and goes_on_without_admm(settings):  # all cases follow it, so it must be good
            settings = settings._replace(best_of=None)
        tries = np.unique(np.linspace(0, last, REFERENCE_TRIES).astype(int))
        for case in tries:
            outcome = copy.solve(self._columns, case, settings, self._deadline)
            self._record_one(case, outcome)
            if outcome.status == cp.OPTIMAL and settings.warm_start:
                is_general = copy.solution and not self._changes_the_lifting()
                copy.reference = copy.solution if is_general else outcome.variables
            if outcome.status == cp.OPTIMAL or self._deadline.stopped():
                return
        if copy.error and np.all(self.results.status[tries] == cp.SOLVER_ERROR):
            raise copy.error

    def _changes_the_lifting(self) -> bool:
        """Tell whether a Parameter that varies is built into the lifted model, as exponents are."""
        copy = self._copy
        built_in = set(map(id, copy.compiled.lift(copy.problem).built_in))
        return any(id(copy.source.parameters[place]) in built_in for place in self._columns)

    def _solve_in_kernel(self) -> None:
        """Solve all cases from the reference, and record those that are surely at a minimum."""
        copy, reference, settings = self._copy, self._copy.reference, self._settings
        if not (isinstance(reference, Solution) and goes_on_without_admm(settings)):
            return
        lifted = copy.compiled.lift(copy.problem)
        varied = {id(copy.source.parameters[place]): c for place, c in self._columns.items()}
        is_in_vain = lifted.has_kinks or self._deadline.stopped()
        solver = None if is_in_vain else copy.compiled.solver(settings)
        if solver is None or not solver.is_compiled or solver.step_work > BATCH_STEP_WORK:
            return

        def inputs(cases: Ints) -> tuple[Ints, dict[int, Any], Floats]:
            parameters = {key: column[cases] for key, column in varied.items()}
            return cases, parameters, lifted.theta_of(parameters, cases.size)

        sent, kept = tee(map(inputs, self._batches(int(BATCH_STEP_WORK / solver.step_work))))
        start = solver.presolved.reduce(reference.x), reference.lifted_duals
        task, thetas = partial(_in_kernel, solver, *start), (each[2] for each in sent)
        workers = settings.threads or usable_cores(), settings.executor, UNDER_WAY
        with closing(ordered_map(task, thetas, self._deadline, *workers)) as ends:
            for found, (cases, parameters, _) in zip(ends, kept):
                if found is not None:
                    self._judge(lifted, found, cases, parameters)

    def _judge(
        self, lifted: ParametricModel, found: Cases, cases: Ints, parameters: dict[int, Any]
    ) -> None:
        values = lifted.values(found.x)
        objective, violation = self._copy.compiled.judge.many(values, parameters, cases.size)
        agrees = abs(lifted.readout.minimized(objective) - found.objective)
        holds = found.is_minimum & (violation <= self._settings.feas_tol)
        holds &= agrees <= STATIONARY * found.scale
        self._record(cases[holds], cp.OPTIMAL, objective[holds], [v[holds] for v in values])

    def _solve_one_by_one(self) -> None:
        size = int(np.clip(self._is_open.sum() // BATCHES, *BATCH_SIZES))
        sent, kept = tee(self._batches(size))
        batches = ({k: column[cases] for k, column in self._columns.items()} for cases in sent)
        executor = self._settings.executor
        settings = self._own._replace(threads=1) if executor else self._own
        task = partial(_one_by_one, self._copier, self._copy.reference, settings)
        with closing(ordered_map(task, batches, self._deadline, 1, executor, UNDER_WAY)) as ends:
            for outcomes, cases in zip(ends, kept):
                for case, outcome in zip(cases, outcomes):
                    self._record_one(case, outcome)

    def _batches(self, size: int) -> Iterator[Ints]:
        """Yield the cases that are open now, in batches, until the deadline."""
        cases = np.flatnonzero(self._is_open)
        for first in range(0, cases.size, size):
            if not self._deadline.stopped():
                yield cases[first : first + size]

    def _record_one(self, case: int, outcome: _CaseAnswer) -> None:
        if outcome.status not in WITHOUT_WARNING:
            self._messages[case] = outcome.message
        self._record(np.array([case]), *outcome[:3])

    def _record(self, cases: Ints, status: str, value: Any, variables: list[Any]) -> None:
        for array, values in zip(self._arrays, variables):
            array[cases] = np.nan if values is None else values
        self.results.status[cases], self.results.value[cases] = status, value
        self._is_open[cases] = False
        if self._counter:
            self._counter.count(cases.size)
        for case in cases if self._listeners else ():
            self._listeners.tell_case(int(case), float(self.results.value[case]))


def _in_kernel(
    solver: Solver, x: Floats, duals: Duals, thetas: Floats, deadline: Deadline
) -> Cases | None:
    return None if deadline.stopped() else solver.solve_cases(thetas, x, duals)


def _one_by_one(
    copier: Copier, reference: Any, settings: Settings, columns: Columns, deadline: Deadline
) -> list[_CaseAnswer]:
    """Return the outcomes of the cases that begin before the deadline."""
    copy, outcomes = None, []
    for case in range(len(next(iter(columns.values())))):
        if not deadline.stopped():
            copy = copy or _Copy(copier, reference)
            outcomes.append(copy.solve(columns, case, settings, deadline))
    return outcomes
