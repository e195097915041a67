"""Find what the KKT systems around one solution share: the unknowns, their bounds and units."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from cvxpop.derivatives.faces import Face, face, no_face
from cvxpop.derivatives.refusals import NoDerivativeError
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import mask
from cvxpop.model.cones import split
from cvxpop.model.model import Model
from cvxpop.model.tape import ONE, Tape, forward

LOCAL = 1e-2  # A move, in a variable's size, within which the model is about quadratic.
LEAST_SIZE = 1e-4  # The least size of a variable relative to its value, wherever its origin is.
UNIT_DRAWS = 3  # The random moves that find the units. One can leave a node all but unchanged.


class KktStructure:
    """This class holds the unknowns of the KKT systems, with their bounds and units.

    `sizes` has each variable's typical size at its node, and 0 where it is fixed.
    """

    def __init__(self, model: Model, x: Floats, sizes: Floats) -> None:
        self.model, tape, cones = model, model.tape, model.cones
        self.owner = tape.owners()
        self.defined = np.flatnonzero(tape.term_counts())
        self.unknown = np.flatnonzero(~mask(model.size, np.append(ONE, model.integer)))
        self.continuous = np.setdiff1d(model.free, model.integer)
        # A constraint on integers alone says nothing once they are held fixed.
        self.varies = depend_on(tape, self.continuous)
        self.lower = np.where(self.varies, model.stated_box.lower, -np.inf)
        self.upper = np.where(self.varies, model.stated_box.upper, np.inf)
        self.equality = self.lower >= self.upper
        entries = cones.gain, (np.arange(cones.node.size), cones.node)
        self.cone_vectors = sp.csr_array(entries, (cones.node.size, model.size))
        self.unit = _units(tape, x, self.continuous, sizes[self.continuous])
        self.cost_unit = float((abs(model.cost) * self.unit)[self.varies].max(initial=0)) or 1.0

    def faces(self, x: Floats, z: Floats) -> list[Face]:
        cones, s, found = self.model.cones, self.cone_vectors @ x, []
        for cone, entries in split(cones.cones, np.arange(s.size)):
            nodes = cones.node[entries]
            unit = self.unit[nodes[self.varies[nodes]]].max(initial=0.0)
            try:
                weight = unit**2 / self.cost_unit
                found.append(face(cone, s[entries], z[entries], weight) if unit else no_face(cone))
            except NoDerivativeError as error:
                error.cone_entries = entries
                raise
        return found


def depend_on(tape: Tape, variables: Ints) -> Mask:
    """Return a mask of the nodes that depend on any of the given variables, these included."""
    if not variables.size:
        return np.zeros(tape.size, dtype=bool)
    edges = np.append(tape.left, tape.right), np.tile(tape.owners(), 2)
    graph = sp.csr_matrix((np.ones(edges[0].size), edges), (tape.size, tape.size))
    return np.isfinite(dijkstra(graph, indices=variables, min_only=True))


def _units(tape: Tape, x: Floats, variables: Ints, sizes: Floats) -> Floats:
    """Return how far each node moves when the variables move a little."""
    least = sizes[sizes > 0].min(initial=np.inf) if sizes.any() else 1.0
    sizes = np.where(sizes > 0, np.maximum(sizes, LEAST_SIZE * abs(x[variables])), least)
    rng, unit = np.random.default_rng(0), np.zeros(x.size)
    for move in LOCAL * sizes * rng.standard_normal((UNIT_DRAWS, sizes.size)):
        for sign in 1, -1:  # one of them may leave a function's domain
            moved = x.copy()
            moved[variables] += sign * move
            forward(tape, moved, 0)
            unit = np.fmax(unit, np.where(np.isfinite(moved), abs(moved - x), 0.0))
    return np.where(unit > 0, unit, LOCAL * np.where(x != 0, abs(x), least))
