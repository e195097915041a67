"""These rules lift the functions of `model/functions.py`, and the atoms that are made of them."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.jit import Ints
from cvxpop.model.functions import FUNCTIONS
from cvxpop.model.records import Function
from cvxpop.model.tape import ONE
from cvxpop.modeling.builder import Rule, TapeBuilder
from cvxpop.modeling.constraints import require
from cvxpop.modeling.function_atoms import FunctionAtom, acos, asin
from cvxpop.modeling.graph import dense
from cvxpop.modeling.needs import Need, fits
from cvxpop.modeling.rules.basic import convex, gather, keep_sign


def applied(builder: TapeBuilder, function: Function, argument: Any, nonneg: bool = False) -> Any:
    """Return new nodes for a function of an affine expression."""
    nodes = within(builder, argument, function.lower, function.upper)
    return builder.function(builder.functions.add(function), nodes, nonneg)


def within(builder: TapeBuilder, argument: Any, lower: float, upper: float) -> Ints:
    """Return nodes that equal an argument, and that never leave a domain.

    The methods keep the bounds of variables at every step, and other constraints only in the end.
    So an argument that could leave the domain becomes a new variable, which is bounded to it.
    """
    nodes = builder.nodes(argument)
    if upper == np.inf and (lower == -np.inf or lower <= 0 and builder.is_nonneg(argument)):
        return nodes
    inside = builder.variable(argument.shape)
    builder.guess(inside, lambda x: np.clip(x[nodes], lower, upper))
    builder.bound(builder.nodes(inside), lower, upper)
    require(builder, [inside == builder.expression(nodes)])
    return builder.nodes(inside)


def watch_domain(builder: TapeBuilder, argument: Any, lower: float, upper: float) -> None:
    """Give nodes to an argument's distances from the ends of a domain, for `into_domains`."""
    nodes = builder.nodes(argument).ravel()
    for sign, end in (1.0, lower), (-1.0, upper):
        if np.isfinite(end):
            builder.domains.append(room := builder.nodes(builder.variable(nodes.shape)))
            builder.define(room, nodes, sign)
            builder.define(room, ONE, -sign * end)


def _function(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    name = next(kind.__name__ for kind in type(node).__mro__ if kind.__name__ in FUNCTIONS)
    return applied(builder, FUNCTIONS[name], args[0], nonneg=name in ("exp", "logistic", "normcdf"))


def _own_function(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    watch_domain(builder, args[0], *node.ends())
    return applied(builder, node.function, args[0])


def _inverse_wave(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift `asin` or `acos`. Where x may reach 1 or -1, it is an angle whose sine or cosine is x.

    That equation has finite slopes there.
    """
    if all(np.all(abs(dense(end)) < 1) for end in args[0].get_bounds()):
        return _own_function(builder, node, args, need)
    watch_domain(builder, args[0], *node.ends())
    nodes, angle = builder.nodes(args[0]), builder.variable(node.shape)
    builder.guess(angle, lambda x: node.evaluate(x[nodes].clip(-1, 1)))
    builder.bound(builder.nodes(angle), *np.sort(node.evaluate(np.array([-1.0, 1.0]))))
    wave = cp.nlp.sin if isinstance(node, asin) else cp.nlp.cos
    require(builder, [wave(angle) == builder.expression(nodes)])
    return angle


def _xexp(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    builder.bound(builder.nodes(args[0]), 0.0, np.inf)  # its domain in cvxpy
    return builder.exact(cp.multiply(args[0], cp.exp(args[0])))


def _log_sum_exp(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift `log_sum_exp` as a variable t with sum(exp(x - t)) == 1, in which nothing overflows."""
    nodes = gather(builder.nodes(args[0]), node.axis)
    nodes = nodes.reshape(-1, nodes.shape[-1])
    t = builder.variable((len(nodes), 1))
    builder.guess(t, lambda x: np.logaddexp.reduce(x[nodes], axis=1, keepdims=True))
    total = cp.sum(cp.exp(builder.expression(nodes) - t), axis=1)
    require(builder, [{Need.UPPER: total <= 1, Need.LOWER: total >= 1}.get(Need(need), total == 1)])
    return keep_sign(builder, node, cp.reshape(t, node.shape, order="C"), need)


def _relative_entropy(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift a relative entropy by `entr` and `log`, or as a cone if both arguments vary.

    The cone, which serves on the convex side, is jointly convex and holds where both are zero.
    """
    x, y = args
    if fits(node, need) and not (x.is_constant() or y.is_constant()):
        return convex(builder, node, args, need)
    entropy = -cp.entr(x) - cp.multiply(x, cp.log(y))
    return builder.exact(entropy - x + y if isinstance(node, cp.kl_div) else entropy)


def _cvxpy_atom(name: str) -> Any:
    return getattr(cp.nlp, name, None) or getattr(cp, name, None)


RULES: dict[type, Rule] = {
    **{atom: _function for name in FUNCTIONS if (atom := _cvxpy_atom(name))},
    FunctionAtom: _own_function,
    asin: _inverse_wave,
    acos: _inverse_wave,
    cp.xexp: _xexp,
    cp.log_sum_exp: _log_sum_exp,
    cp.rel_entr: _relative_entropy,
    cp.kl_div: _relative_entropy,
}
