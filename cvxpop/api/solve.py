"""This module holds the solve method, which chooses a route and stores its answer."""

import warnings
from contextlib import nullcontext
from typing import Any

import cvxpy as cp

from cvxpop.api.answer import Answer, stopped_in_set_up
from cvxpop.api.compiled import Compiled, compiled_for, forget
from cvxpop.api.convex_route import by_convex_solver
from cvxpop.api.lifted_route import LiftedRoute
from cvxpop.api.options import parse
from cvxpop.api.printing import Printer
from cvxpop.runtime.deadline import INTERRUPT, Deadline
from cvxpop.settings import Settings

WITHOUT_WARNING = cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED


def solve(problem: cp.Problem, **options: Any) -> float:
    """Solve a nonconvex problem. ``problem.solve(method="admm4pop", ...)`` calls this.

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
    decompose : bool, default True
        Split the model into subproblems where that pays. False never does.
    threads : int, optional
        The cores to use. By default, all that the process may use.
    executor : concurrent.futures.Executor, optional
        Where to run the starts after the first, and the subproblems.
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

    try:
        answer = find_answer(problem, compiled, settings, deadline, printer)
    except KeyboardInterrupt:
        if deadline.reason == INTERRUPT:  # a second Ctrl-C does not wait for an answer
            raise
        deadline.reason = INTERRUPT
        forget(problem)  # what was kept of it may be half made
        answer = stopped_in_set_up(compiled.source, settings, {}, deadline)
    answer.store(problem, deadline.elapsed())
    compiled.record(answer.report, answer.solution)
    if printer:
        printer.close(answer, deadline.elapsed())
    if answer.has_warning or answer.status.in_cvxpy not in WITHOUT_WARNING:
        warnings.warn(answer.report.message, UserWarning, stacklevel=3)
    return answer.value


def find_answer(
    problem: cp.Problem,
    compiled: Compiled,
    settings: Settings,
    deadline: Deadline,
    printer: Printer | None = None,
) -> Answer:
    """Return the answer to a problem, without storing it."""

    def by_lifting(settings: Settings) -> Answer:
        with printer.heartbeat(deadline) if printer else nullcontext():
            return LiftedRoute(problem, compiled, settings, deadline, printer).answer()

    if compiled.is_convex:
        return by_convex_solver(problem, compiled, settings, deadline, by_lifting)
    return by_lifting(settings)
