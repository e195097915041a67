"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi) on the variables of a flat model.

The temperature falls to zero from a share of the mean change that the moves at the first point make
in the objective. So it has no units, and the last sweeps are a plain descent.
"""

import numpy as np

from cvxpop.jit import Floats
from cvxpop.nlp.nlp import Nlp
from cvxpop.runtime.deadline import Deadline
from cvxpop.search.discrete import flips
from cvxpop.search.discrete.chains import Chains
from cvxpop.search.discrete.cooling import Cooling
from cvxpop.search.discrete.incidence import Incidence


def anneal(
    nlp: Nlp,
    graph: Incidence,
    x: Floats,
    cooling: Cooling,
    rng: np.random.Generator,
    deadline: Deadline,
) -> tuple[Floats, float]:
    """Anneal from the nodes x. Return ONE and the variables at the best point, and the work."""
    if flips.applies(nlp.flat.model, graph):
        return flips.anneal(nlp.flat.model, graph, x, cooling, rng, deadline)
    return Chains(nlp, graph, x, rng).anneal(cooling, deadline)
