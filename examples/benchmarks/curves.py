"""Time trajectories of 40 steps with `exp`, with a table of it, and with a user's own function.

python -m examples.benchmarks.curves
"""

from functools import partial

import cvxpy as cp
import numpy as np

import cvxpop
from examples.benchmarks.clock import timed

STEPS, REPEATS = 40, 7
XP = np.linspace(0, 4, 1000)
KINDS = "linear", "cubic", "pchip"
CURVES = {kind: partial(cvxpop.interp, xp=XP, fp=np.exp(XP), kind=kind) for kind in KINDS}
CURVES = {"exp": cp.exp, **CURVES, "elementwise": cvxpop.elementwise(np.exp, np.exp, np.exp)}


def drive(f):
    """Cover a distance with least effort, against a drag that grows with the speed."""
    v, u = cp.Variable(STEPS + 1, bounds=[0, 4]), cp.Variable(STEPS, bounds=[-1, 3])
    steps = [v[0] == 0, cp.sum(v[:-1]) == 55, v[1:] == v[:-1] + 0.2 * u - 0.02 * f(v[:-1])]
    return cp.Problem(cp.Minimize(cp.sum_squares(u) + u @ v[:-1]), steps)


def climb(f):
    """Climb 5 km through air that thins with the height."""
    z, v = cp.Variable(STEPS + 1, bounds=[0, 1e4]), cp.Variable(STEPS + 1, bounds=[0, 400])
    u = cp.Variable(STEPS, bounds=[0, 40])
    drag = 3.6e-4 / np.exp(4) * cp.multiply(f(4 - z[:-1] / 8500), v[:-1] ** 2)
    steps = [z[1:] == z[:-1] + v[:-1], v[1:] == v[:-1] + u - 9.81 - drag]
    return cp.Problem(cp.Minimize(cp.sum_squares(u)), [z[0] == 0, v[0] == 0, z[-1] == 5e3, *steps])


def main() -> None:
    for model in drive, climb:
        times: dict[str, list[float]] = {name: [] for name in CURVES}
        for _ in range(REPEATS):
            for name, f in CURVES.items():
                problem = model(f)
                times[name].append(timed(problem.solve, method="admm4pop", threads=1).seconds)
                assert problem.status == cp.OPTIMAL
        for name, own in times.items():
            ratio = min(own) / min(times["exp"])
            print(f"{model.__name__} {name:12}{1e3 * min(own):6.0f} ms {ratio:5.1f} times exp")


if __name__ == "__main__":
    main()
