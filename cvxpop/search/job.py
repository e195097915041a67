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
from cvxpop.search.sampler import Hints, InitialPoint

# Before a matrix-free polish, ADMM may cost as much as this many Hessian-vector products. It saves
# none of them, and an iteration on the lifted model costs ten or more.
ADMM_PRODUCTS = 50


class Stages(NamedTuple):
    """This holds the set-up of each stage of a start. A stage is given only its own."""

    nlp: Nlp
    admm: AdmmSetup
    polish: PolishSetup | None  # None with `polish=False`
    incidence: Incidence | None  # for annealing, if the model gets any

    def default_criteria(self) -> StoppingCriteria:
        """Return when ADMM stops, unless the user says otherwise."""
        if self.polish is None:
            return ADMM_ALONE
        sweeps = self.polish.choice.sweeps
        if sweeps is None:
            return BEFORE_POLISH
        affordable = int(ADMM_PRODUCTS * sweeps.work() / self.admm.iteration_work)
        return BEFORE_POLISH._replace(max_iter=min(max(affordable, 2), BEFORE_POLISH.max_iter))

    def start_bytes(self) -> float:
        """Return the memory that a start takes while it runs."""
        factors = [self.admm.kkt.pattern] if self.admm.kkt else []
        if self.polish and self.polish.choice.sweeps is None:
            factors.append(self.polish.choice.system.pattern)
        vectors = 50 * self.admm.layout.slots.source.size + 400 * self.nlp.flat.model.size
        return vectors + sum(8.0 * (pattern.entries + pattern.row.size) for pattern in factors)

    def searches(self, initial: InitialPoint) -> bool:
        """Tell whether a start searches the integers, or the corners of a box, after ADMM."""
        corners = self.incidence is not None and not initial.is_candidate  # The user's point stays.
        return initial.local_search and (corners or self.nlp.flat.model.integer.size > 0)

    def polisher(self, workspace: "Workspace", recorder: Recorder) -> Polisher:
        assert self.polish is not None
        return Polisher(self.nlp, self.polish, workspace.buffers, recorder)


def set_up(
    model: Model,
    reachable: Box,
    variant: Variant,
    polish: bool,
    feas_tol: float,
    analyze: Analyze,
    begin: Callable[[str], object],
) -> Stages:
    """Set up each stage. `begin` is called with the name of each part."""
    begin("scaling")
    nlp = nlp_of(model, forms_of(model), reachable, feas_tol)
    begin("setting up the polish")
    setup = set_up_polish(nlp.without_cones.flat, analyze) if polish else None
    begin("setting up ADMM")
    matrix_free = setup is not None and setup.choice.sweeps is not None
    admm = set_up_admm(model, reachable, nlp.tolerances.size, variant, matrix_free, analyze)
    return Stages(nlp, admm, setup, incidence_of(nlp.flat) if polish else None)


class Workspace:
    """This is what one thread writes to as it runs starts, and keeps from one to the next."""

    def __init__(self, stages: Stages) -> None:
        self.x_step = stages.admm.new_x_step()
        self.buffers = None if stages.polish is None else stages.polish.new_buffers()
        self.scratch: Any = None  # made by the first compiled round


class Job(NamedTuple):
    """This is all that a worker needs to run any start of a multistart."""

    stages: Stages
    hints: Hints
    criteria: StoppingCriteria
    readout: Readout
    history: bool

    def recorder(self, deadline: Deadline, listeners: Listeners | None = None) -> Recorder:
        return Recorder(deadline, self.readout, self.history, listeners)
