"""This module rewrites complex expressions as pairs of real ones."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.modeling import internals, signs
from cvxpop.modeling.graph import Graph, arguments, constant_value, walk
from cvxpop.modeling.refusals import UnliftableError

Pair = tuple[Any, Any]  # the real and the imaginary part; None stands for zero


def embedded(real: Any, imaginary: Any) -> Any:
    """Return the real matrix [[R, -I], [I, R]] that acts as R + iI does, for each of a batch."""
    rows = [[real, -imaginary], [imaginary, real]]
    if real.ndim == 2:
        return cp.bmat(rows)
    return cp.concatenate([cp.concatenate(row, real.ndim - 1) for row in rows], real.ndim - 2)


class ComplexParts:
    """This class splits every node of a graph into its real and its imaginary part."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._pairs: dict[int, Pair] = {}
        self.skew: set[int] = set()  # the ids of imaginary parts of Hermitian variables
        self.origin: dict[int, Any] = {}
        for node in graph.nodes if graph.is_complex else ():
            if graph.varies(node):
                pair = self._pairs[id(node)] = self._split(node)
                made = walk((part for part in pair if part is not None), self.origin)
                self.origin.update((id(each), node) for each in made)

    def of(self, node: Any) -> Pair:
        """Return the two parts of a node. A part that is zero is None."""
        if not self._graph.is_complex:
            return node, None
        if id(node) not in self._pairs:
            self._pairs[id(node)] = self._split_constant(node)
        return self._pairs[id(node)]

    def filled(self, node: Any) -> Pair:
        """Return the two parts of a node, with a part that is zero written out."""
        real, imaginary = (
            cp.Constant(np.zeros(node.shape)) if p is None else p for p in self.of(node)
        )
        return real, imaginary

    def _split_constant(self, node: Any) -> Pair:
        if self._graph.is_parametric(node):
            return (cp.real(node), cp.imag(node)) if node.is_complex() else (node, None)
        value = constant_value(node)
        if not np.iscomplexobj(value):
            return node, None
        return cp.Constant(value.real), cp.Constant(value.imag) if node.is_complex() else None

    def _split(self, node: Any) -> Pair:
        if not arguments(node):
            return self._split_variable(node) if node.is_complex() else (node, None)
        real, imaginary = map(list, zip(*map(self.of, arguments(node))))
        if all(part is None for part in imaginary) and not isinstance(node, cp.imag):
            return signs.rebuilt(node, real), None
        if isinstance(node, internals.QuadForm):
            (a, b), (R, S) = map(self.filled, node.args)
            x = cp.hstack([cp.vec(a, order="F"), cp.vec(b, order="F")])
            return signs.CheckedQuadForm(x, embedded(R, S)), None
        if isinstance(node, cp.quad_over_lin):
            parts = [part for part in self.of(node.args[0]) if part is not None]
            return sum(node.copy([part, real[1]]) for part in parts), None
        pair = internals.split_complex(node, real, imaginary)
        if pair is None:
            raise UnliftableError(node, "has no rule for complex arguments")
        first, second = (
            part if part is None or part.shape == node.shape else cp.reshape(part, node.shape, "F")
            for part in pair
        )
        return first, second

    def _split_variable(self, variable: cp.Variable) -> Pair:
        flags = variable.attributes
        hermitian = flags["hermitian"] or flags["PSD"] or flags["NSD"]
        shared = {name: flags[name] for name in ("diag", "sparsity", "boolean", "integer")}
        real = cp.Variable(variable.shape, symmetric=hermitian or flags["symmetric"], **shared)
        imaginary = cp.Variable(variable.shape, symmetric=flags["symmetric"], **shared)
        if hermitian:
            self.skew.add(imaginary.id)
        return None if flags["imag"] else real, imaginary
