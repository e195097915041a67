"""This module lays out, factors and solves the barrier method's Newton system.

The unknowns are a step for each node before the outputs, then a multiplier for each defined node.
An inner node is always computed from the variables: its two unknowns only keep the matrix sparse.
With few variables they are left out, and the system is condensed (`condensed.py`).
"""

from typing import Any, NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, inlined, inner, record, unsigned
from cvxpop.linalg import ldl
from cvxpop.linalg.ldl import Analyze, Pattern, factorize, substitute, subtract_product
from cvxpop.model.tape import ONE, Tape, term_curvature, term_slopes
from cvxpop.nlp.flatten import Flat
from cvxpop.polish.barrier import condensed

INNER_DELTA = 1e-8  # This delta keeps the inner nodes' pivots sound. It never exceeds the outputs'.
CORRECTION_GROWTH = 7.0  # A failed inertia correction grows by this, so that few tries find enough.
# Where the curvature was negative, only every so many steps try without a correction. It mostly
# stays negative, and a try costs a factorization.
UNCORRECTED_EVERY = 4
CORRECTION_DECAY = 0.3  # A step first tries this share of the last correction.
# Inner nodes get this share of the correction, for their pivots. Their variables have the rest.
INNER_CORRECTION = 0.06
MOST_CORRECTION = 1e20  # If this correction is not enough, the matrix is not finite.
REFINEMENTS = 4  # This limits iterative refinement, which helps at once or not at all.
UNREFINED_STEPS = 8  # A re-solve refines only after this many steps. Most have ended by then.
FILTER_SIZE = 40  # The filter holds this many points, one for each step of a subproblem.
SOLVE_ACCURACY = 1e-6  # This relative residual is enough for Newton's method.

# What the method knows of a node. `v` is a variable's value or an output's slack.
# `y` is an output's multiplier, and `y_ref` the augmented Lagrangian's.
NODE = record(
    "lower upper v y y_ref z_lower z_upper "  # the iterate
    "size least extent value drift "  # its units
    "delta curvature barrier_slope "  # its terms in the Newton system
    "dv dy dz_lower dz_upper bend trial kept_x kept_y",
    "is_free",
)


class NewtonSystem(NamedTuple):
    """This holds the pattern of the matrix, and the places of the model's terms in it."""

    pattern: Pattern
    # For each term: its two Jacobian entries and its Hessian entry. In a condensed system: for each
    # unknown, its entry with each variable.
    entry: Ints
    link: Ints  # for each inner node: the entry that ties it to its definition
    steps: int  # the number of unknowns that are steps, which come first
    shift: int  # a node's multiplier is the unknown of this much higher a number
    span: Ints  # for each node of a condensed system: the range of its variables


class Buffers(NamedTuple):
    """These are the arrays that a run writes to. Each thread needs its own."""

    values: Floats  # one more than the pattern has, for the entries that do not exist
    L: Floats
    rhs: Floats
    step: Floats
    residual: Floats
    work: ldl.Work
    filter: Floats  # pairs of a residual and a cost, which the line search has left behind
    derivatives: condensed.Derivatives


class NewtonStructure:
    """This holds where the matrix has entries. Its `analysis` tells what `system` would cost."""

    def __init__(self, flat: Flat, analyze: Analyze) -> None:
        tape, first, inner_end = flat.model.tape, flat.first_inner, flat.first_output
        owner, self._analyze, self._objective = tape.owners(), analyze, tape.size - 1
        self._steps, self._shift = inner_end, inner_end - first
        rows = np.column_stack([owner + self._shift, owner + self._shift, tape.left])
        self._lay_out(rows, np.column_stack([tape.right, tape.left, tape.right]))
        span = None
        if first <= condensed.MOST_VARIABLES and inner_end > first:
            work = condensed.step_work(self._objective + self._shift, self.analysis.exact_cost)
            span = condensed.spans_if_faster(flat, work)
        self._span = np.zeros((0, 2), dtype=np.uint32) if span is None else span
        if span is not None:
            self._steps, self._shift = first, first - inner_end
            self._lay_out(*np.indices((self._objective + self._shift, first)))

    def system(self) -> NewtonSystem:
        pattern, found = self.analysis.pattern
        entry, of_terms = np.full(self._exists.shape, pattern.row.size), self._exists.sum()
        entry[self._exists] = found[:of_terms]
        places = unsigned(entry.ravel()), found[of_terms:].copy()
        return NewtonSystem(pattern, *places, self._steps, self._shift, self._span)

    def _lay_out(self, rows: Ints, columns: Ints) -> None:
        """Analyze the matrix with these entries and the links, but none of ONE or the objective."""
        shift, size = self._shift, self._objective + self._shift
        inner = np.arange(self._steps - shift, self._steps)
        self._exists = exists = (rows != ONE) & (columns != ONE) & (rows != size)
        rows, columns = np.append(rows[exists], inner + shift), np.append(columns[exists], inner)
        self.analysis = self._analyze(size, rows, columns)


def buffers(system: NewtonSystem) -> Buffers:
    pattern, size = system.pattern, system.pattern.order.size
    values, L = np.empty(pattern.row.size + 1), np.empty(pattern.entries)
    (rhs, step, residual), pairs = np.empty((3, size)), np.empty((FILTER_SIZE, 2))
    derivatives = condensed.new_derivatives(len(system.span), system.steps * (system.shift < 0))
    return Buffers(values, L, rhs, step, residual, ldl.work(pattern), pairs, derivatives)


@inlined
def outer_count(nodes: Any, state: Any) -> int:
    """Return the number of nodes that are variables or outputs, counting ONE."""
    return nodes.size - 1 - state.first_output + state.first_inner


@inlined
def outer_node(k: int, state: Any) -> Any:
    """Return the k-th node that is not an inner one."""
    return np.uint32(k if k < state.first_inner else k + state.first_output - state.first_inner)


@inner
def assemble(
    tape: Tape,
    system: NewtonSystem,
    nodes: Any,
    x: Floats,
    slope: Floats,
    buffer: Buffers,
    state: Any,
) -> None:
    """Fill in the Hessian and the Jacobians, and the barrier's and the penalty's terms."""
    K, shift, mu = buffer.values, system.shift, state.mu * state.unit
    for e in range(K.size):
        K[e] = 0.0
    if shift < 0:
        condensed.differentiate(tape, system.span, x, slope, buffer.derivatives)
        (G, M), count = buffer.derivatives, system.steps
        for i in range(buffer.rhs.size):
            for a in range(count):
                value = M[i, a] * (1 + (i == a)) if i < count else G[i - shift, a]
                K[system.entry[i * count + a]] += value
    else:
        for j in range(state.first_inner, x.size):
            for t in range(tape.ptr[j], tape.ptr[j + 1]):
                by_left, by_right = term_slopes(tape, t, x)
                K[system.entry[3 * t]] += by_right
                if tape.left[t] != ONE:
                    twice = 2.0 if tape.left[t] == tape.right[t] else 1.0
                    K[system.entry[3 * t + 1]] += by_left
                    K[system.entry[3 * t + 2]] += term_curvature(tape, t, x) * slope[j] * twice
    softness = 1 / state.unit
    for e in range(shift):
        size = nodes[state.first_inner + e].size
        K[system.link[e]] = -1.0
        K[state.first_output + e] = -min(state.delta, INNER_DELTA) * softness * size * size
    for k in range(outer_count(nodes, state)):
        j = outer_node(k, state)
        node = nodes[j]
        stiffness = state.unit / (node.size * node.size)
        node.delta = state.delta / stiffness
        if node.is_free:
            below, above = 1 / (node.v - node.lower), 1 / (node.upper - node.v)
            node.barrier_slope = mu * (above - below + node.drift)
            node.curvature = node.z_lower * below + node.z_upper * above + 1e-20 * stiffness
        if j < state.first_inner:
            K[j] = K[j] + node.curvature if node.is_free else 1e100
        else:
            K[j + shift] = -node.delta - (1 / node.curvature if node.is_free else 0.0)


@inner
def correct_inertia(system: NewtonSystem, nodes: Any, buffer: Buffers, state: Any) -> bool:
    """Factor the matrix, adding to its diagonal until the step is one of descent.

    Tell whether that succeeded. Such steps lead away from saddles.
    """
    negatives = system.pattern.order.size - system.steps
    curved = (
        state.correction == state.last_correction and state.since_update % UNCORRECTED_EVERY > 0
    )
    guess = max(state.last_correction * CORRECTION_DECAY, state.least_correction)
    added, state.correction = 0.0, guess if curved else state.least_correction
    while state.correction < MOST_CORRECTION:
        for j in range(system.steps):
            share = 1.0 if j < state.first_inner else INNER_CORRECTION
            stiffness = state.unit / (nodes[j].size * nodes[j].size)
            buffer.values[j] += share * (state.correction - added) * stiffness
        if factorize(system.pattern, buffer.values, buffer.L, buffer.work, negatives):
            state.last_correction = (
                state.correction if curved or added > 0 else state.last_correction
            )
            return True
        added, state.correction = state.correction, max(guess, state.correction * CORRECTION_GROWTH)
    return False


@inner
def solve(system: NewtonSystem, nodes: Any, buffer: Buffers, state: Any) -> None:
    """Solve for `buffer.rhs`, and refine, because the factors were found without pivoting."""
    rhs, step, residual = buffer.rhs, buffer.step, buffer.residual
    for i in range(rhs.size):
        step[i], residual[i] = 0.0, rhs[i]
    first, last = 0.0, np.inf
    for refinement in range(REFINEMENTS + 1):
        error = 0.0
        for i in range(system.steps):
            error = max(error, abs(residual[i]) * nodes[i].size)
        error /= state.unit
        for i in range(system.steps, rhs.size):
            error = max(error, abs(residual[i]) / nodes[i - system.shift].size)
        first = error if refinement == 0 else first
        if refinement and not SOLVE_ACCURACY * first < error < 0.5 * last:
            return
        last = error if refinement else np.inf
        substitute(system.pattern, buffer.L, residual, buffer.work)
        for i in range(rhs.size):
            step[i] += residual[i]
            residual[i] = rhs[i]
        if state.is_resolve and state.iteration < UNREFINED_STEPS:
            return
        subtract_product(system.pattern, buffer.values, step, residual)
