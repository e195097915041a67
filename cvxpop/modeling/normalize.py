"""This module rewrites real expressions so that cvxpy's signs and monotonicities are true of them.

Afterwards the only integer power above one is the square, no division is by a constant, and every
constant is a leaf or a promoted leaf.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.modeling import atoms, internals, signs
from cvxpop.modeling.graph import Graph, arguments, constant_value, dense, walk
from cvxpop.modeling.internals import DivExpression, Pnorm, Power, Promote
from cvxpop.modeling.limits import check_exponent
from cvxpop.modeling.signed_power import as_signed_power


class Normalizer:
    """A normalizer rewrites every node of a graph, and `of` returns the result for a node.

    With `frozen`, Parameters become their present values. Otherwise each constant made of
    Parameters becomes one new Parameter, and `sources` says what it stands for. With
    `as_polynomial`, no product becomes a function. With `hides_signs`, no variable has a sign.
    """

    def __init__(self, graph: Graph, frozen: bool, as_polynomial: bool, hides_signs: bool) -> None:
        self._graph, self._frozen, self._hides_signs = graph, frozen, hides_signs
        self._seeks_signed_powers = not as_polynomial and cp.abs in set(map(type, graph.nodes))
        self._done: dict[int, Any] = {}
        self.sources: dict[int, tuple[cp.Parameter, Any]] = {}
        self.origin: dict[int, Any] = {}
        for node in graph.nodes:
            if graph.varies(node):
                result = self._done[id(node)] = self._rewrite(node)
                self.origin.setdefault(id(result), node)
                if isinstance(node, internals.PartialProblem):
                    self.origin.update((id(each), node) for each in walk(result.args[-1:]))

    def of(self, node: Any) -> Any:
        if id(node) not in self._done:
            self._done[id(node)] = self._constant(node, self._graph.is_parametric(node))
        return self._done[id(node)]

    def _constant(self, node: Any, parametric: bool) -> Any:
        if isinstance(node, Promote) and parametric:
            return node.copy([self._constant(node.args[0], parametric)])
        if parametric and not self._frozen:
            plain = isinstance(node, cp.Parameter)
            parameter = node if plain else cp.Parameter(node.shape, **_attributes(node))
            self.sources[parameter.id] = parameter, node
            return parameter
        if isinstance(node, cp.Constant):
            return node
        value = constant_value(node)
        return cp.Constant(value.astype(bool) if _is_boolean(node) else value.real)

    def _rewrite(self, node: Any) -> Any:
        if self._hides_signs and isinstance(node, cp.Variable) and not node.attributes["boolean"]:
            return signs.Unsigned(node) if node.is_nonneg() or node.is_nonpos() else node
        if isinstance(node, DivExpression) and not self._graph.varies(node.args[1]):
            divisor = node.args[1]
            reciprocal = self._constant(1 / divisor, self._graph.is_parametric(divisor))
            return cp.multiply(reciprocal, self.of(node.args[0]))
        args = [self.of(arg) for arg in arguments(node)]
        if isinstance(node, (cp.real, cp.conj)):
            return args[0]
        if isinstance(node, cp.imag):
            return 0 * args[0]
        if isinstance(node, Power):
            return _power(node, args[0])
        if isinstance(node, internals.RIGID_ATOMS) and self._graph.is_parametric(node):
            return _as_products(node, args)
        if args and internals.hidden_parameters(node):
            return internals.with_present_data(node, args)
        if isinstance(node, cp.multiply) and all(map(is_square, args)):
            return _square(cp.multiply(args[0].args[0], args[1].args[0]))
        if isinstance(node, cp.multiply) and args[0] is args[1]:
            return _square(args[0])
        if isinstance(node, cp.multiply) and self._seeks_signed_powers:
            signed_power = as_signed_power(*args)
            if signed_power is not None:
                return signed_power
        sums_squares = isinstance(node, cp.quad_over_lin) or isinstance(node, Pnorm) and node.p == 2
        if sums_squares and node.axis is None and not node.keepdims:
            inside = _under_modulus(args[0])
            args[0] = args[0] if inside is None else inside
        return signs.rebuilt(node, args) if args else node


def _as_products(node: Any, args: list[Any]) -> Any:
    """Return a Kronecker product or a convolution in a form whose factors may be Parameters."""
    if isinstance(node, cp.kron):
        return atoms.kron(*args)
    vectors = (cp.vec(arg, order="F") for arg in args)
    return cp.reshape(atoms.convolve(*vectors), node.shape, order="F")


def is_square(node: Any) -> bool:
    return isinstance(node, Power) and node.p.value == 2


def _is_boolean(node: Any) -> bool:
    """Tell whether a constant is of a kind that the logical atoms take as an argument."""
    if isinstance(node, cp.Parameter):
        return node.attributes["boolean"] is True
    return isinstance(node, internals.LogicExpression)


def _attributes(node: Any) -> dict[str, bool]:
    """Return the attributes that surely hold of a constant. cvxpy's can err, as for odd powers."""
    if _is_boolean(node):
        return {"boolean": True}
    attributes = {"symmetric": True} if node.ndim == 2 and node.is_symmetric() else {}
    unsure = (Power, internals.QuadForm)
    if any(isinstance(each, unsure) or signs.has_doubtful_sign(each) for each in walk([node])):
        return attributes
    return attributes | ({"nonneg": True} if node.is_nonneg() else {"nonpos": node.is_nonpos()})


def is_norm(node: Any) -> bool:
    """Tell whether a node is a 2-norm, which includes the modulus of a complex number."""
    node = node.args[0] if isinstance(node, cp.reshape) else node
    return isinstance(node, Pnorm) and node.p == 2


def square_of_root(node: Any, factor: float) -> Any:
    """Return `(factor * node)**2` for a positive multiple of a norm or a root, and else None."""
    while node.args and all(arg.size == 1 for arg in node.args):
        constants = [arg for arg in node.args if isinstance(arg, cp.Constant)]
        if isinstance(node, cp.multiply) and len(constants) == 1:
            factor *= dense(constants[0].value).item()
        elif isinstance(node, internals.NegExpression):
            factor = -factor
        elif not isinstance(node, (cp.reshape, cp.Sum)):
            break
        (node,) = (arg for arg in node.args if not isinstance(arg, cp.Constant))
    if not 0 < factor < np.inf:
        return None
    if is_norm(node):
        return factor**2 * cp.sum(_square(node))
    is_root = isinstance(node, Power) and node.p.value == 0.5
    if is_root and _is_nonneg(node.args[0]):
        return factor**2 * cp.sum(node.args[0])
    return None


def _is_nonneg(node: Any) -> bool:
    return [each.is_nonneg() for each in walk([node])][-1]  # from the leaves up, without recursion


def _under_modulus(node: Any) -> Any:
    """Return the argument of an absolute value or a 2-norm, and None for any other node."""
    node = node.args[0] if isinstance(node, cp.reshape) else node
    return node.args[0] if is_norm(node) or isinstance(node, cp.abs) else None


def _square(base: Any) -> Any:
    """Return the square of an expression, without the root or the kink that it cancels."""
    if isinstance(base, cp.reshape) and _under_modulus(base) is not None:
        return base.copy([_square(base.args[0])])
    if isinstance(base, cp.abs):
        return _square(base.args[0])
    if isinstance(base, Pnorm) and base.p == 2:
        return cp.sum_squares(base.args[0], axis=base.axis, keepdims=base.keepdims)
    return Power(base, 2)


def integer_power(base: Any, exponent: int) -> Any:
    """Return a positive integer power, built by repeated squaring."""
    check_exponent(exponent)
    if exponent == 1:
        return base
    half = _square(integer_power(base, exponent // 2))
    return cp.multiply(half, base) if exponent % 2 else half


def _power(node: Any, base: Any) -> Any:
    exponent = float(node.p.value)
    if not np.isfinite(exponent):
        raise ValueError(f"An exponent is {exponent}. Check the model's data.")
    if exponent == 0:
        return 0 * base + np.ones(base.shape)
    if exponent % 1 == 0 and exponent > 0:
        return integer_power(base, int(exponent))
    if exponent % 1 == 0 and base.is_nonpos():  # cvxpy's domain, base > 0, would be empty
        return (-1) ** int(-exponent) * Power(-base, exponent)
    return Power(base, exponent)
