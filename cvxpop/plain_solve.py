"""A problem without products goes to cvxpy's own `solve()`."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.compiled import Compiled
from cvxpop.modeling.graph import leaf_value
from cvxpop.report import Report
from cvxpop.settings import Settings


def by_convex_solver(problem: cp.Problem, compiled: Compiled, settings: Settings) -> None:
    """Solve a problem without products as plain `solve()` does."""
    source = compiled.source
    source.check_data()
    options = {"warm_start": settings.warm_start, "verbose": settings.verbose}
    problem.solve(solver=settings.solver, **options, **settings.solver_opts or {})
    values = [leaf_value(variable) for variable in source.variables]
    with np.errstate(all="ignore"):
        violation = np.inf if any(v is None for v in values) else compiled.judge(values)[1]
    stats, solved = problem.solver_stats, problem.status == cp.OPTIMAL
    facts: dict[str, Any] = {"iterations": stats.num_iters or 0}
    if settings.bound:
        exact = solved or problem.status == cp.INFEASIBLE
        facts["bound"] = float(problem.value) if exact else -source.sense * np.inf
        facts |= {"gap": 0.0 if solved else np.inf, "certified": solved}
    message = f"The problem has no products, so {stats.solver_name} solved it: {problem.status}."
    stats.extra_stats = Report(message, violation, **facts)
