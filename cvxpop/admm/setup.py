"""This module sets up what all runs of ADMM on one model share, and chooses their x-step."""

from typing import Any, NamedTuple

import numpy as np

from cvxpop.admm import cg_step
from cvxpop.admm.conic_step import ClarabelStep, ScsStep
from cvxpop.admm.cvxpy_step import CvxpyStep
from cvxpop.admm.kkt_step import Kkt, KktStep, analyze_kkt, kkt_system, new_kkt_step
from cvxpop.admm.layout import EQUALITY_WEIGHT, Layout
from cvxpop.admm.osqp_step import OsqpStep
from cvxpop.admm.run import OutsideStep
from cvxpop.admm.splitting.splitting import Splitting, split
from cvxpop.admm.splitting.standard_form import guaranteed_rho, relax, with_copies
from cvxpop.jit import Floats
from cvxpop.linalg.ldl import Analyze, Cost
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box, Model
from cvxpop.nlp.scaling import node_sizes

FACTORS_PER_ITERATION = 0.2  # rho changes, and needs a new factor, at most every fifth iteration.
CHEAP_ITERATION = 1e6  # An x-step by factors is always chosen if it takes fewer nanoseconds.

KKT, CG = "KKT", "CG"  # These back ends are our own, and the others are named as in cvxpy.
DIRECT_STEPS: dict[str, Any] = {"OSQP": OsqpStep, "CLARABEL": ClarabelStep, "SCS": ScsStep}


class Variant(NamedTuple):
    """These are the options that choose among the forms of Algorithm 1."""

    rho: float | str | None
    gamma: float | None
    solver: str | None
    solver_opts: dict[str, Any]
    scaling: bool

    @property
    def rewrites(self) -> bool:
        """Tell whether to presolve and scale. gamma needs the user's own equalities and units."""
        return self.scaling and self.gamma is None


class AdmmSetup(NamedTuple):
    """This is what the runs share. It is plain arrays, so it can travel to a worker."""

    variant: Variant
    layout: Layout
    q: Floats  # the scaled linear cost
    rho: float | None  # None if it adapts
    back_end: str
    kkt: Kkt | None
    iteration_work: float

    def new_x_step(self) -> KktStep | OutsideStep:
        """Return an x-step for one thread, which keeps its factors or solver between starts."""
        layout, options = self.layout, self.variant.solver_opts
        if self.kkt is not None:
            return new_kkt_step(self.kkt)
        if self.back_end == CG:
            return cg_step.CgStep(layout)
        direct = DIRECT_STEPS.get(self.back_end)
        return direct(layout, options) if direct else CvxpyStep(layout, options, self.back_end)

    def describe(self) -> str:
        if self.kkt is not None:
            return f"KKT system by {self.kkt.pattern.describe()}"
        return "conjugate gradients, matrix-free" if self.back_end == CG else self.back_end


def set_up_admm(
    model: Model,
    reachable: Box,
    sizes: Floats,
    variant: Variant,
    matrix_free: bool,
    analyze: Analyze,
) -> AdmmSetup:
    """Split the model, scale it, and prepare its x-step.

    `reachable` holds every feasible point, and `sizes` are those of ONE and the variables. The few
    iterations before a `matrix_free` polish would not repay a factorization.
    """
    splitting, rho = _splitting(model, variant)
    back_end, own, own_sizes = _back_end(splitting, variant), splitting.model, None
    if variant.rewrites:
        splitting = _with_product_bounds(splitting, model, reachable)
        own_sizes = node_sizes(own, sizes)
    if matrix_free and back_end == KKT and rho is None and variant.gamma is None:
        back_end = CG
    analysis = analyze_kkt(splitting, analyze) if back_end != CG and not variant.solver else None
    if analysis and not _is_worth_factoring(splitting, analysis.cost):
        back_end = CG
    weight = cg_step.EQUALITY_WEIGHT if back_end == CG else EQUALITY_WEIGHT
    layout = Layout(
        splitting, own_sizes, back_end not in (KKT, CG), weight, back_end not in (KKT, CG, "OSQP")
    )
    kkt = kkt_system(layout, analysis) if analysis and back_end == KKT else None
    q, work = scaled_cost(layout, model), _iteration_work(layout, back_end, kkt)
    return AdmmSetup(variant, layout, q, rho, back_end, kkt, work)


def _with_product_bounds(splitting: Splitting, model: Model, reachable: Box) -> Splitting:
    own = splitting.model
    box = reachable if own.tape is model.tape else propagate(own.tape, own.box)
    return splitting.with_product_bounds(box or own.box)


def scaled_cost(layout: Layout, model: Model) -> Floats:
    """Return q, with the cost that `model` puts on its variables."""
    return layout.splitting.linear_cost(model) * layout.d


def _splitting(model: Model, variant: Variant) -> tuple[Splitting, float | None]:
    """Return the splitting for a variant, and its fixed rho if it has one."""
    rho: Any = variant.rho
    if variant.gamma is None:
        return split(model), rho
    explicit = with_copies(model)
    rho = guaranteed_rho(explicit, variant.gamma) if rho == "guaranteed" else rho
    return relax(explicit, variant.gamma), rho


def _back_end(splitting: Splitting, variant: Variant) -> str:
    if variant.solver is not None:
        return variant.solver
    # With the paper's rho or gamma, the x-step is the paper's too: it keeps inequalities exactly.
    as_published = variant.rho is not None or variant.gamma is not None
    box = splitting.box
    return "OSQP" if as_published and np.any(box.bounded() & (box.lower < box.upper)) else KKT


def _is_worth_factoring(splitting: Splitting, cost: Cost) -> bool:
    work = 2 * cost.entries + FACTORS_PER_ITERATION * cost.work()
    return work <= max(CHEAP_ITERATION, cg_step.work(splitting)) and cost.fits_in_memory()


def _iteration_work(layout: Layout, back_end: str, kkt: Kkt | None) -> float:
    """Return the nanoseconds of a pass over the slots and an x-step, as fitted to timings."""
    slots = layout.slots
    work = 100.0 + 5 * (slots.weight.size + slots.source.size) + 40 * slots.kind.size
    work += 500 * len(slots.graphs) + (slots.cones.work() if slots.apex.size else 0.0)
    if back_end == CG:
        return work + cg_step.work(layout.splitting)
    if kkt is None:
        return 4e4 + 200 * work + layout.splitting.cones.work()
    return work + 2 * kkt.pattern.entries + 4 * kkt.pattern.order.size
