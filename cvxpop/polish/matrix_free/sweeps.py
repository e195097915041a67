"""This module computes a tape's values, gradients and Hessian-vector products in linear time.

A forward sweep gives the nodes' values or their tangents along a direction. A backward sweep gives
the adjoints, which are the gradient, or their tangents, which are the Hessian times that direction
(Griewank and Walther, Evaluating Derivatives, chapter 5).
"""

from itertools import pairwise

import numpy as np

from cvxpop.jit import Floats, kernel, unsigned
from cvxpop.linalg.arrays import scatter
from cvxpop.model.tape import ONE, Tape, term_curvature, term_slopes, term_value, unpacked
from cvxpop.polish.matrix_free.dense_products import DenseProduct, Linear
from cvxpop.polish.matrix_free.detection import find_products
from cvxpop.polish.matrix_free.preconditioner import factor_rows


class Sweeps:
    """This sweeps over a tape, with BLAS for its dense products and kernels for its other terms.

    Each method works in place, on arrays with an entry for each node.
    """

    def __init__(self, tape: Tape, first: int) -> None:
        self.products, taken = find_products(tape)
        self.factor_rows = factor_rows(self.products, first)
        constant = tape.right == ONE
        places = np.flatnonzero(constant)
        owner = tape.ptr.searchsorted(places, "right") - 1
        self._first, self._constant = first, scatter(tape.size, owner, tape.coef[places])[first:]
        kept = np.flatnonzero(~(taken | constant))
        left, right = unsigned(tape.left[kept]), unsigned(tape.right[kept])
        ptr = unsigned(kept.searchsorted(tape.ptr))
        self._rest = Tape(ptr, left, right, tape.coef[kept], tape.function[kept], tape.table)
        self.has_functions = bool(self._rest.function.any())
        # Each product follows the other terms of all the nodes before it.
        edges = [first, *(product.nodes.start for product in self.products), tape.size]
        products: list[DenseProduct | None] = [*self.products, None]
        self._stages = [(*self._with_terms(*ends), b) for ends, b in zip(pairwise(edges), products)]

    def work(self) -> float:
        """Return the work of a Hessian-vector product, in nanoseconds."""
        sparse = 7 * self._rest.coef.size + 3 * self._rest.size
        return 2e4 + sparse + sum(2e4 + 2 * product.work() for product in self.products)

    def values(self, x: Floats) -> None:
        x[self._first :] = self._constant
        for start, end, product in self._stages:
            _values(self._rest, start, end, x)
            if product:
                x[product.nodes] += product.value(x)

    def tangents(self, x: Floats, dx: Floats) -> None:
        dx[self._first :] = 0.0
        for start, end, product in self._stages:
            _tangents(self._rest, start, end, x, dx)
            if product:
                dx[product.nodes] += product.tangent(x, dx)

    def adjoints(self, x: Floats, w: Floats) -> None:
        """Turn w into the derivative of `w @ x` with respect to each node."""
        for start, end, product in reversed(self._stages):
            if product:
                product.pull(x, w[product.nodes], w)
            _adjoints(self._rest, start, end, x, w)

    def adjoint_tangents(self, x: Floats, dx: Floats, w: Floats, dw: Floats) -> None:
        """Turn the tangent dw of the weights into that of the adjoints w."""
        for start, end, product in reversed(self._stages):
            if product:
                product.pull(x, dw[product.nodes], dw)
            if product and not isinstance(product, Linear):
                product.pull(dx, w[product.nodes], dw)
            _adjoint_tangents(self._rest, start, end, x, dx, w, dw)

    def _with_terms(self, start: int, end: int) -> tuple[int, int]:
        """Return this range of nodes, less those at either end that have no other terms."""
        ptr = self._rest.ptr
        first, last = ptr.searchsorted(ptr[start], "right") - 1, ptr.searchsorted(ptr[end])
        return int(first), int(last)


@kernel
def _values(tape: Tape, start: int, end: int, x: Floats) -> None:
    for j in range(start, end):
        total = x[j]
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            total += term_value(tape, t, x)
        x[j] = total


@kernel
def _tangents(tape: Tape, start: int, end: int, x: Floats, dx: Floats) -> None:
    for j in range(start, end):
        total = dx[j]
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            a, b, coef = unpacked(tape, t)
            if a == ONE:
                total += coef * dx[b]
            else:
                by_a, by_b = term_slopes(tape, t, x)
                total += by_a * dx[a] + by_b * dx[b]
        dx[j] = total


@kernel
def _adjoints(tape: Tape, start: int, end: int, x: Floats, w: Floats) -> None:
    for j in range(end - 1, start - 1, -1):
        weight = w[j]
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            by_left, by_right = term_slopes(tape, t, x)
            if tape.left[t] != ONE:
                w[tape.left[t]] += weight * by_left
            w[tape.right[t]] += weight * by_right


@kernel
def _adjoint_tangents(
    tape: Tape, start: int, end: int, x: Floats, dx: Floats, w: Floats, dw: Floats
) -> None:
    for j in range(end - 1, start - 1, -1):
        weight, change = w[j], dw[j]
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            a, b, coef = unpacked(tape, t)
            if a == ONE:
                dw[b] += change * coef
            else:
                (by_a, by_b), curvature = (
                    term_slopes(tape, t, x),
                    weight * term_curvature(tape, t, x),
                )
                to_a, to_b = change * by_a + curvature * dx[b], change * by_b + curvature * dx[a]
                dw[a] += to_a
                dw[b] += to_b
