"""This module computes dense derivatives, for a model with few variables and many inner nodes.

Such is a curve fit. With G_j the gradient of node j, a term of that node with the factors l and r
adds its slopes times G_l and G_r to G_j, and with s_j the Lagrangian's slope in the node it adds

    s_j curvature (G_l G_r' + G_r G_l')

to the Hessian. So the inner nodes need no unknowns of their own in the Newton system.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, inner, int64, kernel
from cvxpop.linalg.ldl import Cost
from cvxpop.model.tape import ONE, Tape, term_curvature, term_slopes
from cvxpop.nlp.flatten import Flat

MOST_VARIABLES = 100  # With more, the dense gradients of all nodes leave the cache.
# Sparse factors that take fewer nanoseconds than this do not repay the search for a faster way.
LEAST_WORK = 2e4
# The nanoseconds for each unknown of a system, each term, and each product of two gradients'
# entries, as fitted to timings.
UNKNOWN_WORK, TERM_WORK, PRODUCT_WORK = 30.0, 10.0, 0.7

_1 = np.uint32(1)  # adding this in place of 1 keeps an index unsigned


class Derivatives(NamedTuple):
    """This holds the gradients by node, and a matrix M for which M + M' is the Hessian."""

    gradient: Floats
    half_hessian: Floats


def step_work(unknowns: int, cost: Cost) -> float:
    """Estimate the nanoseconds in which a system is factored and solved."""
    return UNKNOWN_WORK * unknowns + cost.work()


def spans_if_faster(flat: Flat, sparse_work: float) -> Ints | None:
    """Return the range of each node's variables, if condensing at least halves the work."""
    tape, count = flat.model.tape, flat.first_inner
    if sparse_work < LEAST_WORK:
        return None
    outputs, span = tape.size - 1 - flat.first_output, np.zeros((tape.size, 2), dtype=np.uint32)
    work = step_work(count + outputs, Cost.of(np.minimum(np.arange(count + outputs) + 1, count)))
    work += TERM_WORK * np.count_nonzero(tape.left) + PRODUCT_WORK * _find_spans(tape, count, span)
    return span if 2 * work < sparse_work else None


@kernel
def _find_spans(tape: Tape, count: int, span: Ints) -> float:
    """Fill in each node's first variable and the one after its last, and count the products."""
    products = 0.0
    for j in range(len(span)):
        first, end = (j, j + 1) if ONE < j < count else (count, 0)
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            left, right = tape.left[t], tape.right[t]
            first = min(first, min(int64(span[left, 0]), int64(span[right, 0])))
            end = max(end, max(int64(span[left, 1]), int64(span[right, 1])))
            width = max(1.0 * span[left, 1] - span[left, 0], 0.0)
            products += (1 + width) * (1 + max(1.0 * span[right, 1] - span[right, 0], 0.0))
        span[j, 0], span[j, 1] = first, end
    return products


def new_derivatives(nodes: int, variables: int) -> Derivatives:
    return Derivatives(np.eye(nodes, variables), np.zeros((variables, variables)))


@inner
def differentiate(tape: Tape, span: Ints, x: Floats, slope: Floats, out: Derivatives) -> None:
    """Fill in the derivatives at x. The objective's gradient is left out, since `slope` has it."""
    G, M = out
    for a in range(len(M)):
        for b in range(len(M)):
            M[a, b] = 0.0
    for j in range(np.uint32(len(M)), np.uint32(x.size)):
        for a in range(span[j, 0], span[j, 1]):
            G[j, a] = 0.0
        for t in range(tape.ptr[j], tape.ptr[j + _1]):
            left, right = np.uint32(tape.left[t]), np.uint32(tape.right[t])
            l0, l1, r0, r1 = span[left, 0], span[left, 1], span[right, 0], span[right, 1]
            if j + 1 < x.size:
                by_left, by_right = term_slopes(tape, t, x)
                if left == right:
                    by_right += by_left
                else:
                    for a in range(l0, l1):
                        G[j, a] += by_left * G[left, a]
                for a in range(r0, r1):
                    G[j, a] += by_right * G[right, a]
            if l0 < l1:
                curvature = slope[j] * term_curvature(tape, t, x)
                for a in range(l0, l1):
                    factor = curvature * G[left, a]
                    if left == right:  # its two triangles are alike
                        M[a, a] += factor * G[right, a]
                        factor, r0 = 2 * factor, np.uint32(a + _1)
                    for b in range(r0, r1):
                        M[a, b] += factor * G[right, b]
