"""This module holds the main loop of Algorithm 1, and a run that Python can watch and stop."""

import time
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from cvxpop.admm import anderson
from cvxpop.admm.anderson import accelerate
from cvxpop.admm.exact_step import ExactStep
from cvxpop.admm.iteration import (
    CONVERGED,
    FAILED,
    RUNNING,
    STATE,
    AdmmIterate,
    project_bounds,
    project_products,
    right_side,
    update_duals,
)
from cvxpop.admm.kkt_step import KktStep, solve_kkt
from cvxpop.admm.layout import Embedding, Layout, Slots
from cvxpop.admm.penalty import MOST_DECREASES, adapt, cost_unit
from cvxpop.jit import Floats, by_type, inner, int64, kernel
from cvxpop.linalg.ldl import halt_flag
from cvxpop.model.model import Duals
from cvxpop.nlp.optimality import ENDLESS

DIVERGENCE = 1e5  # An iterate that grows by this has diverged. No bounded problem asks for it.
OVERFLOW = 1e6 * ENDLESS  # With a fixed rho there is no recovery, so a run goes on this far.
STRETCH_SECONDS = 0.02  # An outside x-step is timed by the clock, since its work is unknown.

X_STEP, Z_STEP, U_STEP = range(3)  # The state's `phase` is the step at which the loop resumes.


class OutsideStep(Protocol):
    """This is an x-step that Python takes, between two calls of the compiled loop."""

    def begin(self, x: Floats) -> None:
        """Forget the last run, and expect solutions near x."""

    def solve(self, it: AdmmIterate, rho: float) -> bool:
        """Replace the right-hand side in `it.x` with the solution. Tell whether there is one."""


class StoppingCriteria(NamedTuple):
    max_iter: int
    eps_abs: float
    eps_rel: float


# The default stopping criteria with and without a polish. More iterations before one gained
# nothing. Without one, `optimal` needs far more accuracy.
BEFORE_POLISH = StoppingCriteria(max_iter=40, eps_abs=1e-3, eps_rel=1e-3)
ADMM_ALONE = StoppingCriteria(max_iter=10_000, eps_abs=1e-10, eps_rel=1e-10)


class Helpers(NamedTuple):
    """These threads share the projections of one large run."""

    pool: Executor
    threads: int


class _LeftToPython(NamedTuple):
    """This stands for an outside x-step in the compiled loop, which then compiles no factors."""

    unused: int = 0


@inner
def _leave(step: _LeftToPython, slots: Slots, it: AdmmIterate, state: Any) -> bool:
    return False


_x_step: Any = by_type({KktStep: solve_kkt, _LeftToPython: _leave})


@kernel
def iterate(
    slots: Slots, step: Any, q: Floats, it: AdmmIterate, past: Any, state: Any, last: int
) -> None:
    """Run Algorithm 1 up to iteration `last`. `past` is what an acceleration remembers.

    The loop returns early for a step that is left to the caller, and the next call resumes after
    that step. It leaves any x-step but a `KktStep`, and the products if `state.is_shared`.
    """
    while state.status == RUNNING and state.iteration < last:
        if state.phase == X_STEP:
            right_side(slots, q, state.rho, it)
            state.phase = Z_STEP
            if not _x_step(step, slots, it, state):
                return
        if state.phase == Z_STEP:
            project_bounds(slots, it)
            accelerate(past, slots, it, state.rho)
            state.phase = U_STEP
            if state.is_shared:
                return
            project_products(slots, it, int64(0), int64(1))
        update_duals(it, state)
        adapt(slots, it, state)
        state.phase = X_STEP


_project_share = kernel(project_products)


class Run:
    """This is one run, from the nodes x of the layout's model and their multipliers, if any."""

    def __init__(
        self,
        layout: Layout,
        step: KktStep | OutsideStep,
        q: Floats,
        x: Floats,
        duals: Duals | None,
        *,
        rho: float,  # relative to the unit of cost
        adaptive: bool,
        criteria: StoppingCriteria,
        helpers: Helpers | None,
    ) -> None:
        self._layout, self._step, self._q, self._helpers = layout, step, q, helpers
        slots, self._it, self.state = layout.slots, new_iterate(layout.slots), new_state()
        begin(slots, layout.embedding, q, x, float(rho), adaptive, criteria, self._it, self.state)
        self.state["is_shared"] = helpers is not None
        if duals is not None:
            self._it.u[:] = layout.multipliers(x, duals) / self.state["rho"]
        self._past = anderson.past_for(slots, criteria.max_iter if adaptive else 0)
        if isinstance(step, KktStep):
            self.halt = halt_flag(step.kkt.pattern, step.work)
        else:
            self.halt = None
            step.begin(layout.variables(x))

    @property
    def running(self) -> bool:
        return self.state["status"] == RUNNING

    @property
    def steps(self) -> int:
        return int(self.state["iteration"])

    def advance(self, count: int) -> None:
        """Take at most `count` iterations, and fewer if outside x-steps are slow."""
        slots, step, it, state = self._layout.slots, self._step, self._it, self.state
        compiled = step if isinstance(step, KktStep) else _LeftToPython()
        last, end = self.steps + count, time.perf_counter() + STRETCH_SECONDS
        while True:
            iterate(slots, compiled, self._q, it, self._past, state, last)
            if state["phase"] == X_STEP or not self.running:
                return
            if self._helpers and state["phase"] == U_STEP:
                pool, parts = self._helpers
                list(pool.map(partial(_project_share, slots, it), range(parts), [parts] * parts))
            elif not isinstance(step, KktStep) and not step.solve(it, float(state["rho"])):
                state["status"] = FAILED
            if time.perf_counter() > end:
                last = self.steps + 1

    def variables(self, best: bool) -> Floats:
        """Return ONE and the model's variables, at the last iterate or at the best."""
        x = np.empty(self._layout.splitting.model.free.size + 1)
        _read_variables(self._layout.embedding, self._it, self.state, best, x)
        return x

    def duals(self) -> Duals:
        """Return the model's multipliers at the last iterate."""
        layout, step, rho, u = self._layout, self._step, self.state["rho"], self._it.u
        if not self.steps:
            return layout.splitting.model.no_duals()
        if isinstance(step, ExactStep):
            return layout.duals(*step.multipliers(), rho * u)
        weight = layout.slots.weight
        return layout.duals(rho * weight * u[: weight.size], np.zeros(0), rho * u)


def new_iterate(slots: Slots) -> AdmmIterate:
    boxed = slots.weight.size
    return AdmmIterate(np.empty(boxed), *np.zeros((5, boxed + slots.source.size)))


def new_state() -> Any:
    return np.zeros((), dtype=STATE)[()]


@kernel
def begin(
    slots: Slots,
    embedding: Embedding,
    q: Floats,
    x: Floats,
    rho: float,
    adaptive: bool,
    criteria: StoppingCriteria,
    it: AdmmIterate,
    state: Any,
) -> None:
    """Begin a run at u = 0 and z = Sv, clipped, where v is the scaled variables of the nodes x."""
    node, d, A = embedding.node, embedding.d, embedding.A
    v, z, boxed = it.x, it.z, slots.lower.size
    for j in range(boxed):
        v[j] = x[node[j]] / d[j] if j < d.size else 0.0
    for e in range(A.value.size if boxed > d.size else 0):
        v[d.size + A.row[e]] += A.value[e] * v[A.column[e]]
    largest = 1.0
    for s in range(z.size):
        if s < boxed:
            z[s] = min(max(v[s], slots.lower[s]), slots.upper[s])
        else:
            z[s] = slots.gain[s - boxed] * v[slots.source[s - boxed]]
        it.best_z[s], it.u[s], largest = z[s], 0.0, max(largest, abs(z[s]))
    state.unit = cost_unit(embedding.curvature, q) if embedding.is_scaled else 1.0
    state.rho, state.adaptive, state.decreases_left = rho * state.unit, adaptive, MOST_DECREASES
    state.max_iter, state.eps_abs, state.eps_rel = criteria
    state.primal = state.dual = state.last_worst = state.best = np.inf
    state.worst, state.ceiling = 0.0, (DIVERGENCE if adaptive else OVERFLOW) * largest
    state.iteration, state.phase, state.status = 0, X_STEP, RUNNING


@inner
def read_variables(
    embedding: Embedding, it: AdmmIterate, state: Any, best: bool, x: Floats
) -> None:
    """Fill x with ONE and the first variables. With `best`, take the iterate of least residual."""
    z = it.best_z if best and state.status != CONVERGED else it.z
    x[0] = 1.0
    for j in range(1, x.size):
        x[j] = z[j - 1] * embedding.d[j - 1]


_read_variables = kernel(read_variables)
