"""This module rewrites a model for Newton's method, with few inner nodes and one per constraint.

A node that is only a summand of others is replaced by its own terms there. So each node of the
flat model is a sum of parts, and each part is a multiple of the other terms of one old node.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats
from cvxpop.linalg.arrays import mask, pointers
from cvxpop.model.model import Model
from cvxpop.model.tape import ONE, blank, copy_terms


class Flat(NamedTuple):
    """This holds a model of ONE, the variables, inner nodes, outputs and the objective, in turn.

    Only variables and outputs are constrained, and nothing depends on an output. The variables,
    rows and cones are those of the model that was flattened, so points and duals carry over.
    """

    model: Model
    first_inner: int
    first_output: int


def flatten(model: Model, times: Callable[[Floats, Floats], Floats] = np.multiply) -> Flat:
    """Return the flat form, in which a summand is inlined unless that would copy several terms.

    `times` multiplies two arrays of the model's numbers.
    """
    tape, size, first = model.tape, model.size, model.free.size + 1
    counts = tape.term_counts()
    referred = mask(size, np.append(model.rows.node, model.cones.node))
    outputs = np.flatnonzero(referred[first:]) + first
    costly = np.flatnonzero(model.cost[first:]) + first
    uses = tape.uses() + referred + (model.cost != 0)
    inline = (counts == 1) | (counts > 0) & (uses == 1)
    inner = np.flatnonzero((counts > 0) & (tape.factors() | ~inline))

    first_output = first + inner.size
    objective = first_output + outputs.size
    new = np.arange(size)
    new[inner] = np.arange(first, first_output)
    summands = np.concatenate([outputs, costly, [ONE]])
    owner = np.minimum(first + np.arange(inner.size + summands.size), objective)
    node = np.append(inner, np.where(inline[summands], summands, -1 - summands))
    gain = np.concatenate([np.ones(inner.size + outputs.size), model.cost[costly], [0.0]])
    links = np.flatnonzero((tape.left == ONE) & inline[tape.right])
    of_links = tape._replace(ptr=links.searchsorted(tape.ptr))
    parts = [(owner[node < 0], node[node < 0], gain[node < 0])]
    owner, node, gain = owner[node >= 0], node[node >= 0], gain[node >= 0]
    while owner.size:
        parts.append((owner, node, gain))
        terms, position = of_links.terms(node)
        terms = links[terms]
        owner, node = owner[position], tape.right[terms]
        gain = times(gain[position], tape.coef[terms])
    owner, node, gain = map(np.concatenate, zip(*parts))
    order = owner.argsort(kind="stable")
    node, gain = node[order], gain[order]

    joined = blank(
        node.size, int(np.where(node < 0, 1, counts[np.maximum(node, ONE)]).sum()), tape.table
    )
    copy_terms(tape, node, new, inline, joined)
    scaled = np.flatnonzero(gain != 1)
    terms, position = joined.terms(scaled)
    joined.coef[terms] = times(gain[scaled][position], joined.coef[terms])

    cost = np.zeros(objective + 1)
    cost[:first], cost[objective] = model.cost[:first], costly.size > 0
    new[outputs] = np.arange(first_output, objective)
    flat = Model(
        joined.first_terms(joined.ptr[pointers(np.bincount(owner))]),
        cost,
        model.rows._replace(node=new[model.rows.node]),
        model.cones._replace(node=new[model.cones.node]),
        model.integer,
    )
    return Flat(flat, first, first_output)
