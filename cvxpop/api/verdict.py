"""Which status an answer has earned, and what to tell the user of it."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp

from cvxpop.modeling.judge import Violation
from cvxpop.nlp.optimality import NEARLY_FEASIBLE, STATIONARY, Point
from cvxpop.search.start import Outcome
from cvxpop.settings import Settings

ONLY_ROUNDING = 1e-12  # of a constraint's terms: what a long sum and a last Newton step leave


class Verdict(NamedTuple):
    status: str
    message: str


UNBOUNDED = Verdict(
    cp.UNBOUNDED_INACCURATE,
    "Feasible points were followed to an objective beyond all bounds. Check for a missing bound "
    "or a wrong sign.",
)


def infeasible(proof: Exception) -> Verdict:
    return Verdict(cp.INFEASIBLE, f"The problem is infeasible: {proof}.")


class Check(NamedTuple):
    """What the user's own expressions say of a point."""

    mismatch: float  # between their objective and the lifted one, relative
    violation: float
    undefined: str | None  # an expression that has no value there
    violations: Callable[[], list[Violation]]  # only worked out for a message


def is_feasible(point: Point, violation: float, settings: Settings) -> bool:
    """The user's constraints must hold absolutely, and the lifted ones relative to their terms."""
    return max(violation, point.violation) <= settings.feas_tol


def judge(best: Outcome, check: Check, stopped_by: str | None, settings: Settings) -> Verdict:
    feas_tol, point = settings.feas_tol, best.point
    # Stationarity is measured on the lifted model, so that must have the user's objective.
    error = max(point.error, check.mismatch)
    feasible = is_feasible(point, check.violation, settings)
    if stopped_by is None and feasible and error <= STATIONARY and not check.undefined:
        return Verdict(cp.OPTIMAL, "Found a feasible, stationary point.")

    worst = None if feasible else _worst(check, feas_tol)
    found = _describe(check, worst, feas_tol)
    if stopped_by is not None:
        return Verdict(
            cp.USER_LIMIT, f"Stopped by {stopped_by}. {found} Solve again to go on from it."
        )
    if settings.gamma is not None and not settings.polish and best.converged:
        advice = "Raise gamma, or use polish=True."
        return Verdict(cp.OPTIMAL_INACCURATE, f"The relaxed variant converged. {found} {advice}")
    if not settings.polish and not best.converged:
        advice = "Raise max_iter, change rho, or use polish=True."
        return Verdict(cp.USER_LIMIT, f"ADMM stopped before it converged. {found} {advice}")
    advice = "Solve again to go on from it, or raise best_of."
    if not settings.polish:
        advice = "Lower eps_abs and eps_rel, or use polish=True."
    if feasible and check.undefined:
        advice = "Bound its argument away from the edge of its domain."
        return Verdict(cp.OPTIMAL_INACCURATE, f"{found} That is only just so. {advice}")
    if worst is None and check.violation <= feas_tol:
        error = max(error, point.violation)  # which is then that of a ratio's or root's definition
        found = f"The point is feasible, but stationary only to {error:.1e}."
        return Verdict(cp.OPTIMAL_INACCURATE, f"{found} {advice}")
    if (
        worst
        and feas_tol < worst.excess <= ONLY_ROUNDING * worst.terms
        and point.violation <= feas_tol
    ):
        advice = "Divide the constraint by the size of its terms, or raise feas_tol."
        return Verdict(cp.OPTIMAL_INACCURATE, f"{found} That is only rounding. {advice}")
    if max(check.violation, point.violation) <= NEARLY_FEASIBLE * feas_tol:
        return Verdict(cp.OPTIMAL_INACCURATE, f"{found} That is just above feas_tol. {advice}")
    if settings.polish:
        advice = (
            "Raise best_of, give the variables bounds or starting values, or use bound=True to "
            "look for a proof of infeasibility."
        )
    return Verdict(cp.USER_LIMIT, f"No feasible point was found. {found} {advice}")


def _worst(check: Check, feas_tol: float) -> Violation | None:
    """The constraint to name. Terms that all vanish only count if no others are at fault."""
    missed = [v for v in check.violations() if v.excess > feas_tol * min(1.0, v.terms)]
    return max(
        missed,
        key=lambda v: (
            v.excess > max(feas_tol, ONLY_ROUNDING * v.terms),
            v.excess > feas_tol or v.has_constant,
            v.excess,
        ),
        default=None,
    )


def _describe(check: Check, worst: Violation | None, feas_tol: float) -> str:
    if check.undefined:
        return f"At the best point {check.undefined} has no value."
    if worst is not None:
        return (
            f"The best point violates constraint {worst.constraint} by {worst.excess:.1e}, "
            f"where its terms are {worst.terms:.1e}."
        )
    if check.violation <= feas_tol:
        return "The best point is feasible."
    return f"The best point is {check.violation:.1e} outside a variable's attributes."
