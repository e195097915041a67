"""These are the two halves of a feasibility pump (Bonami, Cornuéjols, Lodi and Margot, 2009).

It alternates between the point of the nonlinear relaxation that is nearest to some integers, and
the integers of the master that are nearest to that point. The tangents at the first keep the master
from coming back.
"""

import numpy as np

from cvxpop.jit import Floats
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import Point
from cvxpop.polish.paths import LOW_PATH
from cvxpop.runtime.monitor import Recorder
from cvxpop.search.discrete.search import relaxed_integers
from cvxpop.search.job import Stages, Workspace


def distance_from(nlp: Nlp, x: Floats) -> Floats:
    """Return the slopes of the distance from x, which is linear in the integers with two values.

    The other integers are left to follow.
    """
    integer = nlp.flat.model.integer
    lower, upper = np.ceil(nlp.reachable.lower[integer]), np.floor(nlp.reachable.upper[integer])
    return np.where(upper - lower == 1, lower + upper - 2 * x[integer], 0.0)


def nearest_relaxed(
    stages: Stages, workspace: Workspace, recorder: Recorder, point: Point
) -> Point:
    """Return a point that meets the constraints with fractional integers, near the given ones."""
    nlp = relaxed_integers(stages.nlp)
    cost = np.zeros(nlp.flat.first_inner)
    cost[stages.nlp.flat.model.integer] = distance_from(stages.nlp, point.x)
    nlp = _with_cost(nlp, cost)
    polisher = stages._replace(nlp=nlp).polisher(workspace, recorder)
    return polisher.follow(nlp.measure(point.x), LOW_PATH, nlp.tolerances)


def _with_cost(nlp: Nlp, cost: Floats) -> Nlp:
    own = np.append(cost, np.zeros(nlp.flat.model.size))[: nlp.flat.model.size]
    smooth = nlp.smooth and (_with_cost(nlp.smooth[0], cost), nlp.smooth[1])
    tolerances = nlp.tolerances._replace(cost=own, unit=1.0, infimum=-np.inf)
    return nlp._replace(tolerances=tolerances, smooth=smooth)
