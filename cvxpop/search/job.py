"""This module holds what a start is given. A job is plain arrays, so it can travel to a worker."""

from collections.abc import Callable
from typing import Any, NamedTuple

from cvxpop.admm.run import ADMM_ALONE, BEFORE_POLISH, StoppingCriteria
from cvxpop.admm.setup import AdmmSetup, Variant, set_up_admm
from cvxpop.linalg.ldl import Analyze
from cvxpop.model.model import Box, Model
from cvxpop.nlp.nlp import Nlp, forms_of, nlp_of
from cvxpop.polish.polisher import Polisher, PolishSetup, set_up_polish
from cvxpop.runtime.deadline import Deadline
from cvxpop.runtime.monitor import Listeners, Recorder
from cvxpop.runtime.readout import Readout
from cvxpop.search.discrete.incidence import Incidence, incidence_of
from cvxpop.search.fitting.screening import Fit
from cvxpop.search.sampler import Hints, InitialPoint

# Before a matrix-free polish, ADMM may cost as much as this many Hessian-vector products. It saves
# few of them, and an iteration on the lifted model costs ten or more.
ADMM_PRODUCTS = 50


class Stages(NamedTuple):
    """This holds the set-up of each stage of a start. A stage is given only its own."""

    nlp: Nlp
    admm: AdmmSetup | None  # None if the polish begins at the initial point
    polish: PolishSetup | None  # None with `polish=False`
    incidence: Incidence | None  # for annealing, if the model gets any

    def default_criteria(self) -> StoppingCriteria:
        """Return when ADMM stops, unless the user says otherwise."""
        if self.polish is None:
            return ADMM_ALONE
        sweeps = self.polish.choice.sweeps
        if sweeps is None or self.admm is None:
            return BEFORE_POLISH
        affordable = int(ADMM_PRODUCTS * sweeps.work() / self.admm.iteration_work)
        return BEFORE_POLISH._replace(max_iter=min(max(affordable, 2), BEFORE_POLISH.max_iter))

    def slots(self) -> int:
        """Return the number of ADMM's slots in blocks and cones."""
        return self.admm.layout.slots.source.size if self.admm else 0

    def start_bytes(self) -> float:
        """Return the memory that a start takes while it runs."""
        factors = [self.admm.kkt.pattern] if self.admm and self.admm.kkt else []
        if self.polish and self.polish.choice.sweeps is None:
            factors.append(self.polish.choice.system.pattern)
        vectors = 50 * self.slots() + 400 * self.nlp.flat.model.size
        return vectors + sum(8.0 * (pattern.entries + pattern.row.size) for pattern in factors)

    def searches(self, initial: InitialPoint) -> bool:
        """Tell whether a start searches the integers, or the corners of a box, after ADMM."""
        corners = self.incidence is not None and not initial.is_candidate  # The user's point stays.
        return initial.local_search and (corners or self.nlp.flat.model.integer.size > 0)

    def polisher(self, workspace: "Workspace", recorder: Recorder) -> Polisher:
        assert self.polish is not None
        return Polisher(self.nlp, self.polish, workspace.buffers, recorder)


class SetupOptions(NamedTuple):
    """This holds the options on which a set-up depends."""

    variant: Variant
    polish: bool
    feas_tol: float
    asks_for_admm: bool  # whether any option says how ADMM is to run


def set_up(
    model: Model,
    reachable: Box,
    options: SetupOptions,
    analyze: Analyze,
    begin: Callable[[str], object],
) -> Stages:
    """Set up each stage. `begin` is called with the name of each part."""
    begin("scaling")
    nlp = nlp_of(model, forms_of(model), reachable, options.feas_tol)
    begin("setting up the polish")
    polish = set_up_polish(nlp.without_cones.flat, analyze) if options.polish else None
    begin("setting up ADMM")
    return with_admm(model, reachable, nlp, polish, options, analyze)


def with_admm(
    model: Model,
    reachable: Box,
    nlp: Nlp,
    polish: PolishSetup | None,
    options: SetupOptions,
    analyze: Analyze,
) -> Stages:
    """Return the stages, of which ADMM and the annealing are set up here if they are to run.

    Before a matrix-free polish, ADMM costs more than it saves. It then runs only if the user asks,
    or to round integers, to enter cones and domains, or to lead to a corner for the annealing.
    """
    sweeps, incidence = polish and polish.choice.sweeps, incidence_of(nlp.flat) if polish else None
    is_needed = options.asks_for_admm or model.integer.size or nlp.smooth or incidence
    if sweeps and not (is_needed or sweeps.has_functions):
        return Stages(nlp, None, polish, None)
    admm = set_up_admm(
        model, reachable, nlp.tolerances.size, options.variant, bool(sweeps), analyze
    )
    return Stages(nlp, admm, polish, incidence)


class Workspace:
    """This is what one thread writes to as it runs starts, and keeps from one to the next."""

    def __init__(self, stages: Stages) -> None:
        self.x_step = stages.admm and stages.admm.new_x_step()
        self.buffers = None if stages.polish is None else stages.polish.new_buffers()
        self.scratch: Any = None  # made by the first compiled round


class Job(NamedTuple):
    """This is all that a worker needs to run any start of a multistart."""

    stages: Stages
    hints: Hints
    criteria: StoppingCriteria
    readout: Readout
    history: bool
    fit: Fit | None = None  # if the model is searched as a regression

    def recorder(self, deadline: Deadline, listeners: Listeners | None = None) -> Recorder:
        return Recorder(deadline, self.readout, self.history, listeners)
