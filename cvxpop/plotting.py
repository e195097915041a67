"""This module plots the history of a solve."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.report import Report
from cvxpop.settings import Settings


def plot_convergence(problem: cp.Problem) -> Any:
    """Plot the best start's residuals, objective and rho, and where all the starts ended.

    After a solve with ``bound=``, also plot how the gap closed.

    Parameters
    ----------
    problem : cvxpy.Problem
        Last solved with ``method="admm4pop"`` and ``history=True``.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    ValueError
        If the last solve recorded no history.
    ImportError
        Without matplotlib, which the extra ``plot`` installs.
    """
    report = getattr(problem.solver_stats, "extra_stats", None)
    if not (isinstance(report, Report) and (report.history or report.bound_history)):
        raise ValueError(
            "There are no iterations to plot. Solve a problem that has products with "
            'problem.solve(method="admm4pop", history=True) first.'
        )
    try:
        from matplotlib import pyplot, ticker
    except ImportError as error:
        raise ImportError(
            "plot_convergence needs matplotlib. Install it, or cvxpop's extra named plot."
        ) from error

    rows = 3 if report.bound_history else 2
    figure, grid = pyplot.subplots(rows, 2, figsize=(9, 3 * rows), layout="constrained")
    (residuals, objective), (penalty, spread) = grid[:2]
    stage, count, value, primal, dual, rho = (
        map(np.array, zip(*report.history)) if report.history else np.zeros((6, 0))
    )
    residuals.semilogy(count, np.maximum(primal, 1e-16), label="primal")
    residuals.semilogy(count, np.maximum(dual, 1e-16), label="dual")
    objective.plot(count, value)
    penalty.semilogy(count, rho, drawstyle="steps-post")
    for axes, title in ((residuals, "Residuals"), (objective, "Objective"), (penalty, "Penalty ρ")):
        if "polish" in stage:
            axes.axvspan(count[stage == "polish"][0] - 0.5, count[-1], color="0.9", label="polish")
        axes.set(title=title, xlabel="iteration")
    residuals.legend()
    _plot_starts(spread, report, isinstance(problem.objective, cp.Maximize))
    if report.bound_history:
        _plot_bounds(grid[2, 0], grid[2, 1], report)
    for axes in grid[:2].flat:
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, min_n_ticks=1))
    return figure


def _plot_bounds(values: Any, gaps: Any, report: Report) -> None:
    """Plot the incumbent and the bound on one axes, and their gap on another, against time."""
    _, _, objective, bound, gap, seconds = map(np.array, zip(*report.bound_history))
    values.plot(seconds, objective, ".-", drawstyle="steps-post", label="incumbent")
    values.plot(seconds, bound, ".-", drawstyle="steps-post", label="bound")
    values.set(title="Incumbent and bound", xlabel="seconds")
    values.legend()
    gaps.plot(seconds, np.maximum(gap, 1e-16), ".-", drawstyle="steps-post")
    gaps.set(title="Gap", xlabel="seconds", yscale="log" if np.isfinite(gap).any() else "linear")


def _plot_starts(axes: Any, report: Report, maximize: bool) -> None:
    """Plot the final objective of each start, best first, and mark the infeasible ones."""
    starts = np.array(sorted(report.starts, reverse=maximize))
    rank = np.arange(1, len(starts) + 1)
    feasible = starts[:, 1] <= max(Settings().feas_tol, starts[:, 1].min())
    axes.plot(rank[feasible], starts[feasible, 0], "o", markersize=4, label="feasible")
    if not feasible.all():
        axes.plot(rank[~feasible], starts[~feasible, 0], "x", color="C3", label="infeasible")
        axes.legend()
    if np.ptp(starts[:, 0]) <= 1e-6 * max(1.0, abs(starts[0, 0])):  # do not magnify rounding
        margin = 0.05 * max(1.0, abs(starts[0, 0]))
        axes.set_ylim(starts[0, 0] - margin, starts[0, 0] + margin)
    axes.set(title="Objective of each start", xlabel="starts, best first")
