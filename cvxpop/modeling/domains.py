"""This module moves an answer from just outside a function's domain to just inside it.

An optimum on the edge of `sqrt(a @ x + b)` is found only to the accuracy of a constraint, so the
argument may be -1e-12, and the user's own expression NaN. One Gauss-Newton step of least norm on
such arguments mends that, and moves everything else by about as little.
"""

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import scatter
from cvxpop.model.model import Model
from cvxpop.model.tape import backward, forward
from cvxpop.modeling.internals import GeoMean, Power

NONNEGATIVE_DOMAIN = (Power, GeoMean, cp.log, cp.entr, cp.xexp, cp.rel_entr, cp.kl_div)
MOST_STEPS = 3  # a limit on the steps; one may fall short where it meets a bound or another domain
# These multiples of a step are tried, since at a root of multiplicity m it goes 1 / m of the way.
STEP_LENGTHS = 1, 2, 4, 16
# An argument is put inside by this share of its terms, so that any order of summing agrees.
ROUNDING = 1e-15
# An argument or a variable is held if its bound is within this many times the worst violation.
NEAR = 100.0
DIFFERENCE = 1e-7  # the step of the Jacobian's finite differences, relative to the variables


def into_domains(model: Model, x: Floats, arguments: Ints, variables: Ints) -> Floats:
    """Return a point near x at which the nodes `arguments` are positive. Only `variables` move."""
    tape, (lower, upper) = model.tape, model.box
    terms = tape.term_sums(x)[arguments]
    miss = np.maximum(ROUNDING * terms - x[arguments], 0.0)
    share = np.max(miss / terms, where=terms > 0, initial=0.0)
    near = x[arguments] <= NEAR * share * terms
    arguments, miss = arguments[near], miss[near]
    size = np.nan_to_num(abs(x[variables]))
    room = np.minimum(x - lower, upper - x)[variables]
    size[(room <= NEAR * share * size) | np.isin(variables, model.integer)] = 0.0

    def moved(step: Floats) -> Floats:
        there = x.copy()
        there[variables] += size * step
        forward(tape, there, 0)
        return there

    def times(step: Floats) -> Floats:
        h = DIFFERENCE / max(abs(step).max(), 1e-300)
        return (moved(h * step) - x)[arguments] / h

    def transposed_times(weights: Floats) -> Floats:
        slope = scatter(model.size, arguments, weights)
        backward(tape, x, slope)
        return size * np.nan_to_num(slope[variables])

    jacobian = LinearOperator((miss.size, size.size), times, transposed_times, dtype=float)
    return moved(lsqr(jacobian, miss, atol=1e-6, btol=1e-6, iter_lim=100)[0])
