"""The paper's SDP estimate. It needs cvxpop's private parts, because `solve` would refine it."""

import cvxpy as cp
import numpy as np

from cvxpop.api.compiled import compiled_for
from cvxpop.bounds.moment import Moment
from cvxpop.bounds.polynomials import Polynomials
from cvxpop.model.model import Box
from cvxpop.runtime.deadline import Deadline
from cvxpop.settings import Settings


@np.errstate(all="ignore")
def first_moments(problem: cp.Problem, variables: list[cp.Variable]) -> np.ndarray:
    """The variables' first moments in the relaxation of order 2, or NaN if it was not solved."""
    compiled = compiled_for(problem)
    lifted = compiled.lift(problem)
    instance = compiled.instance(Settings())
    flat, sizes = instance.stages.nlp.flat, instance.stages.nlp.tolerances.size
    system = Polynomials(flat, Box(*flat.model.box), sizes, np.zeros(flat.model.size), 4)
    moments = Moment(system, 2).solve(Deadline(None)).w
    x = instance.presolved.restore(np.full(sizes.size, np.nan) if moments is None else moments)
    values = lifted.values(x)
    by_id = {variable.id: value for variable, value in zip(compiled.source.variables, values)}
    return np.array([by_id[variable.id] for variable in variables])
