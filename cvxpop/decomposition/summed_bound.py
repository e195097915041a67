"""Bound the sum of the minima of some subproblems, by the sum of their own bounds.

Each gets a share of the absolute tolerance. For that a constant is added to its cost, so that its
value is that share over `gap_tol`, and the usual relative gap is the one to close.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from cvxpop.decomposition.alone import Found, Resources, SolveMethod, in_tasks, solve_alone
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
    was_cut: bool = True  # whether more time might have given a higher bound


def summed_bound(
    method: SolveMethod,
    resources: Resources,
    members: list[BatchMember],
    tolerance: float,
    deadline: Deadline,
    tell: Callable[[Summed], object] = lambda summed: None,
) -> Summed:
    """Bound the subproblems until they are within `tolerance` of their `x` in all, or time is up.

    Those that were cut short get the time that the others leave, in further rounds.
    `tell` hears of each round. Raise `InfeasibleError` if a subproblem has no point.
    """
    gap_tol, models = method.settings.gap_tol, [each.subproblem.model for each in members]
    values = np.nan_to_num([m.cost @ m.at(each.x) for m, each in zip(models, members)], posinf=0.0)
    shares = (1 / values.size + abs(values) / (abs(values).sum() or 1.0)) / 2
    constants = (tolerance * shares / gap_tol - values) * (tolerance > 0)
    shifted = list(map(_shifted, members, constants))
    method = method._replace(settings=method.settings._replace(best_of=1))
    bounds = np.array(list(map(_by_intervals, models)))
    summed, last = Summed(-np.inf, 0, [None] * values.size), 0.0
    left = sorted(range(values.size), key=lambda k: members[k].terms)
    while left and not deadline.stopped():
        per_term = ROUND_SHARE * deadline.remaining() / sum(members[k].terms for k in left)
        if not per_term > LEAST_GROWTH * last:
            break
        tasks, work = in_tasks([shifted[k] for k in left]), partial(_bound, method, per_term)
        # The tree is mostly Python on a small model, so threads would only queue for the GIL.
        with closing(ordered_map(work, tasks, deadline, 1, resources.executor)) as results:
            ends = [(k, new) for k, new in zip(left, chain.from_iterable(results)) if new]
        for k, new in ends:
            bounds[k] = max(bounds[k], new.bound - constants[k])
            if new.is_feasible:
                shifted[k] = shifted[k]._replace(x=new.x)
                summed.found[k] = new._replace(objective=new.objective - constants[k])
        bound = bounds.sum() - ROUNDING * (abs(bounds).sum() + abs(constants).sum())
        nodes = summed.nodes + sum(new.nodes for _, new in ends)
        was_cut = len(ends) < len(left) or any(new.was_cut for _, new in ends)
        summed = Summed(bound, nodes, summed.found, was_cut)
        tell(summed)
        left, last = [k for k, new in ends if new.was_cut], per_term
    return summed


def _by_intervals(model: Model) -> float:
    """Return a first bound, for a subproblem that the time may not reach."""
    box, costly = propagate(model.tape, model.box) or model.box, np.flatnonzero(model.cost)
    terms = model.cost[costly] * np.where(model.cost > 0, box.lower, box.upper)[costly]
    return float(terms.sum() - ROUNDING * abs(terms).sum())


def _shifted(member: BatchMember, constant: float) -> BatchMember:
    cost = member.subproblem.model.cost.copy()
    cost[ONE] += constant
    return member.with_model(replace(member.subproblem.model, cost=cost))


def _bound(
    method: SolveMethod, per_term: float, members: list[BatchMember], deadline: Deadline
) -> list[Found | None]:
    """Bound some subproblems, which share the seconds that their terms give them."""
    found, analyze, later = list[Found | None](), Analyses(), sum(each.terms for each in members)
    shared = Interval(deadline, per_term * later)
    for member in members:
        later -= member.terms
        seconds = max(per_term * member.terms, shared.remaining() - KEPT_SHARE * per_term * later)
        warm = member._replace(hints=member.hints._replace(values=member.x))
        allowed = Interval(deadline, seconds)
        found.append(None if deadline.stopped() else solve_alone(warm, method, allowed, analyze))
    return found
