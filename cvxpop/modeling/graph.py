"""Walk cvxpy expressions as a graph: each shared node once, and without recursion."""

import operator
from collections.abc import Callable, Container, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpop.modeling import internals

_INDICATORS = (internals.indicator, internals.InnerConstraints)
_VARYING = (cp.Variable, internals.indicator, internals.PartialProblem)


def arguments(node: Any) -> list[Any]:
    """Return the expressions right below a node. Its own constraints count as the model's."""
    if type(node) is internals.PartialProblem:
        return node.args[0].objective.args
    return [] if type(node) in _INDICATORS else node.args


def walk(roots: Iterable[Any], done: Container[int] = ()) -> list[Any]:
    """Return the nodes under `roots` whose `id` is not in `done`, each after its arguments."""
    nodes: list[Any] = []
    seen = set()
    stack = [(None, iter(roots))]
    while stack:
        for node in stack[-1][1]:
            if id(node) not in seen and id(node) not in done:
                seen.add(id(node))
                stack.append((node, iter(arguments(node))))
                break
        else:
            nodes.append(stack.pop()[0])
    return nodes[:-1]


class Graph:
    """This holds the nodes of expressions, and which depend on variables or on Parameters."""

    def __init__(self, roots: Iterable[Any]) -> None:
        self.nodes = walk(roots)
        self.variables: list[cp.Variable] = []
        self._varying: set[int] = set()
        self._parametric: set[int] = set()
        parameters: dict[int, cp.Parameter] = {}
        depths: dict[int, int] = {}
        self.rigid_parameters: list[cp.Parameter] = []  # which decide a node's form, as exponents
        self.is_complex = False
        for node in self.nodes:
            below = [id(arg) for arg in arguments(node)]
            depths[id(node)] = 1 + max([depths[key] for key in below], default=0)
            own = internals.hidden_parameters(node) if below else []
            if isinstance(node, cp.Parameter):
                own = [node]
            elif isinstance(node, cp.Variable):
                self.variables.append(node)
            if isinstance(node, _VARYING) or not self._varying.isdisjoint(below):
                self._varying.add(id(node))
            if own or not self._parametric.isdisjoint(below):
                self._parametric.add(id(node))
                parameters.update((p.id, p) for p in own)
                self.rigid_parameters += own if self.varies(node) else []
            self.is_complex |= not below and node.is_complex()
        self.parameters = list(parameters.values())
        self.depth = max(depths.values(), default=0)

    def varies(self, node: Any) -> bool:
        return id(node) in self._varying

    def is_parametric(self, node: Any) -> bool:
        return id(node) in self._parametric


def dense(value: Any) -> Any:
    is_dense = type(value) is np.ndarray or isinstance(value, float)
    return value if is_dense or not hasattr(value, "toarray") else value.toarray()


def leaf_value(leaf: Any) -> Any:
    """Return a Constant's value as it is, and a Variable's or Parameter's as a dense array."""
    value = leaf.value if leaf.sparse_idx is None else leaf.value_sparse
    if type(value) is np.ndarray or value is None or isinstance(leaf, cp.Constant):
        return value
    return np.asarray(dense(value))


def has_structure(leaf: Any) -> bool:
    """Tell whether a Variable or a Parameter has an attribute that is no bound."""
    bounds = "bounds", "nonneg", "nonpos", "pos", "neg"
    flags = (flag for name, flag in leaf.attributes.items() if name not in bounds)
    return any(flag is not False and flag is not None for flag in flags)


def _is_sparse(node: Any) -> bool:
    return isinstance(node, cp.Constant) and sp.issparse(node.value)


def evaluator(node: Any) -> Callable[[dict[int, Any]], Any]:
    """Return a function that gives a node's value from those of its arguments, by `id`."""
    shape, keys = node.shape, list(map(id, arguments(node)))
    if type(node) is internals.indicator or 0 in shape:  # an indicator's constraints are checked
        return lambda values: np.zeros(shape)
    if type(node) is cp.Constant:
        value = node.value
        return lambda values: value
    if not keys:
        return lambda values: leaf_value(node)
    has_sparse = any(map(_is_sparse, node.args))
    if not has_sparse and (function := internals.numpy_function(node)):  # true of most nodes
        first, fetch = keys[0], operator.itemgetter(*keys)
        if len(keys) == 1:
            return lambda values: function(values[first])
        return lambda values: function(*fetch(values))
    # Only a Constant's value can be sparse, and only a matrix product is faster for it.
    numeric = internals.numeric(node)
    densify = has_sparse and type(node) is not internals.MulExpression

    def value_of(values: dict[int, Any]) -> Any:
        args = list(map(values.__getitem__, keys))
        value = numeric(list(map(dense, args)) if densify else args)
        value = value if type(value) is np.ndarray else np.asarray(dense(value))
        return value if value.shape == shape else value.reshape(shape)

    return value_of


def constant_value(expression: Any) -> Any:
    """Return the value of an expression without variables, at the Parameters' present values."""
    values: dict[int, Any] = {}
    for node in walk([expression]):
        values[id(node)] = evaluator(node)(values)
    return values[id(expression)]
