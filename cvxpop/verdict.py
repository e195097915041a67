"""Which status an answer has earned, and what to tell the user of it."""

from typing import NamedTuple

import cvxpy as cp

from cvxpop import tuning
from cvxpop.search.attempt import Outcome
from cvxpop.settings import Settings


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


def judge(
    best: Outcome, objective: float, violation: float, stopped_by: str | None, settings: Settings
) -> Verdict:
    """`objective`, as minimized, and `violation` are those of the user's own expressions."""
    feas_tol, point = settings.feas_tol, best.point
    # Stationarity is measured on the lifted model, so that must have the user's objective.
    mismatch = abs(objective - point.objective) / max(1.0, abs(objective))
    error = point.error if mismatch <= tuning.SAME_AS_LIFTED else max(point.error, mismatch)
    # The lifted constraints also hold the definitions of ratios and roots, so both must agree.
    feasible = violation <= feas_tol and point.violation <= tuning.NEARLY_FEASIBLE * feas_tol
    nearly = max(violation, point.violation) <= tuning.NEARLY_FEASIBLE * feas_tol
    only_rounding = point.violation <= feas_tol and violation < float("inf")
    if stopped_by is None and feasible and error <= tuning.STATIONARY:
        return Verdict(cp.OPTIMAL, "Found a feasible, stationary point.")
    found = f"The best point violates the constraints by {violation:.1e}."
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
    advice = "Scale the variables and constraints nearer to 1"
    advice += "." if settings.polish else ", lower eps_abs and eps_rel, or use polish=True."
    if feasible:
        doubt = f"The point is feasible, but stationary only to {error:.1e}."
        return Verdict(cp.OPTIMAL_INACCURATE, f"{doubt} {advice}")
    if nearly or only_rounding:
        return Verdict(cp.OPTIMAL_INACCURATE, f"{found} That is above feas_tol. {advice}")
    if settings.polish:
        advice = (
            "Raise best_of, give the variables bounds or starting values, or use bound=True to "
            "look for a proof of infeasibility."
        )
    return Verdict(cp.USER_LIMIT, f"No feasible point was found. {found} {advice}")
