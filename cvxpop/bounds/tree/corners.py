"""Find the variables that are best at an end of their range, so that only the ends are searched.

Such a variable is in no constraint, and the objective is a concave quadratic in it.
"""

import numpy as np
import scipy.sparse as sp

from cvxpop.jit import Ints
from cvxpop.linalg.arrays import mask
from cvxpop.model.model import Box
from cvxpop.model.tape import ONE
from cvxpop.nlp.flatten import Flat

DEEPEST = 4  # The most sums within sums that are followed from a variable to the objective.


def corner_variables(flat: Flat, box: Box) -> Ints:
    model, tape, count = flat.model, flat.model.tape, flat.first_inner
    owner, objective = tape.owners(), model.size - 1
    # The objective may have a variable in its own products and through sums, and nothing else may.
    is_sum = ~tape.products() & (np.arange(model.size) < flat.first_output)
    depth, tied = np.zeros(model.size, dtype=int), mask(model.size, model.cones.node)
    tied[tape.right[tape.function != 0]] = True
    tied[count:objective] |= ~is_sum[count:objective]
    tied[objective] = False
    for j in range(objective, count - 1, -1):
        terms = slice(tape.ptr[j], tape.ptr[j + 1])
        below = np.append(tape.left[terms], tape.right[terms])
        tied[below] |= tied[j] or depth[j] > DEEPEST
        depth[below] = np.maximum(depth[below], depth[j] + 1)
    tied[model.integer] = tied[ONE] = True
    width = box.upper - box.lower
    free = np.flatnonzero(~tied[:count] & (width > 0) & (width < np.inf))
    if not free.size:
        return free
    inner, own = is_sum[owner], (owner == objective) & (tape.function == 0)
    sums = sp.csr_matrix((tape.coef[inner], (owner[inner], tape.right[inner])), (model.size,) * 2)
    slopes = itself = sp.identity(model.size, format="csr")[:, free]
    for _ in range(DEEPEST):
        slopes = itself + sums @ slopes
    curvature = tape.coef[own] @ slopes[tape.left[own]].multiply(slopes[tape.right[own]])
    return free[curvature <= 0]
