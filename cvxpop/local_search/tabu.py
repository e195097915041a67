"""A tabu search (Glover) over the integer variables of a flat model, with the others held fixed.

It minimizes the cost plus a price times each constraint's violation. Each step takes the best move
of one variable, even uphill, and forbids that variable for some steps. Prices rise on violated
constraints, and fall while all hold. Where a box is the only constraint the search moves among the
corners instead, since that is where a nonconvex cost has most of its many minima.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpop.jit import Floats, Ints, Mask, inner, kernel, unsigned
from cvxpop.model.tape import ONE, Tape, mask
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import ENDLESS, Tolerances

LEAST_CORNER_VARIABLES = 12  # the starts alone cover fewer corners than that
AT_CORNER = 1e-3  # of a variable's range
TABU_STEPS = 20  # for each integer; a new start does better than a longer search
TABU_WORK = 20_000_000  # terms evaluated in one search, so that it returns in time for Ctrl-C
TABU_PAIRS = 20_000_000  # pairs of an integer and a term that it changes
TABU_TENURE = 8  # enough moves to leave a local minimum
PRICE_RISE = 1.1  # the prices swing slowly, so that the search keeps crossing the bounds
PRICE_FALL = 0.9


class Moves(NamedTuple):
    """For each variable that moves, its least move and the terms and nodes that change with it."""

    stride: Floats
    curved: Mask  # whether the variable's square has a positive weight
    variable: Ints
    term_ptr: Ints
    term: Ints
    node_ptr: Ints
    node: Ints
    owner: Ints

    def divided(self, parts: int) -> "Moves":
        """Shorter moves where the cost curves up, so that a variable may rest inside its box."""
        return self._replace(stride=np.where(self.curved, self.stride / parts, self.stride))


class _State(NamedTuple):
    price: Floats  # of each node's violation
    x: Floats
    new: Floats  # equals x between moves
    best: Floats
    free_at: Floats  # the step from which each variable may move again


def find_moves(flat: Flat) -> Moves | None:
    """None if nothing can move, or if one move would cost as much as a Newton step."""
    tape, moving, stride = flat.model.tape, flat.model.integer, np.ones(flat.model.integer.size)
    if not moving.size:
        moving = flat.model.free
        stride = (flat.model.box.upper - flat.model.box.lower)[moving]
        only_a_box = flat.first_output == tape.size - 1 and not flat.model.cones.cones
        if not (
            only_a_box
            and moving.size >= LEAST_CORNER_VARIABLES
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
        if found.nnz > TABU_PAIRS:
            return None
    nodes = found @ owned_by
    found.sort_indices()
    curved = mask(tape.size, tape.left[(tape.left == tape.right) & (tape.coef > 0)])
    arrays = moving, found.indptr, found.indices, nodes.indptr, nodes.indices, owner
    return Moves._make([stride, curved[moving], *map(unsigned, arrays)])


def _nearest_corner(tolerances: Tolerances, moves: Moves, x: Floats) -> Floats | None:
    """ONE and the variables on the grid of the moves, if most of them are on it already."""
    share = (x[moves.variable] - tolerances.lower[moves.variable]) / moves.stride
    if np.median(abs(share - share.round())) > AT_CORNER:
        return None
    return np.append(1.0, tolerances.lower[moves.variable] + share.round() * moves.stride)


def local_search(nlp: Nlp, moves: Moves, x: Floats, seed: int) -> tuple[Floats | None, int]:
    """The best point met from x, or None if that is where it began, and the work done."""
    model, tolerances = nlp.flat.model, nlp.tolerances
    start = x if model.integer.size else _nearest_corner(tolerances, moves, x)
    if start is None:
        return None, 0
    start = model.complete(start[: nlp.flat.first_inner])
    price = max(abs(model.cost * nlp.sizes)[1:].max(), tolerances.usual_objective) / nlp.sizes
    state = _State(price, start.copy(), start.copy(), start.copy(), np.zeros(moves.variable.size))
    sweep = 2 * (moves.term.size + moves.node.size) + start.size
    steps = max(1, min(TABU_STEPS * moves.variable.size, TABU_WORK // sweep))
    draws = np.random.default_rng(seed).random(steps)
    _search(model.tape, tolerances, moves, state, draws, nlp.feas_tol)
    has_moved = np.any(state.best[moves.variable] != start[moves.variable])
    return state.best if has_moved else None, steps * sweep


@inner
def _excess(tolerances: Tolerances, j: int, value: float) -> float:
    return max(tolerances.lower[j] - value, value - tolerances.upper[j], 0.0)


@inner
def _move(
    tape: Tape,
    tolerances: Tolerances,
    moves: Moves,
    state: _State,
    k: int,
    by: float,
    keep: bool,
) -> float:
    """By how much the penalized cost changes if variable k does."""
    price, x, new, _, _ = state
    i = moves.variable[k]
    new[i] += by
    for t in moves.term[moves.term_ptr[k] : moves.term_ptr[k + 1]]:
        a, b = tape.left[t], tape.right[t]
        new[moves.owner[t]] += tape.coef[t] * (new[a] * new[b] - x[a] * x[b])
    change = tolerances.cost[i] * by
    for j in moves.node[moves.node_ptr[k] : moves.node_ptr[k + 1]]:
        change += tolerances.cost[j] * (new[j] - x[j])
        change += price[j] * (_excess(tolerances, j, new[j]) - _excess(tolerances, j, x[j]))
        x[j] = new[j] = new[j] if keep else x[j]
    x[i] = new[i] = new[i] if keep else x[i]
    return change


@kernel
def _search(
    tape: Tape,
    tolerances: Tolerances,
    moves: Moves,
    state: _State,
    draws: Floats,
    feas_tol: float,
) -> None:
    """Take the best move that is not forbidden, even uphill. A violated bound grows dearer."""
    price, x, _, best, free_at = state
    count, least_cost, least_violation = moves.variable.size, np.inf, np.inf
    for step in range(draws.size + 1):
        cost, violation = 0.0, 0.0
        for j in range(x.size):
            excess = tolerances.gain[j] * _excess(tolerances, j, x[j])
            cost += tolerances.cost[j] * x[j]
            if excess > feas_tol:
                violation += excess
                price[j] = min(price[j] * PRICE_RISE, 1e100)
        if violation == 0:
            for j in range(x.size):
                price[j] *= PRICE_FALL
        if (violation, cost) < (least_violation, least_cost):
            least_violation, least_cost = violation, cost
            for j in range(x.size):
                best[j] = x[j]
        if step == draws.size:
            return

        chosen, chosen_by, least = -1, 0.0, np.inf
        for offset in range(count):
            k = (offset + int(draws[step] * 1e9)) % count  # ties go to a random move
            i = moves.variable[k]
            if free_at[k] > step:
                continue
            for by in (-moves.stride[k], moves.stride[k]):
                last = np.inf
                while (
                    _excess(tolerances, i, x[i] + by) < moves.stride[k] / 2
                    and abs(by) < 4 * ENDLESS
                ):
                    change = _move(tape, tolerances, moves, state, k, by, False)
                    if change < least:
                        chosen, chosen_by, least = k, by, change
                    if not change < min(last, 0.0):
                        break
                    last, by = change, 2 * by
        if chosen >= 0:
            _move(tape, tolerances, moves, state, chosen, chosen_by, True)
            tenure = min(count // 2 + 1, TABU_TENURE + count // 20)
            free_at[chosen] = step + 1 + min(1 + int(draws[step] * tenure), count - 1)
