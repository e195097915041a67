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
from cvxpop.runtime.deadline import INTERRUPT, Deadline
from cvxpop.runtime.monitor import STRETCH_WORK, Recorder
from cvxpop.search.fitting.draws import Draws
from cvxpop.search.fitting.marquardt import NEW_BEST, Descent
from cvxpop.search.fitting.regression import Regression, regression_of
from cvxpop.search.fitting.subsets import thinned
from cvxpop.search.sampler import Hints

# Screening is greedy, so its starts can agree on one peak in place of two. The best point must then
# withstand so many more starts for each component that has its like, or for each with a position.
STARTS_PER_COMPONENT, STARTS_PER_POSITION = 2, 8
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
        if (draws := self.draws) is None:
            return 0
        alike = (draws.is_position[places].any() for kind in draws.alike for places in kind)
        return sum(STARTS_PER_POSITION if moves else STARTS_PER_COMPONENT for moves in alike)


def fit_of(nlp: Nlp, hints: Hints, deadline: Deadline, is_local: bool) -> Fit | None:
    """Return the set-up of the starts on a model that is a regression, and None for any other."""
    # A single start would lose the given values of any states, from which ADMM is more reliable.
    # An equality of one term is only a reciprocal's.
    model, (lower, upper) = nlp.flat.model, nlp.flat.model.box
    if is_local and np.any((lower == upper) & (model.tape.term_counts() > 1)):
        return None
    if deadline.stopped() or (regression := regression_of(nlp)) is None:
        return None
    if is_local:
        return Fit(regression, None)
    return Fit(
        regression, Draws(thinned(regression, np.random.default_rng(0)), nlp, hints, deadline)
    )


class Screening:
    """This is one start. It gives up a descent that will not get below the `target` objective."""

    def __init__(self, nlp: Nlp, fit: Fit, recorder: Recorder, target: float = np.inf) -> None:
        self._nlp, self._draws, self._recorder = nlp, fit.draws, recorder
        self._target = target - nlp.tolerances.infimum
        self._descent = Descent(fit.regression, self._target)

    def run(self, x: Floats, share: float | None, seed: int) -> tuple[Point, bool]:
        """Screen a share of the components of x, or for None split one, and then descend.

        Return the point, and whether with its penalties it is near the target.
        """
        whole, draws, rng = self._descent, self._draws, np.random.default_rng(seed)
        regression, u = whole.regression, x[whole.regression.unknowns]
        u, is_due = u.clip(regression.lower, regression.upper), True
        if share == 0 or draws is None:
            u = self._from_values(u)
        else:
            subset = thinned(regression, rng)
            on_subset = (
                whole if subset is regression else Descent(subset, NEAR_TARGET * self._target)
            )
            if share is None:
                u = self._best(on_subset, _splits(draws, u, rng), 0)
            else:
                u = self._screened(on_subset, draws, u, share, rng)
            if on_subset is not whole:
                self._descend(on_subset, u, is_shown=False)
                u = on_subset.u
                whole.begin(u[None], MOST_STEPS)
                is_due = whole.value <= NEAR_TARGET * self._target
        if is_due:
            self._descend(whole, u, is_shown=True)
        return self._point(whole), whole.value <= NEAR_TARGET * self._target

    def without_effect(self, point: Point) -> list[int]:
        """Return the nodes of the unknowns on which the residuals hardly depend at a point."""
        unknowns = self._descent.regression.unknowns
        u = point.x[unknowns]
        if not np.array_equal(u, self._descent.u) or self._descent.running:
            self._descent.begin(u[None], 1, 1)
        change = np.maximum(abs(u), self._nlp.tolerances.size[unknowns])
        is_idle = change * self._descent.column_norms() <= NO_EFFECT * np.sqrt(point.scale)
        return unknowns[1:][is_idle[1:] & (self._descent.value < np.inf)].tolist()

    def _from_values(self, u: Floats) -> Floats:
        """Descend from the user's values without and with projection, and return the lower end.

        Their amplitudes may say which term is which, or may be no more than a guess.
        """
        whole, linear = self._descent, self._descent.regression.linear
        if not linear.size:
            return u
        plain = Descent(whole.regression._replace(linear=linear[:0]), np.inf)
        self._descend(plain, u, is_shown=True)
        self._descend(whole, plain.u, is_shown=True)
        projected = Descent(whole.regression, NEW_BEST * whole.value)
        self._descend(projected, u, is_shown=True)
        return projected.u if projected.value < NEW_BEST * whole.value else whole.u

    def _screened(
        self, descent: Descent, draws: Draws, u: Floats, share: float, rng: np.random.Generator
    ) -> Floats:
        """Return the unknowns with a share of the components put at their best samples."""
        components = [draws.components[k] for k in rng.permutation(len(draws.components))]
        components = components[: int(np.ceil(share * len(components)))]
        for component in components[1:]:
            u = draws.draw(rng, u, component.places, 1)[0]
        for component in components:
            count = int(component.draws * 2 ** rng.uniform(*DRAW_OCTAVES))
            samples = draws.draw(rng, u, component.places, count)
            u = self._best(descent, samples, 0 if component is components[-1] else STEPS_BETWEEN)
        return u

    def _best(self, descent: Descent, samples: Floats, steps: int) -> Floats:
        """Return the best of the samples, after some steps from it."""
        _, _, lower, upper, linear, *_ = descent.regression
        samples[:, linear] = 0.0  # Nothing cancels in solving for them from there.
        samples, at_once = samples.clip(lower, upper), 2 + int(STRETCH_WORK / descent.sample_work)
        try:
            while len(samples) > at_once and not self._recorder.deadline.stopped():
                descent.begin(samples[:at_once], MOST_STEPS)
                samples = samples[at_once - 1 :]
                samples[0] = descent.u
            descent.begin(samples[:at_once], MOST_STEPS, steps)
        except KeyboardInterrupt:
            self._recorder.deadline.stop(INTERRUPT)
        self._recorder.work += CALL_WORK + descent.take_work()
        return descent.u.copy()

    def _descend(self, descent: Descent, u: Floats, is_shown: bool) -> None:
        """Run the method from u. Its work is counted, which is more exact than an estimate."""
        recorder, work = self._recorder, self._recorder.work
        descent.begin(u[None].copy(), MOST_STEPS)
        if is_shown:
            recorder.run(descent, descent.step_work, "polish", lambda: self._record(descent))
        else:  # A subset's steps are short, and say nothing of the model.
            descent.advance(MOST_STEPS)
        recorder.work = work + CALL_WORK + descent.take_work()

    def _point(self, descent: Descent) -> Point:
        return self._nlp.measure_by_nodes(descent.at.x, descent.y)

    def _record(self, descent: Descent) -> tuple[float, ...]:
        point = self._point(descent)
        return point.objective, point.violation, point.error, np.nan


def _splits(draws: Draws, u: Floats, rng: np.random.Generator) -> Floats:
    """Return samples in which a random component has one that is like it moved to its side.

    That parts two peaks that were taken for one, and uses a component that did little for it.
    """
    parted, *others = rng.permutation(draws.alike[rng.integers(len(draws.alike))])
    first, second = draws.parted(rng, u, parted, SPLITS)
    samples = np.tile(u, (len(others), SPLITS, 1))
    for each, places in zip(samples, others):
        each[:, places], each[:, parted] = first, second
    return samples.reshape(-1, u.size)
