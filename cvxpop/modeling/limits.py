"""This module refuses a model that would exhaust memory, judging from its shapes alone."""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import scipy.sparse as sp

from cvxpop.errors import TooLargeError
from cvxpop.modeling import internals
from cvxpop.modeling.graph import Graph, arguments
from cvxpop.runtime.memory import require_memory

# These are the documented limits. A model that reaches a limit on size takes 10 GB or more.
MAX_PRODUCTS = 100_000_000
# The most variables that ratios, kinks and cones may add. Each comes with a constraint.
MAX_ADDED_VARIABLES = 10_000_000
MAX_VARIABLES = 50_000_000
MAX_NESTING = 5000

MAX_ENTRIES = 200_000_000
# The largest exponent. A higher power is zero or overflows, unless its base is within 2e-7 of 1.
MAX_EXPONENT = 2**32

# These are the most bytes that a solve takes for each product, entry and variable. They were
# measured on products of matrices, dense forms and long chains.
PRODUCT_BYTES, ENTRY_BYTES, VARIABLE_BYTES = 300, 300, 1000
# A model with this many entries or atoms is large: its set-up takes a noticeable time.
LARGE_ENTRIES, LARGE_ATOMS = 20_000, 1000

_ADD_NO_VARIABLES = internals.MulExpression, internals.Power, internals.QuadForm, cp.quad_over_lin


class Size(NamedTuple):
    """This tuple counts what lifting an expression graph makes at most."""

    atoms: int
    products: int
    added: int  # the variables that rules add
    entries: int

    @property
    def is_large(self) -> bool:
        return self.atoms >= LARGE_ATOMS or self.products + self.entries >= LARGE_ENTRIES


def size_of(graph: Graph) -> Size:
    atoms = [node for node in graph.nodes if graph.varies(node) and arguments(node)]
    products = [(node, count) for node in atoms if (count := _products(node, graph))]
    return Size(
        atoms=len(atoms),
        products=sum(count for _, count in products),
        added=sum(count for node, count in products if not isinstance(node, _ADD_NO_VARIABLES)),
        entries=sum(_entries(node, graph) for node in atoms),
    )


def check_exponent(exponent: int) -> None:
    if exponent > MAX_EXPONENT:
        raise TooLargeError(
            f"The model has the exponent {float(exponent):g}, and the limit is {MAX_EXPONENT:,}. "
            "Check its data."
        )


def check_products(count: int) -> None:
    if count > MAX_PRODUCTS:
        raise TooLargeError(
            f"The model takes up to {count:,} scalar products, and the limit is "
            f"{MAX_PRODUCTS:,}. Multiply only the entries needed, or split the model."
        )


def check_size(graph: Graph, size: Size) -> None:
    """Raise a TooLargeError if a model exceeds a limit or the free memory."""
    if graph.depth > MAX_NESTING:
        raise TooLargeError(
            f"The model's expressions are nested {graph.depth:,} deep, and the limit is "
            f"{MAX_NESTING:,}. Give the steps of the recurrence variables of their own."
        )
    _, products, added, entries = size
    check_products(products)
    variables = sum(variable.size for variable in graph.variables)
    if variables > MAX_VARIABLES:
        raise TooLargeError(
            f"The model's variables have {variables:,} entries, and the limit is "
            f"{MAX_VARIABLES:,}. Hold a sparse or diagonal matrix as a vector of entries."
        )
    if added > MAX_ADDED_VARIABLES:
        raise TooLargeError(
            f"The model's atoms add up to {added:,} variables, and the limit is "
            f"{MAX_ADDED_VARIABLES:,}. Apply them only to the entries needed, or split the model."
        )
    if entries > MAX_ENTRIES:
        raise TooLargeError(
            f"The model's expressions have {entries:,} entries and coefficients, and the limit is "
            f"{MAX_ENTRIES:,}. Look for a broadcast that was not meant, or use sparse data."
        )
    require_memory(
        PRODUCT_BYTES * products + ENTRY_BYTES * entries + VARIABLE_BYTES * (variables + added),
        f"The model, with {products:,} products and {entries:,} entries and coefficients,",
        "Multiply only the entries needed, use sparse data, or split the model.",
    )


def _entries(node: Any, graph: Graph) -> int:
    """Count the coefficients of a node, as an affine function of its arguments."""
    if type(node) is internals.MulExpression and node.args[0].ndim and node.args[1].ndim:
        for matrix, other in (node.args, node.args[::-1]):
            if not graph.varies(matrix) and matrix.size:
                is_sparse = isinstance(matrix, cp.Constant) and sp.issparse(matrix.value)
                density = matrix.value.nnz / matrix.size if is_sparse else 1
                if not isinstance(matrix, (cp.Constant, cp.Parameter)):
                    return node.size + other.size  # it may yet turn out sparse
                return node.size + int(node.size * node.args[0].shape[-1] * density)
    return node.size


def _products(node: Any, graph: Graph) -> int:
    """Count the most products that a node's rule makes, whichever side the node stands on."""
    if isinstance(node, internals.DivExpression):
        return graph.varies(node.args[1]) * (1 + graph.varies(node.args[0])) * node.size
    if isinstance(node, internals.MulExpression):
        if not graph.varies(node.args[1]) or not graph.varies(node.args[0]):
            return 0
        summed = type(node) is internals.MulExpression and node.args[0].ndim
        parts = math.prod(1 + (graph.is_complex and arg.is_complex()) for arg in node.args)
        return parts * node.size * (node.args[0].shape[-1] if summed else 1)
    if isinstance(node, cp.cumprod):
        return node.size * max(1, (node.shape or (1,))[node.axis or 0].bit_length())
    if isinstance(node, internals.AffAtom):
        return 0
    if isinstance(node, internals.Power):
        exponent = 2.0 if node.p.value is None else min(MAX_EXPONENT, abs(float(node.p.value)))
        steps = int(exponent).bit_length() + int(exponent).bit_count() - 2
        return node.size * max(1, steps)
    candidates = 2 if isinstance(node, (cp.abs, cp.norm1, cp.norm_inf, internals.Huber)) else 1
    return candidates * sum(
        max(arg.size, node.size) for arg in arguments(node) if graph.varies(arg)
    )
