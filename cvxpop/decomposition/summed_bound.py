"""Bound the sum of the minima of some subproblems, by the sum of their own bounds.

Each gets a share of the absolute tolerance. For that a constant is added to its cost, so that its
value is that share over `gap_tol`, and the usual relative gap is the one to close.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxpop.decomposition.alone import Found, Resources, SolveMethod, solve_alone
from cvxpop.decomposition.separate import MOST_IN_TASK
from cvxpop.decomposition.subproblems import BatchMember
from cvxpop.linalg.ldl import Analyses
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Model
from cvxpop.model.tape import ONE
from cvxpop.runtime.deadline import Deadline, Interval
from cvxpop.runtime.executor import ordered_map

# The share of the time left that a round hands out. Each subproblem may overrun its own a little.
ROUND_SHARE = 0.8
KEPT_SHARE = 0.5  # A subproblem may borrow all but this share of the time of those after it.
LEAST_GROWTH = 1.5  # A subproblem is bounded anew only if it gets this many times its last time.
ROUNDING = 1e-14  # A sum of bounds is lowered by this share of its terms.


class Summed(NamedTuple):
    """This holds a bound on the sum, its nodes, and the best that was found for each subproblem."""

    bound: float
    nodes: int
    found: list[Found | None]


def summed_bound(
    members: list[BatchMember],
    tolerance: float,
    method: SolveMethod,
    resources: Resources,
    deadline: Deadline,
    tell: Callable[[Summed], object] = lambda summed: None,
) -> Summed:
    """Bound the subproblems until they are within `tolerance` of their `x` in all, or time is up.

    Those that have not closed their gaps get the time that the others leave, in further rounds.
    `tell` hears of each round. Raise `InfeasibleError` if a subproblem has no point.
    """
    gap_tol, models = method.settings.gap_tol, [each.subproblem.model for each in members]
    values = np.nan_to_num([m.cost @ m.at(each.x) for m, each in zip(models, members)], posinf=0.0)
    shares = (1 / values.size + abs(values) / (abs(values).sum() or 1.0)) / 2
    constants = (tolerance * shares / gap_tol - values) * (tolerance > 0)
    shifted = list(map(_shifted, members, constants))
    method = method._replace(settings=method.settings._replace(best_of=1))
    bounds, found = (
        np.array(list(map(_by_intervals, models))),
        list[Found | None]([None] * values.size),
    )
    summed, left, last = Summed(-np.inf, 0, found), np.arange(values.size), 0.0
    while left.size and not deadline.stopped():
        seconds = ROUND_SHARE * deadline.remaining() / left.size
        if not seconds > LEAST_GROWTH * last:
            break
        parts = np.array_split(left, -(-left.size // MOST_IN_TASK))
        tasks, nodes, still_open = ([shifted[k] for k in part] for part in parts), summed.nodes, []
        # The tree is mostly Python on a small model, so threads would only queue for the GIL.
        results = ordered_map(
            partial(_bound, method, seconds), tasks, deadline, 1, resources.executor
        )
        with closing(results):
            for k, new in (pair for part, some in zip(parts, results) for pair in zip(part, some)):
                bounds[k], nodes = max(bounds[k], new.bound - constants[k]), nodes + new.nodes
                if new.is_feasible:
                    shifted[k] = shifted[k]._replace(x=new.x)
                    found[k] = new._replace(objective=new.objective - constants[k])
                if not (
                    new.is_feasible and new.objective - new.bound <= gap_tol * abs(new.objective)
                ):
                    still_open.append(k)
        margin = ROUNDING * (abs(bounds).sum() + abs(constants).sum())
        summed, left, last = (
            Summed(bounds.sum() - margin, nodes, found),
            np.array(still_open),
            seconds,
        )
        tell(summed)
    return summed


def _by_intervals(model: Model) -> float:
    """Return a first bound, for a subproblem that the time may not reach."""
    box = propagate(model.tape, model.box) or model.box
    costly = np.flatnonzero(model.cost)
    ends = np.where(model.cost > 0, box.lower, box.upper)
    terms = model.cost[costly] * ends[costly]
    return float(terms.sum() - ROUNDING * abs(terms).sum())


def _shifted(member: BatchMember, constant: float) -> BatchMember:
    model = member.subproblem.model
    return member.with_model(
        replace(model, cost=model.cost + constant * np.eye(1, model.size, ONE)[0])
    )


def _bound(
    method: SolveMethod, seconds: float, members: list[BatchMember], deadline: Deadline
) -> list[Found]:
    """Bound as many of some subproblems as the time allows. They share their `seconds` each."""
    found, analyze, own = list[Found](), Analyses(), Interval(deadline, seconds * len(members))
    for left, member in zip(range(len(members), 0, -1), members):
        if deadline.stopped():
            break
        allowed = Interval(
            deadline, max(own.remaining() - KEPT_SHARE * seconds * (left - 1), seconds)
        )
        warm = member._replace(hints=member.hints._replace(values=member.x))
        found.append(solve_alone(warm, method, allowed, analyze))
    return found
