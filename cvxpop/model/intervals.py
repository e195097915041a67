"""This module propagates the bounds of the nodes through the tape, by interval arithmetic.

A node lies in the sum of its terms' intervals. A term lies in its node's interval less those of the
other terms, and a factor lies in its term's interval divided by that of the other factor. The
sweeps go forward and backward in turn.
"""

import math

import numpy as np

from cvxpop.jit import Floats, inlined, inner, kernel
from cvxpop.model.function_ranges import interval_image, interval_preimage
from cvxpop.model.model import Box, Model
from cvxpop.model.tape import ONE, Tape, is_function, unpacked, with_linear_terms

PROPAGATION_SWEEPS = 12  # a limit on the sweeps, since bounds may shrink forever, ever more slowly

_ROUNDING = 1e-13  # every derived bound is widened by this share of the terms that made it


def propagate(tape: Tape, box: Box, sweeps: int = PROPAGATION_SWEEPS) -> Box | None:
    """Return a box within `box` that holds every feasible point, or None if there is none."""
    lower, upper = box.lower.copy(), box.upper.copy()
    is_feasible = _sweep(tape, lower, upper, sweeps, bool(tape.function.any()))
    return Box(lower, upper) if is_feasible else None


def propagate_below(model: Model, box: Box, cutoff: float) -> Box | None:
    """Do as `propagate` does, for the feasible points whose objective is at most `cutoff`."""
    tape, costly = model.tape, np.flatnonzero(model.cost)
    objective = np.full(costly.size, tape.size)  # a new last node
    longer = with_linear_terms(tape, tape.size + 1, objective, costly, model.cost[costly])
    found = propagate(longer, Box(np.append(box.lower, -np.inf), np.append(box.upper, cutoff)))
    return found and Box(found.lower[:-1], found.upper[:-1])


@inner
def _times(low_a: float, high_a: float, low_b: float, high_b: float) -> tuple[float, float]:
    """Return the product of two intervals."""
    low, high = np.inf, -np.inf
    for corner in (low_a * low_b, low_a * high_b, high_a * low_b, high_a * high_b):
        corner = corner if corner == corner else 0.0  # zero times infinity
        low, high = min(low, corner), max(high, corner)
    return min(low, 1e300), max(high, -1e300)


@inlined
def _term(tape: Tape, t: int, lower: Floats, upper: Floats) -> tuple[float, float]:
    """Return the interval of term t, given the intervals of the nodes."""
    a, b, coef = unpacked(tape, t)
    if a == ONE:
        low, high = min(lower[b], 1e300), max(upper[b], -1e300)
    elif is_function(tape, t):
        low, high = interval_image(tape.table[tape.function[t] :], lower[a], upper[a])
    else:
        low, high = _times(lower[a], upper[a], lower[b], upper[b])
        low = max(low, 0.0) if a == b else low
    return (coef * low, coef * high) if coef > 0 else (coef * high, coef * low)


@inner
def _tighten(j: int, low: float, high: float, lower: Floats, upper: Floats) -> bool:
    """Narrow node j, and tell whether that was worth another sweep."""
    low, high = low - _ROUNDING * abs(low), high + _ROUNDING * abs(high)
    worth = low > lower[j] + 0.01 * abs(low) or high < upper[j] - 0.01 * abs(high)
    if lower[j] < low < 1e100:
        lower[j] = low
    if -1e100 < high < upper[j]:
        upper[j] = high
    return worth


@inner
def _divide(a: int, b: int, low: float, high: float, lower: Floats, upper: Floats) -> bool:
    """Narrow node a, given that x[a] * x[b] is in [low, high]. Tell whether it gained much."""
    if a == b:
        inside, outside = math.sqrt(max(low, 0.0)), math.sqrt(max(high, 0.0))
        low = inside if lower[a] > -inside else -outside
        high = -inside if upper[a] < inside else outside
    elif lower[b] > 0 or upper[b] < 0:
        low, high = _times(low, high, 1 / upper[b], 1 / lower[b])
    elif lower[b] == 0 and low > 0:
        low, high = low / abs(upper[b]), np.inf
    else:
        return False
    return _tighten(a, low, high, lower, upper)


@kernel
def _sweep(tape: Tape, lower: Floats, upper: Floats, sweeps: int, has_functions: bool) -> bool:
    """Narrow `lower` and `upper` in place. Return False if that proves the box infeasible."""
    n, idle = lower.size, 0
    for sweep in range(sweeps):
        idle += 1
        for step in range(1, n):
            j = n - step if sweep % 2 else step
            if tape.ptr[j] == tape.ptr[j + 1]:
                continue
            low, high, open_low, open_high = 0.0, 0.0, 0, 0
            for t in range(tape.ptr[j], tape.ptr[j + 1]):
                least, most = _term(tape, t, lower, upper)
                open_low, open_high = open_low + (least == -np.inf), open_high + (most == np.inf)
                low += least - _ROUNDING * abs(least) if least > -np.inf else 0.0
                high += most + _ROUNDING * abs(most) if most < np.inf else 0.0
                if open_low > 1 and open_high > 1:  # The sum is unbounded without any one term.
                    break
            ends = (-np.inf if open_low else low, np.inf if open_high else high)
            worth = _tighten(j, ends[0], ends[1], lower, upper)
            if lower[j] > upper[j]:
                return False
            is_idle = lower[j] <= ends[0] and ends[1] <= upper[j] or min(open_low, open_high) > 1
            # Terms that share a factor would see it narrowed midway, which stays valid:
            # taking a narrower term from the wider sum only widens the rest.
            for t in range(tape.ptr[j], tape.ptr[j + 1] if has_functions or not is_idle else 0):
                if is_idle and not is_function(tape, t):  # only a domain could narrow it
                    continue
                least, most = _term(tape, t, lower, upper)
                rest_low, rest_high = -np.inf, np.inf
                if open_low == (least == -np.inf):
                    rest_low = low if open_low else low - least
                if open_high == (most == np.inf):
                    rest_high = high if open_high else high - most
                least = (lower[j] - rest_high) / tape.coef[t]
                most = (upper[j] - rest_low) / tape.coef[t]
                if tape.coef[t] < 0:
                    least, most = most, least
                a, b = tape.left[t], tape.right[t]
                if is_function(tape, t):
                    ends = interval_preimage(
                        tape.table[tape.function[t] :], lower[a], upper[a], least, most
                    )
                    worth |= _tighten(a, ends[0], ends[1], lower, upper)
                else:
                    worth |= _divide(a, b, least, most, lower, upper)
                    worth |= _divide(b, a, least, most, lower, upper)
            if worth:
                idle = 0
        if idle == 2:
            break
    return True
