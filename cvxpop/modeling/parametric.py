"""A lifted problem: its arrays at the Parameters' present values, and the way back to cvxpy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import scatter
from cvxpop.model.cones import Cones
from cvxpop.model.model import Box, Duals, Model, Rows, changed
from cvxpop.model.tape import ONE, forward, from_terms
from cvxpop.modeling.builder import Terms
from cvxpop.modeling.domains import MOST_STEPS, STEP_LENGTHS, into_domains
from cvxpop.modeling.graph import dense, evaluate, walk
from cvxpop.modeling.lifting import lift
from cvxpop.modeling.source import Source
from cvxpop.presolve.simplify import Aliases

_NONE = np.zeros(0, dtype=np.int64)


class Dependence(NamedTuple):
    """How a model's numbers follow from a vector: the entries of `sources`, and then a 1."""

    sources: list[tuple[cp.Parameter, Any]]  # each with the user's expression for its value
    coef: tuple[Ints, Floats]  # for each term, an entry of the vector and its factor
    cost: tuple[Ints, Ints, Floats]  # nodes, entries and factors
    bounds: list[tuple[tuple[int, slice], tuple[int, ...], Any]]  # side and rows, shape, expression


class ParametricModel:
    def __init__(self, problem: cp.Problem, source: Source, as_polynomial: bool = False) -> None:
        canonical = lift(problem, source, as_polynomial)
        builder = canonical.builder
        self.source, self._canonical = source, canonical
        self._frozen_at = self.source.parameter_values() if canonical.frozen else None
        self._guesses, self.readout = builder.guesses, canonical.readout
        self._assemble_terms()
        self._assemble_bounds()
        self._cones = Cones(
            np.concatenate([_NONE, *(nodes for nodes, _, _ in builder.cones)]),
            np.concatenate([[], *(gain for _, gain, _ in builder.cones)]),
            tuple(cone for _, _, cones in builder.cones for cone in cones),
        )
        self._integer = np.concatenate([_NONE, *builder.integer])
        self._last: Model | None = None

    def _assemble_terms(self) -> None:
        """Join the products and cvxpy's coefficients. Each term is a number times a Parameter."""
        builder, found = self._canonical.builder, self._canonical.coefficients
        named = np.concatenate([_NONE, *(np.arange(e.size) + first for first, e in builder.affine)])
        in_cost = found.row == named.size
        self._cost = (
            found.column[in_cost],
            found.parameter[in_cost],
            self.source.sense * found.value[in_cost],
        )
        row, column, parameter, value = (array[~in_cost] for array in found)
        empty = named[np.bincount(row, minlength=named.size) == 0]  # zero, but not free
        zeros = np.zeros_like(empty)
        terms = [Terms(named[row], np.zeros_like(row), column, value)]
        terms += [Terms(empty, zeros, zeros, np.zeros(empty.size)), *builder.terms]
        owner, left, right, coef = map(np.concatenate, zip(*terms))
        self._tape = from_terms(builder.size, owner, left, right, coef)
        for nodes, function in builder.functions:
            self._tape.function[self._tape.ptr[nodes]] = function
        entries = sum(each.size for each, _ in self._canonical.parameters)
        self._open_terms = bool(np.any(parameter < entries))
        self._parameter: Ints = np.broadcast_to(-1, coef.size)  # the vector's last entry is 1
        if self._open_terms:
            constant = self._parameter[row.size :]
            self._parameter = np.append(parameter, constant)[owner.argsort(kind="stable")]
        builder.terms.clear()  # the tape has them now, and they are as large as it is
        emptied = type(found)(*(array[:0].copy() for array in found))
        self._canonical = self._canonical._replace(coefficients=emptied)

    def _assemble_bounds(self) -> None:
        """Fill in the constant bounds, and note where the others go."""
        builder = self._canonical.builder
        self._row_nodes = np.concatenate([_NONE, *(each.nodes.ravel() for each in builder.bounds)])
        self._bounds = np.empty((2, builder.row_count))
        self._open_bounds, start = [], 0
        self.open_rows = np.zeros(builder.row_count, dtype=bool)  # whose bounds hold Parameters
        for nodes, *bounds in builder.bounds:
            for side, bound in enumerate(bounds):
                place = side, slice(start, start + nodes.size)
                if isinstance(bound, cp.Expression) and not isinstance(bound, cp.Constant):
                    self._open_bounds.append((place, nodes.shape, bound))
                    self.open_rows[place[1]] = True
                else:
                    value = bound.value if isinstance(bound, cp.Constant) else bound
                    self._bounds[place].reshape(nodes.shape)[...] = dense(value).real
            start += nodes.size
        self._source_nodes = walk(expression for _, expression in self._canonical.parameters)
        self._bound_nodes = walk(bound for _, _, bound in self._open_bounds)

    @property
    def placements(self) -> list[tuple[Ints | None, Ints | None]]:
        """The nodes of each variable's real and imaginary part."""
        return self._canonical.placements

    def dependence(self) -> Dependence | None:
        """None if the Parameters' values are built into the model."""
        if self._frozen_at is not None:
            return None
        coef = self._parameter, self._tape.coef
        return Dependence(self._canonical.parameters, coef, self._cost, self._open_bounds)

    def is_current(self) -> bool:
        """Whether the lifting holds for the Parameters' present values."""
        frozen = self._frozen_at
        return frozen is None or all(map(np.array_equal, frozen, self.source.parameter_values()))

    def model(self) -> Model:
        """The arrays. Its `tape` and its `rows` are those of the last, unless they have changed."""
        values = evaluate(self._source_nodes, {})
        for parameter, expression in self._canonical.parameters:
            values[id(parameter)] = dense(values[id(expression)]).real
        flat = [values[id(parameter)].ravel("F") for parameter, _ in self._canonical.parameters]
        vector = np.concatenate([*flat, [1.0]])
        column, parameter, value = self._cost
        cost = scatter(self._tape.size, column, value * vector[parameter])
        _refuse_unless(np.isfinite(cost).all())
        last = self._last
        if last is None or self._open_bounds or self._open_terms:
            coef, bounds = self._tape.coef, self._bounds_at(values)
            coef = coef * vector[self._parameter] if self._open_terms else coef
            _refuse_unless(np.isfinite(coef).all() and not np.isnan(bounds).any())
            same_tape = last and not (self._open_terms and (coef != last.tape.coef).any())
            if last is None or not same_tape or (bounds != last.rows[2:]).any():
                tape = last.tape if last and same_tape else self._tape._replace(coef=coef)
                rows = Rows(self._row_nodes, np.ones(self._row_nodes.size), *bounds)
                last = Model(tape, cost, rows, self._cones, self._integer)
        self._last = changed(last, cost=cost)
        return self._last

    def _bounds_at(self, values: dict[int, Any]) -> Floats:
        bounds = self._bounds.copy()
        evaluate(self._bound_nodes, values)
        for place, shape, bound in self._open_bounds:
            bounds[place].reshape(shape)[...] = dense(values[id(bound)]).real
        return bounds

    def point(self, values: list[Any]) -> Floats:
        """The last model's nodes at the variables' values, with NaN where those leave one open."""
        assert self._last is not None
        tape = self._last.tape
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
        """The variables' values, moved slightly if rounding leaves an atom undefined at them."""
        arguments, model = self._canonical.builder.domains, self._last
        if not arguments or model is None or is_defined(values):
            return values
        nodes = [p.ravel() for parts in self._canonical.placements for p in parts if p is not None]
        variables, moved = np.intersect1d(np.concatenate(nodes), model.free), values
        same = Aliases(np.arange(model.size), np.ones(model.size))
        for _ in range(MOST_STEPS):
            x = self.point(moved)
            step = into_domains(model, x, np.concatenate(arguments), variables) - x
            for length in STEP_LENGTHS:
                there = x.copy()
                there[variables] += length * step[variables]
                forward(model.tape, there, 0)
                if is_defined(trial := self.values(there, same)):
                    return trial
                moved = trial if length == 1 else moved
        return values

    @property
    def adds_variables(self) -> bool:
        return bool(self._guesses)

    def sample_box(self) -> Box | None:
        """The variables' `sample_bounds`, on their nodes, with NaN where there are none."""
        box = None
        for variable, (nodes, _) in zip(self.source.variables, self._canonical.placements):
            if variable.sample_bounds is None or nodes is None:
                continue
            box = box or Box(*np.full((2, self._tape.size), np.nan))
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

    def nodes(self) -> list[Ints | None]:
        """The nodes of each variable's real part."""
        return [real for real, _ in self._canonical.placements]

    def values(self, x: Floats, aliases: Aliases) -> list[Any]:
        """A dense value for each variable, from a point of the presolved model."""
        values = []
        for real, imaginary in self._canonical.placements:
            value = 0.0 if real is None else aliases.values(x, real) + 0.0
            if imaginary is not None:
                value = value + 1j * aliases.values(x, imaginary)
            values.append(np.asarray(value))
        return values

    def duals(self, duals: Duals) -> list[tuple[cp.Constraint, Any]]:
        """A constraint that is listed twice is worth the sum of its two multipliers."""
        found: dict[int, tuple[cp.Constraint, Any]] = {}
        for constraint, read in zip(self.source.constraints, self._canonical.readers):
            dual = read(duals)
            if id(constraint) in found and dual is not None:
                dual = dual + found[id(constraint)][1]
            found[id(constraint)] = constraint, dual
        return list(found.values())


def _refuse_unless(finite: Any) -> None:
    if not finite:
        raise ValueError(
            "The model's data hold NaN, a division by zero, or an infinite value that is not a "
            "bound by itself. Check its constants and Parameters."
        )


def stored_form(variable: cp.Variable, value: Any) -> Any:
    """A value in the type that cvxpy's own solvers leave in a variable."""
    is_diagonal = variable.attributes["diag"] and variable.ndim == 2
    return sp.diags_array(np.diagonal(value)) if is_diagonal else value
