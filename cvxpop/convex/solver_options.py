"""Set each convex solver's options by its own names for them, and read its duality gap."""

import math
from typing import Any

import scs

Options = dict[str, Any]

SHORTEST_LIMIT = 1e-6  # The shortest time limit in seconds, since to some solvers 0 means none.
DEFAULT_MIP_GAP = 1e-4  # The relative gap at which Gurobi, CPLEX, MOSEK, COPT and Xpress stop.
OSQP_INTERRUPTED = 10  # OSQP's status after Ctrl-C.
SCIP_INFINITY = 1e20  # The value that SCIP reports for an infinite bound.

# The path to each option, through the nested dicts in which cvxpy wants some of them.
_TIME_LIMIT = {
    **dict.fromkeys(["CLARABEL", "OSQP", "HIGHS", "CUOPT"], ("time_limit",)),
    **dict.fromkeys(["GLOP", "PDLP"], ("time_limit_sec",)),
    **dict.fromkeys(["GUROBI", "COPT"], ("TimeLimit",)),
    "SCS": ("time_limit_secs",),
    "SCIP": ("scip_params", "limits/time"),
    "SCIPY": ("scipy_options", "time_limit"),
    "MOSEK": ("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
    "CPLEX": ("cplex_params", "timelimit"),
    "CBC": ("maximumSeconds",),
}
_MIP_GAP = {"HIGHS": "mip_rel_gap", "GUROBI": "MIPGap", "COPT": "RelGap"}
# The tightest tolerances that each solver can reach on a well-scaled problem.
_TIGHT: dict[str, Options] = {
    "CLARABEL": {"tol_feas": 1e-12, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11},
    "OSQP": {"eps_abs": 1e-10, "eps_rel": 1e-12, "max_iter": 100_000},
    "SCS": {"eps_abs": 1e-10, "eps_rel": 1e-12},
    "HIGHS": {"primal_feasibility_tolerance": 1e-10, "mip_feasibility_tolerance": 1e-10},
    "SCIP": {"numerics/feastol": 1e-9},
}


def native(solver: str, options: Options) -> Options:
    """Translate options from the form that cvxpy takes to that of the solver's own interface."""
    options = {k: v for k, v in options.items() if k not in ("use_quad_obj", "accept_unknown")}
    if solver == "SCS" and "eps" in options:
        options["eps_abs"] = options["eps_rel"] = options.pop("eps")
    if solver == "SCS" and "use_indirect" in options and hasattr(scs, "LinearSolver"):
        options["linear_solver"] = "cpu_indirect" if options.pop("use_indirect") else "qdldl"
    return options


def can_be_timed(solver: str) -> bool:
    return solver in _TIME_LIMIT or solver == "CONSTANT_SOLVER"  # which takes no time


def with_time_limit(solver: str, options: Options, seconds: float) -> Options:
    """Return the options with a time limit. If they hold one already, the shorter counts."""
    if solver not in _TIME_LIMIT:
        return options
    *nests, name = _TIME_LIMIT[solver]
    options = inner = dict(options)
    for nest in nests:
        inner[nest] = dict(inner.get(nest, {}))
        inner = inner[nest]
    inner[name] = min(max(seconds, SHORTEST_LIMIT), inner.get(name) or math.inf)
    return options


def with_gap(solver: str, options: Options, gap: float) -> Options:
    """Return the options with a relative gap for integer programs, unless they name another."""
    return {_MIP_GAP[solver]: gap} | options if solver in _MIP_GAP else options


def tightened(solver: str, options: Options) -> Options:
    """Return the options with tight tolerances, except where they set their own."""
    return _TIGHT.get(solver, {}) | options


def dual_bound(solver: str, result: Any) -> float:
    """Return the lower bound that a search over integers has reached, finished or not."""
    if solver == "HIGHS":
        return result["info"].mip_dual_bound if result["info"].mip_node_count >= 0 else -math.inf
    bound = result["model"].getDualbound() if solver == "SCIP" else -math.inf
    return bound if abs(bound) < SCIP_INFINITY else -math.inf


def duality_gap(solver: str, result: Any, has_integers: bool, objective: float) -> float:
    """Return the absolute gap of a solved problem, from the solver's result to cvxpy."""
    if solver == "CLARABEL":
        return abs(result.obj_val - result.obj_val_dual)
    if solver == "OSQP":
        return abs(result.info.duality_gap)
    if solver == "SCS":
        return abs(result["info"]["gap"])
    if solver == "SCIP":
        return abs(result["model"].getPrimalbound() - result["model"].getDualbound())
    if solver == "HIGHS" and has_integers:
        return abs(result["info"].objective_function_value - result["info"].mip_dual_bound)
    return DEFAULT_MIP_GAP * abs(objective) if has_integers else 0.0
