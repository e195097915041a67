"""Fit two rate laws to three batch runs of A -> B -> C, with no first guess, and give error bars.

The concentrations on a grid are variables, which the trapezoid rule ties to the rates. Only some
of them are measured. Their covariance gives the band around each fitted curve.
"""

import cvxpy as cp
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

import cvxpop

GAS_CONSTANT, REFERENCE = 8.314, 335.0  # J / (mol K), and the kelvins at which the rates are stated
KELVINS = np.array([320.0, 335.0, 350.0])
SECONDS, EVERY = np.linspace(0, 1200, 121), 10  # A sample is taken at every tenth time.
TRUE_RATES, TRUE_ENERGIES, NOISE = np.array([4e-3, 1e-3]), np.array([62e3, 75e3]), 0.03


def exponent(energies, kelvin):
    return -energies / GAS_CONSTANT * (1 / kelvin - 1 / REFERENCE)


def measure(kelvin: float, rng: np.random.Generator) -> np.ndarray:
    """Return noisy samples of A and B, from the exact solution."""
    (k1, k2), t = TRUE_RATES * np.exp(exponent(TRUE_ENERGIES, kelvin)), SECONDS[EVERY::EVERY]
    exact = [np.exp(-k1 * t), k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))]
    return exact + rng.normal(0, NOISE, (2, t.size))


def main() -> tuple[np.ndarray, np.ndarray, Figure]:
    rng = np.random.default_rng(0)
    samples = [measure(kelvin, rng) for kelvin in KELVINS]

    rates, energies = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    runs, misfit, rules = [cp.Variable((2, SECONDS.size)) for _ in KELVINS], 0, []
    for kelvin, run, seen in zip(KELVINS, runs, samples):
        k = cp.multiply(rates, cp.exp(exponent(energies, kelvin)))
        slope = cp.vstack([-k[0] * run[0], k[0] * run[0] - k[1] * run[1]])
        step = SECONDS[1] * (slope[:, 1:] + slope[:, :-1]) / 2
        rules += [run[:, 0] == [1, 0], cp.diff(run, axis=1) == step]
        misfit += cp.sum_squares(run[:, EVERY::EVERY] - seen)
    problem = cp.Problem(cp.Minimize(misfit), rules)
    problem.solve(method="admm4pop")

    errors = np.sqrt(np.diag(cvxpop.covariance(problem, [rates, energies, *runs])))
    fitted, bands = np.append(rates.value, energies.value), np.split(errors[4:], len(runs))
    for name, value, error in zip(
        ["k1 (1/s)", "k2 (1/s)", "E1 (J/mol)", "E2 (J/mol)"], fitted, errors
    ):
        print(f"{name:<11}{value:.3g} ± {error:.2g}")

    figure, panels = pyplot.subplots(1, 3, sharey=True, figsize=(8, 3), layout="constrained")
    for axes, kelvin, run, seen, band in zip(panels, KELVINS, runs, samples, bands):
        for name, curve, points, error in zip(
            "AB", run.value, seen, band.reshape(2, -1, order="F")
        ):
            (line,) = axes.plot(SECONDS, curve, label=name)
            axes.fill_between(SECONDS, curve - 2 * error, curve + 2 * error, alpha=0.3)
            axes.errorbar(SECONDS[EVERY::EVERY], points, NOISE, fmt=".", color=line.get_color())
        axes.set(title=f"{kelvin:.0f} K", xlabel="seconds")
    panels[0].set(ylabel="mol/L")
    panels[-1].legend(title="± 2 standard errors")
    return fitted, errors[:4], figure


if __name__ == "__main__":
    main()
    pyplot.show()
