"""Ipopt and Bonmin from the casadi wheel, with exact derivatives, SCIP, and dwave-samplers."""

import io
import math
import os
import signal
import time
from contextlib import redirect_stdout

import casadi
import numpy as np
import scipy.sparse as sp

from examples.benchmarks.clock import timed
from examples.benchmarks.instances import AT_BEST, FEASIBLE, Instance

FIRST_SWEEPS = 1000  # of an annealing that shows how many fit in the time
ANNEALINGS = 4  # which share the rest of it


def use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


def ipopt(model: dict, seconds: float = 1e6) -> casadi.Function:
    # By default Ipopt oversteps the bounds a little, which would count against it.
    options = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "max_wall_time": seconds}
    return casadi.nlpsol("ipopt", "ipopt", model, {"ipopt": options, "print_time": False})


def ipopt_multistart(
    instance: Instance, starts: int, seconds: float
) -> tuple[list[np.ndarray], float]:
    """Where each start ends, and the time for the derivatives and the starts."""
    (lower, upper), rng, points = instance.bounds, np.random.default_rng(0), []
    model, limits, given = _for_casadi(instance)
    radius = np.where(upper - lower < 1e5, np.inf, 3 * np.maximum(abs(given), 1))
    began = time.perf_counter()
    solver = ipopt(model, seconds / 2)
    while len(points) < starts and time.perf_counter() - began < seconds:
        drawn = rng.uniform(np.maximum(lower, given - radius), np.minimum(upper, given + radius))
        points.append(solver(x0=drawn if points else given, **limits)["x"].full().ravel())
    return points, time.perf_counter() - began


def bonmin(instance: Instance, seconds: float) -> tuple[np.ndarray | None, float]:
    """The point of its nonlinear branch and bound, and the time for the derivatives and the solve.

    Its bound holds only on a convex model, so none is given.
    """
    model, limits, given = _for_casadi(instance)
    options = {"algorithm": "B-BB", "time_limit": seconds, "allowable_fraction_gap": AT_BEST}
    # It needs Ipopt's relaxed bounds where an integer switches a variable off.
    options |= {"honor_original_bounds": "yes", "max_cpu_time": seconds}
    options |= {"print_level": 0, "sb": "yes"}
    discrete = np.isin(np.arange(instance.n), instance.integer).tolist()
    began = time.perf_counter()
    with redirect_stdout(io.StringIO()):  # No option silences its log of the root.
        solver = casadi.nlpsol(
            "bonmin",
            "bonmin",
            model,
            {"bonmin": options, "discrete": discrete, "print_time": False},
        )
        try:
            point = solver(x0=given, **limits)["x"].full().ravel()
        except RuntimeError:  # It gives up so when Ipopt fails at the root.
            point = None
        finally:  # Its own handler would stay, and end the process at the second Ctrl-C.
            signal.signal(signal.SIGINT, signal.getsignal(signal.SIGINT))
    return point, time.perf_counter() - began


def _for_casadi(instance: Instance) -> tuple[dict, dict, np.ndarray]:
    """The model, its limits and its own starting point."""
    x, table = casadi.SX.sym("x", instance.n), instance.exponents
    entries, monomials = casadi.vertsplit(x), []
    for first, last in zip(table.indptr, table.indptr[1:]):
        monomials.append(casadi.SX(1))
        for i, power in zip(table.indices[first:last], table.data[first:last]):
            monomials[-1] *= entries[i] ** int(power)
    matrix = sp.csc_matrix(instance.coefficients)
    values = casadi.densify(casadi.DM(matrix) @ casadi.vertcat(*monomials))
    lower, upper = instance.bounds
    limits = {"lbx": lower, "ubx": upper, "lbg": instance.limits[0], "ubg": instance.limits[1]}
    given = np.clip(0.0 if instance.start is None else instance.start, lower, upper)
    return {"x": x, "f": values[0], "g": values[1:, 0]}, limits, given


def scip(instance: Instance, seconds: float) -> tuple[np.ndarray | None, float, float, bool]:
    """Its best point, the time of the solve alone, its bound, and whether that closed the gap."""
    import pyscipopt

    model, integer, table = pyscipopt.Model(), set(instance.integer), instance.exponents
    x = [
        model.addVar(lb=_finite(lower), ub=_finite(upper), vtype="I" if i in integer else "C")
        for i, (lower, upper) in enumerate(instance.bounds.T)
    ]
    monomials = [
        math.prod(x[i] ** int(power) for i, power in _row(table, k)) for k in range(table.shape[0])
    ]
    cost, *rows = (
        pyscipopt.quicksum(float(c) * monomials[k] for k, c in _row(instance.coefficients, row))
        for row in range(instance.coefficients.shape[0])
    )
    for row, (lower, upper) in zip(rows, instance.limits.T):
        model.addCons(pyscipopt.scip.ExprCons(row, _finite(lower), _finite(upper)))
    level = model.addVar(lb=None)
    model.addCons(cost <= level)
    model.setObjective(level)
    # A tighter tolerance than the judge's, so that none of its points is refused.
    settings = {"limits/time": seconds, "limits/gap": AT_BEST, "numerics/feastol": FEASIBLE / 10}
    model.setParams(settings)
    model.hideOutput()
    spent = timed(model.optimize).seconds
    point = np.array([model.getVal(each) for each in x]) if model.getNSols() else None
    return point, spent, model.getDualbound(), model.getStatus() in ("optimal", "gaplimit")


def dwave(instance: Instance, seconds: float) -> tuple[np.ndarray, float]:
    """The best point of annealings that fill the time, and the time that they took."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    table, model = instance.exponents, dimod.BinaryQuadraticModel(instance.n, "BINARY")
    is_boolean = len(instance.integer) == instance.n and np.all(instance.bounds.T == [0, 1])
    if instance.limits.size or not is_boolean or np.diff(table.indptr).max() > 2:
        raise SystemExit(
            f"dwave-samplers takes only quadratics of booleans, unlike {instance.name}."
        )
    for k, coefficient in _row(instance.coefficients, 0):
        factors = [int(i) for i, _ in _row(table, k)]
        if factors:
            (model.add_linear if len(factors) == 1 else model.add_quadratic)(*factors, coefficient)

    sample, points, sweeps, spent = SimulatedAnnealingSampler().sample, [], FIRST_SWEEPS, 0.0
    for left in range(ANNEALINGS, -1, -1):
        found, took = timed(sample, model, num_reads=1, num_sweeps=sweeps, seed=left)
        points.append(np.array([found.first.sample[i] for i in range(instance.n)], dtype=float))
        spent += took
        sweeps = max(int(sweeps / took * (seconds - spent) / max(left, 1)), 1)
    return min(points, key=instance.value), spent


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None


def _row(matrix: sp.csr_array, row: int) -> zip:
    entries = slice(*matrix.indptr[row : row + 2])
    return zip(matrix.indices[entries], matrix.data[entries])
