"""This module merges the nodes that are the same expression, and drops those that nothing needs.

It is the value numbering of compilers. Each node is rewritten over the merged nodes before it, and
is then looked up among them by a fingerprint, which is a hash of its terms. A node with one term
hands its coefficient to the nodes that use it, so that multiples of one expression are merged too.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, Mask, inner, int64, kernel
from cvxpop.linalg.arrays import mask, scatter
from cvxpop.model.cones import Cones
from cvxpop.model.model import Model, Rows
from cvxpop.model.tape import (
    ONE,
    Tape,
    blank,
    copy_terms,
    from_terms,
    is_function,
    term_function,
    with_linear_terms,
)

# The modulus of the fingerprints. That of a product is the sum of its factors', so (x*y)*z meets
# x*(y*z). It is a prime in which 2 has a large order, so that repeated squares stay apart.
_PRIME = (1 << 62) - 57
# The share of a coefficient below which a sum with it counts as zero. If that rounding error were
# kept, it would turn a redundant equality into x == 0.
_ROUNDING = 1e-14


class Aliases(NamedTuple):
    """This holds a renumbering, in which old node j equals `gain[j]` times new node `base[j]`."""

    base: Ints
    gain: Floats

    def then(self, later: "Aliases") -> "Aliases":
        """Return the renumbering that is this one followed by `later`."""
        return Aliases(later.base[self.base], self.gain * later.gain[self.base])

    def to_variables(self, count: int, skipped: int = 0) -> "Aliases":
        """Return only the aliases to ONE and the variables, which are the first `count` nodes.

        The first `skipped` variables are left out, and the others move up.
        """
        is_kept = (self.base < count) & ((self.base == ONE) | (self.base > skipped))
        return Aliases(np.maximum(self.base - skipped, ONE) * is_kept, self.gain * is_kept)

    def values(self, x: Floats, nodes: Ints) -> Floats:
        return self.gain[nodes] * x[self.base[nodes]]


def simplify(model: Model) -> tuple[Model, Aliases]:
    """Return an equivalent model, and the aliases of the old nodes in it.

    Its variables come first, and no linear node has a cost. The aliases hold for the variables,
    and for every node that is a multiple of one.
    """
    given, place, is_argument = _with_own_arguments(model.tape)
    tape, aliases = _number_values(given, is_argument)
    base, gain = aliases.base[place], aliases.gain[place]
    rows = model.rows
    rows = _shift_bounds(tape, Rows(base[rows.node], rows.gain * gain[rows.node], *rows[2:]))
    cone_node = base[model.cones.node]
    cost = scatter(tape.size, base, gain * model.cost)

    variable = given.term_counts() == 0
    needed = variable | mask(tape.size, np.concatenate([rows.node, cone_node]))
    _mark_needed(tape, cost, needed)
    kept = np.concatenate([np.flatnonzero(variable), np.flatnonzero(needed & ~variable)])
    new = np.zeros(tape.size, dtype=np.int64)
    new[kept] = np.arange(kept.size)
    ptr = np.zeros(kept.size + 1, dtype=np.int64)
    copy_terms(tape, kept, new, np.zeros(tape.size, dtype=bool), tape._replace(ptr=ptr))
    simpler = Model(
        tape.first_terms(ptr),
        cost[kept],
        rows._replace(node=new[rows.node]),
        Cones(new[cone_node], model.cones.gain * gain[model.cones.node], model.cones.cones),
        np.unique(new[base[model.integer]]),
    )
    return simpler, Aliases(new[base], gain)


def _with_own_arguments(tape: Tape) -> tuple[Tape, Ints | slice, Mask]:
    """Give each function a copy of its argument, since it cannot take on a gain as a product can.

    Return the longer tape, the places of the old nodes in it, and a mask of the copies.
    """
    terms = tape.function.nonzero()[0]
    if not terms.size:
        return tape, slice(None), np.zeros(tape.size, dtype=bool)
    owner, size = tape.owners(), tape.size + terms.size
    place = np.arange(tape.size) + np.bincount(owner[terms], minlength=tape.size).cumsum()
    copies, left, right = owner[terms] + np.arange(terms.size), place[tape.left], place[tape.right]
    originals = right[terms]
    left[terms] = right[terms] = copies
    longer = from_terms(size, place[owner], left, right, tape.coef, tape.function, table=tape.table)
    longer = with_linear_terms(longer, size, copies, originals, np.ones(terms.size))
    return longer, place, mask(size, copies)


def _shift_bounds(tape: Tape, rows: Rows) -> Rows:
    """Return the rows, with each row on a node `a * x + b` turned into a row on x."""
    pairs = np.flatnonzero(tape.ptr[rows.node + 1] - tape.ptr[rows.node] == 2)
    first = tape.ptr[rows.node[pairs]]
    constant = first + (tape.right[first] != ONE)
    linear = 2 * first + 1 - constant
    shifted = (tape.right[constant] == ONE) & (tape.left[linear] == ONE)
    if not shifted.any():
        return rows
    at, constant, linear = pairs[shifted], constant[shifted], linear[shifted]
    node, gain, lower, upper = (array.copy() for array in rows)
    lower[at] -= gain[at] * tape.coef[constant]
    upper[at] -= gain[at] * tape.coef[constant]
    gain[at] *= tape.coef[linear]
    node[at] = tape.right[linear]
    return Rows(node, gain, lower, upper)


def _number_values(tape: Tape, is_argument: Mask) -> tuple[Tape, Aliases]:
    """Return a tape in which only the first of each set of equal nodes has terms."""
    n = tape.size
    out = blank(n, tape.coef.size, tape.table)
    aliases = Aliases(np.arange(n), np.ones(n))
    table = np.zeros(1 << (2 * n).bit_length(), dtype=np.int32)
    fingerprint, seen = np.zeros(n, dtype=np.int64), np.full(n, -1)
    _merge(tape, is_argument, out, out.coef.view(np.int64), *aliases, fingerprint, table, seen)
    return out, aliases


@inner
def _mix(key: int) -> int:
    """Return a hash of 61 bits, by the SplitMix64 generator. It is below the prime."""
    z = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(0x632BE59BD9B4E019)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(3))  # type: ignore[return-value]


@inner
def _set_function(tape: Tape, t: int, function: int) -> None:
    if tape.function[t] != function:  # Zeros that are never written take no memory.
        tape.function[t] = function


@kernel
def _merge(
    tape: Tape,
    is_argument: Mask,
    out: Tape,
    coef_bits: Ints,
    base: Ints,
    gain: Floats,
    fingerprint: Ints,
    table: Ints,
    seen: Ints,
) -> None:
    """Rewrite each node over the bases of its factors, then look it up among the earlier ones."""
    for j in range(1, base.size):
        start = end = out.ptr[j + 1] = out.ptr[j]
        if tape.ptr[j] == tape.ptr[j + 1]:
            fingerprint[j] = _mix(j)
            continue
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            a, b = base[tape.left[t]], base[tape.right[t]]
            a, b = (a, b) if a < b else (b, a)
            coef = tape.coef[t] * gain[tape.left[t]] * gain[tape.right[t]]
            function, earlier = tape.function[t] if is_function(tape, t) else 0, seen[b]
            if function != 0 and b == ONE:
                function, coef = 0, term_function(tape, t, gain[tape.right[t]], int64(0))
                coef *= tape.coef[t]
            same = start <= earlier < end and out.left[earlier] == a and out.right[earlier] == b
            if same and out.function[earlier] == function:
                total = out.coef[earlier] + coef
                out.coef[earlier] = 0.0 if abs(total) < _ROUNDING * abs(coef) else total
            else:
                out.left[end], out.right[end], out.coef[end], seen[b] = a, b, coef, end
                _set_function(out, end, function)
                end += 1

        kept, key, term_key = start, 0, 0
        for t in range(start, end):
            if out.coef[t] != 0:
                a, b = out.left[t], out.right[t]
                term_key = fingerprint[a] + fingerprint[b]
                if is_function(out, t):
                    term_key = _mix(term_key ^ _mix(out.function[t]))
                key += _mix(term_key ^ _mix(coef_bits[t]))
                key -= _PRIME if key >= _PRIME else 0
                out.left[kept], out.right[kept], out.coef[kept] = a, b, out.coef[t]
                _set_function(out, kept, out.function[t])
                kept += 1
        if kept == start:
            base[j], gain[j] = ONE, 0.0
            continue
        keeps_gain = is_argument[j] and out.coef[start] != 1 and out.right[start] != ONE
        if kept == start + 1 and not keeps_gain:
            gain[j], out.coef[start] = out.coef[start], 1.0
            if out.left[start] == ONE:
                base[j] = out.right[start]
                continue
            key = term_key % _PRIME

        slot = key & (table.size - 1)
        while table[slot] != 0 and fingerprint[table[slot]] != key:
            slot = (slot + 1) & (table.size - 1)
        if table[slot] == 0:
            table[slot], fingerprint[j], out.ptr[j + 1] = j, key, kept
        base[j] = table[slot]


@kernel
def _mark_needed(tape: Tape, cost: Floats, needed: Mask) -> None:
    """Pass the cost of linear nodes to their terms, and mark all that needed nodes rest on."""
    for j in range(cost.size - 1, 0, -1):
        linear = cost[j] != 0 and tape.ptr[j] < tape.ptr[j + 1]
        for t in range(tape.ptr[j], tape.ptr[j + 1] if linear else 0):
            linear &= tape.left[t] == ONE
        if linear:
            for t in range(tape.ptr[j], tape.ptr[j + 1]):
                cost[tape.right[t]] += cost[j] * tape.coef[t]
            cost[j] = 0.0
        if needed[j] or cost[j] != 0:
            needed[j] = True
            for t in range(tape.ptr[j], tape.ptr[j + 1]):
                needed[tape.left[t]] = needed[tape.right[t]] = True
