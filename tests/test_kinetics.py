import numpy as np
import pytest
from scipy.optimize import curve_fit

from examples import kinetics


def test_the_kinetics_example_agrees_with_a_fit_of_the_exact_solution():
    def exact(t, *shares):
        rates, energies = np.reshape(shares * true, (2, 2, 1, 1))
        k1, k2 = rates * np.exp(kinetics.exponent(energies, kinetics.KELVINS[:, None]))
        a = np.exp(-k1 * t)
        return np.hstack([a, k1 / (k2 - k1) * (a - np.exp(-k2 * t))]).ravel()

    true, rng = np.append(kinetics.TRUE_RATES, kinetics.TRUE_ENERGIES), np.random.default_rng(0)
    seen = np.ravel([kinetics.measure(kelvin, rng) for kelvin in kinetics.KELVINS])
    shares, spread = curve_fit(exact, kinetics.SECONDS[10::10], seen, np.ones(4))
    fitted, errors, _ = kinetics.main()
    assert fitted == pytest.approx(shares * true, rel=2e-3)
    assert errors == pytest.approx(np.sqrt(np.diag(spread)) * true, rel=1e-2)
