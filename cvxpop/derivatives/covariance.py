"""Estimate the covariance of the variables of a least-squares fit.

Let J be the Jacobian of the m residuals r, and let the columns of Z span the directions that keep
the equalities and the active constraints. Then the covariance is

    s^2 Z (Z'J'JZ)^+ Z',    where s^2 = r'r / (m - rank(JZ)).

It is what `curve_fit` gives for the same fit in the free directions alone (Bock, 1987). It comes
from the singular values of JZ, since forming J'J would lose half of the digits.
"""

import warnings
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpop.api.translation import Solution, entry_names
from cvxpop.derivatives.kkt import term_derivatives
from cvxpop.derivatives.newton import Newton
from cvxpop.derivatives.queries import by_variable, last_solution, last_solve
from cvxpop.derivatives.sensitivity import TIE
from cvxpop.derivatives.squares import NotSquaresError, Squares, path_sums, squares_of
from cvxpop.derivatives.structure import KktStructure
from cvxpop.jit import Floats, Ints, Mask
from cvxpop.linalg.arrays import mask
from cvxpop.linalg.null_space import null_space
from cvxpop.model.tape import ONE, forward
from cvxpop.modeling.parametric import ParametricModel

# A singular value below this counts as zero, where columns are of length 1. Its inverse would keep
# few digits, after the rounding in the constraints' null space.
SINGULAR = 1e-9
UNDETERMINED = 1e-6  # A variable is undetermined if a null vector of length 1 moves it this much.
NO_EFFECT = 1e6  # So is one whose standard deviation is this many times its value and its size.
IDLE_BOUND = 1e-9  # A bound is not active if moving it by a size gains this share of the misfit.
LEAST_NOISE = 1e-8  # In judging an exact fit, its noise is this share of what the variables do.
MOST_ENTRIES = 40_000_000  # A dense matrix may have so many, which are factored within a minute.


def covariance(problem: cp.Problem, variables: Any) -> np.ndarray:
    """Return the covariance matrix of some variables, after a least-squares solve.

    The variance of the residuals is estimated from the fit, as by `scipy.optimize.curve_fit`.
    Equalities and active inequalities are held, so a variable at a bound has no variance.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its objective must be a sum of squares, with any positive weights, or the 2-norm of a
        vector. Its last solve must have been by ``method="admm4pop"``, and have ended ``optimal``.
    variables : Variable or list of Variable
        Real, continuous variables of the problem. Their entries follow each other in this order,
        and those of a matrix run down its columns, as in ``cvxpy.vec``.

    Returns
    -------
    numpy.ndarray
        A square matrix. The roots of its diagonal are the standard errors.

    Raises
    ------
    ValueError
        If the objective is of another kind, or the data do not determine one of the entries.

    Examples
    --------
    >>> level = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(level - np.array([1.0, 2.0, 6.0]))))
    >>> _ = problem.solve(method="admm4pop")
    >>> covariance(problem, level).round(4)  # the variance of a mean: 7 / 3
    array([[2.3333]])
    """
    compiled = last_solve(problem, "a covariance")
    asked = _checked(variables, compiled.source.variables)
    with np.errstate(all="ignore"):
        parametric = compiled.lift(problem)
        fit = _LinearizedFit(parametric, last_solution(problem, compiled))
        nodes = [np.asarray(parametric.placements[k][0]).ravel("F") for k in asked]
        found = fit.covariance(np.concatenate([np.zeros(0, dtype=int), *nodes]))
    if fit.squares.has_penalty:
        warnings.warn(
            "Some squares in the objective hold no data, as a regularizer's do. The covariance "
            "counts each as a measurement of zero, and leaves out the bias that they cause.",
            stacklevel=2,
        )
    return found


def _checked(variables: Any, known: list[Any]) -> list[int]:
    """Return the places of the given variables among the problem's."""
    is_many = isinstance(variables, Iterable) and not isinstance(variables, (cp.Expression, str))
    place, given = {id(v): k for k, v in enumerate(known)}, [*variables] if is_many else [variables]
    for v in given:
        if not isinstance(v, cp.Variable):
            raise TypeError(
                f"Expected a Variable or a list of them, and got {type(v).__name__}. For a part of "
                "a variable, index the result. For an expression, set a new Variable equal to it."
            )
        if id(v) not in place:
            raise ValueError(f"{v.name()} is not a Variable of the problem.")
        if v.is_complex():
            raise ValueError(f"{v.name()} is complex. Write it with two real variables.")
    return [place[id(v)] for v in given]


class _LinearizedFit:
    """This holds the residuals and the active constraints of a solution, with their slopes."""

    def __init__(self, parametric: ParametricModel, solution: Solution) -> None:
        self._parametric, model, x = parametric, parametric.model(), solution.x.copy()
        if not parametric.has_kinks:  # Rows that hold only roughly would hide a singularity.
            restated = parametric.point(by_variable(parametric, x))
            x = np.where(np.isfinite(restated), restated, x)
        x[ONE] = 1.0
        forward(model.tape, x, 0)
        self._structure = structure = KktStructure(model, x, solution.sizes)
        own = [part.ravel() for pair in parametric.placements for part in pair if part is not None]
        added = mask(model.size, model.free) & ~mask(model.size, np.concatenate(own))
        self.squares = self._squares(x, added)
        system = Newton(structure, x, solution.lifted_duals).system
        self._x, self._size = x, np.maximum(abs(x), solution.sizes)
        # On a plateau a variable may rest at a bound that does not hold it.
        misfit, worth = np.sum((self.squares.matrix @ x) ** 2), abs(system.point.y) * self._size
        is_idle = mask(model.size, model.free) & ~added & (worth < IDLE_BOUND * misfit)
        self._is_held = structure.equality | (system.active.side != 0) & ~is_idle
        self._faces = system.active.faces
        if parametric.has_kinks:
            self._check_kinks()

    def covariance(self, nodes: Ints) -> Floats:
        """Return the covariance of some nodes, or raise if any is undetermined."""
        model, is_held = self._structure.model, self._is_held
        if (integer := np.intersect1d(nodes, model.integer)).size:
            raise ValueError(
                f"{self._names(mask(model.size, integer))} must be integer, and so has no "
                "covariance. Ask for the other variables, whose covariance is given the integers."
            )
        free = self._structure.continuous[~is_held[self._structure.continuous]]
        slopes = self._slopes(self._x, free)[:, free]
        J, residuals = self.squares.matrix @ slopes, self.squares.matrix @ self._x
        normals = [face.normals for face in self._faces]
        of_cones = sp.block_diag(normals or [np.zeros((0, 0))]) @ self._structure.cone_vectors
        C = sp.vstack([slopes[np.flatnonzero(is_held)], of_cones @ slopes], "csr")
        size = np.where(self._size[free] > 0, self._size[free], 1.0)
        norms = np.sqrt(J.multiply(J).sum(axis=0))
        noise = max(np.sqrt(np.mean(residuals**2)), LEAST_NOISE * (norms * size).max(initial=0.0))
        noise = noise or 1.0
        unit = _units(C, np.where(norms > 0, np.minimum(noise / norms, size), np.inf), size)
        Z = null_space(C * unit, MOST_ENTRIES // max(*J.shape, 1))
        if Z is None:
            raise ValueError(
                f"There is no covariance that can be trusted, with {J.shape[0]:,} residuals and "
                f"{free.size:,} variables: the fit is too large for dense matrices, or its "
                "constraints are nearly dependent. Use a coarser grid, or fewer variables."
            )
        triangle: Any = np.linalg.qr(np.column_stack([J * (unit / noise) @ Z, residuals]), "r")
        images, singular, directions = np.linalg.svd(triangle[:, :-1])
        rank = np.count_nonzero(singular > SINGULAR * singular.max(initial=1.0))

        wanted = slopes[nodes]  # An entry of a symmetric matrix may be a copy of a variable.
        moves = wanted * unit @ Z @ directions.T
        spread, own_unit = moves[:, :rank] / singular[:rank], abs(wanted) @ unit
        is_open = np.linalg.norm(moves[:, rank:], axis=1) > UNDETERMINED * own_unit
        is_open |= np.linalg.norm(spread, axis=1) > NO_EFFECT * (abs(wanted) @ size)
        if is_open.any():
            raise ValueError(
                f"The data do not determine {self._names(mask(model.size, nodes[is_open]))}: the "
                "fit stays the same as that changes, alone or with other variables. Fix or remove "
                "a variable, or add data that tell them apart."
            )
        if residuals.size <= rank:
            raise ValueError(
                f"The noise cannot be estimated, since {residuals.size} residuals leave no degree "
                f"of freedom beside {rank} fitted values. Add data, or fix a variable."
            )
        # A last Gauss-Newton step would leave these. In a close fit the solver leaves far more.
        left = images[:, rank:].T @ triangle[:, -1]
        spread *= np.sqrt(left @ left / (residuals.size - rank)) / noise
        return spread @ spread.T

    def _squares(self, x: Floats, added: Mask) -> Squares:
        model = self._structure.model
        try:
            return squares_of(model, self._slopes(x, model.free), x, added)
        except NotSquaresError as error:
            names = self._names(error.variables)
            raise ValueError(
                f"A covariance needs an objective that is a sum of squared residuals, and this one "
                f"has {error}{f' in {names}' if names else ''}. Write it as sum_squares(residuals)."
            ) from None

    def _slopes(self, x: Floats, variables: Ints) -> sp.csr_array:
        """Return the derivatives of all nodes by some variables, in the columns of their nodes."""
        tape, owner = self._structure.model.tape, self._structure.owner
        terms, shape = term_derivatives(tape, x, self._structure.unit), (tape.size, tape.size)
        slopes = np.append(tape.coef * terms.by_left, tape.coef * terms.by_right)
        links = sp.csr_array((slopes, (np.tile(owner, 2), np.append(tape.left, tape.right))), shape)
        start = sp.csr_array((np.ones(variables.size), (variables, variables)), shape)
        return path_sums(links, start)

    def _check_kinks(self) -> None:
        """Refuse a tie in a maximum, where the active constraints would hold what may move."""
        parametric, unit, x = self._parametric, self._structure.unit, self._x
        move = TIE * unit * np.random.default_rng(0).standard_normal(x.size)
        above, below = (parametric.point(by_variable(parametric, x + s * move)) for s in (1, -1))
        if np.any((abs(above - below) > unit)[self._structure.continuous]):
            raise ValueError(
                "The fit has no covariance, since an abs, a maximum or a minimum is at its kink, "
                "where the residuals have no slope. Smooth the kink, or fix its position."
            )

    def _names(self, nodes: Mask) -> str:
        marks = by_variable(self._parametric, nodes.astype(float))
        return entry_names(self._parametric.source.variables, marks)


def _units(C: sp.csr_array, unit: Floats, size: Floats) -> Floats:
    """Return a unit for each variable, and fill in those that are infinite.

    A variable that is in no residual gets the change by which it matters to a constraint as much as
    the others there do, but at most its size.
    """
    entries = C.tocoo()
    row, column, value = entries.row, entries.col, abs(entries.data)
    while True:
        is_known, of_row = unit[column] < np.inf, np.zeros(C.shape[0])
        np.maximum.at(of_row, row[is_known], (value * unit[column])[is_known])
        is_next = ~is_known & (of_row[row] > 0) & (value > 0)
        if not is_next.any():
            return np.minimum(unit, size)
        change = np.minimum(of_row[row] / value, size[column])
        np.minimum.at(unit, column[is_next], change[is_next])
