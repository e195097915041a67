"""Random small models, and a check of their verdicts by sampling.

A model is source text that runs once with cvxpy's atoms and once with numpy's. It has smooth
functions, kinks, splines and norms, in odd units, with Parameters of no declared sign as weights.
For a long run: `python -m tests.random_models FIRST_SEED COUNT`.
"""

import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

import cvxpop

CVXPY = {
    **{name: getattr(cp, name) for name in ("exp", "log", "sqrt", "abs", "pos", "maximum")},
    **{name: getattr(cp.nlp, name) for name in ("sin", "tanh")},
    "minimum": cp.minimum,
    "norm": lambda p, *entries: cp.norm(cp.hstack(entries), p),
    "inf": np.inf,
}
NUMPY = {
    **{name: getattr(np, name) for name in CVXPY if name not in ("pos", "norm")},
    "log": lambda a: np.log(np.where(a > 0, a, np.nan)),
    "pos": lambda a: np.maximum(a, 0),
    "norm": lambda p, *entries: np.linalg.norm(np.array(entries), p, axis=0),
}
SMOOTH = ["{a}*{b}"] * 3 + ["({a} + {c}*{b})", "({a} + {c})", "({a} + {c})**2", "({a})**3"]
SMOOTH += ["exp({a})", "log({a})", "sin({a})", "tanh({a})", "{a}/(1 + ({b})**2)"]
KINKED = ["abs({a} + {c})", "maximum({a}, {b})", "minimum({a}, {c})", "sqrt({a})"]
KINKED += ["pos({a} + {c})**2", "pos({a} + {c})**3", "abs({a} + {c})**3"]
KINKED += ["(pos({a} + {c})**3 - 2*pos({a})**3)", "sqrt(({a} + {c})**2 + ({b})**2)"]
KINKED += [f"norm({p}, {{a}} + {{c}}, {{b}})" for p in (1, 2, 2, 3, "inf")]
WEIGHTS = [-2, -1, -0.3, 0, 0.5, 1, 3, 100]
SOLVES = 3  # of a model with Parameters, each with other values
RADIUS = 1e-3  # relative, within which nothing may be much lower than an `optimal` point


class RandomModel:
    """Minimize `cost` subject to `rows`, over z = x / unit, with weights p."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n, self.p, odd = int(rng.integers(1, 5)), [], rng.random() < 0.3
        self.unit = 10.0 ** (odd * rng.integers(-4, 5, self.n))
        self.gain = 10.0 ** (odd * int(rng.integers(-6, 7)))
        self.low = rng.choice([-3, -2, -1, 0, 1, -100], self.n)
        self.high = rng.choice([2, 3, 3, 5, 100], self.n)
        self.planted = rng.uniform(-2, 3, self.n).round(1).clip(self.low, self.high)
        self.cost, self.rows = self._sum(3), []
        for text in [self._sum(2) for _ in range(rng.integers(0, 3))]:
            side = self.value(text, self.planted)
            if abs(side) < 1e4:
                is_equality = rng.random() < 0.25
                self.rows.append((f"{text} - {side + 0.5 * (not is_equality)}", is_equality))

    def _term(self, depth):
        if depth == 0:
            return f"z{self.rng.integers(self.n)}"
        a, b = (self._term(self.rng.integers(depth)) for _ in "ab")
        form = self.rng.choice(KINKED if self.rng.random() < 0.5 else SMOOTH)
        return form.format(a=a, b=b, c=self.rng.choice([-2, -1, -0.3, 0.5, 1]))

    def _sum(self, most):
        terms = []
        for weight in self.rng.choice(WEIGHTS, self.rng.integers(1, most + 1)):
            if self.rng.random() < 0.3:
                self.p.append(weight)
                weight = f"p{len(self.p) - 1}"
            terms.append(f"{weight or 1}*{self._term(self.rng.integers(1, 4))}")
        return " + ".join(terms)

    def value(self, text, z):
        names = {f"z{i}": z[..., i] for i in range(self.n)}
        return eval(text, NUMPY | names | {f"p{k}": p for k, p in enumerate(self.p)})

    def feasible_cost(self, z):
        cost = self.value(self.cost, z)
        for text, is_equality in self.rows:
            error = self.value(text, z)
            cost = np.where(abs(error) <= 1e-12 if is_equality else error <= 0, cost, np.inf)
        return np.where(np.isfinite(cost), cost, np.inf)

    def lowest(self, points, low, high):
        """The least feasible cost at these points, or after SLSQP from the best of them."""
        costs = self.feasible_cost(points)
        rows = [
            {"type": "eq", "fun": lambda z, t=t: self.value(t, z)}
            if is_equality
            else {"type": "ineq", "fun": lambda z, t=t: -1e-10 - self.value(t, z)}
            for t, is_equality in self.rows
        ]
        found = minimize(
            lambda z: self.value(self.cost, z),
            points[costs.argmin()],
            method="SLSQP",
            bounds=np.column_stack([low, high]),
            constraints=rows,
            options={"maxiter": 25, "ftol": 1e-13},
        )
        return min(costs.min(), self.feasible_cost(found.x.clip(low, high)))

    def fall(self, z, radius):
        """How far the cost falls within a relative radius of z."""
        step = radius * np.maximum(abs(z), 0.1)
        low, high = np.maximum(z - step, self.low), np.minimum(z + step, self.high)
        points = np.vstack([z, self.rng.uniform(low, high, (400, self.n))])
        return self.value(self.cost, z) - self.lowest(points, low, high)

    def problem(self):
        x = [cp.Variable(bounds=[*ends]) for ends in (self.unit * [self.low, self.high]).T]
        p = [cp.Parameter() for _ in self.p]
        names = {f"z{i}": x[i] / unit for i, unit in enumerate(self.unit)}
        names |= CVXPY | {f"p{k}": each for k, each in enumerate(p)}
        rows = [
            eval(f"{t} {'==' if is_equality else '<='} 0", names) for t, is_equality in self.rows
        ]
        return cp.Problem(cp.Minimize(self.gain * eval(self.cost, names)), rows), x, p

    def fault(self, problem, x):
        """What is false of a verdict, or None."""
        report, status = problem.solver_stats.extra_stats, problem.status
        spread = self.rng.choice([1, 3, 100], (3000, self.n))
        points = np.vstack([self.planted, spread * self.rng.uniform(-1, 1, spread.shape)])
        best = self.lowest(points.clip(self.low, self.high), self.low, self.high)
        margin = 1e-5 * (1 + abs(best))
        if status.startswith("infeasible"):
            return f"infeasible, but {best} is reached" if best < np.inf else None
        if status.startswith("unbounded"):
            return "unbounded" if "log" not in self.cost and best > -1e15 else None
        if report.bound is not None and report.bound / self.gain > best + margin:
            return f"the bound {report.bound / self.gain} passes {best}"
        if status != cp.OPTIMAL:
            return None
        values = [np.nan if each.value is None else each.value for each in x]
        z = np.where(np.isnan(values), self.planted, values * (1 / self.unit))
        value, errors = problem.value / self.gain, [c.violation() for c in problem.constraints]
        if not np.all(np.array(errors) <= 2e-6) or np.isnan(problem.objective.value):
            return f"violations {errors} or no value at {z}"
        if not abs(problem.objective.value / self.gain - value) <= 1e-6 * (1 + abs(value)):
            return f"the value {value} is not the objective's at {z}"
        if report.certified and value > best + 30 * margin:
            return f"{value} is certified, but {best} is reached"
        fall = self.fall(z.clip(self.low, self.high), RADIUS)
        if fall > 5e-5 * max(abs(value), 0.1) and self.fall(z, RADIUS / 10) > fall / 20:
            return f"{value} falls by {fall} next to {z}"  # to first order, so it is no saddle
        return None


def verdicts(seed):
    """Yield the status and the fault of each solve of one random model."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        model = RandomModel(seed)
        problem, x, parameters = model.problem()
    options = [{}, {"best_of": 1}, {"best_of": 1}, {"bound": True}][seed % 4]
    for k in range(SOLVES if parameters else 1):
        if k:  # a small change, and then a jump
            jump = model.rng.choice(WEIGHTS, len(model.p))
            model.p = list(jump if k > 1 else model.p * model.rng.uniform(0.9, 1.1, len(jump)))
        for parameter, value in zip(parameters, model.p):
            parameter.value = value
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            cvxpop.solve(problem, time_limit=0.5, threads=1, **options)
            fault = model.fault(problem, x)
        yield problem.status, fault and f"{fault}: {model.cost}, {model.rows}, p = {model.p}"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    counts = Counter()
    for seed in range(first, first + count):
        for status, fault in verdicts(seed):
            counts.update([status] + ["false"] * bool(fault))
            if fault:
                print(seed, status, fault, flush=True)
    print(dict(counts))
