"""This module carries out a start on a regression: it screens samples, and descends from the best.

A sample costs a small part of a descent, and needs no values of the linear unknowns. The components
are screened one after the other, each beside the best of the others so far. In a sum of peaks or
tones each then finds a part of the data that the others leave, as in matching pursuit.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import Point
from cvxpop.runtime.deadline import Deadline
from cvxpop.runtime.monitor import STRETCH_WORK, Recorder
from cvxpop.search.fitting.draws import Draws
from cvxpop.search.fitting.marquardt import Descent
from cvxpop.search.fitting.regression import Regression, regression_of
from cvxpop.search.fitting.residuals import TERM_WORK
from cvxpop.search.sampler import Hints

# Screening is greedy, so its starts can agree on one peak in place of two. The best point must then
# withstand so many more starts for each component that has its like.
STARTS_PER_COMPONENT = 4
SPLITS = 16  # A split tries so many partings with each component that it could move.
NEAR_TARGET = 1.1  # Penalties slow a descent, so one that ends within this factor may be as good.
MOST_STEPS = 200  # A descent takes tens of steps, and hundreds only in a long, curved valley.
STEPS_BETWEEN = 4  # So many steps settle a component enough for the next to see what it leaves.
# The number of samples is varied over these octaves. The best of many is not always the best start.
DRAW_OCTAVES = -2.0, 1.0
CALL_WORK = 1e5  # The work that Python spends on drawing samples and calling a kernel.
# An unknown has no effect if a change by its size changes the residuals by less than this share.
NO_EFFECT = 1e-6


class Fit(NamedTuple):
    """This holds what the starts on a regression share."""

    regression: Regression
    draws: Draws | None  # None if there is only a start at the user's values

    def patience(self) -> int:
        """Return the number of starts that the best point must withstand."""
        return STARTS_PER_COMPONENT * sum(map(len, self.draws.alike)) if self.draws else 0


def fit_of(nlp: Nlp, hints: Hints, deadline: Deadline, is_local: bool) -> Fit | None:
    """Return the set-up of the starts on a model that is a regression, and None for any other."""
    if deadline.stopped() or (regression := regression_of(nlp)) is None:
        return None
    return Fit(regression, None if is_local else Draws(regression, nlp, hints, deadline))


class Screening:
    """This is one start. It gives up a descent that will not get below the `target` objective."""

    def __init__(self, nlp: Nlp, fit: Fit, recorder: Recorder, target: float = np.inf) -> None:
        self._nlp, (self._regression, self._draws), self._recorder = nlp, fit, recorder
        self._target = target - nlp.tolerances.infimum
        self._descent = Descent(fit.regression, self._target)

    def screen(self, x: Floats, share: float, rng: np.random.Generator) -> Floats:
        """Return the unknowns of x with a share of the components put at their best samples."""
        draws, u = self._draws, self._unknowns(x)
        if draws is None:
            return u
        components = [draws.components[k] for k in rng.permutation(len(draws.components))]
        components = components[: int(np.ceil(share * len(components)))]
        for component in components[1:]:
            u = draws.draw(rng, u, component.places, 1)[0]
        for component in components:
            count = int(component.draws * 2 ** rng.uniform(*DRAW_OCTAVES))
            samples = draws.draw(rng, u, component.places, count)
            u = self._best(samples, 0 if component is components[-1] else STEPS_BETWEEN)
        return u

    def split(self, x: Floats, rng: np.random.Generator) -> Floats:
        """Return the unknowns of x with one component moved beside a random one that is like it.

        That parts two peaks that were taken for one, and uses a component that did little for it.
        """
        draws, u = self._draws, self._unknowns(x)
        assert draws is not None
        model, *others = rng.permutation(draws.alike[rng.integers(len(draws.alike))])
        first, second = draws.parted(rng, u, model, SPLITS)
        samples = np.tile(u, (len(others), SPLITS, 1))
        for each, places in zip(samples, others):
            each[:, places], each[:, model] = first, second
        lower, upper = self._regression.lower, self._regression.upper
        return self._best(samples.reshape(-1, u.size).clip(lower, upper), 0)

    def descend(self, u: Floats) -> tuple[Point, bool]:
        """Return the minimum below u, and whether with its penalties it is near the target."""
        regression, descent, recorder = self._regression, self._descent, self._recorder
        descent.begin(u[None], MOST_STEPS)
        step_work = self._sweep_work * (u.size + regression.linear.size)
        work = recorder.work + CALL_WORK
        recorder.run(descent, step_work, "polish", self._record)
        recorder.work = work + descent.at.work[0]  # which is counted, and so more exact
        return self._point(), descent.value <= NEAR_TARGET * self._target

    def without_effect(self, point: Point) -> list[int]:
        """Return the nodes of the unknowns on which the residuals hardly depend at a point."""
        unknowns, u = self._regression.unknowns, point.x[self._regression.unknowns]
        if not np.array_equal(u, self._descent.u) or self._descent.running:
            self._descent.begin(u[None], 1, 1)
        change = np.maximum(abs(u), self._nlp.tolerances.size[unknowns])
        is_idle = change * self._descent.column_norms() <= NO_EFFECT * np.sqrt(point.scale)
        return unknowns[1:][is_idle[1:] & (self._descent.value < np.inf)].tolist()

    @property
    def _sweep_work(self) -> float:
        return TERM_WORK * self._regression.tape.coef.size

    def _unknowns(self, x: Floats) -> Floats:
        return x[self._regression.unknowns].clip(self._regression.lower, self._regression.upper)

    def _best(self, samples: Floats, steps: int) -> Floats:
        """Return the best of the samples, after some steps from it."""
        (_, _, lower, upper, linear, *_), descent = self._regression, self._descent
        samples[:, linear] = np.clip(0.0, lower, upper)[linear]  # Nothing cancels from there.
        at_once = 1 + int(STRETCH_WORK / (self._sweep_work * (2 + linear.size)))
        self._recorder.work += CALL_WORK
        while len(samples) > at_once + 1 and not self._recorder.deadline.stopped():
            descent.begin(samples[: at_once + 1], MOST_STEPS)
            samples = samples[at_once:]
            samples[0] = descent.u
        descent.begin(samples[: at_once + 1], MOST_STEPS, steps)
        return descent.u.copy()

    def _point(self) -> Point:
        return self._nlp.measure_by_nodes(self._descent.at.x, self._descent.y)

    def _record(self) -> tuple[float, ...]:
        point = self._point()
        return point.objective, point.violation, point.error, np.nan
