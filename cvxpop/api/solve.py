"""The solve method: lift, presolve, multistart, bound, check."""

import time
import warnings
from contextlib import nullcontext
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.admm.run import StoppingCriteria
from cvxpop.api import answer
from cvxpop.api.compiled import Compiled, compiled_for, forget
from cvxpop.api.convex_route import by_convex_solver
from cvxpop.api.options import parse
from cvxpop.api.printing import Printer
from cvxpop.api.set_up import set_up_in_time
from cvxpop.bounds.ladder import Ladder, refute
from cvxpop.bounds.standing import Standing, Subject
from cvxpop.errors import InfeasibleError
from cvxpop.jit import Floats
from cvxpop.nlp.optimality import Point
from cvxpop.report import BoundStep
from cvxpop.runtime.deadline import ENOUGH, INTERRUPT, Deadline
from cvxpop.runtime.executor import usable_cores
from cvxpop.runtime.monitor import Listeners
from cvxpop.search.job import Job
from cvxpop.search.kinks import Original
from cvxpop.search.multistart import Multistart
from cvxpop.settings import Settings
from cvxpop.solver.instance import Instance, Solution


def solve(problem: cp.Problem, **options: Any) -> float:
    """Solve a polynomial problem. ``problem.solve(method="admm4pop", ...)`` calls this.

    It fills in the problem's value, status and `solver_stats`, whose `extra_stats` is a `Report`,
    and the values of the variables and duals.

    Parameters
    ----------
    problem : cvxpy.Problem
    best_of : int or math.inf, optional
        The number of starts. By default, go on while more are likely to pay. With `math.inf`,
        search until `time_limit`, or with `bound` for half of it.
    seed : int, default 0
        The same call gives the same answer, unless a time limit cuts it short.
    warm_start : bool, default True
        Begin the first start at the variables' values, and on a re-solve at the last duals too.
    time_limit : float, optional
        Seconds for the whole call.
    feas_tol : float, default 1e-6
        The largest violation of the constraints in an ``optimal`` answer.
    bound : {True, "mccormick", "shor", "moment", "branch"}, optional
        Also bound the global optimum. "branch" is branch and bound, and True combines them all.
    order : int, optional
        The order of the moment relaxation.
    gap_tol : float, default 1e-4
        The relative gap at which an answer is certified, and at which `bound` stops.
    threads : int, optional
        The cores to use. By default, all that the process may use.
    executor : concurrent.futures.Executor, optional
        Where to run the starts after the first.
    verbose : bool, default False
        Print the progress.
    callback : callable, optional
        Called with the progress. It stops the solve by returning True.
    history : bool, default False
        Record every iteration of the best start, for `plot_convergence`.
    rho : float or "guaranteed", optional
        A fixed penalty, or with `gamma` one that is proven to converge. By default it adapts.
    gamma : float, optional
        Use the relaxed variant, with ``gamma * sum_squares(Cx - c)`` for the linear equalities.
    solver : str, optional
        The cvxpy solver of the x-step. By default, the fastest way that fits.
    solver_opts : dict, optional
        That solver's options.
    max_iter : int, optional
        ADMM iterations for each start.
    eps_abs, eps_rel : float, optional
        ADMM's thresholds on its primal and dual residuals.
    scaling, polish : bool, default True
        Whether to presolve and scale, and whether to polish with second-order steps.
    ignore_dpp : bool, default False
        As in plain ``solve()``, for a problem without products. With them DPP is never required.

    Returns
    -------
    float
        The objective at the returned point, or an infinity if there is none.

    Raises
    ------
    NotPolynomialError
        If the problem holds an expression that is neither polynomial nor convex where it stands.
    TypeError, ValueError
        For an unknown option; for a value out of range, NaN data, or a model beyond the limits.
    """
    settings = parse(options)
    printer = Printer() if settings.verbose else None
    deadline = Deadline(settings.time_limit)
    compiled = compiled_for(problem)

    def admm4pop(settings: Settings) -> answer.Answer:
        # An overflow is met where it matters, and ends one start.
        with np.errstate(all="ignore"), printer.heartbeat(deadline) if printer else nullcontext():
            return _admm4pop(problem, compiled, settings, deadline, printer)

    try:
        if compiled.is_convex:
            result = by_convex_solver(problem, compiled, settings, deadline, admm4pop)
        else:
            result = admm4pop(settings)
    except KeyboardInterrupt:
        if deadline.reason == INTERRUPT:  # a second Ctrl-C does not wait for an answer
            raise
        deadline.reason = INTERRUPT
        forget(problem)  # what was kept of it may be half made
        seconds = {"lift": 0.0, "presolve": 0.0}
        result = answer.not_begun(compiled.source, settings, seconds, deadline)
    if result is None:
        return problem.value
    result.store(problem)
    compiled.record(result.report, compiled.solution)
    if printer:
        printer.close(result)
    if result.status not in (cp.OPTIMAL, cp.INFEASIBLE):
        warnings.warn(result.report.message, UserWarning, stacklevel=3)
    return result.value


def lifted_solution(problem: cp.Problem, compiled: Compiled) -> Solution | None:
    """One start from the variables' values, which leaves the problem as it is."""
    compiled.solution = None
    _admm4pop(problem, compiled, Settings(best_of=1), Deadline(None), None)
    return compiled.solution


def _admm4pop(
    problem: cp.Problem,
    compiled: Compiled,
    settings: Settings,
    deadline: Deadline,
    printer: Printer | None,
) -> answer.Answer:
    seconds = dict.fromkeys(("lift", "presolve", "admm", "polish", "bound", "check"), 0.0)

    def announce(stage: str) -> None:
        if stage == "presolve":
            seconds["lift"] = deadline.elapsed()
        if printer:
            printer.activity = stage

    try:
        instance = set_up_in_time(problem, compiled, settings, deadline, announce)
        if instance is None:
            return answer.not_begun(compiled.source, settings, dict(seconds), deadline)
        subject = partial(subject_of, instance)
        ladder = Ladder(subject(), settings.bound, settings.order) if settings.bound else None
        listeners = Listeners(deadline, printer, settings.callback)
        multistart = new_multistart(compiled, instance, settings, deadline, listeners)
        seconds["presolve"] = deadline.elapsed() - seconds["lift"]
        if printer:
            printer.open(compiled.source, instance.stages, settings.best_of)
        for_bound = deadline.remaining() / 2 if ladder else 0.0
        multistart.run(
            settings.best_of, settings.executor, lambda: refute(subject(), deadline), for_bound
        )
        stopped_by = multistart.stopped_by
        try:
            if multistart.is_unbounded or _is_only_roughly_feasible(instance, multistart):
                refute(subject(), deadline)
        except KeyboardInterrupt:
            deadline.stop(stopped_by := INTERRUPT)
        searched = time.perf_counter()
        bound = global_bound(ladder, multistart, settings, listeners) if ladder else None
        seconds["bound"] = time.perf_counter() - searched if ladder else 0.0
    except InfeasibleError as proof:
        return answer.infeasible(compiled.lift(problem), proof, settings, seconds, deadline)
    seconds["admm"], seconds["polish"] = multistart.admm_seconds, multistart.polish_seconds
    return answer.from_multistart(
        compiled, instance, multistart, stopped_by, bound, settings, seconds
    )


def _is_only_roughly_feasible(instance: Instance, multistart: Multistart) -> bool:
    """Far enough out, a contradiction passes for rounding."""
    nlp = instance.stages.nlp
    model, x = nlp.flat.model, multistart.incumbent.point.x
    violation = (model.row_gain * abs(x - model.box.clip(x))).max()
    return multistart.is_feasible and bool(violation > nlp.feas_tol)


def subject_of(instance: Instance) -> Subject:
    nlp = instance.stages.nlp
    return Subject(instance.presolved.model, nlp.flat, nlp.reachable, nlp.tolerances.size)


def global_bound(
    ladder: Ladder, multistart: Multistart, settings: Settings, listeners: Listeners | None = None
) -> answer.GlobalBound:
    """A lower bound. The relaxations' points are more starts for the search."""
    readout, deadline, history = multistart.job.readout, multistart.deadline, []

    def incumbent() -> Point | None:
        return multistart.incumbent.point if multistart.is_feasible else None

    def local_solve(x: Floats) -> Point | None:
        multistart.add_start(x)
        if multistart.is_unbounded:
            deadline.stop(ENOUGH)
        return incumbent()

    def tell(method: str, standing: Standing) -> None:
        value, bound = float(readout.shown(standing.value)), float(readout.shown(standing.bound))
        step = BoundStep(method, standing.nodes, value, bound, standing.gap, deadline.elapsed())
        if settings.history:
            history.append(step)
        if listeners:
            listeners.tell_bound(
                len(multistart.starts) - 1, multistart.incumbent.point.violation, step
            )

    if multistart.is_unbounded:
        return answer.GlobalBound(-np.inf)
    standing = Standing(ladder.subject, settings.gap_tol, incumbent(), local_solve, tell)
    standing.tell("multistart")
    ladder.climb(standing, deadline, settings.threads or usable_cores(), settings.executor)
    bound = -np.inf if multistart.is_unbounded else standing.bound
    return answer.GlobalBound(bound, standing.nodes, tuple(history))


def new_multistart(
    compiled: Compiled,
    instance: Instance,
    settings: Settings,
    deadline: Deadline,
    listeners: Listeners | None = None,
) -> Multistart:
    default = instance.stages.default_criteria()
    criteria = StoppingCriteria(
        settings.max_iter or default.max_iter,
        default.eps_abs if settings.eps_abs is None else settings.eps_abs,
        default.eps_rel if settings.eps_rel is None else settings.eps_rel,
    )
    hints = instance.hints(settings, compiled.solution)
    job = Job(instance.stages, hints, criteria, instance.parametric.readout, settings.history)
    original = None
    if instance.parametric.adds_variables:
        original = Original(instance.restate, partial(answer.evaluate, compiled, instance))
    return Multistart(job, instance.workspace, deadline, listeners, settings.threads, original)
