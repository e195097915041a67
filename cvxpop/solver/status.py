"""Decide which status an answer has earned, and what to tell the user of it."""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from cvxpop.nlp.optimality import NEARLY_FEASIBLE, STATIONARY
from cvxpop.runtime.deadline import INTERRUPT
from cvxpop.settings import Settings

# The violation, relative to a constraint's terms, that a long sum and a last Newton step may leave.
ONLY_ROUNDING = 1e-12

_BY_SOLVER = "The problem has no products, so {solver} solved it: {status}."
_CONFLICT = "cvxpop.conflict(problem) names the constraints at fault."
_ON_PLATEAU = (
    " The fit is on a plateau, where it does not depend on {}. Give a starting value or bounds, or "
    "remove a term that the data do not need."
)


class Status(Enum):
    """This lists the ways in which a solve can end, each with cvxpy's status and a message."""

    STATIONARY = "optimal", "Found a feasible, stationary point."
    CERTIFIED = "optimal", "Found a global optimum, certified by a bound."
    RELAXED = (
        "optimal_inaccurate",
        "The relaxed variant converged. {found} Raise gamma, or use polish=True.",
    )
    OUTSIDE_DOMAIN = (
        "optimal_inaccurate",
        "{found} That is only just so. Bound its argument away from the edge of its domain.",
    )
    NOT_STATIONARY = (
        "optimal_inaccurate",
        "The point is feasible, but stationary only to {error:.1e}. {advice}",
    )
    ONLY_ROUNDING = (
        "optimal_inaccurate",
        "{found} That is only rounding. Divide the constraint by the size of its terms, or raise "
        "feas_tol.",
    )
    NEARLY_FEASIBLE = "optimal_inaccurate", "{found} That is just above feas_tol. {advice}"
    STOPPED = "user_limit", "Stopped by {stopped_by}. {found} Solve again to go on from it."
    STOPPED_IN_SET_UP = (
        "user_limit",
        "Stopped by {stopped_by} while the model was still being set up, so there is no new point. "
        "Allow more time.",
    )
    NOT_CONVERGED = (
        "user_limit",
        "ADMM stopped before it converged. {found} Raise max_iter, change rho, or use polish=True.",
    )
    NO_FEASIBLE_POINT = "user_limit", "No feasible point was found. {found} {advice}"
    INFEASIBLE = "infeasible", "The problem is infeasible: {proof}. " + _CONFLICT
    UNBOUNDED = (
        "unbounded_inaccurate",
        "Feasible points were followed to an objective beyond all bounds. Check for a missing "
        "bound or a wrong sign.",
    )
    SOLVER_OPTIMAL = "optimal", _BY_SOLVER
    SOLVER_OPTIMAL_INACCURATE = "optimal_inaccurate", _BY_SOLVER
    SOLVER_USER_LIMIT = "user_limit", _BY_SOLVER
    SOLVER_INFEASIBLE = "infeasible", f"{_BY_SOLVER} {_CONFLICT}"
    SOLVER_INFEASIBLE_INACCURATE = "infeasible_inaccurate", f"{_BY_SOLVER} {_CONFLICT}"
    SOLVER_UNBOUNDED = "unbounded", _BY_SOLVER
    SOLVER_UNBOUNDED_INACCURATE = "unbounded_inaccurate", _BY_SOLVER
    SOLVER_STOPPED = (
        "user_limit",
        "Stopped by {stopped_by} before {solver} found a point. Allow more time.",
    )

    def __init__(self, in_cvxpy: str, template: str) -> None:
        self.in_cvxpy, self._template = in_cvxpy, template

    def message(self, **facts: object) -> str:
        return self._template.format(status=self.in_cvxpy, **facts)


class Violation(NamedTuple):
    """This holds by how much one entry of a constraint is violated."""

    constraint: int  # its place among the problem's
    excess: float
    terms: float  # the sum of their absolute values
    has_constant: bool  # so that its terms cannot all vanish


class Evidence(NamedTuple):
    """This holds what is known of an answer's point."""

    violation: float  # of the user's own constraints
    relative_violation: float  # of the constraints, over their terms
    error: float = 0.0  # in stationarity, or in the agreement of the objectives
    undefined: str | None = None  # an expression that has no value there
    stopped_by: str | None = None
    admm_converged: bool = False
    is_certified: bool = False
    violations: Callable[[], list[Violation]] = list  # which only a failure needs
    claim: str | None = None  # the status that a convex solver gave
    without_effect: str = ""  # the names of the entries in which a fit is on a plateau

    def is_feasible(self, feas_tol: float) -> bool:
        return max(self.violation, self.relative_violation) <= feas_tol

    def is_minimum(self, feas_tol: float) -> bool:
        return self.is_feasible(feas_tol) and self.error <= STATIONARY and not self.undefined


def classify(evidence: Evidence, settings: Settings) -> Status:
    """Return the status that the evidence supports."""
    feas_tol = settings.feas_tol
    is_feasible = evidence.is_feasible(feas_tol)
    if evidence.claim is not None:
        return _of_claim(evidence, is_feasible and not evidence.undefined)
    if evidence.stopped_by is not None:
        return Status.STOPPED
    if evidence.is_minimum(feas_tol):
        return Status.CERTIFIED if evidence.is_certified else Status.STATIONARY
    if not settings.polish and not evidence.admm_converged:
        return Status.NOT_CONVERGED
    if not settings.polish and settings.gamma is not None:
        return Status.RELAXED
    if is_feasible and evidence.undefined:
        return Status.OUTSIDE_DOMAIN
    worst = _worst(evidence, feas_tol)
    if worst is None and evidence.violation <= feas_tol:
        return Status.NOT_STATIONARY
    is_rounding = worst and feas_tol < worst.excess <= ONLY_ROUNDING * worst.terms
    if is_rounding and evidence.relative_violation <= feas_tol:
        return Status.ONLY_ROUNDING
    is_near = evidence.is_feasible(NEARLY_FEASIBLE * feas_tol)
    return Status.NEARLY_FEASIBLE if is_near else Status.NO_FEASIBLE_POINT


def explain(status: Status, evidence: Evidence, settings: Settings) -> str:
    """Return the message of a status that `classify` gave to a point of ADMM4POP."""
    plateau = _ON_PLATEAU.format(evidence.without_effect) if evidence.without_effect else ""
    if status.in_cvxpy == "optimal":
        return status.message() + plateau
    if not settings.polish:
        advice = "Lower eps_abs and eps_rel, or use polish=True."
    elif status is Status.NO_FEASIBLE_POINT:
        advice = (
            "Raise best_of, give the variables bounds or starting values, or use bound=True to "
            f"look for a proof of infeasibility. If the model may be infeasible, {_CONFLICT}"
        )
    else:
        advice = "Solve again to go on from it, or raise best_of."
    message = status.message(
        found=_describe(evidence, settings.feas_tol),
        advice=advice,
        error=max(evidence.error, evidence.relative_violation),  # of a ratio's or root's own row
        stopped_by=evidence.stopped_by,
    )
    return message + plateau


def _of_claim(evidence: Evidence, holds: bool) -> Status:
    """Return the status that a convex solver gave, or a weaker one if its point does not hold."""
    status = Status[f"SOLVER_{evidence.claim}".upper()]
    has_point = status in (Status.SOLVER_OPTIMAL, Status.SOLVER_OPTIMAL_INACCURATE)
    was_cut = evidence.stopped_by and status is Status.SOLVER_OPTIMAL_INACCURATE
    if was_cut or has_point and evidence.stopped_by == INTERRUPT:
        return Status.SOLVER_USER_LIMIT
    return Status.SOLVER_OPTIMAL_INACCURATE if has_point and not holds else status


def _worst(evidence: Evidence, feas_tol: float) -> Violation | None:
    """Return the violation to report. Constraints whose terms all vanish are the last choice."""
    if evidence.is_feasible(feas_tol):
        return None
    missed = [v for v in evidence.violations() if v.excess > feas_tol * min(1.0, v.terms)]
    return max(
        missed,
        key=lambda v: (
            v.excess > max(feas_tol, ONLY_ROUNDING * v.terms),
            v.excess > feas_tol or v.has_constant,
            v.excess,
        ),
        default=None,
    )


def _describe(evidence: Evidence, feas_tol: float) -> str:
    """Return a sentence on what is wrong with the point, if anything is."""
    if evidence.undefined:
        return f"At the best point {evidence.undefined} has no value."
    if worst := _worst(evidence, feas_tol):
        return (
            f"The best point violates constraint {worst.constraint} by {worst.excess:.1e}, "
            f"where its terms are {worst.terms:.1e}."
        )
    if evidence.violation <= feas_tol:
        return "The best point is feasible."
    return f"The best point is {evidence.violation:.1e} outside a variable's attributes."
