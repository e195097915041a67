"""Build the tree's formulation of a model."""

from collections import defaultdict

import numpy as np

from cvxpop.admm.splitting.convexity import gains_by_erring
from cvxpop.bounds.standing import INTEGRALITY, Subject
from cvxpop.bounds.tree.builder import Builder, Sum, summed
from cvxpop.bounds.tree.corners import corner_variables
from cvxpop.bounds.tree.definitions import Definition, Term, definitions_of
from cvxpop.bounds.tree.formulation import Formulation, Functions, Lattice, Products
from cvxpop.bounds.tree.groups import groups_of
from cvxpop.bounds.tree.ratios import add_cleared_ratios, add_reciprocal_products, rewritten
from cvxpop.bounds.tree.recognition import recognize
from cvxpop.bounds.tree.rlt import add_products_of_rows
from cvxpop.bounds.tree.rows import rows_of_sums
from cvxpop.bounds.tree.squares import Form, add_quadratic
from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import mask
from cvxpop.model.function_ranges import convexity
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box, Model
from cvxpop.model.table import CODES
from cvxpop.model.tape import ONE, Tape
from cvxpop.nlp.scaling import node_sizes

PROBING_TERMS = 5_000_000  # The most terms, summed over the propagations that probe the booleans.


def formulate(subject: Subject, with_objective: bool = True) -> Formulation:
    model, count = subject.flat.model, subject.sizes.size
    builder = Builder(count, model.tape.table)
    new, constraints = _add_nodes(builder, subject)
    cost: Sum = {}
    if with_objective:
        costs = [(new[j], model.cost[j]) for j in np.flatnonzero(model.cost[:count]).tolist()]
        if model.cost[-1]:
            last = _add_node(builder, _terms(model.tape, model.size - 1), new, 1.0, is_cost=True)
            costs.append((last, model.cost[-1]))
        cost = summed(costs)
    objective = builder.sum(cost, shared=False)
    defined = [j for j in range(count) if new[j] != j]
    known = {new[j]: (subject.box.lower[j], subject.box.upper[j]) for j in defined}
    lattice = _lattice(subject, builder, defined)
    _add_circles(builder)
    cones = model.cones._replace(node=np.array(new)[model.cones.node])
    means, perspectives, cones, *needs = recognize(builder, objective, cones, known)
    cleared = add_cleared_ratios(builder)
    add_products_of_rows(builder, constraints)
    add_reciprocal_products(builder)

    tape, box = builder.tape(), builder.box(known)
    too_low, too_high = (mask(tape.size, np.append(side.nonzero(), cleared)) for side in needs)
    factors = np.array(list(builder.products.values()), dtype=np.int64).reshape(-1, 2)
    products = Products(np.array(list(builder.products), dtype=np.int64), *factors.T.copy())
    graphs = np.array(list(builder.functions), dtype=np.int64)
    functions = Functions(graphs, tape.right[tape.ptr[graphs]], tape.functions(tape.ptr[graphs]))
    switched = [
        (j, a, builder.switches[a])
        for j, (a, b) in builder.products.items()
        if a == b and a in builder.switches and too_low[j]
    ]
    bend = _bends(tape, box, products, functions)
    is_convex_term = (bend > 0) & ~too_high | (bend < 0) & ~too_low
    shaping = factors[~is_convex_term[products.node]], functions.argument[~is_convex_term[graphs]]
    return Formulation(
        tape=tape,
        first_inner=count,
        variables=np.array(new[:count]),
        objective=objective,
        box=box,
        sizes=node_sizes(Model(tape, box.lower, model.rows, cones, model.integer), subject.sizes),
        equations=rows_of_sums([{**terms, j: -1.0} for j, terms in builder.sums.items()]),
        products=products,
        functions=functions,
        too_low=too_low,
        too_high=too_high,
        is_constraint=box.bounded(),
        is_convex_term=is_convex_term,
        shapes_envelope=mask(tape.size, np.append(*shaping)),
        switched=Products(*np.array(switched, dtype=np.int64).reshape(-1, 3).T),
        means=means,
        perspectives=perspectives,
        lattice=lattice,
        cones=cones,
        groups=groups_of(builder),
    )


def _add_nodes(builder: Builder, subject: Subject) -> tuple[list[int], set[int]]:
    """Add all but the objective. Return the new node of each old one, and those of the outputs."""
    model, count, first_output = subject.flat
    box = Box(*(np.append(own, rest[count:]) for own, rest in zip(subject.box, model.box)))
    booleans = model.integer[(box.lower[model.integer] == 0) & (box.upper[model.integer] == 1)]
    builder.booleans, (rising, falling) = set(booleans.tolist()), gains_by_erring(model)
    sides, switches = 1.0 * falling - rising, _switches(model, box, booleans)
    (definitions, order), new = definitions_of(subject.flat, box), list(range(model.size))
    for j in order:
        if j in definitions:
            new[j] = _add_defined(builder, definitions[j], new)
            builder.bound(j, 0.0, 0.0)
        elif j >= count:
            new[j] = _add_node(builder, _terms(model.tape, j), new, sides[j], is_cost=False)
        # What propagation knows of a defined variable is no constraint that its node must meet.
        lower, upper = model.box if j in definitions else box
        builder.bound(new[j], lower[j], upper[j])
        if j in switches:
            builder.switches[new[j]] = switches[j]
    return new, {new[j] for j in order if j >= first_output}


def _bends(tape: Tape, box: Box, products: Products, functions: Functions) -> Floats:
    """Return 1 for each node that is convex in its operand within the box, and -1 if concave."""
    bend = np.zeros(tape.size)
    bend[products.node] = products.left == products.right
    if functions.node.size:
        ends = (side[functions.argument] for side in propagate(tape, box) or box)
        bend[functions.node] = convexity(functions.function, *ends)
    return bend


def _terms(tape: Tape, j: int) -> list[Term]:
    span = slice(tape.ptr[j], tape.ptr[j + 1])
    parts = tape.left, tape.right, tape.coef, tape.function
    return list(zip(*(part[span].tolist() for part in parts)))


def _add_node(builder: Builder, old: list[Term], new: list[int], side: float, is_cost: bool) -> int:
    terms: list[tuple[int, float]] = []
    form: Form = defaultdict(float)
    for left, right, coef, function in old:
        a, b = sorted((new[left], new[right]))
        if function:
            terms.append((builder.function(function, a), coef))
        elif a == ONE:
            terms.append((b, coef))
        elif builder.functions and (found := rewritten(builder, a, b)):
            terms += [(j, coef * own) for j, own in found.items()]
        else:
            form[a, b] += coef
    return add_quadratic(builder, terms, form, side, is_cost)


def _add_defined(builder: Builder, definition: Definition, new: list[int]) -> int:
    node = _add_node(builder, definition.terms, new, 0.0, is_cost=False)
    if definition.exponent != 1:
        builder.bound(node, 0.0, np.inf)
        node = builder.power(node, definition.exponent)
    return builder.sum({node: definition.gain})


def _switches(model: Model, box: Box, booleans: Ints) -> dict[int, int]:
    """Return, for some nodes, a boolean that makes them zero by being zero. Probing finds it."""
    found: dict[int, int] = {}
    if (
        model.integer.size < model.free.size
        and booleans.size * model.tape.coef.size <= PROBING_TERMS
    ):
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


def _lattice(subject: Subject, builder: Builder, defined: list[int]) -> Lattice:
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
    second = np.append(np.ones(model.integer.size), box.upper[ends])
    # A defined variable's own node is held at zero, so it does not prevent an enumeration.
    zeros = np.zeros(len(defined))
    return Lattice(
        np.append(node, defined).astype(np.int64),
        np.append(origin, zeros),
        np.append(step, zeros + 1),
        np.append(second, zeros + 1),
    )
