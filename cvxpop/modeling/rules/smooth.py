"""These rules lift the functions of `model/functions.py`, and the atoms that are made of them."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.model.functions import FUNCTIONS, signed_power
from cvxpop.model.records import Function
from cvxpop.modeling.builder import Rule, TapeBuilder
from cvxpop.modeling.constraints import require
from cvxpop.modeling.needs import Need, fits
from cvxpop.modeling.rules.basic import convex, gather, keep_sign
from cvxpop.modeling.signed_power import SignedPower


def applied(builder: TapeBuilder, function: Function, argument: Any, nonneg: bool = False) -> Any:
    """Return new nodes for a function of an affine expression.

    The methods keep the bounds of variables at every step, and other constraints only in the end.
    So an argument that could leave the domain becomes a new variable, which is bounded to it.
    """
    lower, upper, nodes = function.lower, function.upper, builder.nodes(argument)
    place = builder.functions.add(function)
    if upper < np.inf or lower > -np.inf and not builder.is_nonneg(argument):
        inside = builder.variable(argument.shape)
        builder.guess(inside, lambda x: np.clip(x[nodes], lower, upper))
        builder.bound(builder.nodes(inside), lower, upper)
        require(builder, [inside == builder.expression(nodes)])
        return builder.function(place, builder.nodes(inside), nonneg)
    return builder.function(place, nodes, nonneg)


def _function(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    name = next(kind.__name__ for kind in type(node).__mro__ if kind.__name__ in FUNCTIONS)
    return applied(builder, FUNCTIONS[name], args[0], nonneg=name in ("exp", "logistic", "normcdf"))


def _signed_power(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    return applied(builder, signed_power(node.exponent), args[0])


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
    SignedPower: _signed_power,
    cp.xexp: _xexp,
    cp.log_sum_exp: _log_sum_exp,
    cp.rel_entr: _relative_entropy,
    cp.kl_div: _relative_entropy,
}
