"""This module polishes a model with cones in its smooth form, and leaves that form's saddles.

The smooth form can be stationary with a multiplier outside the dual cone, at a saddle of its added
variables. Taking those afresh, a little inside the cone, gives Newton's method a way down.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxpop.jit import Ints
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import STATIONARY, Point, Tolerances
from cvxpop.polish.paths import WARM_PATH, Path
from cvxpop.runtime.monitor import Recorder

MARGIN_PER_MU = 1.0  # A vector begins this times mu inside its cone, as a share of its size.
MOST_SADDLES = 3  # At most this many saddles are left in a row. More than one is rare.
# A variable that grows to this many times its size is held there. The infimum under a matrix
# inequality is often approached only as a Lyapunov matrix grows, and the squares follow too slowly
# to end feasible.
RUNAWAY = 1e3
HOLDING_PATH = Path(mu=1e-6, delta=1e-9, warm=True)  # This path then only has to reach feasibility.
PASS_WORK = 1e6  # Taking the roots and judging a point in both forms costs so many nanoseconds.
HARDER_STEPS = 1.4  # A step on squares costs this many usual ones, in factors and trial points.

Found = tuple[Point, Ints | None]  # This is a point, and the variable that diverged, if one did.
Run = Callable[[Point, Path, Tolerances], Found]  # This is a method on the smooth form.


def in_smooth_form(nlp: Nlp, point: Point, path: Path) -> Point:
    """Return a point in the smooth form, as far inside the cones as the path begins."""
    assert nlp.smooth is not None
    (smooth, maps), cones = nlp.smooth, nlp.flat.model.cones
    usual = abs(cones.gain) * nlp.sizes[cones.node]
    usual[usual == 0] = usual.max() or 1.0
    roots = maps.roots(cones.gain * point.x[cones.node], usual, MARGIN_PER_MU * path.mu)
    duals = maps.smooth_duals(point.duals, smooth.flat.model.rows.node.size)
    return smooth.measure(np.append(nlp.variables(point), roots), duals)


def through_smooth_form(
    nlp: Nlp, run: Run, recorder: Recorder, point: Point, path: Path, held: Tolerances
) -> Found:
    """Return the best point that `run` finds from this one, within the bounds `held`."""
    assert nlp.smooth is not None
    (smooth, maps), count = nlp.smooth, nlp.flat.first_inner
    of_variables: dict[str, Any] = {
        name: np.append(getattr(held, name)[:count], getattr(smooth.tolerances, name)[count:])
        for name in ("lower", "upper", "size", "balanced")
    }
    tolerances = smooth.tolerances._replace(**of_variables)
    best, before = None, recorder.work
    for _ in range(1 + MOST_SADDLES):
        start = in_smooth_form(nlp, point, path)
        found, runaway = run(start, path, tolerances)
        growth = abs(found.x[:count]) / nlp.tolerances.size * (held.lower < held.upper)[:count]
        if not smooth.is_feasible(found) and growth.max() > RUNAWAY:
            holding = tolerances.holding(np.argmax(growth, keepdims=True), found.x)
            found = smooth.better(run(found, HOLDING_PATH, holding)[0], found)
        recorder.work += PASS_WORK
        point, path = nlp.measure(found.x, maps.duals(found.duals)), WARM_PATH
        best = point if best is None else nlp.better(point, best)
        is_saddle = smooth.is_feasible(found) and found.error <= STATIONARY < point.error
        if not is_saddle:
            break
    assert best is not None
    recorder.work = before + HARDER_STEPS * (recorder.work - before)
    return best, runaway if runaway is not None and runaway.max() < count else None
