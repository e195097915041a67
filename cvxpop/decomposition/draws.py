"""Draw initial points for subproblems of one shape, all at once.

A variable with near bounds of its own, or with `sample_bounds`, is drawn uniformly between them.
Any other is loose: its bound may be the whole budget of a linking row, far above its share. It is
drawn within a reach of zero that varies over the decades from its balanced size to its bound.
"""

import numpy as np

from cvxpop.decomposition.subproblems import BatchMember
from cvxpop.jit import Floats, Ints
from cvxpop.model.model import Box
from cvxpop.model.tape import backward

WIDEST = 100.0  # Bounds are near if they are within so many balanced sizes.
SPREAD = 3.0  # A reach goes so many times below the balanced size, and above it without a bound.
# The most variables in products and functions, and the most integers, that draws can cover.
MOST_DRAWN, MOST_DRAWN_INTEGERS = 12, 3
# The most terms of a subproblem whose unbounded variables draws can cover. With more it holds data,
# which may put its minima anywhere.
MOST_UNBOUNDED_TERMS = 40


def can_be_drawn(member: BatchMember) -> bool:
    """Tell whether draws cover the variables of a subproblem's products and functions."""
    model, (lower, upper) = member.subproblem.model, member.reachable
    tape, weight = model.tape, model.tape.factors().astype(float)
    plain = tape._replace(coef=np.ones(tape.coef.size), function=0 * tape.function)
    backward(plain, np.ones(model.size), weight)
    weight[model.integer] = 1.0
    drawn = np.flatnonzero(weight[1 : lower.size]) + 1
    is_near = bool(np.all((upper - lower <= 2 * WIDEST * member.balanced)[drawn]))
    is_small = drawn.size <= MOST_DRAWN and model.integer.size <= MOST_DRAWN_INTEGERS
    return (
        is_small and not model.cones.cones and (is_near or tape.coef.size <= MOST_UNBOUNDED_TERMS)
    )


class BatchDraws:
    """This class draws ONE and the variables of some subproblems."""

    def __init__(self, members: list[BatchMember]) -> None:
        lower, upper = np.array([each.reachable for each in members]).transpose(1, 0, 2)
        size, balanced = np.array([(each.size, each.balanced) for each in members]).transpose(
            1, 0, 2
        )
        is_sampled = np.zeros(lower.shape, dtype=bool)
        if members[0].hints.sample_box is not None:
            given = np.array([each.hints.sample_box for each in members]).transpose(1, 0, 2)
            is_sampled = given[1] - given[0] < np.inf
            lower, upper = np.where(is_sampled, given, [lower, upper])
        integer = members[0].subproblem.model.integer
        lower[:, integer] -= 0.5  # so that each integer is as likely
        upper[:, integer] += 0.5
        is_near = np.array([each.is_boxed for each in members])
        is_near = is_near & (upper - lower <= 2 * WIDEST * balanced) | is_sampled
        self._box, self._least = Box(lower, upper), np.where(is_near, np.inf, 2 * balanced / SPREAD)
        self._ratio = SPREAD * size / balanced * np.where(upper - lower > 2 * size, SPREAD, 1.0)

    def fresh(self, members: Ints, count: int, rng: np.random.Generator) -> Floats:
        """Return `count` points for each of `members`, draw after draw, as a Latin hypercube."""
        lower, upper = (side[members] for side in self._box)
        shape = count, *lower.shape
        strata = rng.permuted(np.broadcast_to(np.arange(count)[:, None, None], shape), axis=0)
        reach = self._least[members] * self._ratio[members] ** rng.random((*shape[:2], 1))
        center = np.clip(0.0, lower, upper)
        lower, upper = np.maximum(lower, center - reach), np.minimum(upper, center + reach)
        return (lower + (upper - lower) * (strata + rng.random(shape)) / count).reshape(
            -1, shape[-1]
        )

    def around(self, x: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Return `count` points for each subproblem, in which some of its x are drawn afresh."""
        drawn = self.fresh(np.arange(len(x)), count, rng)
        is_kept = rng.random(drawn.shape) < rng.random((len(drawn), 1))
        is_kept[np.arange(len(drawn)), rng.integers(1, x.shape[1], len(drawn))] = False
        return np.where(is_kept, np.tile(x, (count, 1)), drawn)
