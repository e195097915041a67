"""A tabu search over the integer variables of a flat model, with the others held fixed.

Where a box is the only constraint it moves among the corners instead, since that is where a
nonconvex cost has most of its many minima.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpop import tuning
from cvxpop.jit import Floats, Ints, Mask, inner, kernel, unsigned
from cvxpop.qop.flatten import Flat
from cvxpop.qop.optimality import Yardstick
from cvxpop.qop.tape import ONE, Tape, forward, mask


class Reach(NamedTuple):
    """For each variable that moves, its least move and the terms and nodes that change with it."""

    stride: Floats
    curved: Mask  # whether the variable's square has a positive weight
    variable: Ints
    term_ptr: Ints
    term: Ints
    node_ptr: Ints
    node: Ints
    owner: Ints

    def divided(self, parts: int) -> "Reach":
        """Shorter moves where the cost curves up, so that a variable may rest inside its box."""
        return self._replace(stride=np.where(self.curved, self.stride / parts, self.stride))


def reach(flat: Flat) -> Reach | None:
    """None if nothing can move, or if one move would cost as much as a Newton step."""
    tape, moving, stride = flat.model.tape, flat.model.integer, np.ones(flat.model.integer.size)
    if not moving.size:
        moving = flat.model.free
        stride = (flat.model.box.upper - flat.model.box.lower)[moving]
        only_a_box = flat.first_output == tape.size - 1 and not flat.model.cones.cones
        if not (
            only_a_box
            and moving.size >= tuning.LEAST_CORNER_VARIABLES
            and 0 < stride.min() <= stride.max() < np.inf
        ):
            return None
    terms, owner = np.arange(tape.coef.size), tape.owners()
    factors = np.append(tape.left, tape.right)
    ones = np.ones(terms.size, dtype=bool)
    used_by = sp.csr_array((factors != ONE, (factors, np.tile(terms, 2))), (tape.size, terms.size))
    owned_by = sp.csr_array((ones, (terms, owner)), (terms.size, tape.size))
    found = frontier = used_by[moving]
    while frontier.nnz:
        frontier = (frontier @ owned_by @ used_by) > found
        found = found + frontier
        if found.nnz > tuning.TABU_REACH:
            return None
    nodes = found @ owned_by
    found.sort_indices()
    curved = mask(tape.size, tape.left[(tape.left == tape.right) & (tape.coef > 0)])
    arrays = moving, found.indptr, found.indices, nodes.indptr, nodes.indices, owner
    return Reach._make([stride, curved[moving], *map(unsigned, arrays)])


def nearest_corner(stick: Yardstick, moves: Reach, x: Floats) -> Floats | None:
    """ONE and the variables on the grid of the moves, if most of them are on it already."""
    share = (x[moves.variable] - stick.lower[moves.variable]) / moves.stride
    if np.median(abs(share - share.round())) > tuning.AT_CORNER:
        return None
    return np.append(1.0, stick.lower[moves.variable] + share.round() * moves.stride)


def tabu_search(
    tape: Tape, stick: Yardstick, moves: Reach, price: Floats, x: Floats, feas_tol: float, seed: int
) -> tuple[Floats, int]:
    """The best point met, and the work done. `price` is the first cost of each node's violation."""
    sweep = 2 * (moves.term.size + moves.node.size) + x.size
    steps = max(1, min(tuning.TABU_STEPS * moves.variable.size, tuning.TABU_WORK // sweep))
    luck = np.random.default_rng(seed).random(steps)
    best, free_at = x.copy(), np.zeros(moves.variable.size)
    _search(tape, stick, moves, price.copy(), x.copy(), x.copy(), best, free_at, luck, feas_tol)
    forward(tape, best, 0)
    return best, steps * sweep


@inner
def _excess(stick: Yardstick, j: int, value: float) -> float:
    return max(stick.lower[j] - value, value - stick.upper[j], 0.0)


@inner
def _move(
    tape: Tape,
    stick: Yardstick,
    moves: Reach,
    price: Floats,
    x: Floats,
    new: Floats,
    k: int,
    by: float,
    keep: bool,
) -> float:
    """By how much the penalized cost changes if variable k does. `new` equals x between calls."""
    i = moves.variable[k]
    new[i] += by
    for t in moves.term[moves.term_ptr[k] : moves.term_ptr[k + 1]]:
        a, b = tape.left[t], tape.right[t]
        new[moves.owner[t]] += tape.coef[t] * (new[a] * new[b] - x[a] * x[b])
    change = stick.cost[i] * by
    for j in moves.node[moves.node_ptr[k] : moves.node_ptr[k + 1]]:
        change += stick.cost[j] * (new[j] - x[j])
        change += price[j] * (_excess(stick, j, new[j]) - _excess(stick, j, x[j]))
        x[j] = new[j] = new[j] if keep else x[j]
    x[i] = new[i] = new[i] if keep else x[i]
    return change


@kernel
def _search(
    tape: Tape,
    stick: Yardstick,
    moves: Reach,
    price: Floats,
    x: Floats,
    new: Floats,
    best: Floats,
    free_at: Floats,
    luck: Floats,
    feas_tol: float,
) -> None:
    """Take the best move that is not forbidden, even uphill. A violated limit grows dearer."""
    count, least_cost, least_violation = moves.variable.size, np.inf, np.inf
    for step in range(luck.size + 1):
        cost, violation = 0.0, 0.0
        for j in range(x.size):
            excess = stick.gain[j] * _excess(stick, j, x[j])
            cost += stick.cost[j] * x[j]
            if excess > feas_tol:
                violation += excess
                price[j] = min(price[j] * tuning.PRICE_RISE, 1e100)
        if violation == 0:
            for j in range(x.size):
                price[j] *= tuning.PRICE_FALL
        if (violation, cost) < (least_violation, least_cost):
            least_violation, least_cost = violation, cost
            for j in range(x.size):
                best[j] = x[j]
        if step == luck.size:
            return

        chosen, chosen_by, least = -1, 0.0, np.inf
        for offset in range(count):
            k = (offset + int(luck[step] * 1e9)) % count  # ties go to a random move
            i = moves.variable[k]
            if free_at[k] > step:
                continue
            for by in (-moves.stride[k], moves.stride[k]):
                last = np.inf
                while (
                    _excess(stick, i, x[i] + by) < moves.stride[k] / 2
                    and abs(by) < 4 * tuning.ENDLESS
                ):
                    change = _move(tape, stick, moves, price, x, new, k, by, False)
                    if change < least:
                        chosen, chosen_by, least = k, by, change
                    if not change < min(last, 0.0):
                        break
                    last, by = change, 2 * by
        if chosen >= 0:
            _move(tape, stick, moves, price, x, new, chosen, chosen_by, True)
            tenure = min(count // 2 + 1, tuning.TABU_TENURE + count // 20)
            free_at[chosen] = step + 1 + min(1 + int(luck[step] * tenure), count - 1)
