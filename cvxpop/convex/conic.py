"""State convex programs as the conic solvers take them, with b - Ax in a product of cones."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
import scs

from cvxpop.convex.interrupts import keeping_ctrl_c
from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import scatter
from cvxpop.model.cones import EXP, NONNEG, POWER, PSD, SOC, ZERO, Cone, Cones, split, triangle
from cvxpop.model.model import Box
from cvxpop.runtime.background import Stopped

_SCS_ORDER = (ZERO, NONNEG, SOC, PSD, EXP, POWER)
SCS_INTERRUPTED = -5  # SCS's status after Ctrl-C.
QUICK_ENTRIES = 1000  # Up to this many entries, Clarabel is done before anyone would press Ctrl-C.


class Conic(NamedTuple):
    """This class holds the constraints that b - Ax lies in the cones.

    The first rows state bounds on the rows `source` of another matrix, each with its `sign`.
    """

    A: sp.csc_matrix
    b: Floats
    cones: tuple[Cone, ...]
    source: Ints
    sign: Floats

    def multipliers(self, z: Floats, size: int) -> tuple[Floats, Floats]:
        """Return the multipliers of the bounds, positive at an upper one, and of the cones."""
        count = self.source.size
        return scatter(size, self.source, self.sign * z[:count]), z[count:]


def conic_form(
    rows: sp.csr_matrix, box: Box, vectors: sp.csr_matrix, shift: Floats, cones: tuple[Cone, ...]
) -> Conic:
    """Return the constraints that `rows @ x` is in `box` and `vectors @ x + shift` in `cones`."""
    equal = box.lower == box.upper
    parts = equal, ~equal & (box.upper < np.inf), ~equal & (box.lower > -np.inf)
    fixed, below, above = map(np.flatnonzero, parts)
    source = np.concatenate([fixed, below, above])
    sign = np.where(np.arange(source.size) < source.size - above.size, 1.0, -1.0)
    bounds = rows[source]
    bounds.data *= sign.repeat(np.diff(bounds.indptr))
    b = np.concatenate([box.upper[fixed], box.upper[below], -box.lower[above], shift])
    linear = Cone(ZERO, fixed.size), Cone(NONNEG, below.size + above.size)
    A = sp.vstack([bounds, -vectors], format="csr").tocsc()
    return Conic(A, b, tuple(cone for cone in linear + cones if cone.size), source, sign)


def cone_vectors(cones: Cones, size: Floats) -> tuple[sp.csr_matrix, Floats]:
    """Return the matrix and shift that give the cones' vector as `matrix @ (x / size) + shift`.

    A negative node stands for a constant.
    """
    varying = np.flatnonzero(cones.node >= 0)
    column = cones.node[varying]
    entries = cones.gain[varying] * size[column], (varying, column)
    return sp.csr_matrix(entries, (cones.node.size, size.size)), cones.gain * (cones.node < 0)


def clarabel_solver(P: sp.csc_matrix, q: Floats, conic: Conic, **options: Any) -> Any:
    """Set up Clarabel for an upper triangle P, on one thread so that its answer never varies."""
    settings = clarabel.DefaultSettings()
    for name, value in {"verbose": False, "max_threads": 1, **options}.items():
        if not hasattr(settings, name):
            raise TypeError(f"Clarabel has no setting {name!r}. Check solver_opts.")
        setattr(settings, name, value)
    cones = [cone.for_clarabel() for cone in conic.cones]
    return clarabel.DefaultSolver(P, q, conic.A, conic.b, cones, settings)


def is_quick(P: Any, A: Any) -> bool:
    """Tell whether a program is too small to be worth solving on a thread of its own."""
    return P.nnz + A.nnz + A.shape[0] <= QUICK_ENTRIES


def solve_until(solver: Any, stopped: Stopped) -> Any:
    """Run Clarabel, which asks after each iteration whether to stop."""
    solver.set_termination_callback(lambda info: stopped())
    try:
        return solver.solve()
    finally:
        solver.unset_termination_callback()


class ScsSolver:
    """This class runs SCS, and takes and gives the rows in Clarabel's order."""

    def __init__(self, P: sp.csc_matrix, q: Floats, conic: Conic, **options: Any) -> None:
        parts = split(conic.cones, np.arange(conic.b.size))
        parts.sort(key=lambda part: _SCS_ORDER.index(part[0].kind))
        of = {kind: [cone for cone, _ in parts if cone.kind == kind] for kind in _SCS_ORDER}
        if any(cone.size != 3 for cone in of[POWER]):
            raise ValueError(
                "SCS has no power cone of more than 3 entries. Use solver=cp.CLARABEL."
            )
        equalities = sum(cone.size for cone in of[ZERO])
        cones = {
            "z": equalities,
            "l": sum(cone.size for cone in of[NONNEG]) + 1,
            "q": [cone.size for cone in of[SOC]],
            "s": [cone.order for cone in of[PSD]],
            "ep": len(of[EXP]),
            "p": [cone.exponents[0] for cone in of[POWER]],
        }
        # SCS refuses a problem without constraints, so it also gets the row 0 <= 1.
        order = np.concatenate([np.arange(0), *(_in_scs_order(*part) for part in parts)])
        order = np.insert(order, equalities, order.size)
        A = sp.vstack([conic.A, sp.csr_matrix((1, q.size))], "csr")[order].tocsc()
        data = {"P": P, "A": A, "b": np.append(conic.b, 1.0)[order], "c": q}
        with keeping_ctrl_c:
            self._solver = scs.SCS(data, cones, **{"verbose": False, **options})
        self._places = order.argsort()[:-1]

    def solve(self, q: Floats) -> tuple[int, Floats, Floats]:
        """Return SCS's status number, the solution and the multipliers for the cost q."""
        self._solver.update(c=q)
        with keeping_ctrl_c:
            result = self._solver.solve()
        if result["info"]["status_val"] == SCS_INTERRUPTED:  # SCS takes Ctrl-C for itself
            raise KeyboardInterrupt
        return result["info"]["status_val"], result["x"], result["y"][self._places]


def _in_scs_order(cone: Cone, rows: Ints) -> Ints:
    """Return a cone's rows as SCS reads them: a semidefinite cone's upper triangle by rows."""
    if cone.kind != PSD:
        return rows
    row, column, _ = triangle(cone.order)
    return rows[np.lexsort((column, row))]
