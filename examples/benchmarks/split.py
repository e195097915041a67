"""This script solves models of many parts, beside Ipopt's 8 starts and SCIP.

python -m examples.benchmarks.split [--tenfold] [--bound] [--scip]

`--tenfold` also times ten times the parts, and `--bound` the proofs. All run on one core.
"""

import operator
import sys
import time
import warnings
from functools import partial
from types import SimpleNamespace

import casadi
import numpy as np

import cvxpop
from examples.benchmarks import peers
from examples.benchmarks import split_models as models
from examples.benchmarks.clock import timed

SECONDS = 10.0  # for SCIP, and for each proof
STARTS = 8
CASES = (
    (models.tones, 40, models.tones_reference),
    (models.damped_tones, 40, partial(models.tones_reference, decay=0.2)),
    (models.pools, 30, models.pools_reference),
    (models.scenarios, 30, None),  # cvxpop's certified value serves
    (models.dispatch, 40, models.dispatch_reference),
    (models.budget, 200, models.budget_reference),
)


def algebra_of(scalar, functions):
    """Arrays of a peer's scalars. An absolute value becomes a variable above both signs."""
    rows = []

    def variable(shape, lower, upper):
        return np.vectorize(scalar, otypes=[object])(np.broadcast_to(lower, shape), upper)

    def absolute(x):
        above = variable(x.shape, 0, np.inf)
        rows.extend([(x - above, -np.inf, 0), (-x - above, -np.inf, 0)])
        return above

    each = {name: np.frompyfunc(getattr(functions, name), 1, 1) for name in ("sin", "cos", "exp")}
    sums = {"sum": np.sum, "sum_squares": lambda x: np.sum(x * x)}
    return SimpleNamespace(
        variable=variable, abs=absolute, multiply=operator.mul, **each, **sums
    ), rows


def scalar_rows(rows):
    return [(each, low, high) for row, low, high in rows for each in np.ravel(row)]


class Scalar:
    """This wraps a peer's expression, so that numpy takes it for one element."""

    def __init__(self, inner):
        self.inner = inner

    def __neg__(self):
        return Scalar(-self.inner)


def _operation(function, is_reflected):
    def method(self, other):
        if isinstance(other, np.ndarray):
            return NotImplemented
        pair = self.inner, other.inner if isinstance(other, Scalar) else float(other)
        return Scalar(function(*(pair[::-1] if is_reflected else pair)))

    return method


for _name in ("add", "sub", "mul", "truediv", "pow"):
    setattr(Scalar, f"__{_name}__", _operation(getattr(operator, _name), False))
    setattr(Scalar, f"__r{_name}__", _operation(getattr(operator, _name), True))


def wrapped(module):
    def lifted(function):
        return lambda x: Scalar(function(x.inner))

    return SimpleNamespace(
        **{name: lifted(getattr(module, name)) for name in ("sin", "cos", "exp")}
    )


def by_ipopt(model, parts):
    """The best of its starts from uniform draws, and the time of those with their derivatives."""
    x, bounds = [], []

    def scalar(lower, upper):
        x.append(casadi.SX.sym("x"))
        bounds.append((lower, upper))
        return Scalar(x[-1])

    algebra, added = algebra_of(scalar, wrapped(casadi))
    cost, rows = model(algebra, parts)
    rows, (lower, upper) = scalar_rows(rows + added), np.array(bounds).T
    g, limits = casadi.vertcat(*(row[0].inner for row in rows)), np.array([r[1:] for r in rows])
    limits = dict(zip(("lbg", "ubg"), limits.T), lbx=lower, ubx=upper)
    began, rng, best = time.perf_counter(), np.random.default_rng(0), np.inf
    solver = peers.ipopt({"x": casadi.vertcat(*x), "f": cost.inner, "g": g}, SECONDS)
    for _ in range(STARTS):
        found = solver(x0=rng.uniform(lower, np.where(upper < np.inf, upper, 1.0)), **limits)
        best = min(best, float(found["f"])) if solver.stats()["success"] else best
    return best, time.perf_counter() - began


def by_scip(model, parts):
    """Its best value, its time, and its gap."""
    import pyscipopt

    scip = pyscipopt.Model()

    def scalar(lower, upper):
        return Scalar(scip.addVar(lb=lower, ub=upper if upper < np.inf else None))

    algebra, added = algebra_of(scalar, wrapped(pyscipopt))
    (cost, rows), above = model(algebra, parts), scip.addVar(lb=None)
    for row, low, high in scalar_rows(rows + added):
        scip.addCons(row.inner == high if low == high else row.inner <= high)
    scip.addCons(cost.inner <= above)
    scip.setObjective(above)
    scip.hideOutput()
    scip.setParams({"limits/time": SECONDS, "limits/gap": 1e-4})
    seconds, value = timed(scip.optimize).seconds, scip.getPrimalbound()
    gap = (value - scip.getDualbound()) / abs(value)
    return (value, seconds, gap) if scip.getNSols() else (np.inf, seconds, np.inf)


def by_cvxpop(model, parts, **options):
    problem = models.problem_of(model, parts)
    return *timed(cvxpop.solve, problem, **options), problem.solver_stats.extra_stats


def main() -> None:
    peers.use_one_core()
    warnings.simplefilter("ignore")
    for model in (models.dispatch, models.damped_tones):  # These compile the kernels.
        by_cvxpop(model, 20, bound=True, time_limit=SECONDS / 3)
    for model, parts, reference in CASES:
        best = reference(parts) if reference else by_cvxpop(model, parts, bound=True)[0]
        runs = {
            "cvxpop": by_cvxpop(model, parts),
            "unsplit": by_cvxpop(model, parts, decompose=False),
            "Ipopt": by_ipopt(model, parts),
        }
        runs |= {"SCIP": by_scip(model, parts)} if "--scip" in sys.argv else {}
        print(f"{model.__name__}, {parts} parts, best {best:.8g}")
        for name, (value, seconds, *gap) in runs.items():
            proof = f", gap {gap[0]:.1e}" if name == "SCIP" else ""
            print(f"  {name:8} error {(value - best) / abs(best):8.1e} in {seconds:5.2f} s{proof}")
        if "--bound" in sys.argv:
            _, seconds, report = by_cvxpop(model, parts, bound=True, time_limit=SECONDS)
            print(f"  bound=True: gap {report.gap:.1e} in {seconds:.1f} s")
        if "--tenfold" in sys.argv:
            seconds = by_cvxpop(model, 10 * parts)[1]
            print(f"  ten times the parts: {seconds / runs['cvxpop'][1]:.1f} times the time")


if __name__ == "__main__":
    main()
