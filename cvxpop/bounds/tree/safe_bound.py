"""These kernels scale a linear program, and compute the bound that its multipliers prove.

For rows A x >= 0, with the equations first, any y that is nonnegative on the inequalities gives
c'x >= (c - A'y)'x. The least of that over the box is a bound however inexact y is, as in
`duality.py`. The solver sees x = center + unit * u, and the proof is made on x itself.
"""

import numpy as np

from cvxpop.jit import Floats, Ints, kernel
from cvxpop.model.tape import ONE, Tape

ROUNDING = 2e-14  # The rounding error of a sum and of its coefficients, relative to its terms.
WIDE = 1e4  # A range wider than this many sizes does not set a node's unit.
NARROW = 1e-5  # Nor does one below this share of its value, whose ends differ by rounding.
VANISHING = 1e-9  # The unit of a node that is fixed at zero, relative to its size.
NEGLIGIBLE = 1e-11  # A smaller entry of a scaled row is left out, since HiGHS would drop it.


@kernel
def scale_columns(
    tape: Tape, lower: Floats, upper: Floats, sizes: Floats, center: Floats, unit: Floats
) -> None:
    """Fill in each node's center and unit: its range, or for a sum its largest term's unit."""
    center[ONE], unit[ONE] = 1.0, 0.0
    for j in range(1, lower.size):
        center[j] = min(max(0.0, lower[j]), upper[j])
        size, largest = sizes[j], 0.0
        for t in range(tape.ptr[j], tape.ptr[j + 1]):
            a, b = tape.left[t], tape.right[t]
            if a == ONE:
                largest = max(largest, abs(tape.coef[t]) * unit[b])
        size, width = max(size, abs(center[j])), upper[j] - lower[j]
        own = max(
            width if width <= WIDE * size else size, NARROW * abs(center[j]), VANISHING * size
        )
        unit[j] = largest if largest > 0 else own


@kernel
def scale_rows(
    lengths: Ints,
    node: Ints,
    coef: Floats,
    center: Floats,
    unit: Floats,
    starts: Ints,
    index: Ints,
    value: Floats,
    side: Floats,
    gain: Floats,
) -> None:
    """Write each row, times its `gain`, as `value @ u[index] >= side`."""
    first = filled = starts[0] = 0
    for i in range(lengths.size):
        largest = constant = 0.0
        for k in range(first, first + lengths[i]):
            largest = max(largest, abs(coef[k]) * unit[node[k]])
            constant += coef[k] * center[node[k]]
        gain[i] = 1 / largest if 0 < largest < np.inf and abs(constant) < np.inf else 0.0
        side[i] = -constant * gain[i] if gain[i] else 0.0
        for k in range(first, first + lengths[i]):
            entry = coef[k] * unit[node[k]] * gain[i]
            if abs(entry) > NEGLIGIBLE:
                index[filled], value[filled] = node[k], entry
                filled += 1
        first, starts[i + 1] = first + lengths[i], filled


@kernel
def dual_bound(
    lengths: Ints,
    node: Ints,
    coef: Floats,
    y: Floats,
    lower: Floats,
    upper: Floats,
    x: Floats,
    unit: Floats,
    residual: Floats,
    terms: Floats,
) -> float:
    """Return the bound that the multipliers y prove over the box.

    `residual` holds c on entry and c - A'y on return, and `terms` gets the size of its terms. The
    residual of a node with a wide range counts as zero if it is only their rounding.
    """
    first, bound = 0, 0.0
    for j in range(x.size):
        terms[j] = abs(residual[j])
    for i in range(lengths.size):
        if y[i] != 0:
            for k in range(first, first + lengths[i]):
                residual[node[k]] -= y[i] * coef[k]
                terms[node[k]] += abs(y[i] * coef[k])
        first += lengths[i]
    for j in range(x.size):
        worst = lower[j] if residual[j] > 0 else upper[j]
        extent = max(abs(lower[j]), abs(upper[j]))
        if abs(residual[j]) > ROUNDING * terms[j]:
            extent = abs(worst)
        elif upper[j] - lower[j] > WIDE * unit[j]:
            residual[j], worst, extent = 0.0, 0.0, abs(x[j]) + unit[j]
        if terms[j] > 0:
            bound += residual[j] * worst - ROUNDING * terms[j] * extent
    return bound if abs(bound) < np.inf else -np.inf
