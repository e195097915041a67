"""Variables that belong together, such as the coordinates of one object in a packing.

They are found from the model: the variables of a group enter the same sums of products.
"""

import numpy as np

from cvxpop.jit import Ints
from cvxpop.model.tape import ONE
from cvxpop.nlp.flatten import Flat

HASHES = 8  # two objects share few of their sums, so they hardly agree in all
DEPTH = 3  # of a variable below the sum: a difference, its square, and one more
LARGEST_GROUP = 10  # more variables that go together are a dense form, and no object


def groups(flat: Flat) -> list[Ints]:
    """For each size that two or more groups have, a matrix with a group's variables in each row."""
    tape, owner = flat.model.tape, flat.model.tape.owners()
    # Equal sets have equal maxima of random numbers (Broder's MinHash).
    is_sum = np.bincount(owner[tape.left != ONE], minlength=tape.size) > 1
    is_sum[-1] = False
    if not is_sum.any():
        return []
    hashes = np.random.default_rng(0).random((HASHES, tape.size)) * is_sum
    for row in hashes:
        for _ in range(DEPTH):
            above = row[owner]
            np.maximum.at(row, tape.left, above)
            np.maximum.at(row, tape.right, above)
    signature = hashes.sum(axis=0)
    variables = np.setdiff1d(flat.model.free, flat.model.integer)
    variables = variables[signature[variables] > 0]
    variables = variables[np.argsort(signature[variables], kind="stable")]
    _, first, size = np.unique(signature[variables], return_index=True, return_counts=True)
    shared = np.flatnonzero(np.bincount(size)[: LARGEST_GROUP + 1] > 1)
    return [variables[first[size == k, None] + np.arange(k)] for k in shared]
