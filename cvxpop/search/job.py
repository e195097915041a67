"""What a start is given. A job is plain arrays, so it can travel to a worker."""

from typing import NamedTuple

from cvxpop.admm.run import StoppingCriteria
from cvxpop.admm.setup import AdmmSetup, Variant, set_up_admm
from cvxpop.deadline import Deadline
from cvxpop.listeners import Listeners
from cvxpop.local_search.incidence import Incidence, incidence_of
from cvxpop.model.model import Box, Model
from cvxpop.nlp.nlp import Nlp, nlp_of
from cvxpop.polish.polisher import Polisher, PolishSetup, set_up_polish
from cvxpop.readout import Readout
from cvxpop.recorder import Recorder
from cvxpop.search.starts import Hints


class Stages(NamedTuple):
    """The set-up of each stage of a start. A stage is given its own, and none of the others."""

    nlp: Nlp
    admm: AdmmSetup
    polish: PolishSetup | None  # None with `polish=False`
    incidence: Incidence | None  # for annealing, if the model gets any

    def with_cost(self, model: Model) -> "Stages":
        """Take on the cost that `model` puts on its variables."""
        return self._replace(nlp=self.nlp.with_cost(model), admm=self.admm.with_cost(model))

    def polisher(self, workspace: "Workspace", recorder: Recorder) -> Polisher:
        assert self.polish is not None
        return Polisher(self.nlp, self.polish, workspace.buffers, recorder)


def set_up(model: Model, reachable: Box, variant: Variant, polish: bool, feas_tol: float) -> Stages:
    nlp = nlp_of(model, reachable, feas_tol)
    admm = set_up_admm(model, reachable, nlp.tolerances.size, variant)
    if not polish:
        return Stages(nlp, admm, None, None)
    return Stages(nlp, admm, set_up_polish(nlp.without_cones.flat), incidence_of(nlp.flat))


class Workspace:
    """What one thread writes to as it runs starts, and keeps from one start to the next."""

    def __init__(self, stages: Stages) -> None:
        self.x_step = stages.admm.new_x_step()
        self.buffers = None if stages.polish is None else stages.polish.new_buffers()


class Job(NamedTuple):
    """All that a worker needs to run any start of a multistart."""

    stages: Stages
    hints: Hints
    criteria: StoppingCriteria
    readout: Readout
    history: bool

    def recorder(self, deadline: Deadline, listeners: Listeners | None = None) -> Recorder:
        return Recorder(deadline, self.readout, self.history, listeners)
