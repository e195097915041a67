"""All that the starts of one problem share. It is plain arrays, so it can travel to a worker."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cvxpop.admm.conic_step import ClarabelStep, ScsStep
from cvxpop.admm.cvxpy_step import CvxpyStep
from cvxpop.admm.kkt_step import Kkt, KktStep, kkt_system
from cvxpop.admm.layout import Layout
from cvxpop.admm.osqp_step import OsqpStep
from cvxpop.admm.run import XStep
from cvxpop.jit import Floats
from cvxpop.polish import newton, tabu
from cvxpop.qop.flatten import Flat, flatten
from cvxpop.qop.intervals import propagate
from cvxpop.qop.model import Box, Model
from cvxpop.qop.optimality import Yardstick
from cvxpop.qop.scaling import node_sizes, variable_sizes
from cvxpop.qop.splitting import Splitting, split
from cvxpop.qop.standard_form import guaranteed_rho, relax, with_copies

KKT = "KKT"  # the back end that is no cvxpy solver


class Variant(NamedTuple):
    """The options that decide what is prepared."""

    rho: float | str | None
    gamma: float | None
    solver: str | None
    solver_opts: dict[str, Any]
    scaling: bool
    polish: bool


@dataclass(frozen=True)
class Prepared:
    variant: Variant
    model: Model
    reachable: Box  # the propagated limits of ONE and the variables
    flat: Flat
    sizes: Floats  # of the flat model's nodes
    stick: Yardstick
    layout: Layout
    q: Floats
    rho: float | None
    back_end: str
    kkt: Kkt | None
    system: newton.System | None
    moves: tabu.Reach | None

    def with_cost(self, model: Model) -> "Prepared":
        """Take on the cost that `model` puts on its variables."""
        flat, layout = self.flat.with_cost(model), self.layout
        cost = flat.model.cost
        stick = self.stick._replace(cost=cost, unit=_unit(cost, self.sizes))
        q = layout.splitting.linear_cost(model) * layout.d
        return replace(self, model=model, flat=flat, stick=stick, q=q)

    def iteration_work(self) -> float:
        """An estimate, in nanoseconds, that unlike a clock is the same in every run."""
        slots = self.layout.slots
        work = 100 + 5 * (slots.weight.size + slots.index.size) + 40 * slots.kind.size
        if self.kkt is not None:
            return work + 2 * self.kkt.pattern.index.size + 4 * self.kkt.pattern.order.size
        return 4e4 + 200 * work + self._conic_work()

    def finish_work(self) -> float:
        """The same for one step of the finish."""
        work = 500 + 100 * self.flat.model.size + 20 * self.flat.model.tape.coef.size
        if self.system is None:
            return 8e5 + 100 * work + self._conic_work()
        return work + 10 * self.system.pattern.index.size + 0.3 * self.system.pattern.flops()

    def _conic_work(self) -> float:
        return float(
            sum(2e4 + (cone.kind == "psd") * cone.size**3 for cone in self.model.cones.cones)
        )


def prepare(model: Model, reachable: Box, variant: Variant) -> Prepared:
    first = model.free.size + 1
    whole, reachable = reachable, Box(reachable.lower[:first], reachable.upper[:first])
    flat = flatten(model)
    size = variable_sizes(flat.model, reachable)
    splitting, rho = _splitting(model, variant)
    back_end = _back_end(splitting, variant)
    scaled = variant.scaling and variant.gamma is None
    if scaled:
        own = splitting.model
        splitting = splitting.fenced(
            whole if own is model else propagate(own.tape, own.box) or own.box
        )
    layout = Layout(
        splitting, node_sizes(splitting.model, size) if scaled else None, back_end != KKT
    )

    sizes, box = node_sizes(flat.model, size), flat.model.box
    stick = Yardstick(flat.model.cost, *box, flat.model.row_gain, size, 1.0)
    smooth = variant.polish and not model.cones.cones and model.integer.size < model.free.size
    prepared = Prepared(
        variant, model, reachable, flat, sizes, stick, layout, splitting.q, rho, back_end,
        kkt=kkt_system(layout) if back_end == KKT else None,
        system=newton.newton_system(flat) if smooth else None,
        moves=tabu.reach(flat) if variant.polish and model.integer.size else None,
    )  # fmt: skip
    return prepared.with_cost(model)


def _splitting(model: Model, variant: Variant) -> tuple[Splitting, float | None]:
    rho: Any = variant.rho
    if variant.gamma is None:
        return split(model), rho
    explicit = with_copies(model)
    rho = guaranteed_rho(explicit, variant.gamma) if rho == "guaranteed" else rho
    return relax(explicit, variant.gamma), rho


def _back_end(splitting: Splitting, variant: Variant) -> str:
    if splitting.cones.cones and variant.solver == "OSQP":
        raise ValueError("OSQP cannot keep this model's cones. Use solver=cp.CLARABEL or cp.SCS.")
    if variant.solver is not None:
        return variant.solver
    if splitting.cones.cones:
        return "CLARABEL"
    # With the paper's rho or gamma, the x-step is the paper's too: it keeps inequalities exactly.
    as_published = variant.rho is not None or variant.gamma is not None
    box = splitting.box
    return "OSQP" if as_published and np.any(box.bounded() & (box.lower < box.upper)) else KKT


def _unit(cost: Floats, sizes: Floats) -> float:
    """Errors in an objective are absolute below 1, unless all of it is smaller than that."""
    largest = float(abs(cost[1:] * sizes[1:]).max())
    return min(1.0, largest) if largest > 0 else 1.0


class Workspace:
    """What one thread writes to as it runs starts, and keeps from one start to the next."""

    def __init__(self, prepared: Prepared) -> None:
        self.step = _x_step(prepared)
        self.buffers = None if prepared.system is None else newton.buffers(prepared.system)


def _x_step(prepared: Prepared) -> XStep:
    layout, options = prepared.layout, prepared.variant.solver_opts
    if prepared.kkt is not None:
        return KktStep(layout, prepared.kkt)
    direct: Any = {"OSQP": OsqpStep, "CLARABEL": ClarabelStep, "SCS": ScsStep}.get(
        prepared.back_end
    )
    return direct(layout, options) if direct else CvxpyStep(layout, options, prepared.back_end)
