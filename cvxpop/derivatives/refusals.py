"""This module names the cases in which a solution has no derivative, and explains each."""

from typing import Any


class NoDerivativeError(ValueError):
    """This error says why there is no derivative.

    `rows` and `cone_entries` of the lifted model say which constraints are the cause.
    """

    def __init__(self, reason: str, rows: Any = (), cone_entries: Any = ()) -> None:
        super().__init__(reason)
        self.rows, self.cone_entries = rows, cone_entries


WEAKLY_ACTIVE = (
    "The solution has no derivative: it lies where a constraint is just becoming active, or where "
    "an abs, a max or a norm is just reaching or leaving its kink. The one-sided derivatives "
    "differ. Move the Parameters off that point, or smooth the model."
)
CONFLICT = (
    "The solution has no derivative: more constraints are active than can all follow the "
    "Parameters, so the active set changes or the problem turns infeasible. Move the Parameters "
    "off that point, or remove the constraint that the others imply there."
)
NOT_UNIQUE = (
    "The solution has no derivative: the reduced Hessian is singular, so {name} is not determined "
    "by the Parameters. Add a small strictly convex term to the objective, or a constraint that "
    "removes the freedom."
)
DEGENERATE = (
    "The solution has no derivative that can be trusted: Newton's method on its KKT conditions "
    "does not converge as it does at a regular solution. The reduced Hessian is singular there, as "
    "at the minimum of x**4, or the constraints have no multipliers, as at a cusp or a root of 0."
)
KNOT = (
    "The solution has no derivative: the Parameters draw the argument of a linear interp across a "
    'knot, where it has a kink. Move them off that point, or use kind="pchip".'
)
KINK = (
    "The solution has no derivative that can be trusted: an abs, a maximum or a minimum that must "
    "hold exactly is at its kink. Move the Parameters off that point, or state the atom on its "
    "convex side, for which a Parameter that weighs it must be declared nonneg."
)
EDGE = (
    "The solution has no derivative that can be trusted: the argument of a logarithm or a root is "
    "at the edge of its domain, where the slope is infinite. Bound it away from there."
)
BUILT_IN = (
    "There is no derivative by a Parameter whose value decides the form of the lifted model. That "
    "is so of an exponent, of an option of an atom or a cone, and of a factor whose sign decides a "
    "curvature. Make the first two numbers, or declare the factor nonneg."
)
NOT_FOUND_AGAIN = (
    "The solution has no derivative that can be trusted: a start from the convex solver's answer "
    "led to other integers or to no point, so that answer is not the only one."
)
