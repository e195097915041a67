"""Evaluate cvxpy expressions again and again, for one case or for many at once.

Values are kept in a dict by the `id` of their node. Among many cases, a value that differs between
them has one more axis in front, and one that does not has only its node's shape.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.modeling import internals
from cvxpop.modeling.graph import arguments, dense, evaluator, walk

Values = dict[int, Any]

_ENTRYWISE = (
    *(internals.Elementwise, internals.AddExpression, internals.NegExpression),
    *(internals.DivExpression, cp.multiply, cp.real, cp.imag, cp.conj),
)


class Evaluation:
    """This class works out the nodes under some roots, and those that are constant only once."""

    def __init__(self, roots: Iterable[Any]) -> None:
        self.constants: Values = {}
        self.steps: list[tuple[Any, int, Callable[[Values], Any]]] = []
        for node in walk(roots):
            below = arguments(node)
            is_constant = all(id(arg) in self.constants for arg in below) and (
                not internals.hidden_parameters(node) if below else isinstance(node, cp.Constant)
            )
            if is_constant:
                self.constants[id(node)] = evaluator(node)(self.constants)
            else:
                self.steps.append((node, id(node), evaluator(node)))

    def run(self, given: Values, cases: int | None = None) -> Values:
        """Return the values of all nodes. A leaf that is not given has its present value."""
        values = self.constants | given
        if cases is None:
            for _, key, value_of in self.steps:
                if key not in values:
                    values[key] = value_of(values)
            return values
        for (node, key, value_of), for_all in zip(self.steps, self._for_all_cases):
            if key not in values:
                differs = any(differs_by_case(arg, values) for arg in arguments(node))
                values[key] = for_all(values, cases) if differs else value_of(values)
        return values

    @cached_property
    def _for_all_cases(self) -> list[Callable[[Values, int], Any]]:
        return [_for_all_cases(node, value_of) for node, _, value_of in self.steps]


def differs_by_case(node: Any, values: Values) -> bool:
    return np.ndim(values[id(node)]) > node.ndim


def aligned(node: Any, values: Values, ndim: int) -> Any:
    """Return a dense value whose own axes line up with the last of `ndim`, as in broadcasting."""
    value = dense(values[id(node)])
    if not differs_by_case(node, values):
        return value
    return value.reshape(len(value), *(1,) * (ndim - node.ndim), *node.shape)


def of_case(nodes: Iterable[Any], values: Values, case: int) -> Values:
    """Return the values of some nodes in one of the cases."""
    return {
        id(node): values[id(node)][case, ...] if differs_by_case(node, values) else values[id(node)]
        for node in nodes
    }


def _for_all_cases(node: Any, value_of: Callable[[Values], Any]) -> Callable[[Values, int], Any]:
    """Return a function that gives a node's values. For the usual atoms it needs no loop."""
    args, shape = arguments(node), node.shape

    def entrywise(values: Values, cases: int) -> Any:
        found = internals.numeric(node)([aligned(arg, values, node.ndim) for arg in args])
        return np.broadcast_to(found, (cases, *shape))

    def rearranged(values: Values, cases: int) -> Any:
        ends = np.cumsum([arg.size for arg in args])
        places = [np.arange(end - a.size, end).reshape(a.shape) for a, end in zip(args, ends)]
        moved = np.asarray(internals.numeric(node)(places), dtype=np.int64).reshape(shape)
        whole = [np.broadcast_to(dense(values[id(a)]), (cases, *a.shape)) for a in args]
        return np.hstack([each.reshape(cases, -1) for each in whole])[:, moved]

    def summed(values: Values, cases: int) -> Any:
        given = range(args[0].ndim) if node.axis is None else np.atleast_1d(node.axis)
        axes = tuple(1 + axis % args[0].ndim for axis in given)
        return values[id(args[0])].sum(axis=axes).reshape(cases, *shape)

    def sum_of_squares(values: Values, cases: int) -> Any:
        base = abs(values[id(args[0])]).reshape(cases, -1)
        return np.einsum("ij,ij->i", base, base) / np.ravel(values[id(args[1])])

    def product(values: Values, cases: int) -> Any:
        a, b = (values[id(arg)] for arg in args)
        if args[1].ndim == 1 and not differs_by_case(args[0], values):  # a may be sparse
            return (a @ b.T).T
        a = a[..., None, :] if args[0].ndim == 1 else dense(a)
        return (a @ (b[..., None] if args[1].ndim == 1 else dense(b))).reshape(cases, *shape)

    def one_by_one(values: Values, cases: int) -> Any:
        return np.array([value_of(of_case(args, values, case)) for case in range(cases)])

    if not (args and node.size and all(arg.size for arg in args)):
        return one_by_one
    if isinstance(node, internals.REARRANGEMENTS):
        return rearranged
    if isinstance(node, _ENTRYWISE):
        return entrywise
    if type(node) is cp.Sum:
        return summed
    if type(node) is cp.quad_over_lin and node.axis is None and args[1].is_constant():
        return one_by_one if args[1].parameters() else sum_of_squares
    is_product = type(node) is internals.MulExpression and all(1 <= a.ndim <= 2 for a in args)
    return product if is_product else one_by_one
