"""Search subproblems that nothing links, each by itself."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxpop.decomposition.alone import Found, Resources, SolveMethod, in_tasks, solve_alone
from cvxpop.decomposition.batch import StepRequest, SubproblemBatch
from cvxpop.decomposition.draws import can_be_drawn
from cvxpop.decomposition.family import Penalty
from cvxpop.decomposition.subproblems import BatchMember
from cvxpop.linalg.ldl import Analyses
from cvxpop.model.model import Box, Duals
from cvxpop.runtime.deadline import Deadline
from cvxpop.runtime.executor import ordered_map

LEAST_BATCH = 4  # Fewer subproblems of one shape do not repay the set-up of a `Solver`.
THREADED_TERMS = 500  # The pipeline on a smaller subproblem holds the GIL most of its time.


class _Search(NamedTuple):
    """This is a task for one worker: some subproblems of one shape."""

    members: list[BatchMember]
    starts: int = 0  # the least for each, if they are searched as a batch


def search_separately(
    groups: list[list[BatchMember]],
    starts: list[int],
    method: SolveMethod,
    resources: Resources,
    deadline: Deadline,
) -> Iterator[Found | None]:
    """Yield what is found for each subproblem in turn, or None if the time is up before it.

    `starts` has the least number for each group. Raise `InfeasibleError` if one has no point.
    """
    tasks: list[_Search] = []
    for members, count in zip(groups, starts):
        if len(members) >= LEAST_BATCH and all(map(can_be_drawn, members)):
            tasks.append(_Search(members, count))
        else:
            tasks += map(_Search, in_tasks(members))
    terms = max(members[0].terms for members in groups)
    frees_gil = terms >= THREADED_TERMS or all(task.starts for task in tasks)
    threads = min(resources.threads, len(tasks)) if frees_gil else 1
    results = ordered_map(partial(_search, method), tasks, deadline, threads, resources.executor)
    with closing(results):
        for found in results:
            yield from found


def _search(method: SolveMethod, task: _Search, deadline: Deadline) -> list[Found | None]:
    members, analyze = task.members, Analyses()
    found: list[Found | None] = [None] * len(members)
    if task.starts and not deadline.stopped():
        batch, none = SubproblemBatch(members, method), np.zeros((len(members), 0))
        unlinked = StepRequest(Penalty(none, none, none), none, Box(none[0], none[0]), task.starts)
        batch.search(unlinked, deadline)
        for k, (x, y, objective, _) in enumerate(zip(*batch.points(None, deadline))):
            duals = Duals(y / members[k].subproblem.model.rows.gain, none[0])
            found[k] = Found(x, duals, objective, True) if objective < np.inf else None
    for k, member in enumerate(members):
        if found[k] is None and not deadline.stopped():
            found[k] = solve_alone(member, method, deadline, analyze)
    return found
