"""This module lifts a whole problem, and has cvxpy canonicalize its affine parts once."""

from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

from cvxpop.jit import Ints
from cvxpop.modeling import constraints, internals
from cvxpop.modeling.builder import TapeBuilder
from cvxpop.modeling.complex_parts import ComplexParts, embedded
from cvxpop.modeling.constraints import ReadDual
from cvxpop.modeling.graph import Graph, dense, leaf_value
from cvxpop.modeling.limits import check_size, size_of
from cvxpop.modeling.needs import Need
from cvxpop.modeling.normalize import Normalizer, integer_power, is_norm, square_of_root
from cvxpop.modeling.owners import Owner
from cvxpop.modeling.refusals import UnliftableError
from cvxpop.modeling.rules import RULES
from cvxpop.modeling.source import Source
from cvxpop.runtime.readout import Readout

# A fractional power is lifted to products if its denominator is at most this. The powers of a
# higher root are too badly scaled.
SIMPLE_ROOT = 4
# This is the limit under `as_polynomial`. A root of degree n costs log n products, and loses a
# factor of n in accuracy.
MAX_ROOT = 64


class Canonicalized(NamedTuple):
    """This tuple holds the result of lifting. The objective is its last affine expression."""

    builder: TapeBuilder
    coefficients: internals.Coefficients
    parameters: list[tuple[cp.Parameter, Any]]  # each with the user's expression for its value
    frozen: list[cp.Parameter]  # those whose present values are built in
    placements: list[tuple[Ints | None, Ints | None]]  # each variable's real and imaginary nodes
    readers: list[ReadDual]  # one for each constraint
    readout: Readout
    owners: list[Owner]  # the objective, as None, the constraints and the variables


class _RealForm(NamedTuple):
    """This tuple states a user's constraint over real expressions, and maps its dual back."""

    constraint: cp.Constraint
    args: list[Any]
    dual: Callable[[Any], Any]


def lift(
    problem: cp.Problem, source: Source, as_polynomial: bool = False, hides_signs: bool = False
) -> Canonicalized:
    """Lift a problem, with its Parameters left symbolic if possible.

    Exponents and the options of atoms are always built in, at their present values. If lifting
    fails, so are all Parameters, which may settle a sign that a rule needs.
    `as_polynomial` asks for products wherever they can serve, even if a function solves better.
    With `hides_signs`, no rule relies on a variable's sign, so its bounds can be taken away.
    """
    check_size(source.graph, size_of(source.graph) if source.rigid_parameters else source.size)
    _check_ids(source)
    origins: list[dict[int, Any]] = []
    if source.rigid_parameters:
        source.check_data()
    try:
        try:
            return _lift(source, False, as_polynomial, hides_signs, origins)
        except UnliftableError:
            if not source.parameters or any(leaf_value(p) is None for p in source.parameters):
                raise
        source.check_data()
        return _lift(source, True, as_polynomial, hides_signs, origins)
    except UnliftableError as error:
        raise error.explain(problem, origins) from None


def _check_ids(source: Source) -> None:
    """Refuse a model in which two variables or Parameters have the same id."""
    leaves: dict[int, Any] = {}
    for leaf in source.graph.nodes:
        is_named = isinstance(leaf, (cp.Variable, cp.Parameter))
        if is_named and leaves.setdefault(leaf.id, leaf) is not leaf:
            raise ValueError(
                f"{leaves[leaf.id].name()} and {leaf.name()} are different objects with the same "
                "id, as happens when a loaded model is extended. Use copy.deepcopy on the loaded "
                "model first, which renews its ids."
            )


def _lift(
    source: Source,
    frozen: bool,
    as_polynomial: bool,
    hides_signs: bool,
    origins: list[dict[int, Any]],
) -> Canonicalized:
    """Split complex values, normalize and lift. `origins` is filled for the sake of errors."""
    parts = ComplexParts(source.graph)
    forms = [_real_form(constraint, parts) for constraint in source.constraints]
    definite = [v for v in source.variables if v.is_complex() and (v.is_psd() or v.is_nsd())]
    forms += [_embedded(*parts.filled(v), 1.0 if v.is_psd() else -1.0) for v in definite]
    objective = parts.of(source.objective)[0]
    sides = [arg for form in forms for arg in form.args]
    variables = [part for v in source.variables for part in parts.of(v) if part is not None]
    graph = Graph([objective, *sides]) if source.graph.is_complex else source.graph
    normal = Normalizer(graph, frozen, as_polynomial, hides_signs)
    origins[:] = [normal.origin, parts.origin]

    builder = TapeBuilder(RULES, parts.skew, MAX_ROOT if as_polynomial else SIMPLE_ROOT)
    builder.lift(variables, [Need.EXACT] * len(variables))
    needs = [Need.UPPER if source.sense > 0 else Need.LOWER]
    needs += [need for form in forms for need in constraints.needs(form.constraint)]
    roots = [_squared(form.constraint, list(map(normal.of, form.args))) for form in forms]
    objective = normal.of(objective)
    square = None if as_polynomial else square_of_root(objective, source.sense)
    if square is not None:  # it has the same minimizers, and needs no cone
        objective = source.sense * square
    stand_ins = iter(builder.lift([objective, *chain(*roots)], needs, True))
    cost = next(stand_ins)
    readers, owners, of_variables = [], [Owner(None, [objective], [])], {}
    for v in source.variables:
        of_variables[id(v)] = Owner(v, [part for part in parts.of(v) if part is not None], [])
    for stated, form, own in zip(source.constraints + definite, forms, roots):
        before = builder.counts()
        readers.append(_state(builder, form, [next(stand_ins) for _ in form.args]))
        if id(stated) not in of_variables:
            owners.append(Owner(stated, own, []))
        of_variables.get(id(stated), owners[-1]).spans.append((before, builder.counts()))
    owners += of_variables.values()

    parameters = list(normal.sources.values())
    affine = [expression for _, expression in builder.affine] + [cost]
    coefficients = internals.coefficients(
        affine, builder.offsets, builder.size, [p for p, _ in parameters], builder.plain
    )
    placements: Any = [
        tuple(None if part is None else builder.nodes(part) for part in parts.of(variable))
        for variable in source.variables
    ]
    readout = Readout(source.sense, square is not None)
    built_in = source.parameters if frozen else source.rigid_parameters
    return Canonicalized(
        builder, coefficients, parameters, built_in, placements, readers, readout, owners
    )


def _squared(constraint: cp.Constraint, args: list[Any]) -> list[Any]:
    """Return a constraint's sides, with norm(x) and a constant c > 0 as norm(x)^2 / 2c and c / 2.

    That needs no cone and no root. Where it binds it has the same slope, and so the same dual.
    """
    if isinstance(constraint, (kinds.Equality, kinds.Inequality)):
        for order in (1, -1):
            norm, radius = args[::order]
            if is_norm(norm) and isinstance(radius, cp.Constant):
                c = dense(radius.value)
                if np.all((c > 0) & (c < np.inf)):
                    squared = cp.multiply(0.5 / c, integer_power(norm, 2))
                    return [squared, cp.Constant(c / 2)][::order]
    return args


def _state(builder: TapeBuilder, form: _RealForm, args: list[Any]) -> ReadDual:
    if not form.constraint.size:
        return lambda duals: None
    read = constraints.state(builder, form.constraint, args)
    return read if form.dual is _same else lambda duals: form.dual(read(duals))


def _same(dual: Any) -> Any:
    return dual


def _real_form(constraint: cp.Constraint, parts: ComplexParts) -> _RealForm:
    pairs = [parts.of(arg) for arg in constraint.args]
    if all(imaginary is None for _, imaginary in pairs):
        return _RealForm(constraint, [real for real, _ in pairs], _same)
    if isinstance(constraint, kinds.PSD):
        return _embedded(*parts.filled(constraint.args[0]), 1.0)
    if isinstance(constraint, (kinds.Equality, kinds.Zero)):
        lhs, *rest = (parts.filled(arg) for arg in constraint.args)
        rhs = rest[0] if rest else (0, 0)
        both = cp.vstack([cp.vec(a - b, order="F") for a, b in zip(lhs, rhs)]) == 0
        shape = constraint.shape
        return _RealForm(
            both, both.args, lambda y: (y[0] + 1j * y[1]).reshape(shape, order="F")[()]
        )
    if isinstance(constraint, kinds.SOC):
        halves = parts.filled(constraint.args[1])
        by_column = halves[0].ndim == 2 and not constraint.axis
        stacked = cp.vstack(halves) if by_column else cp.hstack(halves)
        cone = kinds.SOC(pairs[0][0], stacked, constraint.axis)
        return _RealForm(cone, cone.args, lambda dual: None)
    raise UnliftableError(constraint, "needs real arguments")


def _embedded(real: Any, imaginary: Any, sign: float) -> _RealForm:
    """Return `sign * H >> 0` for a Hermitian H, as a real matrix inequality of twice the order."""
    n = real.shape[-1]
    cone = kinds.PSD(sign * embedded(real, imaginary))

    def dual(Y: np.ndarray) -> np.ndarray:
        return Y[..., :n, :n] + Y[..., n:, n:] + 1j * (Y[..., n:, :n] - Y[..., :n, n:])

    return _RealForm(cone, cone.args, dual)
