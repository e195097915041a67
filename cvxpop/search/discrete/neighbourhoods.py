"""Round, repair or search a large neighbourhood, each by one mixed-integer linear program.

A neighbourhood frees some of the integers of a point. Its products of continuous factors are made
linear by fixing one factor of each (Berthold and Gleixner's Undercover), or are relaxed in a box
around the point. The program only proposes: the polish then sets the continuous variables.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from cvxpop.convex import highs
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import mask
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box, Model
from cvxpop.model.tape import ONE, Tape
from cvxpop.nlp.nlp import Nlp
from cvxpop.runtime.deadline import Deadline
from cvxpop.search.discrete.linear_dive import dive_linear
from cvxpop.search.discrete.linearized import linearize

FACTOR_REACH = 10.0  # How many sizes an unbounded factor may move. McCormick's planes need bounds.
OTHER_REACH = 1e4  # The same for any other variable, since a tangent may fall without end.
# The decades of the share of its range that a relaxed factor may move. A third of the time it is
# all of it.
RADIUS_DECADES = -1.3, 0.7
CONSTANT = 1e-9  # A node whose range is below this share of its size is fixed.
VIOLATED = 1e-7  # The share of its size by which a row may miss, as it may for HiGHS.
INTEGERS_PER_REPAIR = 4  # The fewest integers that are freed for each violated row.
GAP = 1e-6  # The relative gap at which a program counts as solved.


def connected(nlp: Nlp, x: Floats, share: float, rng: np.random.Generator) -> Ints:
    """Return a share of the integers: those nearest to some violated rows or to a random few.

    Variables are near if they share a short row or a product, by lengths that are drawn anew.
    """
    model, tape = nlp.flat.model, nlp.flat.model.tape
    tail, head = _links(tape)
    length = np.log(2.0 + tape.term_counts()) * rng.exponential(size=model.size)
    weight = (length[tail] + length[head]) * rng.uniform(0.5, 1, tail.size)
    graph = sp.csr_matrix((weight, (tail, head)), (model.size, model.size))
    count = _count(share, model.integer.size)
    violated = np.flatnonzero(abs(x - model.box.clip(x)) > VIOLATED * nlp.sizes)
    centres = rng.permutation(violated if violated.size else model.integer)
    most = max(count // INTEGERS_PER_REPAIR, 1) if violated.size else 2
    centres = centres[: rng.integers(1, most, endpoint=True)]
    distance = dijkstra(graph, directed=False, indices=centres, min_only=True)
    integer = rng.permutation(model.integer)
    return integer[np.argsort(distance[integer], kind="stable")[:count]]


def is_in_one_piece(model: Model) -> bool:
    """Tell whether rows and products join at least half of the integers to each other."""
    tail, head = _links(model.tape)
    graph = sp.csr_matrix((np.ones(tail.size), (tail, head)), (model.size, model.size))
    piece = connected_components(graph, directed=False)[1]
    return bool(2 * np.bincount(piece[model.integer]).max() >= model.integer.size)


def _links(tape: Tape) -> tuple[Ints, Ints]:
    """Return the pairs of a node and its operand, and of the factors of the objective's terms."""
    owner, in_objective = tape.owners(), tape.owners() == tape.size - 1
    tail = np.append(np.where(in_objective, tape.left, owner), owner[~in_objective])
    head = np.append(tape.right, tape.left[~in_objective])
    return tail[(tail != ONE) & (head != ONE)], head[(tail != ONE) & (head != ONE)]


def released(nlp: Nlp, x: Floats, share: float, rng: np.random.Generator) -> Ints:
    """Return the integers that are zero and a share of the others, to remake a sparse choice."""
    integer = nlp.flat.model.integer
    order = connected(nlp, x, 1.0, rng) if rng.random() < 0.5 else rng.permutation(integer)
    chosen = order[x[order] != 0]
    return np.append(integer[x[integer] == 0], chosen[: _count(share, chosen.size)])


def _count(share: float, size: int) -> int:
    return max(2, round(share * size))


class Subproblems:
    """This class solves programs of about `work` each, by a dive or by branch and bound."""

    def __init__(
        self, nlp: Nlp, rng: np.random.Generator, work: float, deadline: Deadline, dive: bool
    ) -> None:
        self.model, self.reachable, self.sizes = nlp.flat.model, nlp.reachable, nlp.sizes
        self.rng, self.work, self.deadline, self.dive = rng, work, deadline, dive

    def round(self, x: Floats, pull: float) -> highs.MilpResult:
        """Find integers that meet the relaxed rows. `pull` weighs nearness to x against cost."""
        model, integer = self.model, self.model.integer
        box = self._node_box(x, self._variable_box(x))
        program, unit, _ = linearize(model, self.sizes, x, box, np.zeros(model.size, dtype=bool))
        lower, upper = box.lower[integer], box.upper[integer]
        toward = (lower + upper - 2 * x[integer]) / np.maximum(upper - lower, 1) ** 2
        program.cost[integer] += pull * toward * self.rng.uniform(0.5, 1.5, integer.size)
        return self._solve(program, unit, None)

    def improve(self, x: Floats, freed: Ints, relax: bool) -> highs.MilpResult:
        """Find the least violated, then cheapest, point that changes only `freed` integers."""
        model, (lower, upper) = self.model, self._variable_box(x)
        held = np.setdiff1d(model.integer, freed)
        lower[held] = upper[held] = x[held]
        box = self._node_box(x, Box(lower, upper))
        a, b, is_square = self._inexact_products(box)
        at = box.clip(x)
        if relax:
            narrowed = np.setdiff1d(np.append(a, b), model.integer)
            share = min(10 ** self.rng.uniform(*RADIUS_DECADES), 1.0)
            radius = share * (box.upper - box.lower)[narrowed]
        else:
            narrowed, radius = self._cover(a[~is_square], b[~is_square]), np.zeros(1)
        box.lower[narrowed] = np.maximum(box.lower[narrowed], at[narrowed] - radius)
        box.upper[narrowed] = np.minimum(box.upper[narrowed], at[narrowed] + radius)
        elastic = (x != at) & (model.tape.term_counts() > 0)
        # What a polished point leaves unmet is allowed, and the rest is charged for.
        slight = elastic & (abs(x - at) <= VIOLATED * self.sizes)
        box.lower[slight] = np.minimum(box.lower, x)[slight]
        box.upper[slight] = np.maximum(box.upper, x)[slight]
        program, unit, start = linearize(model, self.sizes, x, box, elastic & ~slight)
        return self._solve(program, unit, start)

    def _variable_box(self, x: Floats) -> Box:
        model, (lower, upper) = self.model, self.reachable
        tape, now = model.tape, x[: lower.size]
        products = tape.left != ONE
        factor = mask(model.size, np.append(tape.left[products], tape.right[products]))
        reach = np.where(factor, FACTOR_REACH, OTHER_REACH) * np.maximum(self.sizes, abs(x))
        lower = np.minimum(np.where(lower > -np.inf, lower, now - reach[: now.size]), now)
        upper = np.maximum(np.where(upper < np.inf, upper, now + reach[: now.size]), now)
        lower[model.integer] = np.ceil(lower[model.integer] - VIOLATED)
        upper[model.integer] = np.floor(upper[model.integer] + VIOLATED)
        lower[ONE] = upper[ONE] = 1.0
        return Box(lower, upper)

    def _node_box(self, x: Floats, variables: Box) -> Box:
        """Return bounds on all nodes: propagated for the inner ones, the model's for outputs."""
        model, count = self.model, variables.lower.size
        endless = np.full(model.size - count, np.inf)
        ranges = Box(np.append(variables.lower, -endless), np.append(variables.upper, endless))
        ranges = propagate(model.tape, ranges) or ranges
        inner = (model.tape.uses() > 0) & (model.tape.term_counts() > 0)
        fixed = ranges.upper - ranges.lower <= CONSTANT * self.sizes
        fixed &= inner | (model.tape.term_counts() == 0)
        lower = np.where(inner, ranges.lower, np.append(variables.lower, model.box.lower[count:]))
        upper = np.where(inner, ranges.upper, np.append(variables.upper, model.box.upper[count:]))
        lower[fixed & inner] = upper[fixed & inner] = x[fixed & inner]
        upper[fixed] = lower[fixed]
        return Box(lower, upper)

    def _inexact_products(self, box: Box) -> tuple[Ints, Ints, Mask]:
        """Return the factors of the terms that would be approximated, and which are squares."""
        tape, width = self.model.tape, box.upper - box.lower
        wide: Mask = width > mask(self.model.size, self.model.integer)
        both = wide[tape.left] & wide[tape.right]
        return tape.left[both], tape.right[both], tape.squares()[both]

    def _cover(self, a: Ints, b: Ints) -> Ints:
        """Return a factor of each product to fix, mostly by how many products it is in."""
        degree = np.bincount(np.append(a, b), minlength=self.model.size)
        if self.rng.random() < 0.25:
            rank = self.rng.random(degree.size)
        else:
            rank = self.rng.choice([-1, 1]) * (degree - np.linspace(0, 0.5, degree.size))
        return np.unique(np.where(rank[a] > rank[b], a, b))

    def _solve(
        self, program: highs.LinearProgram, unit: Floats, start: Floats | None
    ) -> highs.MilpResult:
        if not np.isfinite(program.A.data.sum() + program.cost.sum()):
            return highs.MilpResult(None, False, 0.0)
        if self.dive:
            found = dive_linear(program, self.work, self.deadline, self.rng, start)
        else:
            seed = int(self.rng.integers(1 << 30))
            options = {"random_seed": seed, "mip_rel_gap": GAP, "mip_abs_gap": 0.0}
            found = highs.solve_within(
                program, self.work, self.deadline, start, None, 1.0, **options
            )
        count = self.reachable.lower.size
        return found if found.x is None else found._replace(x=(found.x * unit)[:count])
