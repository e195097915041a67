"""Find the separate subproblem that makes a model infeasible."""

import numpy as np

from cvxpop.bounds.ladder import refute
from cvxpop.bounds.standing import Subject
from cvxpop.decomposition.partition import COMMON, separate
from cvxpop.decomposition.rewriting import as_it_is
from cvxpop.decomposition.subproblems import cut_out
from cvxpop.errors import InfeasibleError
from cvxpop.jit import Ints
from cvxpop.model.model import Box, Model
from cvxpop.nlp.flatten import flatten
from cvxpop.nlp.scaling import variable_sizes
from cvxpop.presolve.simplify import simplify
from cvxpop.runtime.deadline import Deadline, Interval
from cvxpop.solver.instance import reachable_box

MOST_SECONDS = 5.0  # The most time to spend on a better message, once the answer is known.


def infeasible_variables(lifted: Model, feas_tol: float, deadline: Deadline) -> Ints | None:
    """Return the variables of a subproblem that is proven infeasible, if there are several."""
    model, deadline = flatten(simplify(lifted)[0]).model, Interval(deadline, MOST_SECONDS)
    partition, variables = separate(as_it_is(model)), np.append(0, lifted.free)
    if partition.number < 2 or not partition.nonlinear:
        return None
    lower, upper = model.stated_box.lower, model.box.upper
    crossed = partition.label[(lower - upper > feas_tol * abs(upper)) & (partition.label != COMMON)]
    subproblems = cut_out(partition, model.box, np.ones(model.size))[0]
    if crossed.size:
        return variables[subproblems[crossed[0]].variables[1:]]
    for check in (_propagate, _relax):  # the cheaper one first, on all
        for subproblem in subproblems:
            try:
                if not deadline.stopped():
                    check(simplify(subproblem.model)[0], feas_tol, deadline)
            except InfeasibleError:
                return variables[subproblem.variables[1:]]
    return None


def _propagate(model: Model, feas_tol: float, deadline: Deadline) -> None:
    reachable_box(model, feas_tol)


def _relax(model: Model, feas_tol: float, deadline: Deadline) -> None:
    flat = flatten(model)
    box = Box(*(side[: flat.first_inner] for side in reachable_box(model, feas_tol)))
    refute(Subject(model, flat, box, variable_sizes(flat.model, box).extent), deadline)
