"""This module finds which way each atom's stand-in may err, and so whether an epigraph will do."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp

from cvxpop.modeling import internals
from cvxpop.modeling.domains import NONNEGATIVE_DOMAIN
from cvxpop.modeling.graph import arguments
from cvxpop.modeling.normalize import is_square
from cvxpop.modeling.refusals import UnliftableError


class Need(enum.IntEnum):
    """A need tells which way a node's stand-in may err without changing the model's solutions."""

    UPPER = 1  # it may be too high, so the epigraph of a convex atom will do
    LOWER = 2
    EXACT = 3


def _is_polynomial(node: Any) -> bool:
    if isinstance(node, internals.Power):
        return is_square(node)
    kinds = (internals.AffAtom, internals.QuadForm, internals.Prod, cp.cumprod)
    if isinstance(node, cp.quad_over_lin):
        return isinstance(node.args[1], cp.Constant)
    return isinstance(node, (*kinds, cp.Variable, cp.Constant, cp.Parameter))


def propagate(nodes: list[Any], roots: Sequence[Any], needs: Sequence[int]) -> dict[int, int]:
    """Return the need of each node, by `id`, passed down from the roots by monotonicity as in DCP.

    Nodes under which all is polynomial are left out, since their stand-ins are always exact.
    """
    matters: set[int] = set()
    for node in nodes:
        if not _is_polynomial(node) or any(id(arg) in matters for arg in arguments(node)):
            matters.add(id(node))
    need: dict[int, int] = {}
    if not matters:
        return need
    for node in nodes:  # fills cvxpy's caches from the leaves up, so that it never recurses far
        node.is_nonneg(), node.is_nonpos(), node.is_constant()
    for root, wanted in zip(roots, needs):
        need[id(root)] = need.get(id(root), 0) | wanted
    for node in reversed(nodes):
        for i, arg in enumerate(arguments(node)):
            if id(arg) in matters:
                wanted, slope = need[id(node)], _slope(node, i)
                if slope <= 0 and wanted != Need.EXACT:
                    wanted = Need.EXACT - wanted if slope < 0 else Need.EXACT
                if has_domain(node) and not arg.is_nonneg():
                    wanted |= Need.LOWER  # a stand-in that is too high would hide a negative base
                if isinstance(node, (cp.nlp.tan, cp.nlp.atanh)):  # bounded on both sides
                    wanted = Need.EXACT
                need[id(arg)] = need.get(id(arg), 0) | wanted
    _check_indicators(nodes, need)
    return need


def below(nodes: list[Any], is_above: Callable[[Any], bool]) -> set[int]:
    """Return the ids of the nodes that stand anywhere below an atom for which `is_above` holds."""
    found: set[int] = set()
    for node in reversed(nodes):
        args = arguments(node)
        if args and (id(node) in found or is_above(node)):
            found.update(map(id, args))
    return found


def is_curved(atom: Any) -> bool:
    return not atom.is_atom_affine()


def is_product(atom: Any) -> bool:
    if isinstance(atom, internals.MulExpression):
        return not any(arg.is_constant() for arg in atom.args)
    return isinstance(atom, (internals.Prod, cp.cumprod))


def fits(node: Any, need: int) -> bool:
    """Tell whether an atom's curvature is the one that DCP allows in its place."""
    convex = not need & Need.UPPER or node.is_atom_convex()
    return convex and (not need & Need.LOWER or node.is_atom_concave())


def _check_indicators(nodes: list[Any], need: dict[int, int]) -> None:
    """Refuse an indicator if an atom above it could hide its infinity, and so its constraints."""
    under = {id(node): node for node in nodes if isinstance(node, internals.indicator)}
    for node in nodes if under else ():
        for found in [under[id(arg)] for arg in arguments(node) if id(arg) in under]:
            if not fits(node, need[id(node)]):
                raise UnliftableError(found, "is not convex where it stands")
            under[id(node)] = found


def has_domain(node: Any) -> bool:
    """Tell whether an atom is undefined at negative arguments."""
    if isinstance(node, internals.Pnorm):
        return node.p < 1
    return isinstance(node, NONNEGATIVE_DOMAIN) and not is_square(node)


def _slope(node: Any, i: int) -> int:
    """Return 1 if a node rises with its argument i, -1 if it falls, and 0 if that is not known.

    For squares, products and ratios, cvxpy's answer holds only for positive arguments.
    """
    arg = node.args[i]
    if is_square(node):
        return 1 if arg.is_nonneg() else -int(arg.is_nonpos())
    if isinstance(node, (internals.Prod, cp.cumprod)):
        return int(arg.is_nonneg())
    is_divisor = isinstance(node, internals.DivExpression) and i == 1
    if is_divisor and not (arg.is_nonneg() or arg.is_nonpos()):
        return 0
    return 1 if node.is_incr(i) else -int(node.is_decr(i))
