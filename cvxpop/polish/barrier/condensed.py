"""This module computes dense derivatives, for a model with few variables and many inner nodes.

Such is a curve fit. With G_j the gradient of node j, a term of that node with the factors l and r
adds its slopes times G_l and G_r to G_j, and with s_j the Lagrangian's slope in the node it adds

    s_j curvature (G_l G_r' + G_r G_l')

to the Hessian. So the inner nodes need no unknowns of their own in the Newton system.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, inner
from cvxpop.model.tape import Tape, term_curvature, term_slopes

# The most variables, with ONE. A term's work grows with the square of their number.
MOST_VARIABLES = 16
# The least inner nodes for each other node. With fewer, the sparse factors cost little anyway.
LEAST_INNER_SHARE = 8

_1 = np.uint32(1)  # adding this in place of 1 keeps an index unsigned


class Derivatives(NamedTuple):
    """This holds the gradients by node, and a matrix M for which M + M' is the Hessian."""

    gradient: Floats
    span: Ints  # for each node: its first variable, and the one after its last
    half_hessian: Floats


def pays(variables: int, inner_nodes: int, outputs: int) -> bool:
    return variables <= MOST_VARIABLES and inner_nodes >= LEAST_INNER_SHARE * (variables + outputs)


def new_derivatives(nodes: int, variables: int) -> Derivatives:
    span = np.zeros((nodes, 2), dtype=np.uint32)
    span[:variables] = np.arange(variables)[:, None] + [0, 1]
    span[:1] = variables, 0  # ONE depends on nothing
    return Derivatives(np.eye(nodes, variables), span, np.zeros((variables, variables)))


@inner
def differentiate(tape: Tape, x: Floats, slope: Floats, out: Derivatives) -> None:
    """Fill in the derivatives at x. The objective's gradient is left out, since `slope` has it."""
    G, span, M = out
    count = len(M)
    for a in range(count):
        for b in range(count):
            M[a, b] = 0.0
    for j in range(np.uint32(count), np.uint32(x.size)):
        for a in range(span[j, 0], span[j, 1]):
            G[j, a] = 0.0
        first, end = span[0, 0], span[0, 1]
        for t in range(tape.ptr[j], tape.ptr[j + _1]):
            left, right = np.uint32(tape.left[t]), np.uint32(tape.right[t])
            l0, l1, r0, r1 = span[left, 0], span[left, 1], span[right, 0], span[right, 1]
            if j + 1 < x.size:
                first, end = min(first, min(l0, r0)), max(end, max(l1, r1))
                by_left, by_right = term_slopes(tape, t, x)
                for a in range(l0, l1):
                    G[j, a] += by_left * G[left, a]
                for a in range(r0, r1):
                    G[j, a] += by_right * G[right, a]
            if l0 < l1:
                curvature = slope[j] * term_curvature(tape, t, x)
                for a in range(l0, l1):
                    factor = curvature * G[left, a]
                    for b in range(r0, r1):
                        M[a, b] += factor * G[right, b]
        span[j, 0], span[j, 1] = first, end
