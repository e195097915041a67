"""Find a Farkas certificate: multipliers that prove the convex part of a model infeasible."""

import numpy as np
import scipy.sparse as sp

from cvxpop.bounds.duality import Relaxation
from cvxpop.convex.conic import cone_vectors, conic_form
from cvxpop.linalg.arrays import mask
from cvxpop.model.cones import SOC, Cone
from cvxpop.model.model import Box, Duals, Model
from cvxpop.model.tape import ONE
from cvxpop.runtime.deadline import Deadline

MOST_TERMS = 50_000  # The largest model. A proof that nobody asked for should take a second.


def farkas_certificate(model: Model, deadline: Deadline) -> Duals | None:
    """Return multipliers under which the constraints add up to a contradiction, or None.

    The largest of them is 1. A sum of squares is relaxed to its epigraph, and any other node with a
    product is left free.
    """
    tape, rows, size = model.tape, model.rows, model.size
    if tape.coef.size > MOST_TERMS:
        return None
    owner, is_linear, identity = tape.owners(), tape.left == ONE, sp.identity(size, format="csr")
    entries = tape.coef[is_linear], (owner[is_linear], tape.right[is_linear])
    products = identity - sp.csr_matrix(entries, (size, size))  # what a node's products add up to
    defined = products[np.flatnonzero((tape.term_counts() > 0) & ~tape.products())]
    matrix = sp.vstack([sp.diags(rows.gain) @ identity[rows.node], identity[ONE], defined], "csr")
    fixed = np.append(1.0, np.zeros(defined.shape[0]))
    sides = Box(np.append(rows.lower, fixed), np.append(rows.upper, fixed))

    vectors, cones = [cone_vectors(model.cones, np.ones(size))[0]], list(model.cones.cones)
    is_square = tape.squares() & (tape.coef > 0)
    for j in np.flatnonzero(tape.products() & ~mask(size, owner[~is_square & ~is_linear])):
        terms = tape.ptr[j] + np.flatnonzero(~is_linear[tape.ptr[j] : tape.ptr[j + 1]])
        roots = sp.diags(2 * np.sqrt(tape.coef[terms])) @ identity[tape.left[terms]]
        vectors += [products[j] + identity[ONE], products[j] - identity[ONE], roots]
        cones.append(Cone(SOC, 2 + terms.size))
    stacked = sp.vstack(vectors, "csr")
    conic = conic_form(matrix, sides, stacked, np.zeros(stacked.shape[0]), tuple(cones))
    everywhere = Box(np.full(size, -np.inf), np.full(size, np.inf))
    bound, _, z = Relaxation(conic, everywhere).minimize(np.zeros(size), deadline)
    if bound < np.inf or z is None:
        return None
    of_rows, of_cones = conic.multipliers(z, matrix.shape[0])
    duals = of_rows[: rows.node.size], of_cones[: model.cones.node.size]
    largest = max(abs(part).max(initial=0.0) for part in duals)
    return Duals(duals[0] / largest, duals[1] / largest)
