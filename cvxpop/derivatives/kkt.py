"""Evaluate the KKT conditions of a lifted model on one active set, and their Jacobian.

Every node but ONE and the integers is an unknown. Three kinds of equalities c(x) = 0 hold them:
each defined node's terms less its value, each active bound, and the face of each cone. With the
multipliers y, the conditions and their Jacobian are

    cost + J'y = 0,  c(x) = 0,        K = [[H, J'], [J, 0]],

where H is the Hessian of y'c. Keeping the defined nodes as unknowns keeps K as sparse as the tape.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpop.derivatives.faces import Face
from cvxpop.derivatives.refusals import DEGENERATE, NoDerivativeError
from cvxpop.derivatives.structure import KktStructure
from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import scatter
from cvxpop.linalg.singular import SingularSolver
from cvxpop.model.cones import Cones
from cvxpop.model.function_ranges import domain, values
from cvxpop.model.tape import Tape

ROUNDING = 1e-13  # The rounding error of a condition, relative to its terms: 1,000 roundoffs.
FLOOR = 1e-3  # The share of the largest terms in the scaled system that every equation inherits.
INSET = 1e-10  # How far inside its domain an argument on the edge is put, in its unit.
NOISE_DRAWS = 3  # The draws that sample the noise, since one can come out small by chance.


class KktPoint(NamedTuple):
    """This class holds values and multipliers. All arrays but the last are by node."""

    x: Floats
    weight: Floats  # the multiplier of a node's definition
    y: Floats  # the multiplier of its bounds, positive at the upper one
    z: Floats  # the multipliers of the cones

    def plus(self, step: "KktPoint", length: float = 1.0) -> "KktPoint":
        return KktPoint(*(value + length * change for value, change in zip(self, step)))


class ActiveSet(NamedTuple):
    side: Ints  # by node: 1 at its upper bound, -1 at its lower one, and otherwise 0
    faces: list[Face]


class TermDerivatives(NamedTuple):
    """This class holds the derivatives of each term of the tape, without its coefficient."""

    value: Floats
    by_left: Floats
    by_right: Floats
    by_both: Floats
    at_edge: Ints  # the nodes at which a function's domain ends


def term_derivatives(tape: Tape, x: Floats, unit: Floats) -> TermDerivatives:
    """Return the terms' derivatives at x, where a function has half of each for either factor.

    At the edge of its domain they are infinite, and are taken just inside. That is harmless as long
    as the argument stays there.
    """
    by_right, by_left, at = x[tape.left], x[tape.right], np.flatnonzero(tape.function)
    value, by_both, node = by_left * by_right, np.ones(by_left.size), tape.right[at]
    if not at.size:
        return TermDerivatives(value, by_left, by_right, by_both, node)
    function, (lower, upper) = tape.functions(at), domain(tape.functions(at))
    argument, inset = x[node].clip(lower, upper), INSET * np.maximum(unit[node], abs(x[node]))
    inward = (argument == lower).astype(float) - (argument == upper)
    value[at] = values(function, argument)
    by_left[at] = by_right[at] = values(function, argument + inward * inset, 1) / 2
    by_both[at] = values(function, argument + inward * inset, 2) / 2
    return TermDerivatives(value, by_left, by_right, by_both, node[inward != 0])


class KktSystem:
    """This class holds the conditions at one point, and their Jacobian K.

    Its vectors hold the unknown nodes, and then the multipliers.
    """

    def __init__(self, structure: KktStructure, point: KktPoint, active: ActiveSet) -> None:
        self.structure, self.active = structure, active
        model, defined, unknown = structure.model, structure.defined, structure.unknown
        self.held = held = np.flatnonzero(active.side)
        self._normals = _direct_sum([each.normals for each in active.faces])
        self._curvature = _direct_sum([each.curvature for each in active.faces])
        self._spans = self._normals.T
        on_faces = self._normals.dot(point.z)
        y, z = np.where(active.side, point.y, 0.0), self._spans.dot(on_faces)
        self.point = point = point._replace(y=y, z=z)
        self.terms = term_derivatives(model.tape, point.x, structure.unit)
        multipliers = np.concatenate([point.weight[defined], y[held], on_faces])
        self.unknowns = np.append(point.x[unknown], multipliers)
        self.matrix = K = self._jacobian()

        summands = model.tape.coef * self.terms.value
        bound = np.where(active.side > 0, structure.upper, structure.lower)[held]
        forces = K.dot(np.append(np.zeros(unknown.size), multipliers))[: unknown.size]
        self.residual = np.concatenate(
            [
                model.cost[unknown] + forces,
                (scatter(model.size, structure.owner, summands) - point.x)[defined],
                point.x[held] - bound,
                *(-each.gap for each in active.faces),
            ]
        )
        # The entries of one cone share their rounding errors, through its eigenvectors.
        cones = model.cones
        s_size, z_size = (_largest_by_cone(cones, v) for v in (cones.gain * point.x[cones.node], z))
        constants = [
            (abs(model.cost) + scatter(model.size, cones.node, abs(cones.gain) * z_size))[unknown],
            scatter(model.size, structure.owner, abs(summands))[defined],
            abs(bound),
            abs(self._normals).dot(s_size),
        ]
        self.terms_size = abs(K).dot(abs(self.unknowns)) + np.concatenate(constants)

    def _jacobian(self) -> sp.coo_array:
        structure, terms, held = self.structure, self.terms, self.held
        tape, owner, (node, gain, _) = structure.model.tape, structure.owner, structure.model.cones
        counts = np.cumsum([0, structure.unknown.size, structure.defined.size, held.size])
        column, row = np.full((2, tape.size), -1)  # -1 for a node that is no unknown
        column[structure.unknown] = np.arange(counts[1])
        row[structure.defined] = np.arange(counts[1], counts[2])
        N, W = self._normals.tocoo(), self._curvature.tocoo()
        # Half of H, and J.
        parts = [
            (column[tape.left], tape.right, self.point.weight[owner] * tape.coef * terms.by_both),
            (column[node[W.row]], node[W.col], gain[W.row] * gain[W.col] * W.data / 2),
            (row[owner], tape.left, tape.coef * terms.by_left),
            (row[owner], tape.right, tape.coef * terms.by_right),
            (row[structure.defined], structure.defined, -np.ones(structure.defined.size)),
            (np.arange(counts[2], counts[3]), held, np.ones(held.size)),
            (counts[3] + N.row, node[N.col], -N.data * gain[N.col]),
        ]
        i, nodes, value = map(np.concatenate, zip(*parts))
        kept = (i >= 0) & (column[nodes] >= 0) & (value != 0)
        i, j, value, size = i[kept], column[nodes[kept]], value[kept], counts[3] + N.shape[0]
        if not np.isfinite(value).all():
            raise NoDerivativeError(DEGENERATE)
        return sp.coo_array((np.tile(value, 2), (np.append(i, j), np.append(j, i))), (size, size))

    @cached_property
    def solver(self) -> SingularSolver:
        structure, unit, cones = self.structure, self.structure.unit, self.structure.model.cones
        of_faces = abs(self._normals).dot(abs(cones.gain) * unit[cones.node])
        of_equalities = np.concatenate([unit[structure.defined], unit[self.held], of_faces])
        root = np.sqrt(structure.cost_unit)
        guess = np.append(unit[structure.unknown] / root, root / of_equalities)
        return SingularSolver(self.matrix, structure.unknown.size, guess)

    def tolerance(self, terms_size: Floats) -> Floats:
        """Return what rounding may leave in each equation, given the size of its terms."""
        d = self.solver.scale
        # An equation whose terms are all zero still inherits errors from the others.
        return ROUNDING * (terms_size + FLOOR * (d * terms_size).max() / d)

    def noise(self, terms_size: Floats) -> Floats:
        """Return how far rounding moves each unknown, by a sampled form of Skeel's error bound."""
        rng, tolerance = np.random.default_rng(0), self.tolerance(terms_size)
        draws = rng.standard_normal((NOISE_DRAWS, tolerance.size))
        return np.max([abs(self.solver.solve(tolerance * draw)[0]) for draw in draws], axis=0)

    def by_node(self, vector: Floats) -> KktPoint:
        """Return a vector of unknowns as a point, with 0 for all that is not among them."""
        structure, start = self.structure, 0
        x, weight, y = parts = np.zeros((3, structure.model.size))
        for part, nodes in zip(parts, (structure.unknown, structure.defined, self.held)):
            part[nodes], start = vector[start : start + nodes.size], start + nodes.size
        return KktPoint(x, weight, y, self._spans.dot(vector[start:]))

    def as_step(self, vector: Floats) -> KktPoint:
        """Return a change of the unknowns as a point. A cone's multiplier turns with its face."""
        step, cones = self.by_node(vector), self.structure.model.cones
        return step._replace(z=step.z - self._curvature.dot(cones.gain * step.x[cones.node]))


def _direct_sum(parts: list[Any]) -> sp.csr_array:
    return sp.csr_array(sp.block_diag(list(map(sp.coo_array, parts))) if parts else (0, 0))


def _largest_by_cone(cones: Cones, vector: Floats) -> Floats:
    if not cones.cones:
        return vector
    largest = np.maximum.reduceat(abs(vector), cones.starts())
    return largest.repeat([cone.size for cone in cones.cones])
