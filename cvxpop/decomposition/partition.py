"""Find the subproblems of a flat model, and the rows and variables that link them.

A term ties its factors to each other and to its node, and a cone ties its entries. The objective
ties nothing, since it is a sum. The connected components of these ties are separate subproblems.

A model with one component may fall apart without its longest rows, or once the variables with the
most neighbours are held fixed. The neighbours are counted by Cohen's estimate (J. Comput. Syst.
Sci. 55, 1997): if each variable draws an exponential key, the least of n keys has the mean 1 / n.
Each trial is one sweep of the tape.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxpop.decomposition.rewriting import Rewritten, with_sums_as_variables
from cvxpop.jit import Floats, Ints, Mask, inner, kernel
from cvxpop.linalg.arrays import mask
from cvxpop.model.model import Model
from cvxpop.model.tape import ONE, Tape

# The label of a node that is in no one subproblem: a linking row, the objective, or a node that
# depends only on linking variables.
COMMON = -1

LEAST_LINKED = 4  # With fewer linked subproblems, a search of the whole tries their combinations.
# The fewest subproblems for each linking row. The duality gap is that of as many subproblems as
# there are rows, so it is then a small share of the whole.
SUBPROBLEMS_PER_ROW = 4
MOST_ROWS = 100  # The most linking rows. ADMM's multipliers settle too slowly with more.
MOST_VARIABLES = 16  # The most linking variables. Every subproblem gets a copy of each.
LARGEST_SHARE = 0.5  # A split gains little if one subproblem keeps more than this share of it all.
ROW_LENGTH_STEP = 3.0  # Each trial cuts rows that are shorter by this factor than the last did.
MOST_ROW_TRIALS = 4  # So many trials reach rows of a fiftieth of the longest.
# So many draws of the keys tell a variable that has half as many neighbours again.
KEY_DRAWS = 16


class Partition(NamedTuple):
    """This holds the subproblem of each node of a model, and the links between the subproblems."""

    rewritten: Rewritten
    label: Ints
    number: int  # of subproblems
    nonlinear: int  # how many of them are nonlinear. The last holds all that is linear, if any is.
    rows: Ints  # the nodes of the linking rows
    variables: Ints

    @property
    def is_linked(self) -> bool:
        return self.rows.size + self.variables.size > 0

    @property
    def largest_share(self) -> float:
        """Return the largest nonlinear subproblem's share of the nodes of all."""
        sizes = np.bincount(self.label - COMMON)[1 : 1 + self.nonlinear]
        return sizes.max() / sizes.sum() if sizes.size else 1.0


def separate(rewritten: Rewritten) -> Partition:
    """Return the components of a model."""
    none = np.zeros(0, dtype=np.int64)
    return _partition(rewritten, none, none)


def linked(rewritten: Rewritten) -> Partition | None:
    """Return a partition with few links, or None if there is none.

    Of several, it has the fewest linking variables, and then the most subproblems.
    """
    forms = filter(None, (rewritten, with_sums_as_variables(rewritten)))
    trials = [(form, rows) for form in forms for rows in _long_rows(form)]
    for cut in (_by_rows, _by_variables_too):
        if found := [each for trial in trials if (each := cut(*trial)) and _is_useful(each)]:
            return max(found, key=lambda each: (-each.variables.size, each.nonlinear))
    return None


def _long_rows(rewritten: Rewritten) -> Iterator[Ints]:
    """Yield ever larger sets of the longest rows. Each has the rows that rewriting added."""
    model = rewritten.model
    lengths = model.tape.term_counts() * model.box.bounded()
    added = np.arange(rewritten.objective + 1, model.size)
    yield added
    least, last = float(lengths.max()), added.size
    for _ in range(MOST_ROW_TRIALS):
        least /= ROW_LENGTH_STEP
        rows = np.union1d(added, np.flatnonzero(lengths >= max(least, SUBPROBLEMS_PER_ROW)))
        if rows.size > last:
            yield rows
        last = rows.size


def _by_rows(rewritten: Rewritten, rows: Ints) -> Partition | None:
    return _partition(rewritten, rows, rows[:0]) if rows.size else None


def _by_variables_too(rewritten: Rewritten, rows: Ints) -> Partition | None:
    """Return a split by some of these rows and as few variables as it needs, if there is one."""
    model = rewritten.model
    # Subproblems whose equalities settle all their own variables have nothing to choose.
    freedom = model.free.size - int(np.sum(model.box.lower == model.box.upper)) + 1
    if (most := min(freedom // LEAST_LINKED, MOST_VARIABLES)) < 1:
        return None
    ranked = _by_neighbours(model, mask(model.size, np.append(rows, rewritten.objective)))
    counts = sorted({min(2**k, most) for k in range(MOST_VARIABLES.bit_length())})
    trials = (_partition(rewritten, rows, np.sort(ranked[:count])) for count in counts)
    if (best := next(filter(_is_split, trials), None)) is None:
        return None
    for variable in best.variables if best.variables.size > 1 else ():
        fewer = _partition(rewritten, rows, best.variables[best.variables != variable])
        best = fewer if _is_split(fewer) else best
    return best


def _is_split(partition: Partition) -> bool:
    return partition.nonlinear >= LEAST_LINKED and partition.largest_share <= LARGEST_SHARE


def _is_useful(partition: Partition) -> bool:
    most_rows = min(MOST_ROWS, partition.nonlinear // SUBPROBLEMS_PER_ROW)
    is_few = partition.rows.size <= most_rows and partition.variables.size < partition.nonlinear
    return is_few and _is_split(partition)


def _partition(rewritten: Rewritten, rows: Ints, variables: Ints) -> Partition:
    """Return the components without these rows and variables. A row within one is put back."""
    model, objective, _, _ = rewritten
    tape, cones = model.tape, model.cones
    root, is_cut = np.arange(model.size), mask(model.size, np.append(rows, objective))
    root[variables] = root[ONE] = COMMON
    tied = model.integer[tape.uses()[model.integer] > 0] if model.integer.size else model.integer
    is_nonlinear = mask(model.size, np.append(tied, cones.node))
    cone = np.arange(len(cones.cones)).repeat([each.size for each in cones.cones])
    _find_roots(tape, is_cut, cones.node, cone, root, is_nonlinear)

    roots = np.flatnonzero(root == np.arange(model.size))
    nonlinear = roots[is_nonlinear[roots]]
    label_of = np.full(model.size + 1, nonlinear.size)
    label_of[nonlinear], label_of[COMMON] = np.arange(nonlinear.size), COMMON
    label = label_of[root]
    if rows.size:
        terms, row = tape.terms(rows)
        own = np.maximum(label[tape.left[terms]], label[tape.right[terms]])
        first, last = np.full(rows.size, model.size), np.full(rows.size, COMMON)
        np.minimum.at(first, row[own != COMMON], own[own != COMMON])
        np.maximum.at(last, row, own)
        label[rows], rows = np.where(first < last, COMMON, last), rows[first < last]
    number = nonlinear.size + (roots.size > nonlinear.size)
    return Partition(rewritten, label, number, nonlinear.size, rows, variables)


def _by_neighbours(model: Model, is_cut: Mask) -> Ints:
    """Return the variables, with those first that share terms or rows with the most others."""
    rng, total = np.random.default_rng(0), np.zeros(model.free.size)
    for _ in range(KEY_DRAWS):
        below = np.full(model.size, np.inf)
        below[model.free] = rng.exponential(size=total.size)
        around = np.full(model.size, np.inf)
        _spread_least(model.tape, is_cut, below, around)
        total += np.minimum(around, below)[model.free]
    return model.free[total.argsort(kind="stable")]


@inner
def _join(root: Ints, a: int, b: int) -> int:
    """Join the components of two nodes, and return the root. Either may be COMMON, for no node."""
    while a != COMMON and root[a] != a:
        root[a] = root[root[a]] if root[a] != COMMON else COMMON
        a = root[a]
    while b != COMMON and root[b] != b:
        root[b] = root[root[b]] if root[b] != COMMON else COMMON
        b = root[b]
    if a == COMMON or b == COMMON:
        return max(a, b)
    root[max(a, b)] = min(a, b)
    return min(a, b)


@kernel
def _find_roots(
    tape: Tape, is_cut: Mask, entries: Ints, cone: Ints, root: Ints, is_nonlinear: Mask
) -> None:
    """Give each node the first node of its component, and mark those of nonlinear components."""
    for j in range(root.size):
        if tape.ptr[j] < tape.ptr[j + 1]:
            joined = COMMON
            for t in range(tape.ptr[j], tape.ptr[j + 1]):
                own = _join(root, tape.left[t], tape.right[t])
                if own != COMMON and tape.left[t] != ONE:
                    is_nonlinear[own] = True
                if not is_cut[j]:
                    joined = _join(root, joined, own)
            root[j] = joined
    joined = COMMON
    for k in range(entries.size):
        joined = _join(root, joined if k and cone[k] == cone[k - 1] else COMMON, entries[k])
    for j in range(root.size):
        if root[j] != COMMON:
            root[j] = root[root[j]]
            is_nonlinear[root[j]] |= is_nonlinear[j]


@kernel
def _spread_least(tape: Tape, is_cut: Mask, below: Floats, around: Floats) -> None:
    """Find the least key on which each node depends, and the least that it is tied to by a user."""
    for j in range(below.size):
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            below[j] = min(below[j], below[tape.left[t]], below[tape.right[t]])
    for j in range(below.size - 1, 0, -1):
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            a, b = tape.left[t], tape.right[t]
            least = min(below[a], below[b]) if is_cut[j] else min(below[j], around[j])
            around[a], around[b] = min(around[a], least), min(around[b], least)
