"""One run of ADMM4POP, advanced in stretches so that the caller can watch and stop it."""

from concurrent.futures import Executor
from typing import Any, NamedTuple, Protocol

import numpy as np

from cvxpop import tuning
from cvxpop.admm import iteration, kkt_step, penalty
from cvxpop.admm.iteration import CONVERGED, FAILED, RUNNING, STATE, Iterate
from cvxpop.admm.kkt_step import KktStep
from cvxpop.admm.layout import Layout
from cvxpop.jit import Floats, kernel
from cvxpop.qop.model import Duals
from cvxpop.qop.tape import scatter

_right_side = kernel(iteration.right_side)
_project_limits = kernel(iteration.project_limits)
_project_products = kernel(iteration.project_products)
_update_duals = kernel(iteration.update_duals)
_adapt = kernel(penalty.adapt)


class XStep(Protocol):
    def begin(self, x: Floats) -> None:
        """Forget the last run, and expect solutions near x."""

    def solve(self, it: Iterate, state: Any) -> bool:
        """Replace the right-hand side in `it.x` with the solution. Tell whether there is one."""

    def multipliers(self, it: Iterate, rho: float) -> tuple[Floats, Floats]:
        """Those of the limits and rows, and those of the cones."""


class Schedule(NamedTuple):
    rho: float  # relative to the layout's unit of cost
    adaptive: bool
    max_iter: int
    eps_abs: float
    eps_rel: float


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
        plan: Schedule,
        helpers: Helpers | None,
    ) -> None:
        self._layout, self._step, self._q, self._helpers = layout, step, q, helpers
        slots, v, A = layout.slots, layout.variables(x), layout.A
        rows = v[:0] if layout.exact else scatter(layout.m, A.row, A.value * v[A.column])
        z = np.concatenate([v, rows, slots.gain * v[slots.source]])
        boxed = z[: slots.weight.size]
        np.minimum(np.maximum(boxed, slots.lower), slots.upper, out=boxed)
        unit = layout.cost_unit(q)
        rho = plan.rho * unit
        u = np.zeros(z.size) if duals is None else layout.multipliers(x, duals, z) / rho
        self._it = Iterate(np.empty(boxed.size), z, u, np.empty_like(z), np.empty_like(z), z.copy())
        growth = tuning.DIVERGENCE if plan.adaptive else 1e6 * tuning.ENDLESS
        ceiling = growth * max(1.0, abs(z).max())
        residuals = (np.inf,) * 2 + (0.0,) * 3 + (np.inf,) * 2
        self.state: Any = np.array(
            (rho, unit, plan.eps_abs, plan.eps_rel, *residuals, ceiling)
            + (0, plan.max_iter, plan.adaptive, tuning.RELIEFS, RUNNING),
            dtype=STATE,
        )[()]
        step.begin(v)

    @property
    def running(self) -> bool:
        return self.state["status"] == RUNNING

    @property
    def steps(self) -> int:
        return int(self.state["iteration"])

    def advance(self, count: int) -> None:
        helpers = self._helpers
        slots, step, it, state = self._layout.slots, self._step, self._it, self.state
        if isinstance(step, KktStep) and helpers is None:
            kkt_step.iterate(slots, step.kkt, step.factors, self._q, it, state, count)
            return
        parts = helpers.threads if helpers else 1
        spread: Any = helpers.pool.map if helpers else map
        for _ in range(count):
            _right_side(slots, self._q, state["rho"], it)
            if not step.solve(it, state):
                state["status"] = FAILED
                return
            _project_limits(slots, it)
            list(spread(lambda part: _project_products(slots, it, part, parts), range(parts)))
            _update_duals(it, state)
            _adapt(slots, it, state)
            if not self.running:
                return

    def variables(self, best: bool) -> Floats:
        """ONE and the model's variables, in the last iterate or the one of least residual."""
        it, count = self._it, self._layout.splitting.model.free.size
        z = it.best_z if best and self.state["status"] != CONVERGED else it.z
        return np.concatenate([[1.0], z[:count] * self._layout.d[:count]])

    def duals(self) -> Duals:
        layout, it, rho = self._layout, self._it, self.state["rho"]
        if not self.state["iteration"]:
            return layout.splitting.model.no_duals()
        results = it.u[it.u.size - layout.splitting.blocks.node.size :]
        return layout.duals(*self._step.multipliers(it, rho), rho * results)
