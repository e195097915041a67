"""This module finds variables that belong together, such as the coordinates of a packed object.

They are found from the model: the variables of a group enter the same sums of products.
"""

import numpy as np

from cvxpop.jit import Ints
from cvxpop.model.tape import ONE
from cvxpop.nlp.flatten import Flat

HASHES = 8  # Two objects share few of their sums, so they hardly agree in this many hashes.
DEPTH = 3  # A variable may lie so deep in a sum: under a difference, its square, and one more.
LARGEST_GROUP = 10  # More variables that go together are a dense form, and not an object.


def groups(flat: Flat) -> list[Ints]:
    """Return a matrix for each size that several groups have, with a group in each row."""
    tape, owner = flat.model.tape, flat.model.tape.owners()
    # Equal sets have equal maxima of random numbers (Broder's MinHash).
    is_sum = np.bincount(owner[tape.left != ONE], minlength=tape.size) > 1
    is_sum[-1] = False
    if not is_sum.any():
        return []
    hashes = np.random.default_rng(0).random((HASHES, tape.size)) * is_sum
    for row in hashes:
        for _ in range(DEPTH):
            terms, position = tape.terms(nodes := row.nonzero()[0])
            above = row[nodes][position]
            np.maximum.at(row, tape.left[terms], above)
            np.maximum.at(row, tape.right[terms], above)
    signature = hashes.sum(axis=0)
    variables = np.setdiff1d(flat.model.free, flat.model.integer)
    variables = variables[signature[variables] > 0]
    variables = variables[np.argsort(signature[variables], kind="stable")]
    _, first, size = np.unique(signature[variables], return_index=True, return_counts=True)
    shared = np.flatnonzero(np.bincount(size)[: LARGEST_GROUP + 1] > 1)
    return [variables[first[size == k, None] + np.arange(k)] for k in shared]
