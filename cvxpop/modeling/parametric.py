"""Give a lifted problem's arrays at the Parameters' present values, and the way back to cvxpy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import mask, pointers
from cvxpop.model.cones import Cones
from cvxpop.model.model import Box, Duals, Model, Rows
from cvxpop.model.open_model import CONSTANT, OpenModel
from cvxpop.model.tape import ONE, Tape, blank, forward
from cvxpop.modeling.domains import MOST_STEPS, STEP_LENGTHS, into_domains
from cvxpop.modeling.evaluation import Evaluation, Values
from cvxpop.modeling.graph import dense
from cvxpop.modeling.lifting import lift
from cvxpop.modeling.owners import requirements
from cvxpop.modeling.source import Source
from cvxpop.solver.filters import Requirement

_NONE = np.zeros(0, dtype=np.int64)


class Dependence(NamedTuple):
    """This holds how a model's numbers follow from the entries of `sources`, and then a 1."""

    sources: list[tuple[cp.Parameter, Any]]  # each with the user's expression for its value
    coef: tuple[Ints, Floats]  # for each term, an entry of the vector and its factor
    cost: tuple[Ints, Ints, Floats]  # nodes, entries and factors
    bounds: list[tuple[tuple[int, slice], tuple[int, ...], Any]]  # side and rows, shape, expression


class ParametricModel:
    """This class holds the lifting of a problem, which serves for all values of its Parameters.

    Those reach the model as a vector `theta`. It holds each constant expression that has a
    Parameter in it, then each such bound, and last a 1.
    """

    def __init__(
        self,
        problem: cp.Problem,
        source: Source,
        as_polynomial: bool = False,
        hides_signs: bool = False,
    ) -> None:
        canonical = lift(problem, source, as_polynomial, hides_signs)
        builder = canonical.builder
        self.source, self._canonical, self.built_in = source, canonical, canonical.frozen
        self._frozen_at = source.parameter_values(canonical.frozen)
        self._guesses, self.readout = builder.guesses, canonical.readout
        self.adds_variables, self.has_kinks = bool(builder.guesses), builder.has_kinks
        self._entries = sum(each.size for each, _ in canonical.parameters)
        tape, coef_entry, cost = self._assemble_terms()
        rows, bound_entry = self._assemble_bounds()
        cones = Cones(
            np.concatenate([_NONE, *(nodes for nodes, _, _ in builder.cones)]),
            np.concatenate([[], *(gain for _, gain, _ in builder.cones)]),
            tuple(cone for _, _, cones in builder.cones for cone in cones),
        )
        base = Model(
            tape, np.zeros(tape.size), rows, cones, np.concatenate([_NONE, *builder.integer])
        )
        self.open_model = OpenModel(base, coef_entry, cost, bound_entry)
        self._sources = Evaluation(expression for _, expression in canonical.parameters)
        self._bounds = Evaluation(bound for _, _, bound in self._open_bounds)
        self.theta = self.theta_of({})
        self._model: Model | None = None

    def _assemble_terms(self) -> tuple[Tape, Ints | None, tuple[Ints, Ints, Floats]]:
        """Join the products and cvxpy's coefficients. Return the parts of an `OpenModel`."""
        builder, found = self._canonical.builder, self._canonical.coefficients
        named = np.concatenate([_NONE, *(np.arange(e.size) + first for first, e in builder.affine)])
        end, widths = found.ptr[-2], np.diff(found.ptr[:-1])  # The last row is the cost.
        entries = np.where(found.parameter < self._entries, found.parameter, CONSTANT)
        weights = self.source.sense * found.value[end:]
        cost = found.column[end:].copy(), entries[end:].astype(np.int64), weights
        builder.define(named[widths == 0], ONE, 0.0)  # They are zero, but not free.
        owner, source, factor = map(np.concatenate, zip(*builder.linear))
        counts = np.bincount(owner, minlength=builder.size)
        is_defined = counts > 0
        counts[named] += widths
        for first, left, *_ in builder.sums:
            counts[first : first + left.size // left.shape[-1]] = left.shape[-1]
        tape = blank(0, counts.sum(), builder.functions.table())._replace(ptr=pointers(counts))
        coef_entry = None

        for products in builder.sums:
            products.write(tape)
        at, order = is_defined.repeat(counts), owner.argsort(kind="stable")
        tape.right[at], tape.coef[at] = source[order], factor[order]
        at = mask(builder.size, named[widths > 0]).repeat(counts)
        tape.right[at], tape.coef[at] = found.column[:end], found.value[:end]
        if np.any(entries[:end] != CONSTANT):
            coef_entry = np.full(at.size, CONSTANT)
            coef_entry[at] = entries[:end]
        builder.sums, builder.linear = [], []  # The tape has them now.
        emptied = type(found)(*(array[:0].copy() for array in found))
        self._canonical = self._canonical._replace(coefficients=emptied)
        return tape, coef_entry, cost

    def _assemble_bounds(self) -> tuple[Rows, Ints]:
        """Return the rows with their constant bounds, and the entries of theta for the others."""
        builder = self._canonical.builder
        row_nodes = np.concatenate([_NONE, *(each.nodes.ravel() for each in builder.bounds)])
        values, entry = np.zeros((2, row_nodes.size)), np.full((2, row_nodes.size), CONSTANT)
        self._open_bounds, start, first = [], 0, self._entries
        for nodes, *bounds in builder.bounds:
            for side, bound in enumerate(bounds):
                place = side, slice(start, start + nodes.size)
                if isinstance(bound, cp.Expression) and not isinstance(bound, cp.Constant):
                    self._open_bounds.append((place, nodes.shape, bound))
                    own = first + np.arange(bound.size).reshape(bound.shape, order="F")
                    entry[place].reshape(nodes.shape)[...], first = own, first + bound.size
                else:
                    value = bound.value if isinstance(bound, cp.Constant) else bound
                    values[place].reshape(nodes.shape)[...] = dense(value).real
            start += nodes.size
        return Rows(row_nodes, np.ones(row_nodes.size), *values), entry

    @property
    def placements(self) -> list[tuple[Ints | None, Ints | None]]:
        """Return the nodes of each variable's real and imaginary part."""
        return self._canonical.placements

    def requirements(self) -> tuple[list[Any], list[Requirement]]:
        """Return None for the objective, the constraints and the variables, and what each adds."""
        builder, owners = self._canonical.builder, self._canonical.owners
        return [owner.source for owner in owners], requirements(builder, owners)

    def dependence(self) -> Dependence | None:
        """Return how the numbers depend on the Parameters, or None if any value is built in."""
        if self.built_in:
            return None
        (base, entry, cost, _), sources = self.open_model, self._canonical.parameters
        entry = np.full(base.tape.coef.size, CONSTANT) if entry is None else entry
        return Dependence(sources, (entry, base.tape.coef), cost, self._open_bounds)

    def read_parameters(self) -> bool:
        """Take on the Parameters' present values, and tell whether the lifting holds for them."""
        built_in = self.source.parameter_values(self._canonical.frozen)
        if not all(map(np.array_equal, self._frozen_at, built_in)):
            return False
        theta = self.theta_of({})
        if theta.tobytes() != self.theta.tobytes():
            self.theta, self._model = theta, None
        return True

    def theta_of(self, values: Values, cases: int | None = None) -> Floats:
        """Return theta, or a row of it for each of several cases.

        `values` holds Parameters' values by `id`, in place of their present ones.
        """
        sources = self._canonical.parameters
        values = self._sources.run(values, cases)
        values |= {id(own): dense(values[id(expression)]).real for own, expression in sources}
        values = self._bounds.run(values, cases)
        nodes = [*(own for own, _ in sources), *(bound for _, _, bound in self._open_bounds)]
        parts = [dense(values[id(node)]).real for node in nodes]
        if cases is None:
            return np.concatenate([*(part.ravel("F") for part in parts), [1.0]], dtype=float)
        parts = [np.broadcast_to(part, (cases, *node.shape)) for part, node in zip(parts, nodes)]
        columns = [part.reshape(cases, -1, order="F") for part in parts]
        return np.ascontiguousarray(np.column_stack([*columns, np.ones(cases)]))

    def model(self) -> Model:
        """Return the arrays at the present theta."""
        if self._model is None:
            model = self.open_model.at(self.theta)
            is_finite = np.isfinite(model.cost).all() and np.isfinite(model.tape.coef).all()
            if not is_finite or np.isnan(model.rows[2:]).any():
                raise ValueError(
                    "The model's data hold NaN, a division by zero, or an infinite value that is "
                    "not a bound by itself. Check its constants and Parameters."
                )
            self._model = model
        return self._model

    def point(self, values: list[Any]) -> Floats:
        """Return all nodes at the variables' values, with NaN where those leave one open."""
        tape = self.model().tape
        x = np.full(tape.size, np.nan)
        x[ONE] = 1.0
        for (real, imaginary), value in zip(self._canonical.placements, values):
            if value is not None and real is not None:
                x[real] = np.real(value)
            if value is not None and imaginary is not None:
                x[imaginary] = np.imag(value)
        done = 0
        for nodes, guess in self._guesses:
            end = nodes.min(initial=tape.size)
            forward(tape, x[:end], done)
            x[nodes], done = guess(x), end
        forward(tape, x, done)
        return x

    def in_domains(self, values: list[Any], is_defined: Callable[[list[Any]], bool]) -> list[Any]:
        """Return values near the given ones at which every atom is defined, or else the same."""
        arguments, model = self._canonical.builder.domains, self.model()
        if not arguments:
            return values
        nodes = [p.ravel() for parts in self._canonical.placements for p in parts if p is not None]
        variables, moved = np.intersect1d(np.concatenate(nodes), model.free), values
        for _ in range(MOST_STEPS):
            x = self.point(moved)
            step = into_domains(model, x, np.concatenate(arguments), variables) - x
            for length in STEP_LENGTHS:
                there = x.copy()
                there[variables] += length * step[variables]
                forward(model.tape, there, 0)
                if is_defined(trial := self.values(there)):
                    return trial
                moved = trial if length == 1 else moved
        return values

    def sample_box(self) -> Box | None:
        """Return the variables' `sample_bounds`, on their nodes, with NaN where there are none."""
        box = None
        for variable, (nodes, _) in zip(self.source.variables, self._canonical.placements):
            if variable.sample_bounds is None or nodes is None:
                continue
            box = box or Box(*np.full((2, self.open_model.base.size), np.nan))
            try:
                box.lower[nodes], box.upper[nodes] = variable.sample_bounds
            except (TypeError, ValueError):
                box.lower[nodes] = np.inf
            if np.any(box.lower[nodes] > box.upper[nodes]):
                raise ValueError(
                    f"sample_bounds of {variable.name()} must be a pair (low, high) of numbers or "
                    f"arrays of shape {variable.shape}, with low <= high."
                )
        return box

    def values(self, x: Floats) -> list[Any]:
        """Return a dense value for each variable from a lifted point, or from a row of cases."""
        values = []
        for real, imaginary in self._canonical.placements:
            value = 0.0 if real is None else x[..., real] + 0.0
            values.append(
                np.asarray(value if imaginary is None else value + 1j * x[..., imaginary])
            )
        return values

    def duals(self, duals: Duals) -> list[tuple[cp.Constraint, Any]]:
        """Return each constraint with its dual. One that is listed twice gets the sum of both."""
        found: dict[int, tuple[cp.Constraint, Any]] = {}
        for constraint, read in zip(self.source.constraints, self._canonical.readers):
            dual = read(duals)
            if id(constraint) in found and dual is not None:
                dual = dual + found[id(constraint)][1]
            found[id(constraint)] = constraint, dual
        return list(found.values())


def stored_form(variable: cp.Variable, value: Any) -> Any:
    """Return a value in the type that cvxpy's own solvers leave in a variable."""
    is_diagonal = variable.attributes["diag"] and variable.ndim == 2
    return sp.diags_array(np.diagonal(value)) if is_diagonal else value
