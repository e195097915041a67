"""ColumnSelection one column of each subproblem, so that together they fit the linking rows.

At the master's prices, a choice of columns costs the hull's value, plus the columns' reduced costs,
plus what it costs to make up for its residual in the rows. That is a multiple-choice knapsack
problem, and dynamic programming finds the cheapest choice for each residual. What a residual costs
is known only after the polish, so the best choice for each size of residual is proposed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxpop.decomposition.coordinator import Coordinator
from cvxpop.jit import Floats, Ints

MOST_CHANGED = 48  # Only so many subproblems may change, which are those that do so most cheaply.
MOST_OTHERS = 4  # Each has at most so many other columns.
SAME_COLUMN = 0.05  # Columns that are nearer than this, in units, count as one.
SAME_RESIDUAL = 1e-3  # Residuals that are nearer than this are one state.
MOST_STATES = 2000  # With one row, so many states cover the residuals that can matter.
GRADES = 4  # So many sizes of residual are told apart in each factor of two.


class ColumnSelection(NamedTuple):
    """This holds the linking values of a choice, its reduced cost, and how it misses the rows."""

    values: Floats
    excess: float
    side: int  # which tells the row that it misses most, and the direction


def selections(
    c: Coordinator, values: Floats, excess: Floats, price: Floats, gap: float
) -> Iterator[ColumnSelection]:
    """Yield choices whose reduced cost is below `gap`, from the least residual up.

    `values` has the linking values of each reply, and `excess` the reduced costs of its columns.
    """
    rows, best, unit = c.links.rows, excess.argmin(axis=0), c.sums(c.unit) / c.count
    base = values[best[c.owner], np.arange(c.link.size)]
    moves = (values - base) / c.unit * ~c.is_copy
    distance = np.array([c.by_subproblem(abs(each)) for each in moves])
    slope = np.where((distance > SAME_COLUMN) & (excess < gap), excess / distance, np.inf)
    changing = slope.min(axis=0).argsort(kind="stable")[:MOST_CHANGED]

    # A row with a price should be at its bound, and any other within its bounds.
    total, (lower, upper) = c.sums(base), c.links.bounds
    aim = np.where(c.sums(price) > 0, upper, np.where(c.sums(price) < 0, lower, np.nan))
    low, high = ((np.where(np.isfinite(aim), aim, side) - total) / unit for side in (lower, upper))
    shift, cost, steps = np.zeros((1, rows)), np.zeros(1), []
    for i in changing[slope.min(axis=0)[changing] < np.inf]:
        own = np.flatnonzero((c.owner == i) & ~c.is_copy)
        columns = np.append(best[i], _distinct(moves[:, own], excess[:, i], slope[:, i] < np.inf))
        move = np.zeros((columns.size, rows))
        move[:, c.link[own]] = moves[columns][:, own]
        shift = (shift[:, None] + move).reshape(-1, rows)
        cost = (cost[:, None] + excess[columns, i]).ravel()
        kept = _cheapest(np.round(shift / SAME_RESIDUAL), cost, gap)[:MOST_STATES]
        shift, cost = shift[kept], cost[kept]
        steps.append((own, columns[kept % columns.size], kept // columns.size))

    residual = shift - np.clip(shift, low[:rows], high[:rows])
    size, worst = abs(residual).sum(axis=1), abs(residual).argmax(axis=1)
    side = 2 * worst + (residual[np.arange(worst.size), worst] > 0)
    grade = np.floor(GRADES * np.log2(size / SAME_RESIDUAL + 1))
    found, least = _cheapest(np.column_stack([grade, side]), cost, gap), np.full(2 * rows, gap)
    for state in found[size[found].argsort(kind="stable")]:
        if cost[state] < least[side[state]]:
            least[side[state]], chosen, at = cost[state], base.copy(), state
            for own, column, parent in reversed(steps):
                chosen[own], at = values[column[at], own], parent[at]
            yield ColumnSelection(chosen, cost[state], side[state])


def _distinct(moves: Floats, excess: Floats, is_other: np.ndarray) -> Ints:
    """Return the cheapest of a subproblem's other columns that lie apart."""
    found, left = list[int](), np.flatnonzero(is_other)
    while left.size and len(found) < MOST_OTHERS:
        found.append(left[(excess[left] / abs(moves[left]).sum(axis=1)).argmin()])
        left = left[abs(moves[left] - moves[found[-1]]).sum(axis=1) > SAME_COLUMN]
    return np.array(found)


def _cheapest(cells: Floats, cost: Floats, gap: float) -> Ints:
    """Return the cheapest state in each cell, in the order of their costs, up to `gap`."""
    order = cost.argsort(kind="stable")[: np.count_nonzero(cost < gap)]
    keys = cells[order] @ np.pi ** -np.arange(cells.shape[1])  # No two cells have the same.
    return order[np.sort(np.unique(keys, return_index=True)[1])]
