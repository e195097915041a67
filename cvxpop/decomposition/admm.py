"""Run ADMM over linked subproblems (Boyd and others, 2011, chapter 7).

With v_i(x_i) for the linking values of subproblem i, and y for their prices, an iteration is

    z_i = v_i(x_i), where x_i minimizes f_i(x_i) + y_i'v_i + rho |v_i - x_i|^2 / 2 globally
    x = the projection of z + y / rho on C
    y = y + rho (z - x).

This is Algorithm 1, with a whole subproblem in the place of a product. At a small rho it is dual
ascent, which solves the convex hull of the problem. There only as many subproblems as there are
linking rows are undecided. A rising rho then makes these choose.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxpop.decomposition.batch import SubproblemBatch
from cvxpop.decomposition.coordinator import Coordinator
from cvxpop.jit import Floats
from cvxpop.model.model import Box

RHO_GROWTH = 1.2  # rho grows by this factor in each iteration, so a run takes at most about 60.
MOST_RHO = 1e3  # Beyond this, no subproblem changes to another minimum.
FRESH_EVERY = 4  # Every so many iterations, each subproblem also gets a fresh start.
SETTLED = 1e-3  # With residuals of this share of a unit, the polish can take over.


class Sweep(NamedTuple):
    """This tuple holds the state after an iteration. The residuals are in the values' units."""

    iteration: int
    x: Floats
    primal: float
    dual: float
    rho: float


def iterate(
    coordinator: Coordinator, x: Floats, price: Floats, rho: float, box: Box
) -> Iterator[Sweep]:
    """Yield the iterations from a point of C and its prices, until the subproblems agree."""
    count = 0
    while rho < MOST_RHO and not coordinator.deadline.stopped():
        penalty, count = coordinator.penalty(price, rho, x), count + 1
        reply = coordinator.ask(
            SubproblemBatch.z_step, penalty, coordinator.fresh * (count % FRESH_EVERY == 0), box
        )
        z, before = reply.values, x
        x = coordinator.project(z + price / penalty.rho)
        price = price + penalty.rho * (z - x)
        of_rows = coordinator.sums(z - x)[coordinator.link]
        residual = np.where(coordinator.is_copy, z - x, of_rows)
        primal, dual = (float(abs(r / coordinator.unit).max()) for r in (residual, x - before))
        yield Sweep(count, x, primal, dual, rho)
        if max(primal, dual) <= SETTLED:
            return
        rho *= RHO_GROWTH
