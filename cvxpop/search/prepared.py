"""All that the starts of one problem share. It is plain arrays, so it can travel to a worker."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cvxpop import tuning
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
from cvxpop.qop.model import Box, Duals, Model, changed
from cvxpop.qop.optimality import Point, Yardstick, measure, yardstick
from cvxpop.qop.scaling import node_sizes, variable_sizes
from cvxpop.qop.splitting import Splitting, split
from cvxpop.qop.standard_form import guaranteed_rho, relax, with_copies
from cvxpop.search import work

KKT = "KKT"  # the back end that is no cvxpy solver
DIRECT_STEPS: dict[str, Any] = {"OSQP": OsqpStep, "CLARABEL": ClarabelStep, "SCS": ScsStep}


class Variant(NamedTuple):
    """The options that decide what is prepared."""

    rho: float | str | None
    gamma: float | None
    solver: str | None
    solver_opts: dict[str, Any]
    scaling: bool
    polish: bool

    @property
    def rewrites(self) -> bool:
        """Whether to presolve and scale. gamma weighs the user's own equalities, in their units."""
        return self.scaling and self.gamma is None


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
    iteration_work: float
    finish_work: float

    def with_cost(self, model: Model) -> "Prepared":
        """Take on the cost that `model` puts on its variables."""
        flat, layout = self.flat.with_cost(model), self.layout
        stick = self.stick.with_cost(flat.model)
        q = layout.splitting.linear_cost(model) * layout.d
        return changed(self, model=model, flat=flat, stick=stick, q=q)

    def measure(self, x: Floats, duals: Duals | None = None) -> Point:
        """Judge the variables of x, once they are put within their limits and rounded."""
        model = self.flat.model
        x = model.complete(x[: self.flat.first_inner])
        if duals is None or model.integer.size == model.free.size:
            duals = model.no_duals()
        return measure(model, self.stick.holding(model.integer, x), x, duals)

    def has_escaped(self, point: Point, feas_tol: float) -> bool:
        """Whether a feasible point has an objective, and a variable, beyond all bounds."""
        usual = self.stick.usual_objective
        if point.violation > feas_tol or point.objective > -tuning.ESCAPED * usual:
            return False
        endless = self.reachable.upper - self.reachable.lower == np.inf
        reach = tuning.ESCAPED if point.error > tuning.STATIONARY else tuning.ENDLESS
        return bool((endless & (abs(point.x[: endless.size]) >= reach * self.stick.size)).any())


def prepare(model: Model, reachable: Box, variant: Variant) -> Prepared:
    flat = flatten(model)
    of_variables = Box(reachable.lower[: flat.first_inner], reachable.upper[: flat.first_inner])
    stick = yardstick(flat, variable_sizes(flat.model, of_variables))
    size = stick.size

    splitting, rho = _splitting(model, variant)
    back_end, own, own_sizes = _back_end(splitting, variant), splitting.model, None
    if variant.rewrites:
        box = reachable if own is model else propagate(own.tape, own.box)
        splitting, own_sizes = splitting.fenced(box or own.box), node_sizes(own, size)
    layout = Layout(splitting, own_sizes, exact=back_end != KKT)
    kkt = kkt_system(layout) if back_end == KKT else None
    system = newton.newton_system(flat) if variant.polish and not model.cones.cones else None
    moves = tabu.reach(flat) if variant.polish else None
    return Prepared(
        variant, model, of_variables, flat, node_sizes(flat.model, size), stick,
        layout, splitting.q, rho, back_end, kkt, system, moves,
        work.of_iteration(layout, kkt), work.of_finish(flat, system),
    ).with_cost(model)  # fmt: skip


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


class Workspace:
    """What one thread writes to as it runs starts, and keeps from one start to the next."""

    def __init__(self, prepared: Prepared) -> None:
        self.step = _x_step(prepared)
        self.buffers = None if prepared.system is None else newton.buffers(prepared.system)


def _x_step(prepared: Prepared) -> XStep:
    layout, options = prepared.layout, prepared.variant.solver_opts
    if prepared.kkt is not None:
        return KktStep(layout, prepared.kkt)
    direct = DIRECT_STEPS.get(prepared.back_end)
    return direct(layout, options) if direct else CvxpyStep(layout, options, prepared.back_end)
