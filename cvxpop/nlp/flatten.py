"""Write a model the way a Newton method wants it: few inner nodes, and one node per constraint."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats
from cvxpop.linalg.arrays import mask
from cvxpop.model.model import Model
from cvxpop.model.tape import ONE, from_terms


class Flat(NamedTuple):
    """This holds a model of ONE, the variables, inner nodes, outputs and the objective, in turn.

    Only variables and outputs are constrained, and nothing depends on an output. The variables,
    rows and cones are those of the model that was flattened, so points and duals carry over.
    """

    model: Model
    first_inner: int
    first_output: int


def flatten(model: Model, times: Callable[[Floats, Floats], Floats] = np.multiply) -> Flat:
    """Inline each node where it is a summand, unless that would copy a sum of terms.

    `times` multiplies two arrays of the model's numbers.
    """
    tape, size, first = model.tape, model.size, model.free.size + 1
    counts = tape.term_counts()
    referred = mask(size, np.append(model.rows.node, model.cones.node))
    outputs = np.flatnonzero(referred[first:]) + first
    costly = np.flatnonzero(model.cost[first:]) + first
    uses = tape.uses() + referred + (model.cost != 0)
    inline = (counts == 1) | (counts > 0) & (uses == 1)
    multiplied = tape.left != ONE
    factor = mask(size, np.append(tape.left[multiplied], tape.right[multiplied]))
    inner = np.flatnonzero((counts > 0) & (factor | ~inline))

    first_output = first + inner.size
    objective = first_output + outputs.size
    new = np.arange(size)
    new[inner] = np.arange(first, first_output)
    terms, position = tape.terms(inner)
    summands = np.concatenate([outputs, costly, [ONE]])
    roots = np.minimum(first_output + np.arange(summands.size), objective)
    owner = np.append(first + position, roots)
    left = np.append(tape.left[terms], np.zeros_like(summands))
    right = np.append(tape.right[terms], summands)
    coef = np.concatenate([tape.coef[terms], np.ones(outputs.size), model.cost[costly], [0.0]])
    function = np.append(tape.function[terms], np.zeros(summands.size))
    done = []
    while owner.size:
        expand = (left == ONE) & inline[right]
        kept = ~expand
        done.append((owner[kept], new[left[kept]], new[right[kept]], coef[kept], function[kept]))
        terms, position = tape.terms(right[expand])
        owner, coef = owner[expand][position], times(coef[expand][position], tape.coef[terms])
        left, right, function = tape.left[terms], tape.right[terms], tape.function[terms]

    cost = np.zeros(objective + 1)
    cost[:first], cost[objective] = model.cost[:first], costly.size > 0
    new[outputs] = np.arange(first_output, objective)
    flat = Model(
        from_terms(objective + 1, *map(np.concatenate, zip(*done))),
        cost,
        model.rows._replace(node=new[model.rows.node]),
        model.cones._replace(node=new[model.cones.node]),
        model.integer,
    )
    return Flat(flat, first, first_output)
