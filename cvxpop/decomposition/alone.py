"""Search or bound one subproblem as a model of its own, by the whole pipeline."""

from collections.abc import Callable
from concurrent.futures import Executor
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cvxpop.decomposition.subproblems import BatchMember
from cvxpop.errors import InfeasibleError
from cvxpop.jit import Floats
from cvxpop.linalg.ldl import Analyze
from cvxpop.model.model import Box, Duals
from cvxpop.runtime.deadline import INTERRUPT, Deadline
from cvxpop.runtime.readout import Readout
from cvxpop.search.sampler import Hints
from cvxpop.settings import Settings
from cvxpop.solver.instance import Instance, instance_of, setup_options
from cvxpop.solver.pipeline import Context, Splitter, solve_instance

# The terms of a task for a worker, which then takes about a tenth of a second. The set-up makes a
# smaller subproblem count as the second number.
TASK_TERMS, LEAST_TERMS = 800, 100


class Resources(NamedTuple):
    """This says where the subproblems run."""

    threads: int
    executor: Executor | None


class SolveMethod(NamedTuple):
    """This says how a subproblem is solved. `split` makes its own splitter."""

    settings: Settings
    split: Callable[[Instance, Hints, Context], Splitter]


class Found(NamedTuple):
    """This holds where the solve of a subproblem ended."""

    x: Floats  # ONE and the variables
    duals: Duals
    objective: float
    is_feasible: bool
    bound: float = -np.inf
    nodes: int = 0
    was_cut: bool = False  # whether the time ended with its gap open


def in_tasks(members: list[BatchMember]) -> list[list[BatchMember]]:
    """Divide subproblems, in their order, into tasks that repay sending them to a worker."""
    weights = np.cumsum([0, *(max(each.terms, LEAST_TERMS) for each in members[:-1])])
    tasks = groupby(zip(weights // TASK_TERMS, members), key=lambda pair: pair[0])
    return [[member for _, member in task] for _, task in tasks]


def solve_alone(
    member: BatchMember, method: SolveMethod, deadline: Deadline, analyze: Analyze
) -> Found:
    """Solve a subproblem. If it is proven infeasible, raise an error that has its variables."""
    model, (seed, values, _, box) = member.subproblem.model, member.hints
    context = Context(method.settings, deadline, Readout())
    try:
        instance = instance_of(model, setup_options(method.settings), analyze, lambda stage: None)
        reduce = instance.presolved.reduce
        box = box and Box(*np.sort([reduce(box.lower), reduce(box.upper)], axis=0))
        hints = Hints(seed, None if values is None else reduce(values), None, box)
        splitter = method.split(instance, hints, context)
        result = solve_instance(instance, hints, context, splitter)
    except InfeasibleError as proof:
        raise InfeasibleError(str(proof), member.origin) from None
    if deadline.reason == INTERRUPT:  # The deadline may be only this subproblem's.
        raise KeyboardInterrupt
    point, bound, presolved = result.points[-1], result.bound, instance.presolved
    x = result.nlp.variables(point)
    return Found(
        presolved.restore(x)[: model.free.size + 1],
        presolved.restore_duals(x, point.duals),
        point.objective,
        result.nlp.is_feasible(point),
        *((*bound[:2], deadline.stopped() and not bound.is_closed) if bound else ()),
    )
