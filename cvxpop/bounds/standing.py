"""Track the incumbent and the best bound, which the relaxations move toward each other."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpop.bounds.gap import gap_scale, relative_gap
from cvxpop.errors import InfeasibleError
from cvxpop.jit import Floats
from cvxpop.model.model import Box, Model
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.optimality import Point

# The distance of the cutoff above the incumbent, relative to the gap's scale. It keeps the
# incumbent inside every relaxation.
CUTOFF_MARGIN = 1e-6
INTEGRALITY = 1e-6  # A bound this near an integer is not rounded past it.
AIM = 0.9  # The share of gap_tol to aim for, since the final polish may move the value a little.

# Runs a local solve from values of ONE and the variables, and gives the incumbent after it.
LocalSolve = Callable[[Floats], Point | None]


class Subject(NamedTuple):
    """This class holds a model to bound, its flat form, and its variables' bounds and sizes."""

    model: Model
    flat: Flat
    box: Box
    sizes: Floats


class Standing:
    """This class holds the incumbent, a point of the subject's flat model, and the best bound."""

    def __init__(
        self,
        subject: Subject,
        gap_tol: float,
        incumbent: Point | None = None,
        local_solve: LocalSolve | None = None,
        listener: Callable[[str, "Standing"], None] | None = None,
    ) -> None:
        self._subject, self._gap_tol, self._local_solve = subject, gap_tol, local_solve
        self._listener, self._scale = listener, 0.0
        self.x: Floats | None = None
        self.value = self.cutoff = np.inf  # points above the cutoff need no bound
        self.target = np.inf  # a bound that reaches it closes the gap
        self.tolerance, self._bound, self.nodes = 0.0, -np.inf, 0
        self.take(incumbent)

    @property
    def bound(self) -> float:
        return min(self._bound, self.value)

    @property
    def is_open(self) -> bool:
        return self._bound < self.target

    @property
    def gap(self) -> float:
        return relative_gap(self.value, self.bound, self._scale)

    def tell(self, method: str) -> None:
        """Tell the listener that `method` has had its turn."""
        if self._listener is not None:
            self._listener(method, self)

    def raise_bound(self, bound: float, proof: str) -> None:
        """Take a bound on the points below the cutoff. If there is no point, raise with `proof`."""
        if bound == self.cutoff == np.inf:
            raise InfeasibleError(proof)
        self._bound = max(self._bound, min(bound, self.cutoff))

    def leave_out_above_target(self) -> None:
        """Lower the cutoff to the target, before using a box that lacks the points above it."""
        self.cutoff = min(self.cutoff, self.target)

    def start_from(self, x: Floats) -> None:
        if self._local_solve is not None:
            self.take(self._local_solve(x))

    def take(self, incumbent: Point | None) -> None:
        """Take a feasible point that is at least as good as the last."""
        if incumbent is not None and incumbent.objective != self.value:
            self.x, self.value = incumbent.x, incumbent.objective
            scale = gap_scale(self._subject.flat.model, self._subject.sizes, self.x, self.value)
            self._scale, self.tolerance = scale, AIM * self._gap_tol * scale
            self.target = min(self.target, self.value - self.tolerance)
            self.cutoff = min(self.cutoff, self.value + CUTOFF_MARGIN * scale)
