"""Give room to the rows a * b == 0 (Scholtes, SIAM J. Optim. 11, 2001).

Such a row has no interior, so the polish commits to one zero factor in each at its first steps.
With room, the cost chooses the factors instead.
"""

import numpy as np

from cvxpop.linalg.arrays import mask
from cvxpop.model.tape import ONE
from cvxpop.nlp.nlp import Nlp


def loosened(nlp: Nlp, share: float) -> Nlp:
    """Return the problem in which each such row may miss by a share of its size, or else `nlp`."""
    tape, tolerances = nlp.flat.model.tape, nlp.tolerances
    is_zero = (tolerances.lower == 0) & (tolerances.upper == 0)
    nodes = np.flatnonzero(is_zero & (tape.term_counts() == 1))
    nodes = nodes[tape.left[tape.ptr[nodes]] != ONE]
    if not nodes.size:
        return nlp
    room = share * nlp.sizes * mask(tape.size, nodes)
    lower, upper = tolerances.lower - room, tolerances.upper + room
    return nlp._replace(tolerances=tolerances._replace(lower=lower, upper=upper))
