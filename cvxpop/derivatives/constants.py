"""Compute the Jacobians of expressions in Parameters and constants alone, by the chain rule.

A value is a real vector: its entries in Fortran order, followed by their imaginary parts if it is
complex. Each atom's own Jacobian is cvxpy's `grad`, once a difference quotient has confirmed it:
cvxpy has none for complex atoms, none for x**3 below zero, and one subgradient at a kink.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpop.derivatives.refusals import NoDerivativeError
from cvxpop.jit import Floats
from cvxpop.modeling import internals
from cvxpop.modeling.graph import dense, evaluator, leaf_value, walk

# The relative steps of a central difference, and of the check of a Jacobian.
LONG_STEP, SHORT_STEP = 1e-5, 1e-7
AGREEMENT = 1e-5  # How well a Jacobian must agree with the check, which is good to about 1e-8.
ROUNDING = 1e-14  # The rounding error of an atom's value, relative to its largest entry.


def as_real(value: Any, like: Any) -> Floats:
    flat = np.broadcast_to(dense(value), like.shape).ravel("F")
    return (np.append(flat.real, flat.imag) if like.is_complex() else flat.real).astype(float)


def from_real(vector: Floats, like: Any) -> Any:
    flat = vector[: like.size] + 1j * vector[like.size :] if like.is_complex() else vector
    return flat.reshape(like.shape, order="F")


def real_size(expression: Any) -> int:
    return expression.size * (1 + expression.is_complex())


def typical_sizes(vector: Floats) -> Floats:
    """Return each entry's magnitude. A zero or an infinity takes the largest other one, or 1."""
    size = np.where(np.isfinite(vector), abs(vector), 0.0)
    return np.where(size > 0, size, size.max(initial=0.0) or 1.0)


class Jacobians:
    """This class differentiates expressions by `parameters`, joined into one vector in order."""

    def __init__(self, parameters: list[cp.Parameter]) -> None:
        starts = np.cumsum([0, *map(real_size, parameters)])
        self.width = int(starts[-1])
        self._values = {id(p): leaf_value(p) for p in parameters}
        self._jacobians = {
            id(p): sp.eye_array(real_size(p), self.width, k=start, format="csr")
            for p, start in zip(parameters, starts)
        }

    def of(self, expression: Any) -> sp.csr_array:
        """Return the Jacobian of an expression's real part."""
        for node in walk([expression], self._values):
            self._values[id(node)] = evaluator(node)(self._values)
            self._differentiate(node)
        zero = sp.csr_array((expression.size, self.width))
        return self._jacobians.get(id(expression), zero)[: expression.size]

    def substitute(self, parameter: cp.Parameter, expression: Any) -> sp.csr_array:
        """Let a Parameter that lifting made stand for the real part of an expression."""
        jacobian = self.of(expression)
        if parameter is not expression:
            self._values[id(parameter)] = dense(self._values[id(expression)]).real
            self._jacobians[id(parameter)] = jacobian
        return jacobian

    def _differentiate(self, node: Any) -> None:
        if node.args and internals.hidden_parameters(node):
            raise NoDerivativeError(
                f"There is no derivative by a Parameter that is an option of an atom, as in "
                f"{_short(node)}. Write x**p as exp(p * log(x)), or make the option a number."
            )
        moving = {id(arg): arg for arg in node.args if id(arg) in self._jacobians}
        if moving and node.size:
            parts = [
                _own_jacobian(node, arg, self._values) @ self._jacobians[key]
                for key, arg in moving.items()
            ]
            self._jacobians[id(node)] = sum(parts[1:], parts[0])


def _own_jacobian(node: Any, arg: Any, values: dict[int, Any]) -> sp.csr_array:
    """Return an atom's Jacobian by one argument, and raise if no difference confirms it."""
    args, value_of = {id(each): values[id(each)] for each in node.args}, evaluator(node)

    def function(vector: Floats) -> Floats:
        return as_real(value_of(args | {id(arg): from_real(vector, arg)}), node)

    at = as_real(args[id(arg)], arg)
    direction = typical_sizes(at) * np.random.default_rng(0).uniform(-1, 1, at.size)
    if arg.ndim == 2 and arg.is_hermitian():  # the atom may be defined for no other matrix
        matrix = from_real(direction, arg)
        direction = as_real(matrix + matrix.conj().T, arg) / 2
    middle = function(at)
    finite = np.isfinite(middle)  # an infinite bound stays so
    rounding = ROUNDING * abs(middle[finite]).max(initial=0.0)
    far, near = (
        np.array([function(at + sign * step * direction) - middle for sign in (1, -1)])[:, finite]
        for step in (LONG_STEP, SHORT_STEP)
    )
    # A second difference falls with the square of the step, but at a kink only with the step.
    allowed = 0.1 * SHORT_STEP / LONG_STEP * abs(far.sum(axis=0))
    for jacobian in _candidates(node, arg, args, function, at):
        jacobian = sp.diags_array(finite.astype(float)) @ jacobian
        change, size = (
            SHORT_STEP * (m @ d)[finite]
            for m, d in ((jacobian, direction), (abs(jacobian), abs(direction)))
        )
        noise = (
            rounding + ROUNDING * (abs(jacobian) @ np.where(np.isfinite(at), abs(at), 0))[finite]
        )
        if not np.all(abs(near.sum(axis=0)) <= allowed + noise):
            break
        if np.all(abs(change - (near[0] - near[1]) / 2) <= AGREEMENT * size + allowed + noise):
            return sp.csr_array(jacobian)
    raise NoDerivativeError(
        f"The solution has no derivative: {_short(node)} has a kink, a jump or the edge of its "
        "domain at the Parameters' values. Move them off that point."
    )


def _candidates(
    node: Any, arg: Any, args: dict[int, Any], function: Callable[[Floats], Floats], at: Floats
) -> Iterator[sp.csr_array]:
    """Yield cvxpy's Jacobian if it has one, and then one from central differences."""
    found = None
    if not any(each.is_complex() for each in (node, *node.args)):
        with contextlib.suppress(Exception):  # each atom has its own way of having no gradient
            variable = cp.Variable(arg.shape, value=from_real(np.nan_to_num(at), arg))
            others = [
                variable if each is arg else cp.Constant(args[id(each)]) for each in node.args
            ]
            gradient = node.copy(others).grad[variable]
            gradient = gradient if sp.issparse(gradient) else np.atleast_2d(gradient)
            found = sp.csr_array(gradient.reshape((arg.size, node.size)).T, dtype=float)
    if found is not None and np.isfinite(found.data).all():
        yield found
    rows = []
    for i, step in enumerate(LONG_STEP * typical_sizes(at)):
        move = np.where(np.arange(at.size) == i, step, 0.0)
        above, below = function(at + move), function(at - move)
        rows.append(sp.csr_array(np.where(above == below, 0.0, above - below)[None] / (2 * step)))
    yield sp.csr_array(sp.vstack(rows).T)


def _short(node: Any) -> str:
    name = node.name()
    return name if len(name) <= 80 else name[:77] + "..."
