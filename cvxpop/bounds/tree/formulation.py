"""The model as the tree sees it: linear equations among nodes, and nodes that are products.

Every node is a column of the linear relaxation, and has bounds of its own in each node of the tree.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cvxpop.bounds.standing import Subject
from cvxpop.bounds.tree.builder import Builder, Sum
from cvxpop.bounds.tree.groups import Groups, groups_of
from cvxpop.bounds.tree.rlt import add_products_of_rows
from cvxpop.bounds.tree.rows import Rows, rows_of_sums
from cvxpop.bounds.tree.squares import Form, as_squares, components
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.model.cones import Cones
from cvxpop.model.function_ranges import domain, values
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box, Model
from cvxpop.model.tape import ONE, Tape, mask
from cvxpop.nlp.scaling import node_sizes

INTEGRALITY = 1e-6  # a bound this near an integer is not rounded past it
ROUNDINGS = 3  # of the integers' bounds, each followed by more propagation


class Products(NamedTuple):
    node: Ints
    left: Ints
    right: Ints


class Functions(NamedTuple):
    node: Ints
    argument: Ints
    function: Floats

    def errors(self, x: Floats) -> Floats:
        """By how much each function is above its node. The argument is moved into the domain."""
        if not self.node.size:
            return self.function
        inside = np.clip(x[self.argument], *domain(self.function))
        return np.clip(values(self.function, inside) - x[self.node], -1e100, 1e100)


class Lattice(NamedTuple):
    """The nodes that need only be searched at `origin` plus a multiple of `step`."""

    node: Ints
    origin: Floats
    step: Floats

    def steps(self, x: Floats) -> Floats:
        return (x[self.node] - self.origin) / self.step


class Formulation(NamedTuple):
    """The nodes before `first_inner` are ONE and the model's variables."""

    tape: Tape
    first_inner: int
    objective: int
    box: Box
    sizes: Floats
    equations: Rows  # one for each sum
    products: Products
    functions: Functions
    too_low: Mask  # the nodes of which too low a value could help the objective or a constraint
    too_high: Mask
    is_constraint: Mask
    lattice: Lattice
    cones: Cones
    groups: Groups

    def nonlinear(self) -> Products:
        """The products, and then the functions with their argument as both factors."""
        node, argument, _ = self.functions
        more = node, argument, argument
        return Products(*map(np.append, self.products, more)) if node.size else self.products

    def errors(self, x: Floats) -> Floats:
        """By how much each of those is above its node."""
        node, a, b = self.products
        return np.concatenate([x[a] * x[b] - x[node], self.functions.errors(x)])

    def error(self, x: Floats) -> float:
        """How far a point of a relaxation is from its products and its integers, in all."""
        steps, errors = self.lattice.steps(x), self.errors(x) / self.sizes[self.nonlinear().node]
        return float(abs(errors).sum() + abs(steps - np.round(steps)).sum())

    def tightened(self, box: Box, cutoff: float) -> Box | None:
        """Propagate the bounds and the cutoff. None if that leaves no point."""
        box, (node, origin, step) = Box(box.lower, box.upper.copy()), self.lattice
        box.upper[self.objective] = min(box.upper[self.objective], cutoff)
        for _ in range(ROUNDINGS):
            if (found := propagate(self.tape, box)) is None:
                return None
            box = found
            if not node.size:
                break
            low, high = self.lattice.steps(box.lower), self.lattice.steps(box.upper)
            first, last = np.ceil(low - INTEGRALITY), np.floor(high + INTEGRALITY)
            box.lower[node], box.upper[node] = origin + step * first, origin + step * last
            if not np.any((first > low + INTEGRALITY) | (last < high - INTEGRALITY)):
                break
        return None if np.any(box.lower > box.upper) else box


def formulate(subject: Subject, with_objective: bool = True) -> Formulation:
    model, count = subject.flat.model, subject.sizes.size
    builder, new = Builder(count), list(range(count))
    in_cone = mask(model.size, model.cones.node)
    for j in range(count, model.size - 1):
        lower, upper = model.box.lower[j], model.box.upper[j]
        one_sided = j >= subject.flat.first_output and not in_cone[j]
        side = float(lower == -np.inf) - float(upper == np.inf) if one_sided else 0.0
        new.append(_add_node(builder, model.tape, j, new, side))
        builder.bound(new[j], lower, upper)
    cost: Sum = defaultdict(float)
    if with_objective:
        cost.update({j: model.cost[j] for j in np.flatnonzero(model.cost[:count]).tolist()})
    if with_objective and model.cost[-1]:
        cost[_add_node(builder, model.tape, model.size - 1, new, 1.0)] += model.cost[-1]
    objective = builder.sum(cost, shared=False)
    for j in range(count):
        builder.bound(j, subject.box.lower[j], subject.box.upper[j])
    lattice = _lattice(model, subject.box, builder)
    cones = model.cones._replace(node=np.array(new)[model.cones.node])
    too_low, too_high = _needs(builder, objective, cones)
    add_products_of_rows(builder, set(new[subject.flat.first_output :]))

    tape, grown = builder.tape(), (0, builder.size - too_low.size)
    box = Box(np.full(tape.size, -np.inf), np.full(tape.size, np.inf))
    box.lower[list(builder.bounds)], box.upper[list(builder.bounds)] = zip(*builder.bounds.values())
    factors = np.array(list(builder.products.values()), dtype=np.int64).reshape(-1, 2)
    graphs = np.array(list(builder.functions), dtype=np.int64)
    return Formulation(
        tape=tape,
        first_inner=count,
        objective=objective,
        box=box,
        sizes=node_sizes(Model(tape, box.lower, model.rows, cones, model.integer), subject.sizes),
        equations=rows_of_sums([{**terms, j: -1.0} for j, terms in builder.sums.items()]),
        products=Products(np.array(list(builder.products), dtype=np.int64), *factors.T.copy()),
        functions=Functions(graphs, tape.right[tape.ptr[graphs]], tape.function[tape.ptr[graphs]]),
        too_low=np.pad(too_low, grown, constant_values=False),
        too_high=np.pad(too_high, grown, constant_values=False),
        is_constraint=box.bounded(),
        lattice=lattice,
        cones=cones,
        groups=groups_of(builder),
    )


def _add_node(builder: Builder, tape: Tape, j: int, new: list[int], side: float) -> int:
    """`side` is 1 if the node need only be low enough, -1 if high enough, and otherwise 0."""
    plain: list[tuple[int, float]] = []
    form: Form = defaultdict(float)
    for t in range(tape.ptr[j], tape.ptr[j + 1]):
        a, b = sorted((new[tape.left[t]], new[tape.right[t]]))
        if tape.function[t]:
            plain.append((builder.function(tape.function[t], a), tape.coef[t]))
        elif a == ONE:
            plain.append((b, tape.coef[t]))
        else:
            form[a, b] += tape.coef[t]
    factored = plain.copy()
    for part in components(form):
        sign = float(np.sign(next((c for (a, b), c in part.items() if a == b), 0.0)))
        squares = as_squares(builder, part, sign)
        if squares is not None and sign == side:
            products = squares
        else:
            products = _sum((builder.product(*pair), coef) for pair, coef in part.items())
        plain += products.items()
        factored += (squares or products).items()
    node = builder.sum(_sum(plain))
    if factored != plain:  # each says something that the other does not
        builder.require_zero(_sum([*factored, (node, -1.0)]))
    return node


def _sum(terms: Iterable[tuple[int, float]]) -> Sum:
    total: Sum = defaultdict(float)
    for j, coef in terms:
        total[j] += coef
    return total


def _lattice(model: Model, box: Box, builder: Builder) -> Lattice:
    """The integers, and the variables that are best at an end of their range.

    Such a variable is in no constraint, and the objective is a concave quadratic in it.
    """
    tape, count, owner = model.tape, box.lower.size, model.tape.owners()
    elsewhere = owner != model.size - 1
    tied = mask(model.size, np.concatenate([tape.left[elsewhere], tape.right[elsewhere]]))
    tied[tape.left[tape.squares() & (tape.coef > 0) | (tape.function != 0)]] = True
    tied[model.cones.node] = tied[model.integer] = tied[ONE] = True
    width = box.upper - box.lower
    ends = np.flatnonzero(~tied[:count] & (width > 0) & (width < np.inf))
    node = np.append(model.integer, ends)
    origin = np.append(np.zeros(model.integer.size), box.lower[ends])
    step = np.append(np.ones(model.integer.size), width[ends])
    for j in node[np.ceil(width[node] / step - INTEGRALITY) == 1].tolist():
        low, high = box.lower[j], box.upper[j]
        is_pair = j in ends or low % 1 == high % 1 == 0
        if is_pair and (square := builder.existing_product(j, j)) is not None:
            builder.require_zero({square: 1.0, j: -low - high, ONE: low * high})
    return Lattice(node, origin, step)


def _needs(builder: Builder, objective: int, cones: Cones) -> tuple[Mask, Mask]:
    too_low, too_high = mask(builder.size, cones.node), mask(builder.size, cones.node)
    too_low[objective] = True
    for j in range(builder.size - 1, 0, -1):
        lower, upper = builder.bounds.get(j, (-np.inf, np.inf))
        too_low[j] |= upper < np.inf
        too_high[j] |= lower > -np.inf
        for i, coef in builder.sums.get(j, {}).items():
            too_low[i] |= too_low[j] if coef > 0 else too_high[j]
            too_high[i] |= too_high[j] if coef > 0 else too_low[j]
        for i in builder.products.get(j) or builder.functions.get(j, ())[1:]:
            too_low[i] = too_high[i] = True
    return too_low, too_high
