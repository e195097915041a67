"""This module minimizes a regression by the method of Levenberg and Marquardt.

A step d minimizes |r + J d|^2 + damping * |D d|^2 within the bounds, where D holds the largest norm
that each column of J has had (Moré, 1978). At each trial point the linear unknowns are then solved
for exactly. That is variable projection (Golub and Pereyra, 1973) with Kaufman's Jacobian. It takes
long steps along the curved valleys in which an amplitude makes up for a rate.
"""

from typing import Any, NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints, inner, int64, kernel, record
from cvxpop.search.fitting.regression import Regression
from cvxpop.search.fitting.residuals import (
    FLOP_WORK,
    TERM_WORK,
    Evaluated,
    differentiate,
    evaluate,
    multipliers,
    new_evaluated,
)

FIRST_DAMPING = 1e-3  # This is Marquardt's, and suits a start that screening has chosen.
LEAST_DAMPING = 1e-20  # The damping falls no lower, so that a few failed steps can restore it.
# A linear unknown is damped by this share. It needs none, until it runs into an inequality.
LINEAR_DAMPING = 1e-6
DEPENDENT = 1e-15  # A column is left out if its pivot is this share of its square, as in rounding.
CONVERGED = 1e-20  # A run ends when a step promises no more than this share of the sum.
ROUNDING = 1e-13  # A step that promises less than this share cannot be checked on the sum.
NEW_BEST = 1 - 1e-4  # A sum below this share of the target belongs to a lower minimum.
# After so many steps, a run ends if at its present rate it would not reach its target in time.
LEAST_STEPS = 20

STATE = record("value damping growth target promised", "steps most_steps is_done")


class Algebra(NamedTuple):
    """This holds the arrays of the dense algebra. A thread needs its own."""

    columns: Floats
    systems: Floats  # J'J with J'r in row 0, for all the unknowns and for the linear ones
    factor: Floats
    vectors: Floats
    held: Ints  # in a step, -1 at a lower bound, 1 at an upper one, and otherwise 0
    every: Ints  # the places of the unknowns


_STEP, _DAMPING, _NORMS, _TRIAL, _PROJECTED, _ZERO = range(6)


class Descent:
    """This screens samples and runs the method, on one thread. `u` is the present point."""

    def __init__(self, regression: Regression, target: float) -> None:
        n, self.regression, self._target = regression.unknowns.size, regression, target
        matrices = np.zeros((n, regression.node.size)), np.zeros((2, n, n)), np.zeros((n, n))
        self._own = Algebra(
            *matrices, np.zeros((6, n)), np.zeros(n, dtype=np.int64), np.arange(1, n)
        )
        self.at, self.u, self.y = (
            new_evaluated(regression),
            np.ones(n),
            np.zeros(regression.tape.size),
        )
        self._state: Any = np.zeros((), dtype=STATE)[()]
        sweep = TERM_WORK * 2 * regression.order.size  # for a node has about two terms
        self.sample_work = sweep * (2 + regression.linear.size)
        self.step_work = self.sample_work + sweep * n

    def begin(self, samples: Floats, most_steps: int, count: int = 0) -> None:
        """Begin a run at the best of the samples, and take its first `count` steps."""
        state = self._state
        state["target"], state["most_steps"], state["steps"] = self._target, most_steps, 0
        state["damping"], state["growth"], state["promised"] = FIRST_DAMPING, 2.0, np.inf
        descend(self.regression, self.at, self._own, samples, self.u, self.y, state, count)

    def advance(self, count: int) -> None:
        no_samples, state = self.u[None][:0], self._state
        descend(self.regression, self.at, self._own, no_samples, self.u, self.y, state, count)

    @property
    def running(self) -> bool:
        return not self._state["is_done"]

    @property
    def steps(self) -> int:
        return int(self._state["steps"])

    @property
    def value(self) -> float:
        """Return the sum of squares, with the penalties."""
        return float(self._state["value"])

    def take_work(self) -> float:
        """Return the work since the last call."""
        work, self.at.work[0] = float(self.at.work[0]), 0.0
        return work

    def column_norms(self) -> Floats:
        """Return the norm of each column of the last Jacobian. The first belongs to ONE."""
        return np.sqrt(self._own.systems[0].diagonal())


@kernel
def descend(
    regression: Regression,
    at: Evaluated,
    own: Algebra,
    samples: Floats,
    u: Floats,
    y: Floats,
    state: Any,
    count: int,
) -> None:
    """Move u to the best of the samples, and take up to `count` steps from it.

    Without samples it goes on from the last call. It leaves the nodes at u in `at`, and their
    multipliers in y.
    """
    vectors, system, every = own.vectors, own.systems[0], own.every
    step, damping, norms, trial = (
        vectors[_STEP],
        vectors[_DAMPING],
        vectors[_NORMS],
        vectors[_TRIAL],
    )
    for s in range(len(samples)):
        value = _project(regression, at, own, samples[s])
        if value < state.value or s == 0:
            state.value = value
            for k in range(u.size):
                u[k], norms[k] = samples[s, k], 0.0
    has_moved, state.is_done = True, state.value == np.inf
    for _ in range(count):
        if state.is_done:
            break
        if has_moved:
            evaluate(regression, at, u)
            _linearize(regression, at, own, every, system)
        for k in every:
            norms[k] = max(norms[k], system[k, k])
            damping[k] = state.damping * norms[k]
        for k in regression.linear:
            damping[k] = state.damping * LINEAR_DAMPING * system[k, k]
        _bounded_step(regression, own, every, system, damping, u, trial)
        promised = 0.0
        for k in every:
            promised -= 2 * system[0, k] * step[k]
            for j in every:
                promised -= step[k] * system[k, j] * step[j]
        if abs(promised) <= CONVERGED * state.value:
            state.is_done = True
            break
        gain = state.value - _project(regression, at, own, trial)
        is_tiny = 0 < promised <= ROUNDING * state.value
        has_moved = gain > (-ROUNDING * state.value if is_tiny else 0.0)
        # Only a new best point gets its last digits, for as long as its steps shrink.
        is_best = state.value < NEW_BEST * state.target
        is_last = is_tiny and not (is_best and has_moved and promised < state.promised)
        state.promised = promised
        state.steps += 1
        if has_moved:  # The damping follows Nielsen's rule.
            state.value -= gain
            for k in every:
                u[k] = trial[k]
            shrinking = 1.0 if is_tiny else min(max(0.1, 1 - (2 * gain / promised - 1) ** 3), 2.0)
            state.damping, state.growth = max(state.damping * shrinking, LEAST_DAMPING), 2.0
            reach = state.value - gain * (state.most_steps - state.steps)
            is_last |= state.steps >= LEAST_STEPS and reach > state.target
        else:
            state.damping, state.growth = state.damping * state.growth, 2 * state.growth
        state.is_done = is_last or state.damping == np.inf or state.steps == state.most_steps
    state.value = evaluate(regression, at, u)
    if count:
        multipliers(regression, at, y)


@inner
def _project(regression: Regression, at: Evaluated, own: Algebra, u: Floats) -> float:
    """Give the linear unknowns of u their best values, and return the sum of squares."""
    value, system, projected = evaluate(regression, at, u), own.systems[1], own.vectors[_PROJECTED]
    if not regression.linear.size or value == np.inf:
        return value
    _linearize(regression, at, own, regression.linear, system)
    _bounded_step(regression, own, regression.linear, system, own.vectors[_ZERO], u, projected)
    lower = evaluate(regression, at, projected)
    if lower < value:  # It need not be, since an inequality may have come to be violated.
        for k in regression.linear:
            u[k] = projected[k]
    return min(value, lower)


@inner
def _linearize(
    regression: Regression, at: Evaluated, own: Algebra, places: Ints, system: Floats
) -> None:
    """Fill in J'J and J'r for some unknowns, at the last evaluation."""
    columns, count = own.columns, int64(at.rows[0])
    for i in range(count):
        columns[0, i] = at.residual[i]
    for a in range(places.size):
        k = places[a]
        differentiate(regression, at, k, columns[k])
        for b in range(-1, a + 1):
            j = places[b] if b >= 0 else 0
            system[k, j] = system[j, k] = _dot(columns[k], columns[j], count)
    at.work[0] += FLOP_WORK * places.size * (places.size + 3) * (count + places.size)


@inner
def _bounded_step(
    regression: Regression,
    own: Algebra,
    places: Ints,
    system: Floats,
    damping: Floats,
    u: Floats,
    moved: Floats,
) -> None:
    """Minimize the damped model within the bounds, by the primal-dual active-set method."""
    step, held, lower, upper = own.vectors[_STEP], own.held, regression.lower, regression.upper
    for k in range(u.size):
        step[k], held[k] = 0.0, 0
    for _ in range(places.size + 2):
        _newton_step(own, places, system, damping)
        is_settled = True
        for k in places:
            slope = system[0, k] + damping[k] * step[k]
            for j in places:
                slope += system[k, j] * step[j]
            side = 1 if u[k] + step[k] > upper[k] else -1 if u[k] + step[k] < lower[k] else 0
            side = side if held[k] == 0 else held[k] * (held[k] * slope < 0)
            is_settled, held[k] = is_settled and side == held[k], side
        for k in places:
            step[k] = min(max(step[k], lower[k] - u[k]), upper[k] - u[k])
        if is_settled:
            break
    for k in range(u.size):
        moved[k] = min(max(u[k] + step[k], lower[k]), upper[k])


@inner
def _newton_step(own: Algebra, places: Ints, system: Floats, damping: Floats) -> None:
    """Solve for the steps of the unknowns that are not held, by an LDL' factorization."""
    step, held, factor, n = own.vectors[_STEP], own.held, own.factor, places.size
    for a in range(n):
        k = places[a]
        right = -system[0, k]
        for b in range(n):
            right -= system[k, places[b]] * step[places[b]] * (held[places[b]] != 0)
        # The diagonal holds the reciprocals of the pivots, and the last column the right side.
        pivot = system[k, k] + damping[k]
        for b in range(a):
            entry = system[k, places[b]]
            for c in range(b):
                entry -= factor[c, a] * factor[b, c]
            factor[b, a], factor[a, b] = entry, entry * factor[b, b]
            pivot, right = pivot - entry * factor[a, b], right - factor[a, b] * factor[b, n]
        is_used = held[k] == 0 and pivot > max(DEPENDENT * system[k, k], 1e-300)
        factor[a, a], factor[a, n] = 1 / pivot if is_used else 0.0, right
    for a in range(n - 1, -1, -1):
        factor[a, n] *= factor[a, a]
        for b in range(a + 1, n):
            factor[a, n] -= factor[b, a] * factor[b, n]
        if held[places[a]] == 0:
            step[places[a]] = factor[a, n]


@inner
def _dot(a: Floats, b: Floats, count: int) -> float:
    """Return an inner product. Two sums take half the time of one, since they overlap."""
    even, odd = 0.0, a[count - 1] * b[count - 1] if count & 1 else 0.0
    for i in range(count >> 1):
        even, odd = even + a[2 * i] * b[2 * i], odd + a[2 * i + 1] * b[2 * i + 1]
    return even + odd
