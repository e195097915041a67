"""One run of ADMM4POP, advanced in stretches so that the caller can watch and stop it."""

import time
from concurrent.futures import Executor
from typing import Any, NamedTuple, Protocol

import numpy as np

from cvxpop.admm import anderson, iteration, kkt_step, penalty
from cvxpop.admm.iteration import CONVERGED, FAILED, RUNNING, STATE, AdmmIterate
from cvxpop.admm.kkt_step import KktStep
from cvxpop.admm.layout import Embedding, Layout, Slots
from cvxpop.jit import Floats, kernel
from cvxpop.model.model import Duals
from cvxpop.nlp.optimality import ENDLESS

MOST_DECREASES = 20  # rho falls only so often, so that it ends up fixed or rising
DIVERGENCE = 1e5  # growth of the scaled iterate that no bounded problem asks for
OVERFLOW = 1e6 * ENDLESS  # with a fixed rho a run goes on until it has surely diverged
STRETCH_SECONDS = 0.02  # no estimate of work foresees what a named solver takes for an x-step

_right_side = kernel(iteration.right_side)
_project_bounds = kernel(iteration.project_bounds)
_extrapolate = kernel(anderson.extrapolate)
_project_products = kernel(iteration.project_products)
_update_duals = kernel(iteration.update_duals)
_adapt = kernel(penalty.adapt)


class XStep(Protocol):
    def begin(self, x: Floats) -> None:
        """Forget the last run, and expect solutions near x."""

    def solve(self, it: AdmmIterate, state: Any) -> bool:
        """Replace the right-hand side in `it.x` with the solution. Tell whether there is one."""

    def multipliers(self, it: AdmmIterate, rho: float) -> tuple[Floats, Floats]:
        """Those of the bounds and rows, and those of the cones."""


class StoppingCriteria(NamedTuple):
    max_iter: int
    eps_abs: float
    eps_rel: float


BEFORE_POLISH = StoppingCriteria(max_iter=40, eps_abs=1e-3, eps_rel=1e-3)  # more gained nothing
ADMM_ALONE = StoppingCriteria(max_iter=10_000, eps_abs=1e-10, eps_rel=1e-10)  # for `optimal`


class Penalty(NamedTuple):
    rho: float  # the first, relative to the unit
    unit: float  # of the cost
    adaptive: bool


class Helpers(NamedTuple):
    """Threads that share the projections of one large run."""

    pool: Executor
    threads: int


class Run:
    """Starts from the point x of the layout's model, and from its multipliers if there are any."""

    def __init__(
        self,
        layout: Layout,
        step: XStep,
        q: Floats,
        x: Floats,
        duals: Duals | None,
        *,
        rho: float,  # relative to the layout's unit of cost
        adaptive: bool,
        criteria: StoppingCriteria,
        helpers: Helpers | None,
    ) -> None:
        self._layout, self._step, self._q, self._helpers = layout, step, q, helpers
        slots, first = layout.slots, Penalty(float(rho), layout.cost_unit(q), adaptive)
        self._it, self.state = new_iterate(slots), new_state()
        begin(slots, layout.embedding, x, first, criteria, self._it, self.state)
        if duals is not None:
            self._it.u[:] = layout.multipliers(x, duals) / self.state["rho"]
        size = self._it.z.size
        self._past: Any = anderson.Plain()
        if adaptive and criteria.max_iter >= anderson.LEAST_ITERATIONS and not slots.integer.size:
            self._past = anderson.anderson(size) if size <= anderson.MOST_SLOTS else self._past
        self.halt = step.halt if isinstance(step, KktStep) else None
        step.begin(layout.variables(x))

    @property
    def running(self) -> bool:
        return self.state["status"] == RUNNING

    @property
    def steps(self) -> int:
        return int(self.state["iteration"])

    def advance(self, count: int) -> None:
        """Take at most `count` iterations, and fewer if the x-steps are slow."""
        helpers, end = self._helpers, time.perf_counter() + STRETCH_SECONDS
        slots, step, it, state = self._layout.slots, self._step, self._it, self.state
        if isinstance(step, KktStep) and helpers is None:
            kkt_step.iterate(slots, step.kkt, step.factors, self._q, it, self._past, state, count)
            return
        parts = helpers.threads if helpers else 1
        spread: Any = helpers.pool.map if helpers else map
        for _ in range(count):
            _right_side(slots, self._q, state["rho"], it)
            if not step.solve(it, state):
                state["status"] = FAILED
                return
            _project_bounds(slots, it)
            if isinstance(self._past, anderson.Anderson):
                _extrapolate(self._past, slots, it, state["rho"])
            list(spread(lambda part: _project_products(slots, it, part, parts), range(parts)))
            _update_duals(it, state)
            _adapt(slots, it, state)
            if not self.running or time.perf_counter() > end:
                return

    def variables(self, best: bool) -> Floats:
        """ONE and the model's variables, in the last iterate or the one of least residual."""
        it, count = self._it, self._layout.splitting.model.free.size
        z = it.best_z if best and self.state["status"] != CONVERGED else it.z
        x = np.ones(count + 1)
        x[1:] = z[:count] * self._layout.d[:count]
        return x

    def duals(self) -> Duals:
        layout, it, rho = self._layout, self._it, self.state["rho"]
        if not self.state["iteration"]:
            return layout.splitting.model.no_duals()
        return layout.duals(*self._step.multipliers(it, rho), rho * it.u)


def new_iterate(slots: Slots) -> AdmmIterate:
    boxed = slots.weight.size
    return AdmmIterate(np.empty(boxed), *np.zeros((5, boxed + slots.source.size)))


def new_state() -> Any:
    return np.zeros((), dtype=STATE)[()]


@kernel
def begin(
    slots: Slots,
    embedding: Embedding,
    x: Floats,
    first: Penalty,
    criteria: StoppingCriteria,
    it: AdmmIterate,
    state: Any,
) -> None:
    """Make z the point Sv within its bounds, where v holds the scaled variables of the nodes x."""
    (node, d, A), v, z, boxed = embedding, it.x, it.z, slots.lower.size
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
    state.rho, state.unit, state.adaptive = first.rho * first.unit, first.unit, first.adaptive
    state.max_iter, state.eps_abs, state.eps_rel = criteria
    state.primal = state.dual = state.last_worst = state.best = np.inf
    state.worst, state.ceiling = 0.0, (DIVERGENCE if first.adaptive else OVERFLOW) * largest
    state.iteration, state.decreases_left, state.status = 0, MOST_DECREASES, RUNNING
