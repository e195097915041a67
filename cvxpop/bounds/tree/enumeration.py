"""Solve a small model of discrete variables by implicit enumeration (Balas, 1965).

The variables are set one after another, depth first, and a branch ends when a partial sum can no
longer reach its bounds. A step costs nanoseconds, where a linear program costs a millisecond, so
this wins where the relaxation is weak, as it is for high degrees.
"""

import numpy as np

from cvxpop.bounds.tree.formulation import Formulation
from cvxpop.bounds.tree.partial_sums import PartialSums, partial_sums
from cvxpop.jit import Floats, Ints, kernel
from cvxpop.model.tape import ONE, term_value

MOST_TERMS = 20_000  # The largest model, since its partial sums are built in Python.
TERM_WORK = 4e-9  # The seconds that the kernel takes for each term.


def bits_to_enumerate(form: Formulation) -> float:
    """Return log2 of the number of points, or infinity if they cannot be enumerated."""
    first, last = map(form.lattice.steps, form.box)
    is_discrete = form.lattice.node.size == form.first_inner - 1 and not form.cones.cones
    fits = is_discrete and form.tape.coef.size <= MOST_TERMS and np.isfinite(form.box).all()
    return float(np.log2(last - first + 1).sum()) if fits else np.inf


class Enumeration:
    """This class enumerates the points in stretches. Once it `is_done`, none is below `bound`."""

    def __init__(self, form: Formulation) -> None:
        self._sums = sums = partial_sums(form)
        self._x, self._choice = np.ones(sums.tape.size), np.full(sums.choices.size, -1)
        self._depth, self.bound, self.work = 0, np.inf, 0.0

    @property
    def is_done(self) -> bool:
        return self._depth < 0

    def advance(self, work: float, cutoff: float) -> Floats | None:
        """Go on for about `work` seconds. Return ONE and the variables at any better point."""
        sums, best = self._sums, np.full(self._x.size, np.nan)
        self._depth, self.bound, terms = _search(
            sums,
            self._choice,
            self._x,
            best,
            self._depth,
            min(self.bound, cutoff),
            work / TERM_WORK,
        )
        self.work += terms * TERM_WORK
        return None if np.isnan(best[ONE]) else best[np.append(ONE, sums.ptr[:-1])]


@kernel
def _search(
    sums: PartialSums, choice: Ints, x: Floats, best: Floats, depth: int, cutoff: float, most: float
) -> tuple[int, float, int]:
    tape, terms = sums.tape, 0
    while depth >= 0 and terms < most:
        choice[depth] += 1
        if choice[depth] == sums.choices[depth]:
            choice[depth], depth = -1, depth - 1
            continue
        x[sums.ptr[depth]] = sums.first[depth] + choice[depth] * sums.step[depth]
        terms += 1
        for j in range(sums.ptr[depth] + 1, sums.ptr[depth + 1]):
            total = 0.0
            for t in range(tape.ptr[j], tape.ptr[j + 1]):
                total += term_value(tape, t, x)
            x[j], terms = total, terms + 1 + tape.ptr[j + 1] - tape.ptr[j]
            if total < sums.lower[j] or total > sums.upper[j] or total + sums.rest[j] >= cutoff:
                break
        else:
            if depth + 1 < choice.size:
                depth += 1
            elif x[sums.objective] + sums.rest[sums.objective] < cutoff:
                cutoff = x[sums.objective] + sums.rest[sums.objective]
                for j in range(x.size):
                    best[j] = x[j]
    return depth, cutoff, terms
