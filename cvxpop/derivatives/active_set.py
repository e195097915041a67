"""Check that a tiny step either way along a derivative keeps the active set.

A constraint that the step would cross is weakly active, and mostly that means a kink. But the
variable that bounds an inactive atom may rest on its boundary for no reason. Such a constraint is
excused if a direction in the null space of the KKT matrix leads strictly inside all of its kind.
"""

import numpy as np

from cvxpop.derivatives import refusals
from cvxpop.derivatives.faces import Face, inward
from cvxpop.derivatives.kkt import KktPoint, KktSystem
from cvxpop.derivatives.refusals import NoDerivativeError
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.model.cones import Cone, split

MOST_EXCUSED = 500  # The most weakly active equations to excuse. Each costs a null vector.
UNDETERMINED = 1e-6  # The least entry of a null vector that counts. They are about 1, or rounding.
INSIDE = 1e-3  # The least move that counts, of an attempt to move inside by 1.


def loose_nodes(system: KktSystem) -> Mask:
    """Return a mask of the nodes that can move without breaking the linearized conditions."""
    return abs(system.by_node(system.solver.null_vector).x) > UNDETERMINED


def check_active_set(
    system: KktSystem, step: KktPoint, closing: list[Floats], reach: float
) -> None:
    """Raise if `reach` times the step, either way, would change the active set.

    `closing` holds how fast each row may near its lower bound, and its upper one.
    """
    structure, point = system.structure, system.point
    rows, is_held = structure.model.rows, system.active.side != 0
    if step.x[system.terms.at_edge].any():
        raise NoDerivativeError(refusals.EDGE)
    leaves = (~structure.equality & (abs(point.y) < reach * abs(step.y)))[rows.node]
    if leaves.any():
        raise NoDerivativeError(refusals.WEAKLY_ACTIVE, np.flatnonzero(leaves))
    slacks = abs(point.x[rows.node] - np.array([rows.lower, rows.upper]))
    crosses = structure.varies[rows.node] & (slacks < reach * np.array(closing))
    crossed = np.flatnonzero(crosses.any(axis=0))
    if is_held[rows.node[crossed]].any():
        raise NoDerivativeError(refusals.CONFLICT, crossed[is_held[rows.node[crossed]]])
    faces = _crossed_faces(system, step, reach)
    if not (crossed.size or faces):
        return
    loose = loose_nodes(system)[rows.node]
    sides, weak = np.nonzero(crosses | ((slacks == 0) & loose))
    if not (loose[crossed].all() and _can_move_inside(system, rows.node[weak], sides, faces)):
        entries = np.concatenate([crossed[:0], *(entries for _, entries, _ in faces)])
        raise NoDerivativeError(refusals.WEAKLY_ACTIVE, crossed, entries)


def _crossed_faces(
    system: KktSystem, step: KktPoint, reach: float
) -> list[tuple[Cone, Ints, Face]]:
    """Return the cones that the step would leave, with their entries and the face it crosses."""
    cones, found = system.structure.model.cones, []
    parts = split(cones.cones, np.arange(cones.node.size))
    for sign in (1, -1) if parts else ():
        moved = system.point.plus(step, sign * reach)
        faces = system.structure.faces(moved.x, moved.z)
        for (cone, entries), new, old in zip(parts, faces, system.active.faces):
            if new.gap.size != old.gap.size and old.gap.size:
                raise NoDerivativeError(refusals.WEAKLY_ACTIVE, cone_entries=entries)
            if new.gap.size != old.gap.size:
                found.append((cone, entries, new))
    return found


def _can_move_inside(
    system: KktSystem, nodes: Ints, sides: Ints, faces: list[tuple[Cone, Ints, Face]]
) -> bool:
    """Tell whether a null vector leads strictly inside all these bounds and faces."""
    count = nodes.size + sum(face.gap.size for _, _, face in faces)
    if count > MOST_EXCUSED:
        return False
    rng, solver, loose = np.random.default_rng(0), system.solver, loose_nodes(system)
    draws = (solver.null_part(rng.standard_normal(solver.scale.size)) for _ in range(count))
    moves = np.column_stack([loose * system.by_node(solver.scale * draw).x for draw in draws])
    vectors = system.structure.cone_vectors @ moves
    parts = [(moves[[node]], np.array([1.0 - 2 * side])) for node, side in zip(nodes, sides)]
    for cone, entries, face in faces:
        parts.append((face.normals @ vectors[entries], inward(cone, face)))
    matrix = np.vstack([rows / (abs(rows).max() or 1.0) for rows, _ in parts])
    target = np.concatenate([part for _, part in parts])
    reached = matrix @ np.linalg.lstsq(matrix, target, rcond=UNDETERMINED)[0]
    return bool(np.all(np.where(target, reached * target > INSIDE, abs(reached) < INSIDE**2)))
