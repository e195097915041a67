"""Newton steps within bounds, from Hessian-vector products.

The variables that a bound holds take a scaled gradient step, and the others a step of conjugate
gradients within a trust region (Steihaug; Nocedal and Wright, Algorithm 7.2). The sum is projected
on the bounds, and shortened until it gains enough (Bertsekas, SIAM J. Control Optim. 20, 1982).

A variable that heads for a bound gets its slope over its distance as added curvature, which slows
it as a barrier would and vanishes at a solution (Coleman and Li, SIAM J. Optim. 6, 1996).
"""

import math
from collections.abc import Callable

import numpy as np

from cvxpop.jit import Floats, Mask
from cvxpop.model.model import Box
from cvxpop.polish.lagrangian import Lagrangian

MOST_CG_STEPS = 200  # after which a new Hessian is worth more than a better solve
FORCING = 0.1  # of the gradient, that a solve may leave
PROBES = 4  # of the Hessian, which give its rows' norms within a factor of about 1.5
PROBE_NOISE = 3.0  # so rows within this factor of the median are taken to be like it
METRIC_PERIOD = 10  # steps; the rows' norms change slowly once the point has found its region
BRAKE = (
    3.0  # times Coleman and Li's curvature; it saves most of the products on nonnegative factors
)
REACH = 0.99  # of the way to a bound, if a function may have no derivatives there
ARMIJO = 1e-4  # the usual value
MOST_BACKTRACKS = 20  # each to a quarter
GOOD_MODEL = 0.6  # the share of the predicted gain at which the trust region doubles
POOR_MODEL = 0.2  # and below which it shrinks
ROUNDING = 1e-13  # of a long sum, relative to its value


class NewtonCg:
    """Minimizes a Lagrangian over a box. Lengths are in the norm of the diagonal `metric`."""

    def __init__(
        self, function: Lagrangian, box: Box, size: Floats, stopped: Callable[[], bool]
    ) -> None:
        self._function, self._box, self._size, self._stopped = function, box, size, stopped
        self._rng, self._steps, self._radius = np.random.default_rng(0), 0, math.nan
        self.metric, self._stays_inside = size**-2.0, function.has_functions

    def decrement(self) -> float:
        """What a projected gradient step would gain, which is zero only at a stationary point."""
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
        """Tell whether there was one that gains."""
        function, box = self._function, self._box
        self._steps += 1
        if self._steps < 3 or self._steps % METRIC_PERIOD == 4:
            self.equilibrate()
        x, gradient, value = self._variables(), function.gradient, function.at.value
        if not self._radius > 0:
            self._radius = math.sqrt(self.decrement())
        if self._stays_inside:
            box = Box(x - REACH * (x - box.lower), x + REACH * (box.upper - x))
        ahead = x - gradient / self.metric
        free = (box.lower < ahead) & (ahead < box.upper)
        room = np.where(gradient > 0, x - box.lower, box.upper - x)
        brake = np.divide(BRAKE * abs(gradient), room, where=free, out=np.zeros(x.size))
        newton, gain = self._conjugate_gradients(free, brake)
        step = np.where(free, newton, box.clip(ahead) - x)
        gain -= float(gradient @ np.where(free, 0.0, step)) / 2
        length = math.sqrt((self.metric + brake) @ newton**2)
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

    def _conjugate_gradients(self, free: Mask, brake: Floats) -> tuple[Floats, float]:
        """A step in the free variables, and what the quadratic model gains by it."""
        metric = self.metric + brake
        inverse = free / metric
        step, residual = np.zeros(free.size), -self._function.gradient
        direction = inverse * residual
        first = square = float(residual @ direction)
        gain = 0.0
        for _ in range(MOST_CG_STEPS):
            if not square > FORCING**2 * first or self._stopped():
                break
            image = self._function.hessian_times(direction) + brake * direction
            curvature, weighted = float(direction @ image), metric * direction
            a, b = direction @ weighted, step @ weighted
            room = max(self._radius**2 - float(metric @ step**2), 0.0)
            to_edge = float((np.sqrt(b * b + a * room) - b) / a)
            alpha = min(square / curvature, to_edge) if curvature > 0 else to_edge
            step += alpha * direction
            gain += alpha * (square - alpha * curvature / 2)
            if alpha == to_edge:
                break
            residual -= alpha * image
            scaled = inverse * residual
            last, square = square, float(residual @ scaled)
            direction = scaled + square / last * direction
        return step, gain
