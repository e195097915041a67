"""Build the tree's formulation of a model."""

from collections import defaultdict

import numpy as np

from cvxpop.admm.splitting.convexity import gains_by_erring
from cvxpop.bounds.standing import INTEGRALITY, Subject
from cvxpop.bounds.tree.builder import Builder, Sum, summed
from cvxpop.bounds.tree.corners import corner_variables
from cvxpop.bounds.tree.formulation import Formulation, Functions, Lattice, Products
from cvxpop.bounds.tree.groups import groups_of
from cvxpop.bounds.tree.rlt import add_products_of_rows
from cvxpop.bounds.tree.rows import rows_of_sums
from cvxpop.bounds.tree.squares import Form, add_quadratic
from cvxpop.jit import Mask
from cvxpop.model.cones import Cones
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box, Model, Rows
from cvxpop.model.table import CODES
from cvxpop.model.tape import ONE, Tape
from cvxpop.nlp.scaling import node_sizes

PROBING_TERMS = 5_000_000  # The most terms, summed over the propagations that probe the booleans.


def formulate(subject: Subject, with_objective: bool = True) -> Formulation:
    model, count = subject.flat.model, subject.sizes.size
    builder, new = Builder(count, model.tape.table), list(range(count))
    rising, falling = gains_by_erring(model)
    sides, switches = 1.0 * falling - rising, _switches(subject)
    for j in range(model.size - 1):
        if j >= count:
            new.append(_add_node(builder, model.tape, j, new, sides[j], is_cost=False))
            builder.bound(new[j], model.box.lower[j], model.box.upper[j])
        if j in switches:
            builder.switches[new[j]] = switches[j]
    cost: Sum = {}
    if with_objective:
        costs = [(j, model.cost[j]) for j in np.flatnonzero(model.cost[:count]).tolist()]
        if model.cost[-1]:
            last = _add_node(builder, model.tape, model.size - 1, new, 1.0, is_cost=True)
            costs.append((last, model.cost[-1]))
        cost = summed(costs)
    objective = builder.sum(cost, shared=False)
    for j in range(count):
        builder.bound(j, subject.box.lower[j], subject.box.upper[j])
    lattice = _lattice(subject, builder)
    cones = model.cones._replace(node=np.array(new)[model.cones.node])
    _add_circles(builder)
    too_low, too_high = _needs(builder, objective, cones)
    add_products_of_rows(builder, set(new[subject.flat.first_output :]))

    tape, grown = builder.tape(), (0, builder.size - too_low.size)
    box = Box(np.full(tape.size, -np.inf), np.full(tape.size, np.inf))
    box.lower[list(builder.bounds)], box.upper[list(builder.bounds)] = zip(*builder.bounds.values())
    factors = np.array(list(builder.products.values()), dtype=np.int64).reshape(-1, 2)
    graphs = np.array(list(builder.functions), dtype=np.int64)
    switched = [
        (j, a, builder.switches[a])
        for j, (a, b) in builder.products.items()
        if a == b and a in builder.switches and too_low.size > j and too_low[j]
    ]
    return Formulation(
        tape=tape,
        first_inner=count,
        objective=objective,
        box=box,
        sizes=node_sizes(Model(tape, box.lower, model.rows, cones, model.integer), subject.sizes),
        equations=rows_of_sums([{**terms, j: -1.0} for j, terms in builder.sums.items()]),
        products=Products(np.array(list(builder.products), dtype=np.int64), *factors.T.copy()),
        functions=Functions(graphs, tape.right[tape.ptr[graphs]], tape.functions(tape.ptr[graphs])),
        too_low=np.pad(too_low, grown, constant_values=False),
        too_high=np.pad(too_high, grown, constant_values=False),
        is_constraint=box.bounded(),
        switched=Products(*np.array(switched, dtype=np.int64).reshape(-1, 3).T),
        lattice=lattice,
        cones=cones,
        groups=groups_of(builder),
    )


def _add_node(
    builder: Builder, tape: Tape, j: int, new: list[int], side: float, is_cost: bool
) -> int:
    terms: list[tuple[int, float]] = []
    form: Form = defaultdict(float)
    for t in range(tape.ptr[j], tape.ptr[j + 1]):
        a, b = sorted((new[tape.left[t]], new[tape.right[t]]))
        if tape.function[t]:
            terms.append((builder.function(tape.function[t], a), tape.coef[t]))
        elif a == ONE:
            terms.append((b, tape.coef[t]))
        else:
            form[a, b] += tape.coef[t]
    return add_quadratic(builder, terms, form, side, is_cost)


def _switches(subject: Subject) -> dict[int, int]:
    """Return, for some nodes, a boolean that makes them zero by being zero. Probing finds it."""
    model, count = subject.flat.model, subject.sizes.size
    found: dict[int, int] = {}
    box = Box(*(np.append(own, rest[count:]) for own, rest in zip(subject.box, model.box)))
    booleans = model.integer[(box.lower[model.integer] == 0) & (box.upper[model.integer] == 1)]
    if model.integer.size < count - 1 and booleans.size * model.tape.coef.size <= PROBING_TERMS:
        for z in booleans.tolist():
            upper = np.where(np.arange(model.size) == z, 0.0, box.upper)
            if (off := propagate(model.tape, Box(box.lower, upper))) is not None:
                vanishing = np.flatnonzero((off.lower == 0) & (off.upper == 0))
                found |= dict.fromkeys(vanishing.tolist(), z)
    return {j: z for j, z in found.items() if j != z}


def _add_circles(builder: Builder) -> None:
    """Add sin^2 + cos^2 = 1 for each angle that has both, which holds on any range."""
    nodes = {pair: j for j, pair in builder.functions.items()}
    for (function, angle), sine in nodes.items():
        if function == CODES["sin"] and (cosine := nodes.get((CODES["cos"], angle))):
            squares = builder.product(sine, sine), builder.product(cosine, cosine)
            builder.require_zero({**dict.fromkeys(squares, 1.0), ONE: -1.0})


def _lattice(subject: Subject, builder: Builder) -> Lattice:
    """Return the discrete variables, and make the square of a two-valued one linear in it."""
    model, box = subject.flat.model, subject.box
    ends, width = corner_variables(subject.flat, box), box.upper - box.lower
    node = np.append(model.integer, ends)
    origin = np.append(np.zeros(model.integer.size), box.lower[ends])
    step = np.append(np.ones(model.integer.size), width[ends])
    for j in node[np.ceil(width[node] / step - INTEGRALITY) == 1].tolist():
        low, high = box.lower[j], box.upper[j]
        is_pair = j in ends or low % 1 == high % 1 == 0
        if is_pair and (square := builder.existing_product(j, j)) is not None:
            builder.require_zero({square: 1.0, j: -low - high, ONE: low * high})
    return Lattice(node, origin, step, np.append(np.ones(model.integer.size), box.upper[ends]))


def _needs(builder: Builder, objective: int, cones: Cones) -> tuple[Mask, Mask]:
    """Return the nodes of which too low a value could help the model, and those for too high."""
    nodes, sides = np.array(list(builder.bounds)), np.array(list(builder.bounds.values())).T
    rows, cost = Rows(nodes, np.ones(nodes.size), *sides), np.eye(1, builder.size, objective)[0]
    too_high, too_low = gains_by_erring(Model(builder.tape(), cost, rows, cones, nodes[:0]))
    return too_low, too_high
