"""Cut the subproblems out of a partitioned model.

With x_i for the variables of subproblem i and its copies of the linking variables, the model is

    minimize  sum_i f_i(x_i)   subject to  x_i in X_i  and  v = (v_1(x_1), ..., v_N(x_N)) in C.

An entry of v is a linking value: a subproblem's share of a linking row, or one of its copies. The
convex set C bounds the sum of each row's shares, and makes the copies of each variable equal.
Whatever depends only on linking variables is in every subproblem, with 1 / N of its coefficient.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.decomposition.partition import COMMON, Partition
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import mask, pointers, scatter
from cvxpop.model.cones import Cones
from cvxpop.model.model import Box, Model, Rows
from cvxpop.model.tape import ONE, Tape, from_terms
from cvxpop.search.sampler import Hints

# A bound that the links imply is moved out by this share of its size, so that it is never active
# and takes no multiplier from the rows that imply it.
IMPLIED_MARGIN = 1e-3


class Subproblem(NamedTuple):
    """This holds a subproblem. Its first rows are the bounds of its variables, in their order."""

    model: Model
    nodes: Ints  # of the whole, for each of its own nodes but the shares and the objective
    cone_entries: Ints  # of the whole
    values: Ints  # the nodes of its linking values: the shares, and then the copies
    links: Ints  # the number of each one's link. The rows are numbered before the variables.

    @property
    def variables(self) -> Ints:
        """Return the nodes that ONE and its variables have in the whole."""
        return self.nodes[: self.model.free.size + 1]

    def shape(self) -> tuple[object, ...]:
        """Return what is equal for the subproblems that differ only in their numbers."""
        model, tape = self.model, self.model.tape
        arrays = *tape[:3], tape.function, model.rows.node, model.integer, *model.cones[:2]
        return *(each.tobytes() for each in (*arrays, self.values)), model.cones.cones


class BatchMember(NamedTuple):
    """This holds a subproblem, and what the whole knows of ONE and its variables."""

    subproblem: Subproblem
    reachable: Box
    size: Floats
    balanced: Floats
    is_boxed: Mask  # whether the user has bounded it on both sides
    hints: Hints
    x: Floats  # the incumbent's values
    origin: Ints  # the flat model's nodes of its variables

    @property
    def terms(self) -> int:
        return self.subproblem.model.tape.coef.size + 1

    def with_model(self, model: Model) -> "BatchMember":
        return self._replace(subproblem=self.subproblem._replace(model=model))


class Links(NamedTuple):
    """This holds the set C, and the constant that no subproblem's objective has."""

    bounds: Box  # of each row's sum of shares, and of each variable
    rows: int  # how many of the links are rows
    is_integer: Mask
    constant: float


def cut_out(partition: Partition, reachable: Box, sizes: Floats) -> tuple[list[Subproblem], Links]:
    """Return the subproblems and their links. `reachable` holds every feasible point, by node."""
    (model, objective, _, _), label, number = partition[:3]
    tape, sums = model.tape, np.append(partition.rows, objective)
    box = _with_implied(model, reachable, sizes) if partition.is_linked else model.box
    terms, sum_of = tape.terms(sums)
    factor = np.append(np.ones(partition.rows.size), model.cost[objective])[sum_of]
    is_constant = tape.right[terms] == ONE
    constants = scatter(sums.size, sum_of, factor * tape.coef[terms] * is_constant)
    terms, sum_of, factor = terms[~is_constant], sum_of[~is_constant], factor[~is_constant]
    term_label = np.maximum(label[tape.left[terms]], label[tape.right[terms]])
    coef = factor * tape.coef[terms] / np.where(term_label == COMMON, number, 1)
    cost = model.cost / np.where(label == COMMON, number, 1)
    cost[ONE] = 0.0

    cones = model.cones
    cone_label = (
        np.maximum.reduceat(label[cones.node], cones.starts()) if cones.cones else label[:0]
    )
    entry_label = cone_label.repeat([cone.size for cone in cones.cones])
    # Of the common nodes, every subproblem gets the variables and those with bounds or costs.
    is_wanted = (label != COMMON) | box.bounded() | (tape.term_counts() == 0) | (cost != 0)
    is_wanted[sums] = False
    wanted = np.flatnonzero(is_wanted)
    nodes_of, terms_of = _Members(label[wanted], number), _Members(term_label, number)
    cones_of, entries_of = _Members(cone_label, number), _Members(entry_label, number)

    cutter = _Cutter(model, box, cost, partition.variables)
    subproblems = []
    for i in range(number):
        own, entries = terms_of[i], entries_of[i]
        used = tape.left[terms[own]], tape.right[terms[own]], cones.node[entries]
        nodes = np.concatenate([wanted[nodes_of[i]], *used])
        nodes = _with_sources(tape, label, nodes) if partition.variables.size else np.unique(nodes)
        own_cones = tuple(cones.cones[k] for k in cones_of[i])
        summands = terms[own], sum_of[own], coef[own]
        subproblems.append(cutter.cut(nodes, summands, sums.size - 1, entries, own_cones))

    linking = np.append(partition.rows, partition.variables)
    offset = np.append(constants[:-1], np.zeros(partition.variables.size))
    bounds = Box(box.lower[linking] - offset, box.upper[linking] - offset)
    constant = float(model.cost[ONE] + constants[-1])
    return subproblems, Links(bounds, sums.size - 1, np.isin(linking, model.integer), constant)


def _with_implied(model: Model, reachable: Box, sizes: Floats) -> Box:
    """Return the model's bounds, with those that the other rows imply for its variables."""
    lower, upper, free = model.box.lower.copy(), model.box.upper.copy(), model.free
    margin = IMPLIED_MARGIN * np.where(mask(model.size, model.integer), 0.0, sizes)[free]
    lower[free] = np.maximum(lower[free], reachable.lower[free] - margin)
    upper[free] = np.minimum(upper[free], reachable.upper[free] + margin)
    return Box(lower, upper)


class _Members:
    """This gives the indices that have a subproblem's label, after those that are COMMON."""

    def __init__(self, label: Ints, number: int) -> None:
        self._order = label.argsort(kind="stable")
        self._ptr = pointers(np.bincount(label - COMMON, minlength=number + 1))

    def __getitem__(self, i: int) -> Ints:
        order, ptr = self._order, self._ptr
        own = order[ptr[i + 1] : ptr[i + 2]]
        return np.append(order[: ptr[1]], own) if ptr[1] else own


def _with_sources(tape: Tape, label: Ints, nodes: Ints) -> Ints:
    """Return the nodes in order, with the common nodes on which they rest."""
    nodes = new = np.unique(nodes)
    while new.size:
        terms = tape.terms(new)[0]
        factors = np.append(tape.left[terms], tape.right[terms])
        new = np.setdiff1d(factors[label[factors] == COMMON], nodes)
        nodes = np.union1d(nodes, new)
    return nodes


class _Cutter:
    """This makes a model of some nodes of the whole, and of some terms of its linking sums."""

    def __init__(self, model: Model, box: Box, cost: Floats, linking: Ints) -> None:
        self._model, self._box, self._cost, self._linking = model, box, cost, linking
        self._is_variable = model.tape.term_counts() == 0
        self._has_row = (box.bounded() | self._is_variable) & (np.arange(model.size) != ONE)
        self._is_integer = mask(model.size, model.integer)
        # A power of two leaves the bounds exact.
        self._gain = 2.0 ** np.ceil(np.log2(np.where(model.row_gain > 0, model.row_gain, 1.0)))
        self._local = np.zeros(model.size, dtype=np.int64)

    def cut(
        self,
        nodes: Ints,
        summands: tuple[Ints, Ints, Floats],
        rows: int,
        entries: Ints,
        cones: tuple,
    ) -> Subproblem:
        """Return a subproblem. A summand is a term, its row or else `rows`, and its coefficient."""
        tape, local, (sum_terms, sum_of, sum_coef) = self._model.tape, self._local, summands
        nodes = nodes[np.argsort(~self._is_variable[nodes], kind="stable")]
        local[nodes] = np.arange(nodes.size)
        sums, position = np.unique(sum_of, return_inverse=True)
        own_terms, owner = tape.terms(nodes)
        terms, size = np.append(own_terms, sum_terms), nodes.size + sums.size
        own = from_terms(
            size,
            np.append(owner, nodes.size + position),
            local[tape.left[terms]],
            local[tape.right[terms]],
            np.append(tape.coef[own_terms], sum_coef),
            tape.function[terms],
            table=tape.table,
        )
        bounded = nodes[self._has_row[nodes]]
        gain, whole_cones = self._gain[bounded], self._model.cones
        model = Model(
            own,
            np.append(self._cost[nodes], sums == rows),
            Rows(local[bounded], gain, *(gain * side[bounded] for side in self._box)),
            Cones(local[whole_cones.node[entries]], whole_cones.gain[entries], cones),
            np.flatnonzero(self._is_integer[nodes]),
        )
        shared = sums[sums < rows]
        values = np.append(nodes.size + np.arange(shared.size), local[self._linking])
        links = np.append(shared, rows + np.arange(self._linking.size))
        return Subproblem(model, nodes, entries, values, links)
