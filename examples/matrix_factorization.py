"""Nonnegative matrix factorization: recover three spectra from noisy mixtures of them."""

import cvxpy as cp
import numpy as np
from matplotlib import pyplot

import cvxpop  # noqa: F401

WAVELENGTHS = np.linspace(0, 1, 50)
PEAKS = np.exp(-(((WAVELENGTHS - np.array([[0.2], [0.5], [0.75]])) / 0.1) ** 2))
SPECTRA = PEAKS / PEAKS.sum(axis=1, keepdims=True)


def main() -> tuple[np.ndarray, pyplot.Figure]:
    rng = np.random.default_rng(0)
    mixtures = 10 * rng.dirichlet([0.3] * 3, 30) @ SPECTRA + 0.01 * rng.standard_normal((30, 50))

    amounts, spectra = cp.Variable((30, 3), nonneg=True), cp.Variable((3, 50), nonneg=True)
    misfit = cp.sum_squares(amounts @ spectra - mixtures)
    problem = cp.Problem(cp.Minimize(misfit), [cp.sum(spectra, axis=1) == 1])
    problem.solve(method="admm4pop", best_of=2)
    print(f"residual {np.sqrt(problem.value / mixtures.size):.4f} an entry, with noise of 0.01")

    found = spectra.value[np.argsort(spectra.value.argmax(axis=1))]
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3), layout="constrained")
    left.plot(WAVELENGTHS, mixtures.T, color="0.5", linewidth=0.5)
    right.plot(WAVELENGTHS, found.T)
    right.plot(WAVELENGTHS, SPECTRA.T, "k:", linewidth=1)
    left.set(title="Mixtures", xlabel="wavelength")
    right.set(title="Recovered and true (dotted)", xlabel="wavelength")
    return found, figure


if __name__ == "__main__":
    main()
    pyplot.show()
