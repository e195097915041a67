"""The KKT conditions of a lifted model on one active set, and their Jacobian.

Every node but ONE and the integers is an unknown. Three kinds of equalities c(x) = 0 hold them:
each defined node's terms less its value, each active bound, and the face of each cone. With the
multipliers y, the conditions and their Jacobian are

    cost + J'y = 0,  c(x) = 0,        K = [[H, J'], [J, 0]],

where H is the Hessian of y'c. Keeping the defined nodes as unknowns keeps K as sparse as the tape.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpop.derivatives.faces import Face
from cvxpop.derivatives.refusals import DEGENERATE, NoDerivativeError
from cvxpop.derivatives.structure import Structure
from cvxpop.jit import Floats, Ints
from cvxpop.linalg.singular import SingularSolver
from cvxpop.model.function_ranges import domain, values
from cvxpop.model.tape import Tape, scatter

ROUNDING = 1e-13  # of a condition, relative to its terms: about a thousand times the unit roundoff
FLOOR = 1e-8  # of the largest terms in the scaled system
INSET = 1e-10  # of its unit, how far inside its domain an argument on the edge is put
NOISE_DRAWS = 3  # one random draw can come out small by chance


class Iterate(NamedTuple):
    """All but the last are by node."""

    x: Floats
    weight: Floats  # the multiplier of a node's definition
    y: Floats  # the multiplier of its bounds, positive at the upper one
    z: Floats  # the multipliers of the cones

    def plus(self, step: "Iterate", length: float = 1.0) -> "Iterate":
        return Iterate(*(value + length * change for value, change in zip(self, step)))


class ActiveSet(NamedTuple):
    side: Ints  # by node: 1 at its upper bound, -1 at its lower one, and otherwise 0
    faces: list[Face]


class TermDerivatives(NamedTuple):
    """Of each term of the tape, without its coefficient."""

    value: Floats
    by_left: Floats
    by_right: Floats
    by_both: Floats
    at_edge: Ints  # the nodes at which a function's domain ends


def term_derivatives(tape: Tape, x: Floats, unit: Floats) -> TermDerivatives:
    """A function counts as a square, with half of each derivative for either factor.

    At the edge of its domain they are infinite, and are taken just inside. That is harmless as long
    as the argument stays there.
    """
    by_right, by_left, at = x[tape.left], x[tape.right], np.flatnonzero(tape.function)
    value, by_both, node = by_left * by_right, np.ones(by_left.size), tape.right[at]
    if not at.size:
        return TermDerivatives(value, by_left, by_right, by_both, node)
    function, (lower, upper) = tape.function[at], domain(tape.function[at])
    argument, inset = x[node].clip(lower, upper), INSET * np.maximum(unit[node], abs(x[node]))
    inward = (argument == lower).astype(float) - (argument == upper)
    value[at] = values(function, argument)
    by_left[at] = by_right[at] = values(function, argument + inward * inset, 1) / 2
    by_both[at] = values(function, argument + inward * inset, 2) / 2
    return TermDerivatives(value, by_left, by_right, by_both, node[inward != 0])


class System:
    """The conditions at one point. Its vectors hold the unknown nodes, and then the multipliers."""

    def __init__(self, structure: Structure, point: Iterate, active: ActiveSet) -> None:
        self.structure, self.active = structure, active
        model, defined, unknown = structure.model, structure.defined, structure.unknown
        tape, size, G = model.tape, model.size, structure.cone_vectors
        self.held = held = np.flatnonzero(active.side)
        empty = [sp.coo_array((0, 0))]
        self._normals = sp.csr_array(sp.block_diag([f.normals for f in active.faces] or empty))
        self._curvature = sp.csr_array(sp.block_diag([f.curvature for f in active.faces] or empty))
        on_faces = self._normals @ point.z
        self.point = point = point._replace(
            y=np.where(active.side, point.y, 0.0), z=self._normals.T @ on_faces
        )
        self.terms = terms = term_derivatives(tape, point.x, structure.unit)

        identity = sp.eye_array(size, format="csr")
        slopes = np.append(tape.coef * terms.by_left, tape.coef * terms.by_right)
        places = np.tile(structure.owner, 2), np.append(tape.left, tape.right)
        definitions = (sp.csr_array((slopes, places), (size, size)) - identity)[defined]
        J = sp.vstack([definitions, identity[held], -self._normals @ G], format="csr")[:, unknown]
        bends = point.weight[structure.owner] * tape.coef * terms.by_both
        half = sp.csr_array((bends, (tape.left, tape.right)), (size, size))
        H = (half + half.T + G.T @ self._curvature @ G)[unknown][:, unknown]
        self.matrix = sp.coo_array(sp.block_array([[H, J.T], [J, None]]))
        if not np.isfinite(self.matrix.data).all():
            raise NoDerivativeError(DEGENERATE)

        multipliers = np.concatenate([point.weight[defined], point.y[held], on_faces])
        self.unknowns = np.append(point.x[unknown], multipliers)
        summands = tape.coef * terms.value
        bound = np.where(active.side > 0, structure.upper, structure.lower)[held]
        self.residual = np.concatenate(
            [
                model.cost[unknown] + J.T @ multipliers,
                (scatter(size, structure.owner, summands) - point.x)[defined],
                point.x[held] - bound,
                *(-each.gap for each in active.faces),
            ]
        )
        # The entries of one cone share their rounding errors, through its eigenvectors.
        s_size, z_size = (self._largest_by_cone(v) for v in (G @ point.x, point.z))
        constants = [
            (abs(model.cost) + abs(G.T) @ z_size)[unknown],
            scatter(size, structure.owner, abs(summands))[defined],
            abs(bound),
            abs(self._normals) @ s_size,
        ]
        self.terms_size = abs(self.matrix) @ abs(self.unknowns) + np.concatenate(constants)

    def _largest_by_cone(self, vector: Floats) -> Floats:
        cones = self.structure.model.cones
        if not cones.cones:
            return vector
        largest = np.maximum.reduceat(abs(vector), cones.starts())
        return largest.repeat([cone.size for cone in cones.cones])

    @cached_property
    def solver(self) -> SingularSolver:
        structure, unit = self.structure, self.structure.unit
        of_faces = abs(self._normals) @ (abs(structure.cone_vectors) @ unit)
        of_equalities = np.concatenate([unit[structure.defined], unit[self.held], of_faces])
        root = np.sqrt(structure.cost_unit)
        guess = np.append(unit[structure.unknown] / root, root / of_equalities)
        return SingularSolver(self.matrix, structure.unknown.size, guess)

    def tolerance(self, terms_size: Floats) -> Floats:
        """What rounding may leave in each equation, given the size of its terms."""
        d = self.solver.scale
        # An equation whose terms are all zero still inherits errors from the others.
        return ROUNDING * (terms_size + FLOOR * (d * terms_size).max() / d)

    def noise(self, terms_size: Floats) -> Floats:
        """How far those errors move each unknown: a sampled form of Skeel's error bound."""
        rng, tolerance = np.random.default_rng(0), self.tolerance(terms_size)
        draws = rng.standard_normal((NOISE_DRAWS, tolerance.size))
        return np.max([abs(self.solver.solve(tolerance * draw)[0]) for draw in draws], axis=0)

    def by_node(self, vector: Floats) -> Iterate:
        """A vector of unknowns as an iterate, with 0 for all that is not among them."""
        structure, size = self.structure, self.structure.model.size
        groups = structure.unknown, structure.defined, self.held
        *parts, on_faces = np.split(vector, np.cumsum([group.size for group in groups]))
        x, weight, y = (scatter(size, group, part) for group, part in zip(groups, parts))
        return Iterate(x, weight, y, self._normals.T @ on_faces)

    def as_step(self, vector: Floats) -> Iterate:
        """The same for a change of the unknowns, with which a cone's multiplier turns."""
        step = self.by_node(vector)
        return step._replace(z=step.z - self._curvature @ (self.structure.cone_vectors @ step.x))
