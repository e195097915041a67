"""The incumbent and the best bound, which the relaxations move toward each other."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpop.bounds.gap import gap_scale, relative_gap
from cvxpop.errors import InfeasibleError
from cvxpop.jit import Floats
from cvxpop.model.model import Box, Model
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.optimality import Point

CUTOFF_MARGIN = 1e-6  # of the gap's scale, above the incumbent, so that it stays inside
INTEGRALITY = 1e-6  # a bound this near an integer is not rounded past it
AIM = 0.9  # of gap_tol, since the last touches to the answer may move its value a little

# Runs a local solve from values of ONE and the variables, and gives the incumbent after it.
LocalSolve = Callable[[Floats], Point | None]


class Subject(NamedTuple):
    """What is to be bounded: a model, its flat form, and what is known of ONE and its variables."""

    model: Model
    flat: Flat
    box: Box
    sizes: Floats


class Standing:
    """The points are those of the subject's flat model."""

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
        self._take(incumbent)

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
        """Say that `method` has had its turn."""
        if self._listener is not None:
            self._listener(method, self)

    def raise_bound(self, bound: float, proof: str) -> None:
        """`bound` holds for the points below the cutoff. `proof` says why there may be none."""
        if bound == self.cutoff == np.inf:
            raise InfeasibleError(proof)
        self._bound = max(self._bound, min(bound, self.cutoff))

    def leave_out_above_target(self) -> None:
        """To be called before using a box that lacks those points. No bound then passes them."""
        self.cutoff = min(self.cutoff, self.target)

    def start_from(self, x: Floats) -> None:
        if self._local_solve is not None:
            self._take(self._local_solve(x))

    def _take(self, incumbent: Point | None) -> None:
        if incumbent is not None and incumbent.objective != self.value:
            self.x, self.value = incumbent.x, incumbent.objective
            scale = gap_scale(self._subject.flat.model, self._subject.sizes, self.x, self.value)
            self._scale, self.tolerance = scale, AIM * self._gap_tol * scale
            self.target = min(self.target, self.value - self.tolerance)
            self.cutoff = min(self.cutoff, self.value + CUTOFF_MARGIN * scale)
