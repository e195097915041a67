"""Solve a problem by lifting it: from its last solution if that will do, and else by a search."""

import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import TypeVar

import cvxpy as cp
import numpy as np

from cvxpop.api import answer
from cvxpop.api.answer import Answer
from cvxpop.api.compiled import Begin, Compiled
from cvxpop.api.printing import Printer, entry_names
from cvxpop.api.set_up import StoppedInSetUpError, in_time
from cvxpop.api.translation import Solution, Translation
from cvxpop.decomposition.culprit import infeasible_variables
from cvxpop.decomposition.decomposition import Decomposition
from cvxpop.errors import InfeasibleError
from cvxpop.linalg.arrays import mask
from cvxpop.runtime.deadline import Deadline
from cvxpop.runtime.monitor import Listeners
from cvxpop.search.sampler import Hints
from cvxpop.settings import Settings
from cvxpop.solver.instance import Instance
from cvxpop.solver.pipeline import Context, Result, solve_instance
from cvxpop.solver.solver import nudged
from cvxpop.solver.status import Status

T = TypeVar("T")


def goes_on_without_admm(s: Settings) -> bool:
    """Tell whether the options ask for one warm start, and say nothing of how ADMM is to run."""
    return s.best_of == 1 and s.warm_start and not (s.bound or s.asks_for_admm)


class LiftedRoute:
    """This class finds the answer of one solve by lifting, and leaves the problem as it is."""

    def __init__(
        self,
        problem: cp.Problem,
        compiled: Compiled,
        settings: Settings,
        deadline: Deadline,
        printer: Printer | None = None,
    ) -> None:
        self._problem, self._compiled, self._settings = problem, compiled, settings
        self._deadline, self._printer = deadline, printer
        self._listeners = Listeners(deadline, printer, settings.callback)
        self._seconds = dict.fromkeys(answer.STAGES, 0.0)

    def answer(self) -> Answer:
        settings, seconds, deadline = self._settings, self._seconds, self._deadline
        try:
            with np.errstate(all="ignore"):  # an overflow is met where it matters, and ends a start
                return self._answer()
        except StoppedInSetUpError:
            return answer.stopped_in_set_up(self._compiled.source, settings, seconds, deadline)
        except InfeasibleError as proof:
            with np.errstate(all="ignore"):
                located = self._located(proof)
                return answer.infeasible(self._parametric, located, settings, seconds, deadline)

    def _answer(self) -> Answer:
        compiled, settings = self._compiled, self._settings
        self._parametric = self._set_up("lift", lambda begin: compiled.lift(self._problem))
        last = compiled.solution if settings.warm_start else None
        kept = last if last and last.is_kept_by(compiled.source.variables) else None
        if not compiled.shares_set_up(settings):
            return self._search(self._instance(), kept)
        # A way whose answer is in doubt gives way to one that is more like a first solve.
        goes_on = goes_on_without_admm(settings)
        found = self._go_on(last, kept is not None) if last and goes_on else None
        if found is not None and self._is_final(found):
            return found
        instance = self._instance()
        found = self._search(instance, kept, nudge=goes_on and kept is not None)
        if self._is_final(found):
            return found
        own = self._set_up("presolve", partial(compiled.own_instance, settings))
        if own is instance and kept is None:
            return found
        afresh = self._search(own, None, warm_start=kept is None)
        is_cut = afresh.status is Status.STOPPED and found.status.in_cvxpy == cp.OPTIMAL_INACCURATE
        return found if is_cut else afresh

    def _is_final(self, found: Answer) -> bool:
        """Tell whether to keep an answer that may owe something to an earlier solve.

        Unboundedness is judged by the sizes, so it is left to a set-up for these values alone.
        """
        if found.status is Status.STOPPED or self._deadline.stopped():
            return True
        is_decided = found.status.in_cvxpy == cp.OPTIMAL or self._settings.asks_for_admm
        is_decided &= found.status is not Status.UNBOUNDED
        return self._compiled.trusts(found.solution) and is_decided

    def _go_on(self, last: Solution, is_kept: bool) -> Answer | None:
        """Return the answer of the polish from the last solution, if it finds a minimum.

        If the user has given the variables other values, only the duals are the last ones.
        """
        solver = self._set_up("presolve", lambda begin: self._compiled.solver(self._settings))
        if solver is None:
            return None
        translation = Translation(self._parametric, self._compiled.judge, solver.presolved)
        x = solver.presolved.reduce(last.x) if is_kept else translation.hints(0, True, None).values
        if x is None or not (is_kept or np.isfinite(x).all()):
            return None
        if self._printer:
            self._printer.open_re_solve(self._compiled.source)
        result = solver.solve(x, last.lifted_duals, self._context(translation))
        return result and answer.from_result(result, translation, self._settings, self._seconds)

    def _search(
        self,
        instance: Instance,
        last: Solution | None,
        warm_start: bool = True,
        nudge: bool = False,
    ) -> Answer:
        compiled, settings = self._compiled, self._settings
        translation = Translation(self._parametric, compiled.judge, instance.presolved)
        hints = translation.hints(settings.seed, warm_start and settings.warm_start, last)
        if self._printer:
            self._printer.open(compiled.source, instance.stages, settings.best_of)
        if nudge and hints.values is not None:
            values = nudged(hints.values, instance.stages.nlp, settings.seed)
            hints = hints._replace(values=values, duals=None)
        result = self._solve(instance, hints, self._context(translation))
        return answer.from_result(result, translation, settings, self._seconds)

    def _solve(self, instance: Instance, hints: Hints, context: Context) -> Result:
        variables = sum(variable.size for variable in self._compiled.source.variables)
        announce = self._printer.open_split if self._printer else None
        try:
            with closing(Decomposition(instance, hints, context, variables, announce)) as splitter:
                return solve_instance(instance, hints, context, splitter)
        except InfeasibleError as proof:
            base, gain = instance.presolved.aliases
            lifted = (np.flatnonzero(np.isin(base, own) & (gain != 0)) for own in proof.args[1:])
            raise InfeasibleError(str(proof), *lifted) from None

    def _located(self, proof: InfeasibleError) -> InfeasibleError:
        """Return a proof that names the variables of the infeasible subproblem, if there is one."""
        parametric, settings, nodes = self._parametric, self._settings, None
        if len(proof.args) > 1:
            nodes = proof.args[1]
        elif settings.decompose:
            with suppress(KeyboardInterrupt):  # The answer is known.
                nodes = infeasible_variables(parametric.model(), settings.feas_tol, self._deadline)
        if nodes is None:
            return proof
        marks = parametric.values(mask(parametric.open_model.base.size, nodes).astype(float))
        names = entry_names(parametric.source.variables, marks)
        return InfeasibleError(f"in the subproblem of {names}, {proof}") if names else proof

    def _instance(self) -> Instance:
        return self._set_up("presolve", partial(self._compiled.instance, self._settings))

    def _context(self, translation: Translation) -> Context:
        readout, original = self._parametric.readout, translation.original()
        return Context(self._settings, self._deadline, readout, self._listeners, original)

    def _set_up(self, stage: str, work: Callable[[Begin], T]) -> T:
        """Do a part of the set-up within the time limit, and count its time."""

        def announce(activity: str) -> None:
            if self._printer:
                self._printer.activity = activity

        began = time.perf_counter()
        announce("lifting" if stage == "lift" else stage)
        found = in_time(self._problem, self._compiled, self._deadline, work, announce)
        self._seconds[stage] += time.perf_counter() - began
        return found
