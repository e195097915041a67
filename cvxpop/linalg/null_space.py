"""This module finds the null space of a sparse matrix C, whose rows may be redundant.

Solving with [[a I, C'], [C, -b I]] multiplies a vector by (I + C'C / (a b))^-1, which keeps its
part in the null space and damps the rest. Random vectors are projected until they are dependent.
"""

import numpy as np
import scipy.sparse as sp

from cvxpop.jit import Floats
from cvxpop.linalg.arrays import row_norms
from cvxpop.linalg.singular import PROJECTIONS, SparseLU

# These are a and b. Neither is below rounding, and together they tell 1e-9 from zero.
SHIFTS = 1e-6, 1e-12
SPARE_DRAWS = 8  # A null space is sampled by so many more vectors than it is known to need.
KEPT = 1e-4  # A direction that keeps less of its length is not in the null space.
LEFT = 1e-12  # A direction that leaves more of a row is only nearly in it.


def null_space(matrix: sp.csr_array, most: int) -> Floats | None:
    """Return an orthonormal basis, or None if it has over `most` vectors or is in doubt.

    The columns must be scaled.
    """
    matrix, size = sp.csr_array(matrix), matrix.shape[1]
    matrix = matrix[np.flatnonzero(abs(matrix).sum(axis=1))]
    least = size - matrix.shape[0]
    if least > most or least == size:
        return None if least > most else np.eye(size)
    matrix = matrix / row_norms(matrix)[:, None]
    rows, (a, b), rng = matrix.shape[0], SHIFTS, np.random.default_rng(0)
    blocks = [[a * sp.eye_array(size), matrix.T], [matrix, -b * sp.eye_array(rows)]]
    factors, vectors = SparseLU(sp.block_array(blocks, format="csc")), list[Floats]()
    count = max(least, 0) + SPARE_DRAWS
    while True:
        while len(vectors) < count:
            v = rng.standard_normal(size)
            for _ in range(PROJECTIONS):
                v = factors.solve(np.append(a * v, np.zeros(rows)))[:size]
            vectors.append(v)
        basis, lengths, _ = np.linalg.svd(np.transpose(vectors), full_matrices=False)
        rank = np.count_nonzero(lengths > KEPT)
        if rank > most or rank <= count - SPARE_DRAWS:
            is_exact = abs(matrix @ basis[:, :rank]).max(initial=0.0) <= LEFT
            return basis[:, :rank] if is_exact and rank <= most else None
        count += max(SPARE_DRAWS, count - least)
