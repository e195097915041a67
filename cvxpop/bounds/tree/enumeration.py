"""Implicit enumeration (Balas, 1965), for a small model in which every variable is discrete.

The variables are set one after another, depth first, and a branch ends when a partial sum of
`stages.py` can no longer reach its bounds. A step costs nanoseconds, where a linear program costs
a millisecond, so this wins where the relaxation is weak, as it is for high degrees.
"""

import numpy as np

from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.bounds.tree.stages import Stages, staged
from cvxpop.jit import Floats, Ints, kernel
from cvxpop.model.tape import ONE, term_value

MOST_TERMS = 20_000  # the stages are made in Python
TERM_WORK = 4e-9  # seconds


def bits_to_enumerate(form: Formulation) -> float:
    """The logarithm of the number of points, or infinity if they cannot be enumerated."""
    first, last = map(form.lattice.steps, form.box)
    is_discrete = form.lattice.node.size == form.first_inner - 1 and not form.cones.cones
    fits = is_discrete and form.tape.coef.size <= MOST_TERMS and np.isfinite(form.box).all()
    return float(np.log2(last - first + 1).sum()) if fits else np.inf


class Enumeration:
    """Once it `is_done`, no point is below `bound`."""

    def __init__(self, form: Formulation) -> None:
        self._stages = stages = staged(form)
        self._x, self._choice = np.ones(stages.tape.size), np.full(stages.choices.size, -1)
        self._depth, self.bound, self.work = 0, np.inf, 0.0

    @property
    def is_done(self) -> bool:
        return self._depth < 0

    def advance(self, work: float, cutoff: float) -> Floats | None:
        """Go on for about `work` seconds. Returns ONE and the variables at a better point."""
        stages, best = self._stages, np.full(self._x.size, np.nan)
        self._depth, self.bound, terms = _search(
            stages,
            self._choice,
            self._x,
            best,
            self._depth,
            min(self.bound, cutoff),
            work / TERM_WORK,
        )
        self.work += terms * TERM_WORK
        return None if np.isnan(best[ONE]) else best[np.append(ONE, stages.ptr[:-1])]


@kernel
def _search(
    stages: Stages, choice: Ints, x: Floats, best: Floats, depth: int, cutoff: float, most: float
) -> tuple[int, float, int]:
    tape, terms = stages.tape, 0
    while depth >= 0 and terms < most:
        choice[depth] += 1
        if choice[depth] == stages.choices[depth]:
            choice[depth], depth = -1, depth - 1
            continue
        x[stages.ptr[depth]] = stages.first[depth] + choice[depth] * stages.step[depth]
        terms += 1
        for j in range(stages.ptr[depth] + 1, stages.ptr[depth + 1]):
            total = 0.0
            for t in range(tape.ptr[j], tape.ptr[j + 1]):
                total += term_value(tape, t, x)
            x[j], terms = total, terms + 1 + tape.ptr[j + 1] - tape.ptr[j]
            if (
                total < stages.lower[j]
                or total > stages.upper[j]
                or total + stages.rest[j] >= cutoff
            ):
                break
        else:
            if depth + 1 < choice.size:
                depth += 1
            elif x[stages.objective] + stages.rest[stages.objective] < cutoff:
                cutoff = x[stages.objective] + stages.rest[stages.objective]
                for j in range(x.size):
                    best[j] = x[j]
    return depth, cutoff, terms
