"""This module takes the x-step by factoring one sparse KKT system, equation (12) of the paper."""

import math
from typing import Any, NamedTuple

import numpy as np

from cvxpop.admm.iteration import FAILED, AdmmIterate
from cvxpop.admm.layout import Layout, Slots
from cvxpop.admm.splitting.splitting import Splitting
from cvxpop.jit import Floats, inner
from cvxpop.linalg import ldl
from cvxpop.linalg.arrays import scatter
from cvxpop.linalg.ldl import Analysis, Analyze, Pattern, factorize, substitute

CACHED_FACTOR_ENTRIES = 8_000_000  # Each thread keeps at most 64 MB of factors.
MOST_CACHED_FACTORS = 24  # A search visits about this many values of rho.


class Kkt(NamedTuple):
    """This is the matrix [[P + rho diag(S'S), A'], [A, -1 / (rho weight)]], without its rho."""

    pattern: Pattern
    values: Floats
    diagonal: Floats


class KktStep(NamedTuple):
    """This holds a factor L for each recent value of rho. All starts on a thread share them."""

    kkt: Kkt
    rho: Floats
    L: Floats
    values: Floats
    work: ldl.Work


def analyze_kkt(splitting: Splitting, analyze: Analyze) -> Analysis:
    """Return the analysis of the matrix, whose upper triangle has the entries of P and A."""
    P, A, n = splitting.P, splitting.A, splitting.n
    return analyze(n + splitting.m, np.append(P.row, A.column), np.append(P.column, n + A.row))


def kkt_system(layout: Layout, analysis: Analysis) -> Kkt:
    pattern, entry = analysis.pattern
    values = scatter(pattern.row.size, entry, np.append(layout.P.value, layout.A.value))
    return Kkt(pattern, values, layout.diagonal)


def new_kkt_step(kkt: Kkt) -> KktStep:
    entries = kkt.pattern.entries
    count = min(max(CACHED_FACTOR_ENTRIES // entries, 1), MOST_CACHED_FACTORS)
    factors = np.empty((count, entries))
    return KktStep(kkt, np.zeros(count), factors, kkt.values.copy(), ldl.work(kkt.pattern))


@inner
def solve_kkt(step: KktStep, slots: Slots, it: AdmmIterate, state: Any) -> bool:
    """Replace the right-hand side in `it.x` with the solution. Tell whether there is one."""
    kkt, n, size, rho = step.kkt, step.kkt.diagonal.size, it.x.size, state.rho
    cached = int(math.log2(rho) + 2048.5) % step.rho.size
    L = step.L[cached]
    if step.rho[cached] != rho:
        for j in range(size):
            pull = rho * kkt.diagonal[j] if j < n else -1 / (rho * slots.weight[j])
            step.values[j] = kkt.values[j] + pull
        sound = factorize(kkt.pattern, step.values, L, step.work, size - n)
        step.rho[cached] = rho if sound else 0.0
        if not sound:
            state.status = FAILED
            return False
    substitute(kkt.pattern, L, it.x, step.work)
    for j in range(n, size):  # Turn each row's multiplier into its value.
        it.x[j] = it.z[j] - it.u[j] + it.x[j] / (rho * slots.weight[j])
    return True
