"""Run the kernel of a re-solve, for one theta within a deadline or for many at once."""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Mask
from cvxpop.linalg.ldl import halt_flag
from cvxpop.model.model import Duals, Model
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import FAR_SMALLER, Point
from cvxpop.polish.barrier import method as barrier
from cvxpop.polish.barrier import newton
from cvxpop.polish.choice import Choice
from cvxpop.polish.paths import RESOLVE_PATH, Path
from cvxpop.runtime.monitor import Recorder
from cvxpop.search.rescaling import is_like_zero
from cvxpop.solver import warm
from cvxpop.solver.open_forms import OpenForms

# The most steps of a re-solve whose active set seems settled, and the lower mu that the next gets.
EASY_STEPS = 4
EASY_MU = 1e-7
MOST_POLISH_STEPS = 150  # The most steps from a point that may be far off, as down a tail.


class Cases(NamedTuple):
    """This holds where several re-solves ended, with a row for each."""

    x: Floats  # ONE and the variables
    objective: Floats
    scale: Floats  # of the objective, without the share of the multipliers
    is_minimum: Mask  # whether it is feasible and stationary, and no refinement could doubt that


class WarmStart:
    """This class holds one thread's copy of a flat model, which each re-solve overwrites."""

    def __init__(self, forms: OpenForms, sized: Nlp, reference: Floats, choice: Choice) -> None:
        flat, model, old = sized.flat, sized.flat.model, sized.tolerances
        state = barrier.new_state(flat, sized.feas_tol)
        state["mu"], state["delta"], _, state["least_factor"] = RESOLVE_PATH
        state["is_resolve"] = True
        self._setup = warm.WarmSetup(
            forms.folded,
            reference,
            forms.open_numbers,
            forms.zeros,
            model.rows.node,
            model.rows.gain,
            choice.system,
            np.array([state]),
            np.zeros(1, dtype=newton.NODE),
        )
        cost, lower, upper, floor, x, y = np.zeros((6, model.size))
        self._work = work = warm.WarmWork(
            forms.folded.values.copy(),
            model.tape._replace(coef=model.tape.coef.copy()),
            old._replace(cost=cost, lower=lower, upper=upper, floor=floor),
            np.array(model.rows[2:]),
            newton.buffers(choice.system),
            np.zeros(model.size, dtype=newton.NODE),
            np.array([state]),
            np.empty((barrier.WORK_ROWS, model.size)),
            x,
            y,
            np.zeros(warm.MEASURES),
        )
        self._sized, self._model, self.step_work = sized, self._new_model(model), choice.step_work
        bounds = np.append(forms.folded.lower, forms.folded.upper)
        self._has_open_bounds = bool(np.isnan(forms.folded.values[bounds]).any())
        self._halt = halt_flag(choice.system.pattern, work.buffers.work)

    @property
    def running(self) -> bool:
        return self._work.measures[warm.PHASE] <= warm.RUNNING

    @property
    def steps(self) -> int:
        return int(self._work.state["iteration"][0])

    def advance(self, count: int) -> None:
        warm.advance(self._setup, self._work, *self._start, count)

    def run(
        self, theta: Floats, x: Floats, duals: Duals, recorder: Recorder, is_beside: bool
    ) -> tuple[Nlp, Point, bool] | None:
        """Return the model at theta, its point, and whether a row is degenerate there.

        Return None if the kernel has failed. The model holds only until the next re-solve.
        `is_beside` says that x has been moved off any saddle.
        """
        work, self._start = self._work, (theta, x, self._model.node_duals(duals))
        self._setup.first_state["mu"] = EASY_MU if 0 < self.steps <= EASY_STEPS else RESOLVE_PATH.mu
        work.measures[warm.PHASE], work.state["iteration"] = warm.NEW, 0

        def record() -> tuple[float, ...]:
            point = self._present_point()
            return point.objective, point.violation, point.error, np.nan

        recorder.run(self, self.step_work, "polish", record, self._halt)
        if work.measures[warm.PHASE] == warm.NEW:  # the deadline came first
            self.advance(0)
        *measures, _, _, is_degenerate, may_be_saddle, phase = work.measures.tolist()
        if phase == warm.SOLVED and may_be_saddle and not is_beside:
            return None
        if phase != warm.SOLVED:
            is_cut = recorder.deadline.reason and self.steps
            return (self._nlp(), self._present_point(), False) if is_cut or self.running else None
        nlp = self._nlp()
        duals = Duals(nlp.flat.model.row_duals(work.y), duals.cones)
        return nlp, Point(work.x.copy(), duals, *measures), bool(is_degenerate)

    def run_cases(self, thetas: Floats, x: Floats, duals: Duals) -> Cases:
        """Solve for each row of `thetas` after the first, given its solution, without the GIL."""
        widths = x.size, self._model.size, warm.MEASURES + 1
        xs, ys, ends = (np.empty((len(thetas), width)) for width in widths)
        xs[0], ys[0] = x, self._model.node_duals(duals)
        warm.solve_cases(self._setup, self._work, thetas, xs, ys, ends)
        xs, ends = xs[1:], ends[1:]
        *measures, unit, _, is_degenerate, may_be_saddle, phase, constant = ends.T
        points = Point(xs, duals, *measures)  # type: ignore[arg-type]
        is_small = (xs != 0) & (abs(xs) < FAR_SMALLER * self._sized.tolerances.balanced)
        is_in_doubt = is_like_zero(points, unit, constant) & is_small.any(axis=1)
        is_in_doubt |= (is_degenerate != 0) | (may_be_saddle != 0) | (points.is_flat != 0)
        own = np.minimum(abs(points.objective), abs(points.objective - constant))
        is_minimum = (phase == warm.SOLVED) & ~is_in_doubt
        return Cases(xs, np.asarray(points.objective), np.maximum(own, unit), is_minimum)

    def run_each(self, thetas: Floats, xs: Floats, rows: Floats, path: Path) -> Point:
        """Polish each row of `xs` for its own theta, and return the points with a row for each.

        `rows` has the first duals. No verdict rests on the points, so the floors stay as they are.
        """
        node, gain, _, _ = self._model.rows
        setup = self._setup._replace(open_numbers=node[:0], most_steps=MOST_POLISH_STEPS)
        state = setup.first_state
        state["mu"], state["delta"], state["is_resolve"], state["least_factor"] = path
        xs, ys = xs.copy(), np.zeros((len(xs), self._model.size))
        ys[:, node], ends = gain * rows, np.empty((len(xs), warm.MEASURES + 1))
        warm.polish_each(setup, self._work, thetas, xs, ys, ends)
        return Point(xs, Duals(ys[:, node] / gain, gain[:0]), *ends.T[: warm.UNIT])

    def saddle(self) -> Floats | None:
        """Return where a failed run ended, if its last step met negative curvature."""
        state, count = self._work.state[0], self._sized.flat.first_inner
        has_ended = self.steps > 0 and state["status"] == barrier.DONE
        is_curved = state["correction"] > warm.SADDLE_CORRECTION
        is_curved |= self._work.measures[warm.MAY_BE_SADDLE] != 0
        return self._work.nodes["kept_x"][:count].copy() if has_ended and is_curved else None

    def _present_point(self) -> Point:
        work = self._work
        return self._nlp().measure_by_nodes(work.work[barrier.X], work.nodes["y"])

    def _nlp(self) -> Nlp:
        work, sized = self._work, self._sized
        if self._has_open_bounds:  # a model keeps what it has worked out from its bounds
            self._model = self._new_model(self._model)
        unit, infimum = work.measures[warm.UNIT : warm.INFIMUM + 1].tolist()
        tolerances = work.tolerances._replace(unit=unit, infimum=infimum)
        return sized._replace(flat=sized.flat._replace(model=self._model), tolerances=tolerances)

    def _new_model(self, model: Model) -> Model:
        work = self._work
        rows = model.rows._replace(lower=work.row_bounds[0], upper=work.row_bounds[1])
        return Model(work.tape, work.tolerances.cost, rows, model.cones, model.integer)
