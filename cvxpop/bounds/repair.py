"""Change inexact multipliers so that they cancel the cost of every unknown that has no bounds.

The residual c + Pw + A'z of such an unknown must vanish, or the dual bound is minus infinity. So
z, and the point w at which a convex quadratic is replaced by its tangent, are projected in turn
onto those equations and into the dual cones, with a growing margin, until both hold at once. For a
moment relaxation this moves the residual into a positive definite Gram matrix, as Peyrl and
Parrilo do in "Computing sum of squares decompositions with rational coefficients" (2008).

Nothing here has to be right for a bound to be valid: `duality.py` checks what it is offered.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxpop.bounds.dual_cones import magnitudes, move_inside
from cvxpop.convex.conic import Conic
from cvxpop.jit import Floats, Mask
from cvxpop.model.cones import SOC, ZERO, split

# The margins inside the cones, tried in turn. The first cost the bound next to nothing, and the
# last serve a solver that stopped early.
MARGINS = 0.0, 0.0, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-3
# An interior-point method leaves about this share of the largest multiplier where none belongs.
# Those are cleared first, and kept in a second try, since they may be real.
NEGLIGIBLE = 1e-7
VANISHED = 1e-4  # A multiplier that one projection shrinks to this share is set to zero.
CANCELLED = 1e-20  # What is left of an entry that the equations make zero, relative to its size.
REGULARIZATION = 1e-14  # The relative shift of the normal equations, which may be dependent.
REFINEMENTS = 3  # The steps of iterative refinement, which bring the residual down to rounding.


def repairs(
    conic: Conic, P: sp.csr_matrix, c: Floats, w: Floats, z: Floats, unbounded: Mask
) -> Iterator[tuple[Floats, Floats]]:
    """Yield pairs (w, z) to try, the nearest to the solver's first. P is symmetric."""
    equations = sp.hstack([P[unbounded], conic.A.T.tocsr()[unbounded]], format="csr")
    size = _magnitudes(conic, z)
    for (cone, part), (_, sizes) in zip(split(conic.cones, z), split(conic.cones, size)):
        if cone.kind == SOC and cone.size > 1:  # an epigraph's (t, -t, 0) says only that 1 >= 0
            sizes[:] = part[0] + part[1]
    kept = size > NEGLIGIBLE * abs(z).max(initial=0.0)
    if z[~kept].any():
        yield from _alternate(conic, equations, c[unbounded], np.append(w, z * kept))
    yield from _alternate(conic, equations, c[unbounded], np.append(w, z))


def _alternate(
    conic: Conic, equations: sp.csr_matrix, c: Floats, both: Floats
) -> Iterator[tuple[Floats, Floats]]:
    w, z = np.split(both, [both.size - conic.b.size])
    kinds = np.repeat([cone.kind for cone in conic.cones], [cone.size for cone in conic.cones])
    meets_cost = ((c != 0) @ abs(equations))[w.size :] > 0
    for margin in MARGINS:
        for cone, part in split(conic.cones, z):
            move_inside(cone, part, margin)
        before, largest = _magnitudes(conic, z), abs(z).max(initial=0.0) or 1.0
        weight = np.where((kinds == ZERO) & (z != 0), largest, before)
        if not project(equations, c, both, np.append(np.full(w.size, largest), weight)):
            return
        z[_magnitudes(conic, z) <= VANISHED * before] = 0.0
        z[(abs(z) <= CANCELLED * weight) & ~meets_cost] = 0.0
        w[abs(w) <= CANCELLED * abs(w).max(initial=1.0)] = 0.0
        yield w, z


def project(equations: sp.csr_matrix, c: Floats, v: Floats, weight: Floats) -> bool:
    """Solve `equations @ v + c == 0` in place, with the least sum of change squared over weight."""
    weighted = equations.copy()
    weighted.data *= weight[weighted.indices]
    normal = weighted @ equations.T
    diagonal = normal.diagonal()
    if not np.isfinite(diagonal).all() or np.any((diagonal == 0) & (c != 0)):
        return False
    normal += sp.diags(np.where(diagonal > 0, REGULARIZATION * diagonal, 1.0))
    try:
        factor = splu(normal.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except RuntimeError:  # singular
        return False
    for _ in range(REFINEMENTS):
        v -= factor.solve(equations @ v + c) @ weighted
    return bool(np.isfinite(v).all())


def _magnitudes(conic: Conic, z: Floats) -> Floats:
    return np.concatenate([z[:0], *(magnitudes(*pair) for pair in split(conic.cones, z))])
