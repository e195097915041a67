"""This module takes Newton steps within bounds, from Hessian-vector products alone.

The variables that a bound holds take a scaled gradient step, and the others a step of conjugate
gradients within a trust region (Steihaug; Nocedal and Wright, Algorithm 7.2). The sum is projected
on the bounds, and shortened until it gains enough (Bertsekas, SIAM J. Control Optim. 20, 1982).
Where the projection spoils the gain, the variables that it moved are held too, and the others are
solved for again (Lin and Moré, SIAM J. Optim. 9, 1999).

A variable that heads for a bound gets its slope over its distance as added curvature, which slows
it as a barrier would and vanishes at a solution (Coleman and Li, SIAM J. Optim. 6, 1996).
"""

import math
from collections.abc import Callable

import numpy as np

from cvxpop.jit import Floats, Mask
from cvxpop.model.model import Box
from cvxpop.polish.matrix_free.lagrangian import Lagrangian
from cvxpop.polish.matrix_free.preconditioner import Preconditioner, RowHessians, row_hessians

MOST_CG_STEPS = 200  # After this many steps, a new Hessian is worth more than a better solve.
FORCING = 0.2  # A solve may leave this share of the gradient.
MOST_SOLVES = 8  # One step makes at most this many solves, each with more variables held.
KEPT_GAIN = 0.7  # A step that is cut off at the bounds will do if it keeps this share of its gain.
PROBES = 4  # So many products give the norms of the Hessian's rows within a factor of about 1.5.
PROBE_NOISE = 3.0  # A row within this factor of the median is therefore taken to be like it.
METRIC_PERIOD = 10  # The metric is renewed every so many steps, since the norms change slowly.
ROW_HESSIAN_SHARE = 0.5  # This share of the products may go to estimating the rows' Hessians.
# Coleman and Li's curvature is multiplied by this. With less, entries of nonnegative factors reach
# zero too early.
BRAKE = 10.0
REACH = 0.99  # With functions, a step goes this share of the way to a bound, which may be a pole.
ARMIJO = 1e-4  # A step must gain this share of what the model predicts, as is usual.
MOST_BACKTRACKS = 20  # A step is cut to a quarter at most this often.
# The first trust region is this share of a gradient step. Long steps along negative curvature leave
# factors unbalanced, which costs more products than the few steps in which the region grows.
FIRST_RADIUS = 0.1
GOOD_MODEL = 0.6  # The trust region doubles if a step makes this share of the predicted gain.
POOR_MODEL = 0.2  # It shrinks if a step makes less than this share.
ROUNDING = 1e-13  # A long sum has about this relative error.


class NewtonCg:
    """This minimizes a Lagrangian over a box. `metric` is the diagonal of its preconditioner."""

    def __init__(
        self, function: Lagrangian, box: Box, size: Floats, stopped: Callable[[], bool]
    ) -> None:
        self._function, self._box, self._size, self._stopped = function, box, size, stopped
        self._rng, self._steps, self._radius = np.random.default_rng(0), 0, math.nan
        self.metric, self._stays_inside = size**-2.0, function.has_functions
        self._row_hessians: list[RowHessians] = []
        self._products = 0  # of conjugate gradients, since the rows' Hessians were found

    def decrement(self) -> float:
        """Return what a projected gradient step would gain, which is zero only if stationary."""
        x, gradient = self._variables(), self._function.gradient
        return float(gradient @ (x - self._box.clip(x - gradient / self.metric)))

    def equilibrate(self) -> None:
        """Make the metric like the Hessian's diagonal, so that the units do not matter.

        It is set so that the rows of the scaled Hessian have equal norms, which products with
        random signs estimate (Bradley and Murray, 2011). Without curvature, the slope stands in.
        """
        function, scale = self._function, self.metric**-0.5
        signs = self._rng.choice([-1.0, 1.0], (PROBES, scale.size))
        squares = sum(function.hessian_times(scale * probe) ** 2 for probe in signs) / PROBES
        size = np.maximum(self._size, abs(self._variables()))
        wanted = np.maximum(np.sqrt(squares) / scale, abs(function.gradient) / size) * self._size**2
        known = (wanted > 0) & (wanted < np.inf)
        if known.any():
            logs = np.log(wanted, where=known, out=np.zeros(known.size))
            usual, noise = np.median(logs[known]), math.log(PROBE_NOISE)
            logs = np.where(known, logs - np.clip(logs - usual, -noise, noise), usual)
            self.metric = np.exp(logs) / self._size**2

    def step(self) -> bool:
        """Take one Newton step, and tell whether there was one that gains."""
        function, box = self._function, self._box
        self._steps += 1
        if self._steps < 3 or self._steps % METRIC_PERIOD == 4:
            self.equilibrate()
        rows = function.factor_rows
        if ROW_HESSIAN_SHARE * self._products > sum(each.shape[1] for each in rows):
            self._row_hessians = [
                row_hessians(each, function.hessian_times, self.metric, self._rng) for each in rows
            ]
            self._products = 0
        x, gradient, value = self._variables(), function.gradient, function.at.value
        if not self._radius > 0:
            self._radius = FIRST_RADIUS * math.sqrt(self.decrement())
        if self._stays_inside:
            box = Box(x - REACH * (x - box.lower), x + REACH * (box.upper - x))
        ahead = x - gradient / self.metric
        free = (box.lower < ahead) & (ahead < box.upper)
        room = np.where(gradient > 0, x - box.lower, box.upper - x)
        brake = np.divide(BRAKE * abs(gradient), room, where=free, out=np.zeros(x.size))
        held_step = np.where(free, 0.0, box.clip(ahead) - x)
        steps = Box(box.lower - x, box.upper - x)
        step, gain, length = self._step_within(steps, held_step, free, brake)
        alpha, noise = 1.0, ROUNDING * abs(value)
        for _ in range(MOST_BACKTRACKS):
            trial = function.evaluate(box.clip(x + alpha * step))
            gained = value - trial.value + noise
            if ARMIJO * alpha * gain < gained < np.inf:
                function.move_to(trial)
                if alpha < 1 or gained < POOR_MODEL * gain:
                    self._radius = length * min(max(alpha, 0.25), 0.5) or self._radius
                elif gained > GOOD_MODEL * gain:
                    self._radius = max(self._radius, 2 * length)
                return True
            alpha /= 4
            if self._stopped():
                break
        self._radius = math.nan
        return False

    def _variables(self) -> Floats:
        return self._function.at.x[: self._size.size]

    def _step_within(
        self, box: Box, held_step: Floats, free: Mask, brake: Floats
    ) -> tuple[Floats, float, float]:
        """Return a step in a box around zero, its predicted gain, and its free part's length."""
        gradient = self._function.gradient
        norm = Preconditioner(self.metric, self._row_hessians, brake, free)
        target = FORCING**2 * float(gradient @ norm.solve(gradient))
        newton, gain, length = self._conjugate_gradients(norm, brake, -gradient, target)
        step, gain = held_step + newton, gain - float(gradient @ held_step) / 2
        if np.array_equal(box.clip(step)[free], step[free]):
            return step, gain, length
        best, most = step, 0.0
        for _ in range(MOST_SOLVES):
            cut = box.clip(step)
            residual = -gradient - self._function.hessian_times(cut) - brake * cut
            kept, inside = float((residual - gradient) @ cut) / 2, cut == step
            if kept > most:
                best, most = cut, kept
            if kept > KEPT_GAIN * gain or inside[free].all():
                break
            free = free & inside
            norm = Preconditioner(self.metric, self._row_hessians, brake, free)
            step = cut + self._conjugate_gradients(norm, brake, residual, target)[0]
        return best, most or gain, length

    def _conjugate_gradients(
        self, norm: Preconditioner, brake: Floats, residual: Floats, target: float
    ) -> tuple[Floats, float, float]:
        """Return a step in the free variables, what the quadratic model gains, and its length.

        The preconditioner's inner products of the step s and the direction d follow by recurrence.
        """
        step, direction = np.zeros(brake.size), norm.solve(residual)
        square, is_braked = float(residual @ direction), brake.any()
        gain, ss, sd, dd = 0.0, 0.0, 0.0, square
        for _ in range(MOST_CG_STEPS):
            if not square > target or self._stopped():
                break
            image = self._function.hessian_times(direction)
            if is_braked:
                image += brake * direction
            self._products += 1
            curvature, room = float(direction @ image), max(self._radius**2 - ss, 0.0)
            to_edge = float((np.sqrt(sd * sd + dd * room) - sd) / dd)
            alpha = min(square / curvature, to_edge) if curvature > 0 else to_edge
            step += alpha * direction
            gain += alpha * (square - alpha * curvature / 2)
            ss += alpha * (2 * sd + alpha * dd)
            if alpha == to_edge:
                break
            residual -= alpha * image
            scaled = norm.solve(residual)
            last, square = square, float(residual @ scaled)
            beta = square / last
            direction = scaled + beta * direction
            sd, dd = beta * (sd + alpha * dd), square + beta * beta * dd
        return step, gain, math.sqrt(ss)
