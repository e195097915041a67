"""Refuse a model that would exhaust memory, from its shapes alone."""

from typing import Any

import cvxpy as cp

from cvxpop import tuning
from cvxpop.errors import TooLargeError
from cvxpop.modeling.graph import Graph
from cvxpop.modeling.internals import DivExpression, MulExpression, Power, Prod, QuadForm


def check_products(count: int) -> None:
    if count > tuning.MAX_PRODUCTS:
        raise TooLargeError(
            f"The model has {count:,} scalar products, and the limit is {tuning.MAX_PRODUCTS:,}. "
            "Multiply only the entries that are needed, or split the model."
        )


def check_size(graph: Graph) -> None:
    if graph.depth > tuning.MAX_NESTING:
        raise TooLargeError(
            f"The model's expressions are nested {graph.depth:,} deep, and the limit is "
            f"{tuning.MAX_NESTING:,}. Give the steps of the recurrence variables of their own."
        )
    check_products(sum(_products(node, graph) for node in graph.nodes if graph.varies(node)))
    entries = sum(variable.size for variable in graph.variables)
    if entries > tuning.MAX_VARIABLES:
        raise TooLargeError(
            f"The model's variables have {entries:,} entries, and the limit is "
            f"{tuning.MAX_VARIABLES:,}. Hold a sparse or diagonal matrix as a vector of entries."
        )


def _products(node: Any, graph: Graph) -> int:
    if isinstance(node, (MulExpression, DivExpression)):
        if not graph.varies(node.args[1]) or not graph.varies(node.args[0]):
            return 0
        return node.size * (node.args[0].shape[-1] if type(node) is MulExpression else 1)
    if isinstance(node, (Power, Prod, QuadForm, cp.cumprod, cp.quad_over_lin)):
        return node.args[0].size
    return 0
