"""This module thins a regression on many data, so that a sample costs no more than on a few."""

import numpy as np

from cvxpop.linalg.arrays import mask
from cvxpop.search.fitting.regression import Regression

ROWS = 512  # So many residuals place a minimum to a few percent of the noise.
LEAST_GAIN = 2  # A subset must be this many times smaller, to pay for missing a narrow feature.
NEIGHBOURS = (
    4  # Residuals are taken in runs of so many, since neighbours tell a wave from its alias.
)
DEEPEST = 50  # Longer chains of nodes are recurrences, in which a residual needs all earlier ones.


def thinned(regression: Regression, rng: np.random.Generator) -> Regression:
    """Return the regression on a random subset of its data, or as it is if that gains little."""
    is_square, order, equality = (
        regression.low == regression.high,
        regression.order,
        regression.equality,
    )
    count = np.count_nonzero(is_square)
    if count < LEAST_GAIN * ROWS:
        return regression
    # Each run lies in its own stretch of the data, so that no long stretch is missed.
    runs = ROWS // NEIGHBOURS
    firsts = (np.arange(runs) + rng.random(runs)) * (count - NEIGHBOURS + 1) / runs
    rows = np.unique(firsts.astype(int)[:, None] + np.arange(NEIGHBOURS))
    weight = regression.weight * np.where(is_square, np.sqrt(count / rows.size), 1.0)
    # An inequality that recurs over the data is mostly a domain, which shows without it.
    _, kind, counts = np.unique(regression.depends[regression.node[count:]], False, True, True)
    rows = np.append(rows, count + np.flatnonzero(counts[kind] < ROWS))

    tape, solved_by = regression.tape, np.zeros(regression.tape.size, dtype=int)
    solved_by[order[equality > 0]] = order[equality[equality > 0]]
    needed, nodes = mask(tape.size, regression.node[rows]), regression.node[rows]
    for _ in range(DEEPEST):
        terms, _ = tape.terms(nodes)
        nodes = np.concatenate([tape.left[terms], tape.right[terms], solved_by[nodes]])
        if not (nodes := np.unique(nodes[~needed[nodes]])).size:
            kept = needed[order]
            return regression._replace(
                order=order[kept],
                equality=np.where(equality > 0, kept.cumsum()[equality] - 1, 0)[kept],
                node=regression.node[rows],
                weight=weight[rows],
                low=regression.low[rows],
                high=regression.high[rows],
            )
        needed[nodes] = True
    return regression
