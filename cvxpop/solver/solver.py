"""Set a model up once, and solve it for one value of its Parameters after another.

The Parameters go through presolve as nodes, and are then folded into the numbers of a flat model
whose structure never changes. A solve goes on from the last primal-dual point, without ADMM. For
more starts, or if that fails, `instance` gives the set-up of the whole pipeline.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from cvxpop.admm.setup import scaled_cost
from cvxpop.jit import Floats
from cvxpop.linalg.ldl import Analysis, Analyze
from cvxpop.model.model import Box, Duals, Model
from cvxpop.model.open_model import OpenModel
from cvxpop.nlp.nlp import Nlp, nlp_of
from cvxpop.nlp.optimality import STATIONARY, Point
from cvxpop.polish.paths import WARM_PATH, Path
from cvxpop.polish.polisher import Polisher, PolishSetup, set_up_polish
from cvxpop.presolve.presolve import Presolved
from cvxpop.presolve.shift import FAR, find_center
from cvxpop.report import Iteration, Start
from cvxpop.runtime.monitor import Recorder
from cvxpop.search.discrete.incidence import incidence_of
from cvxpop.search.job import SetupOptions, Stages, Workspace, with_admm
from cvxpop.search.refine import Methods, Refinement
from cvxpop.solver.instance import Instance, reachable_box
from cvxpop.solver.open_forms import OpenForms
from cvxpop.solver.pipeline import Context, Result, with_snapped
from cvxpop.solver.warm_start import Cases, WarmStart

# The largest factor by which a number may change before the sizes, which guide the starts, go
# stale.
KEPT_SIZES_CHANGE = 10.0
# The factor by which a variable may outgrow its size at the set-up. Beyond it, the sizes and the
# origin, on which the verdict relies, must be checked again.
OUTGROWN = 1e3
# The distance, in its sizes, by which a solution is moved so that a saddle would show a slope.
NUDGE = 1e-3
# The most runs of the kernel: one ends at a saddle, one leaves it, and one confirms the minimum.
SADDLE_TRIES = 3


class Solver:
    """This class solves a model for any theta that it `serves`. It knows nothing of cvxpy.

    Making one raises `InfeasibleError` if presolve finds the model infeasible at that theta.
    """

    _forms: OpenForms
    _sized: Nlp  # the model for which the sizes were found
    _reference: Floats  # its numbers

    def __init__(
        self,
        model: OpenModel,
        theta: Floats,
        options: SetupOptions,
        analyze: Analyze = Analysis,
        earlier: "Solver | None" = None,
    ) -> None:
        self.options, self._analyze, self._theta = options, analyze, theta
        zeros = earlier._forms.zeros if earlier else None
        self._forms = OpenForms(model, theta, options.variant.rewrites, zeros)
        self._first_theta, self.has_stale_origin = theta, False
        self._polish: PolishSetup | None = None
        self._instance: Instance | None = None
        self._warm_start: WarmStart | None = None
        self._largest: Floats | None = None  # the variables may grow so far before the next search
        self._scale(self._forms.model(theta), keep_sizes=False)
        self._first_sizes = self._sized.tolerances.size

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what a thread writes to, and what only a search needs."""
        return vars(self) | {"_instance": None, "_warm_start": None, "_analyze": Analysis}

    def serves(self, theta: Floats) -> bool:
        """Tell whether the origin still fits, and the entries that were left out are still zero."""
        zeros = self._forms.zeros
        return not (self.has_stale_origin or zeros.size and theta[zeros].any())

    def check_origin(self, lifted: Floats) -> bool:
        """Tell whether the origin suits a solution. If not, this solver serves no longer.

        After an entry of theta has shrunk, the origin may be left far out. Distances from it would
        then pass for the sizes of the variables, and excuse any error.
        """
        presolved = self.presolved
        if presolved.center is not None:
            x = presolved.reduce(lifted)
            self.has_stale_origin |= bool(self._is_far_from_origin(x, self._theta))
        return not self.has_stale_origin

    def update(self, theta: Floats) -> None:
        self._theta = theta

    @property
    def presolved(self) -> Presolved:
        return self._forms.presolved(self._theta)

    @property
    def is_compiled(self) -> bool:
        """Tell whether one kernel does a whole solve: the barrier, on a smooth model."""
        has_barrier = self._polish is not None and self._polish.choice.sweeps is None
        is_smooth = self._sized.smooth is None and not self._sized.flat.model.broken_lines.size
        return has_barrier and is_smooth and not self._has_integers

    @property
    def step_work(self) -> float:
        """Return the nanoseconds of one step of the kernel."""
        assert self._polish is not None
        return self._polish.choice.step_work

    @property
    def _has_integers(self) -> bool:
        return self._sized.flat.model.integer.size > 0

    def solve(self, x: Floats, duals: Duals, context: Context) -> Result | None:
        """Go on from ONE and the variables x, to a minimum or until the deadline.

        Return None if that leads to none, or if there are integers, which only a search can move.
        """
        if self._has_integers:
            return None
        began, (settings, deadline, readout, listeners, original) = time.perf_counter(), context
        recorder = Recorder(deadline, readout, settings.history, listeners)
        if self._largest is None:
            self._largest = self._largest_after(x)
        found = self._follow(x, duals, recorder, settings.seed)
        if found is None:
            return None
        nlp, first, is_degenerate = found
        # A lifting that is smooth here needs only the verdict's own comparison of the objectives.
        original = original if original and (original.has_kinks or is_degenerate) else None
        methods = Methods(deadline, lambda nlp: self._polisher(nlp, recorder))
        refinement = Refinement(nlp, methods, original, settings.seed, first)
        if deadline.reason is None:
            refinement.run()
        point = refinement.point
        is_minimum = nlp.is_feasible(point) and point.error <= STATIONARY
        is_sound = is_minimum and not (abs(nlp.variables(point)) > self._largest).any()
        if deadline.reason is None and (not is_sound or nlp.is_unbounded(point)):
            return None
        shown = readout.shown(point.objective)
        if listeners:
            listeners.tell(0, Iteration("start", 0, shown, point.violation, point.error, np.nan))
        return Result(
            nlp,
            (point,) if self.is_compiled and point is first else with_snapped(nlp, point),
            (Start(shown, point.violation, 0),),
            tuple(recorder.history),
            {"polish": time.perf_counter() - began},
            deadline.reason,
        )

    def instance(self, begin: Callable[[str], object]) -> Instance | None:
        """Return the set-up of a search at the present theta, or None if it needs a new presolve.

        Only ADMM's splitting is made anew, since the numbers decide what is convex. A new cost on
        the variables keeps that too.
        """
        last, self._instance, self._largest = self._instance, None, None
        model = self._forms.sound_model(self._theta)
        if model is None:
            return None
        self.has_stale_origin |= bool(np.any(self._drift(model) > FAR * self._first_sizes))
        if self.has_stale_origin:
            return None
        (nlp, reachable), polish = self._scale(model), self._polish
        begin("setting up ADMM")
        if last and (admm := last.stages.admm) and _differs_only_in_linear_cost(last, model, nlp):
            admm = admm._replace(q=scaled_cost(admm.layout, model))
            stages = Stages(nlp, admm, polish, incidence_of(nlp.flat) if polish else None)
        else:
            last = None
            stages = with_admm(model, reachable, nlp, polish, self.options, self._analyze)
        workspace = last.workspace if last else Workspace(stages)
        self._instance = Instance(model, self.presolved, 0.0, stages, workspace)
        return self._instance

    def solve_cases(self, thetas: Floats, x: Floats, duals: Duals) -> Cases:
        """Go on from the solution at the present theta to each of `thetas`, on any thread.

        The points are those of the lifted model.
        """
        cases = self._new_warm_start().run_cases(np.vstack([self._theta, thetas]), x, duals)
        is_sound = np.all(abs(cases.x) <= self._largest_after(x), axis=1)
        is_sound &= ~self._is_far_from_origin(cases.x, thetas)
        lifted = self.presolved.restore(cases.x)
        return cases._replace(x=lifted, is_minimum=cases.is_minimum & is_sound)

    def polish_each(self, thetas: Floats, xs: Floats, rows: Floats, path: Path) -> Point:
        """Polish presolved points with their rows' duals, each for its own theta, on any thread."""
        return self._new_warm_start().run_each(thetas, xs, rows, path)

    def _largest_after(self, x: Floats) -> Floats:
        return OUTGROWN * np.maximum(abs(x), self._sized.tolerances.size)

    def _is_far_from_origin(self, x: Floats, theta: Floats) -> Any:
        """Tell, for each case, whether theta has shrunk and left the origin far from the point."""
        center = self.presolved.center
        has_shrunk = (abs(self._first_theta) > OUTGROWN * abs(theta)).any(axis=-1)
        if center is None or not has_shrunk.any():
            return np.zeros_like(has_shrunk)
        return has_shrunk & (abs(x) > OUTGROWN * abs(x + center)).any(axis=-1)

    def _new_warm_start(self) -> WarmStart:
        assert self._polish is not None
        return WarmStart(self._forms, self._sized, self._reference, self._polish.choice)

    def _follow(
        self, x: Floats, duals: Duals, recorder: Recorder, seed: int
    ) -> tuple[Nlp, Point, bool] | None:
        """Polish, and return the model, its point, and whether a row may be degenerate there.

        The kernel refuses a saddle, and then tries again beside it. The other methods cannot tell
        one, so they always begin beside the last solution.
        """
        if self.is_compiled:
            self._warm_start = self._warm_start or self._new_warm_start()
            for attempt in range(SADDLE_TRIES):
                found = self._warm_start.run(self._theta, x, duals, recorder, attempt > 0)
                if found or (saddle := self._warm_start.saddle()) is None:
                    return found
                x = nudged(saddle, self._sized, seed)
            return None
        if (model := self._forms.sound_model(self._theta)) is None:
            return None
        nlp = self._scale(model)[0]
        start = nlp.measure(nudged(x, nlp, seed), duals)
        return nlp, self._polisher(nlp, recorder).polish(start, WARM_PATH), True

    def _polisher(self, nlp: Nlp, recorder: Recorder) -> Polisher:
        assert self._polish is not None
        return Polisher(nlp, self._polish, None, recorder)

    def _drift(self, model: Model) -> Floats:
        """Return how far a new presolve would move the origin of each variable."""
        may_move = self.options.variant.rewrites and self._theta is not self._first_theta
        center = find_center(model) if may_move else None
        return np.zeros(1) if center is None else abs(center)

    def _scale(self, model: Model, keep_sizes: bool = True) -> tuple[Nlp, Box]:
        """Return the flat forms at the present theta with their sizes, and the propagated bounds.

        After a large change the sizes are found anew.
        """
        forms, theta, feas_tol = self._forms, self._theta, self.options.feas_tol
        keep_sizes = keep_sizes and forms.change(self._reference, theta) <= KEPT_SIZES_CHANGE
        reachable, alike = reachable_box(model, feas_tol), self._sized if keep_sizes else None
        nlp = nlp_of(model, flat_forms := forms.flat_forms(theta), reachable, feas_tol, alike)
        if not keep_sizes and (drift := self._drift(model)).any():
            # A short distance from the best origin must not pass for a size.
            least, old = (drift > 0) * self._first_sizes, nlp.tolerances
            size, balanced = np.maximum(old.size, least), np.maximum(old.balanced, least)
            alike = nlp.with_sizes(old._replace(size=size, balanced=balanced))
            nlp = nlp_of(model, flat_forms, reachable, feas_tol, alike)
        if not keep_sizes:
            self._sized, self._reference, self._warm_start = nlp, forms.folded.at(theta), None
        if self.options.polish and (self._polish is None or self._polish.choice.sweeps):
            # Unlike the structure of a Newton system, sweeps hold the coefficients.
            self._polish = set_up_polish(nlp.without_cones.flat, self._analyze)
        return nlp, reachable


def nudged(x: Floats, nlp: Nlp, seed: int) -> Floats:
    """Return ONE and the variables, moved a little in a random direction."""
    step = NUDGE * nlp.tolerances.balanced * np.random.default_rng(seed).standard_normal(x.size)
    return np.append(1.0, (x + step)[1:])


def _differs_only_in_linear_cost(last: Instance, model: Model, nlp: Nlp) -> bool:
    """Tell whether a model has the sizes, the constraints and the curved cost of an instance."""

    def arrays(model: Model, nlp: Nlp) -> tuple[np.ndarray, ...]:
        curved = model.cost[nlp.flat.first_inner :]
        return *model.tape, *model.rows, *model.cones[:2], curved, nlp.tolerances.size

    pairs = zip(arrays(last.model, last.stages.nlp), arrays(model, nlp))
    return all(old.tobytes() == new.tobytes() for old, new in pairs)
