"""This module is the matrix-free polish, which is the method of multipliers.

Newton-CG minimizes the augmented Lagrangian within the variables' bounds. When what that can still
gain is small beside what new multipliers would change, they are taken, and the penalties rise
where the violation has not fallen enough (Nocedal and Wright, section 17.4).
"""

import numpy as np

from cvxpop.jit import Floats, Ints, Mask
from cvxpop.model.model import Box
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import ENDLESS, STATIONARY, Tolerances, assess
from cvxpop.polish.choice import Choice
from cvxpop.polish.matrix_free.lagrangian import Lagrangian
from cvxpop.polish.matrix_free.newton_cg import NewtonCg
from cvxpop.runtime.deadline import Deadline

KKT_TARGET = 1e-6  # This error is a digit better than `optimal` needs. Each digit takes a solve.
MOST_STEPS = 1000  # After this many Newton steps, another start is a better bet.
MOST_IDLE_STEPS = 8  # A run ends after this many failed steps, or updates at a penalty's ceiling.
FIRST_PENALTY = 3.0  # A penalty begins at this times the least that keeps its row within its size.
PENALTY_RISE = 5.0  # A penalty rises by this factor, and the conditioning suffers as much.
MOST_RISE = 1e10  # It rises by at most this in all. Beyond that the cost is lost in rounding.
PROGRESS = 0.4  # It rises if new multipliers leave more than this share of the violation.
SOLVED = 0.03  # New multipliers are due when the gain left is this share of their effect.
# The error is next measured after the decrement has fallen by a factor in this range. It falls
# about as the root of the decrement, and measuring it costs tens of products.
ASSESS_FALL = 1e-5, 1e-1
ASSESS_GAIN = 1e-10  # While this share of the value is left to gain, the error is above its target.
# The error is also measured every so many steps, since rounding can stall the decrement.
ASSESS_EVERY = 50
ASSESS_WORK = 20  # Measuring it takes so many nanoseconds for each term.
NUDGE = 1e-3  # A cold start moves by this share of the sizes: above the target, yet in its region.
SECOND_TRY = 10  # After a failure the barrier takes over, if it costs at most this times as much.
ROW_PROBES = 4  # So many random directions give a row's size, of which only the magnitude matters.


class MatrixFree:
    """This is one run, from the nodes x of a flat model and their multipliers y, if any."""

    halt = None  # It needs no flag, since it looks at the deadline after each product.

    def __init__(
        self,
        nlp: Nlp,
        tolerances: Tolerances,
        choice: Choice,
        x: Floats,
        y: Floats | None,
        deadline: Deadline,
    ) -> None:
        assert choice.sweeps is not None
        first, self._choice, self._product_work = nlp.flat.first_inner, choice, choice.sweeps.work()
        self._nlp, self._tolerances, self._deadline = nlp, tolerances, deadline
        self.running, self._newton_steps, self._idle, self._assess_work = True, 0, 0, 0.0
        box = Box(tolerances.lower[:first], tolerances.upper[:first])
        self._function = function = Lagrangian(choice.sweeps, tolerances, nlp.flat.first_output)
        function.y = function.y if y is None else y[function.outputs]
        self._size = np.maximum(tolerances.balanced, abs(x[:first]))
        start = box.clip(x[:first])
        nodes = function.evaluate(_nudged(start, box, self._size) if y is None else start).x
        if not np.isfinite(nodes).all():  # the nudge has left a function's domain
            nodes = function.evaluate(start).x
        self._row_size = self._first_penalties(nodes)
        self._most_sigma = MOST_RISE * function.sigma
        function.move_to(function.priced(nodes))
        self._newton = NewtonCg(function, box, self._size, deadline.stopped)
        self._kept: tuple[Floats, Floats] | None = None
        self._kept_error = self._assess_below = self._last_change = np.inf
        self._widest = 2 * max(self._infeasibility(), 1.0)

    @property
    def steps(self) -> int:
        """Return the work so far, in Hessian-vector products."""
        return self._function.sweeps // 2 + int(self._assess_work / self._product_work)

    @property
    def gives_way(self) -> bool:
        """Tell whether it has failed, at a cost beside which the barrier's is moderate."""
        failed = self._kept_error > STATIONARY and self.runaway() is None
        return failed and self._choice.barrier_is_within(SECOND_TRY * self._work)

    @property
    def _work(self) -> float:
        return self.steps * self._product_work

    def advance(self, count: int) -> None:
        """Take Newton steps until they have cost `count` products."""
        end = self.steps + count
        while self.running and self.steps < end and not self._deadline.stopped():
            self._step()

    def point(self) -> tuple[Floats, Floats]:
        """Return the present nodes and multipliers, or at the end those nearest a KKT point."""
        if self._kept and not self.running:
            return self._kept
        at = self._function.at
        y = np.zeros(at.x.size)
        y[self._function.outputs] = at.multipliers
        return at.x, y

    def runaway(self) -> Ints | None:
        """Return the variable that diverged, if one did."""
        size = np.maximum(self._tolerances.size, self._size)
        growth = abs(self._function.at.x[: size.size]) / size
        return np.argmax(growth, keepdims=True) if growth.max() > 2 * ENDLESS else None

    def _step(self) -> None:
        """Take a Newton step, and then test for the end and update the multipliers if due."""
        function, moved = self._function, self._newton.step()
        self._newton_steps, self._idle = self._newton_steps + 1, self._idle + (not moved)
        if self._infeasibility() > self._widest:  # the cost outgrows the penalty
            self._raise_penalties(slice(None))
        if self.runaway() is not None:
            self.running, self._kept = False, None
            return
        shift = function.at.multipliers - function.y
        decrement, change = self._newton.decrement(), float(shift @ (shift / function.sigma))
        last = self._newton_steps >= MOST_STEPS or self._idle >= MOST_IDLE_STEPS
        last = last or self._choice.barrier_is_within(self._work)
        near = max(ASSESS_GAIN * abs(function.at.value), self._tolerances.unit)
        is_due = decrement + change <= min(self._assess_below, near)
        is_due = is_due or self._newton_steps % ASSESS_EVERY == 0
        if is_due or last:
            error = max(self._assess(), KKT_TARGET)
            fall = np.clip((KKT_TARGET / error) ** 2, *ASSESS_FALL)
            self.running = not (error <= KKT_TARGET or last)
            self._assess_below = fall * (decrement + change)
        if shift.any() and (decrement <= SOLVED * change or not moved):
            self._update_multipliers(abs(shift) / (function.sigma * self._row_size))

    def _update_multipliers(self, change: Floats) -> None:
        """Take the new multipliers. `change` is each row's violation or complementarity."""
        function = self._function
        slow = change > PROGRESS * self._last_change
        function.y, self._last_change = function.at.multipliers, change.max()
        self._raise_penalties(slow)

    def _raise_penalties(self, rows: Mask | slice) -> None:
        function = self._function
        function.sigma[rows] *= PENALTY_RISE
        self._idle += bool(np.any(function.sigma > self._most_sigma))
        function.sigma = np.minimum(function.sigma, self._most_sigma)
        function.move_to(function.priced(function.at.x))

    def _first_penalties(self, x: Floats) -> Floats:
        """Set the first penalties, and return the rows' sizes.

        Each row is weighed against the cost by how far both move when the variables move by their
        sizes.
        """
        function, tolerances, size = self._function, self._tolerances, self._size
        rows, rng = np.zeros(function.y.size), np.random.default_rng(0)
        if not rows.size:
            return rows
        cost = np.sum((tolerances.cost[1 : size.size] * size[1:]) ** 2)
        for probe in rng.standard_normal((ROW_PROBES, size.size)):
            change = function.tangents(x, size * probe)
            rows += change[function.outputs] ** 2 / ROW_PROBES
            cost += (tolerances.cost[-1] * change[-1]) ** 2 / ROW_PROBES
        rows = np.maximum(np.sqrt(rows), tolerances.floor[function.outputs])
        function.sigma = FIRST_PENALTY * (np.sqrt(cost) or tolerances.usual_objective) / rows**2
        return rows

    def _infeasibility(self) -> float:
        function = self._function
        excess = function.excess(function.at.x[function.outputs])
        return float(np.max(abs(excess) / self._row_size, initial=0.0))

    def _assess(self) -> float:
        """Keep the point if it is the best so far, and return how far it is from a KKT point."""
        x, y = self.point()
        self._assess_work += ASSESS_WORK * self._nlp.flat.model.tape.coef.size
        work = np.empty((5, x.size))
        work[0] = self._tolerances.cost
        violation, error = assess(self._nlp.flat.model.tape, self._tolerances, x, y, work)[1:3]
        distance = min(max(error, violation * KKT_TARGET / (self._nlp.feas_tol / 10)), 1.0)
        distance = 1 + violation if violation > self._nlp.feas_tol else distance
        if distance <= self._kept_error:
            self._kept, self._kept_error = (x, y), distance
        return distance


def _nudged(x: Floats, box: Box, size: Floats) -> Floats:
    """Return x moved a little at random, and off its bounds.

    Conjugate gradients would keep a symmetry all the way to its saddle, and at a bound a function's
    slope may be infinite.
    """
    reach = NUDGE * np.minimum(size, box.upper - box.lower)
    moved = x + reach * np.random.default_rng(0).standard_normal(x.size)
    return np.clip(moved, box.lower + reach, box.upper - reach)
