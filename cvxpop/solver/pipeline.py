"""Solve an instance from the beginning: run its starts, and then bound its minimum."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from cvxpop.admm.run import StoppingCriteria
from cvxpop.bounds.ladder import Ladder, refute
from cvxpop.bounds.standing import Standing, Subject
from cvxpop.jit import Floats
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import STATIONARY, Point
from cvxpop.report import BoundStep, Iteration, Start
from cvxpop.runtime.deadline import ENOUGH, INTERRUPT, Deadline
from cvxpop.runtime.executor import usable_cores
from cvxpop.runtime.monitor import Listeners
from cvxpop.runtime.readout import Readout
from cvxpop.search.discrete.turns import join_outer_approximation
from cvxpop.search.fitting.screening import fit_of
from cvxpop.search.job import Job
from cvxpop.search.kinks import Original
from cvxpop.search.multistart import Multistart
from cvxpop.search.sampler import Hints
from cvxpop.settings import Settings
from cvxpop.solver.instance import Instance

# The distance from a bound, in a variable's size, within which the barrier takes it for active.
SNAP = 1e-7
# The share of each tolerance that putting variables on their bounds may use up.
SNAP_SHARE = 0.1


class Context(NamedTuple):
    """This holds what one solve gives to any method, besides its model."""

    settings: Settings
    deadline: Deadline
    readout: Readout
    listeners: Listeners | None = None
    original: Original | None = None


class GlobalBound(NamedTuple):
    value: float  # a lower bound on the lifted model, which minimizes
    nodes: int = 0
    history: tuple[BoundStep, ...] = ()
    is_closed: bool = False  # whether it has met the incumbent


class Result(NamedTuple):
    """This holds where the solve of a presolved model ended."""

    nlp: Nlp
    points: tuple[Point, ...]  # the best, perhaps after a copy with variables put on their bounds
    starts: tuple[Start, ...]
    history: tuple[Iteration, ...]
    seconds: dict[str, float]
    stopped_by: str | None = None
    admm_converged: bool = False
    iterations: int = 0
    residuals: tuple[float, float] = 0.0, 0.0
    conflict: float = 0.0
    is_unbounded: bool = False
    bound: GlobalBound | None = None
    subproblems: int = 1
    without_effect: Sequence[int] = ()  # the variables in which a fit has ended on a plateau
    # This finds the distinct minima besides the best, which takes work that only an answer needs.
    other_optima: Callable[[], tuple[Point, ...]] = tuple


class Splitter(Protocol):
    """This splits a model into subproblems, for the search and for the bound, where that pays."""

    most_work: float  # of the search, if the model is itself a subproblem

    @property
    def subproblems(self) -> int: ...

    def join(self, multistart: Multistart) -> None: ...

    def climb(self, ladder: Ladder, standing: Standing) -> None: ...


def solve_instance(
    instance: Instance, hints: Hints, context: Context, splitter: Splitter | None = None
) -> Result:
    """Run the search and any bound. Raise `InfeasibleError` if a proof of that turns up."""
    settings, deadline, subject = context.settings, context.deadline, subject_of(instance)
    ladder = Ladder(subject, settings.bound, settings.order) if settings.bound else None
    multistart = new_multistart(instance, hints, context)
    if splitter:
        splitter.join(multistart)
    for_bound = deadline.remaining() / 2 if ladder else 0.0
    most_work = splitter.most_work if splitter else np.inf
    join_outer_approximation(multistart, instance.workspace, settings, for_bound, most_work)
    multistart.run(
        settings.best_of, settings.executor, lambda: refute(subject, deadline), for_bound
    )
    stopped_by = multistart.stopped_by
    try:
        if multistart.is_unbounded or _is_only_roughly_feasible(instance, multistart):
            refute(subject, deadline)
    except KeyboardInterrupt:
        deadline.stop(stopped_by := INTERRUPT)
    searched = time.perf_counter()
    bound = global_bound(ladder, multistart, context, splitter) if ladder else None
    bound_seconds = time.perf_counter() - searched if ladder else 0.0
    is_decided = stopped_by or multistart.is_unbounded or bound and bound.is_closed
    if not is_decided and not multistart.finish_refining():
        stopped_by = deadline.reason
    best, nlp = multistart.incumbent, instance.stages.nlp
    return Result(
        nlp,
        with_snapped(nlp, best.point) if settings.polish else (best.point,),
        tuple(multistart.starts),
        best.history,
        {
            "admm": multistart.admm_seconds,
            "polish": multistart.polish_seconds,
            "bound": bound_seconds,
        },
        stopped_by,
        best.converged,
        multistart.iterations,
        (best.primal_residual, best.dual_residual),
        instance.conflict,
        multistart.is_unbounded,
        bound,
        subproblems=splitter.subproblems if splitter else 1,
        without_effect=multistart.without_effect(),
        other_optima=multistart.other_optima,
    )


def new_multistart(instance: Instance, hints: Hints, context: Context) -> Multistart:
    settings, deadline, readout, listeners, original = context
    default = instance.stages.default_criteria()
    criteria = StoppingCriteria(
        settings.max_iter or default.max_iter,
        default.eps_abs if settings.eps_abs is None else settings.eps_abs,
        default.eps_rel if settings.eps_rel is None else settings.eps_rel,
    )
    is_local = settings.best_of == 1 and hints.values is not None
    fit = None
    if not (settings.asks_for_admm or is_local and hints.duals is not None):
        fit = fit_of(instance.stages.nlp, hints, deadline, is_local)
    job = Job(instance.stages, hints, criteria, readout, settings.history, fit)
    return Multistart(job, instance.workspace, deadline, listeners, settings.threads, original)


def subject_of(instance: Instance) -> Subject:
    nlp = instance.stages.nlp
    return Subject(instance.model, nlp.flat, nlp.reachable, nlp.tolerances.size)


def global_bound(
    ladder: Ladder, multistart: Multistart, context: Context, splitter: Splitter | None = None
) -> GlobalBound:
    """Return a lower bound. The relaxations' points are more starts for the search."""
    (settings, deadline, readout, listeners, _), history = context, []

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
            violation = multistart.incumbent.point.violation
            listeners.tell_bound(len(multistart.starts) - 1, violation, step)

    if multistart.is_unbounded:
        return GlobalBound(-np.inf)
    standing = Standing(ladder.subject, settings.gap_tol, incumbent(), local_solve, tell)
    standing.tell("multistart")
    if splitter:
        splitter.climb(ladder, standing)
    else:
        ladder.climb(standing, deadline, settings.threads or usable_cores(), settings.executor)
    bound = -np.inf if multistart.is_unbounded else standing.bound
    return GlobalBound(bound, standing.nodes, tuple(history), not standing.is_open)


def with_snapped(nlp: Nlp, point: Point) -> tuple[Point, ...]:
    """Return a copy of the point that is snapped to its bounds, if harmless, and then the point.

    The copy is worth trying because a barrier method stops just short of the active bounds.
    """
    if not nlp.flat.model.has_bounds:
        return (point,)
    count, tolerances = nlp.flat.first_inner, nlp.tolerances
    x, lower, upper = point.x[:count], tolerances.lower[:count], tolerances.upper[:count]
    gap = SNAP * tolerances.size
    moved = np.where(x - lower < gap, lower, np.where(upper - x < gap, upper, x))
    if (moved == x).all():
        return (point,)
    snapped = nlp.measure(moved, point.duals)
    is_harmless = snapped.violation <= max(point.violation, SNAP_SHARE * nlp.feas_tol)
    is_harmless &= snapped.error <= max(point.error, SNAP_SHARE * STATIONARY)
    # A point that was refined in its own sizes has a finer scale than `nlp` would give it.
    is_harmless &= snapped.objective <= point.objective + STATIONARY * point.scale
    return (snapped, point) if is_harmless else (point,)


def _is_only_roughly_feasible(instance: Instance, multistart: Multistart) -> bool:
    """Tell whether the best point is feasible only relative to its terms.

    That happens at huge values in an infeasible model.
    """
    nlp = instance.stages.nlp
    model, x = nlp.flat.model, multistart.incumbent.point.x
    violation = (model.row_gain * abs(x - model.box.clip(x))).max()
    return multistart.is_feasible and bool(violation > nlp.feas_tol)
