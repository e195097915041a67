"""The x-step as one sparse KKT system, equation (12), and the compiled loop around it."""

import math
from typing import Any, NamedTuple

import numpy as np

from cvxpop.admm.anderson import accelerate
from cvxpop.admm.iteration import (
    FAILED,
    RUNNING,
    AdmmIterate,
    project_bounds,
    project_products,
    right_side,
    update_duals,
)
from cvxpop.admm.layout import Layout, Slots
from cvxpop.admm.penalty import adapt
from cvxpop.admm.splitting.splitting import Splitting
from cvxpop.jit import Floats, inner, int64, kernel
from cvxpop.linalg import ldl
from cvxpop.linalg.arrays import scatter
from cvxpop.linalg.ldl import Analysis, Analyze, Pattern, factorize, substitute

CACHED_FACTOR_ENTRIES = 8_000_000  # 64 MB for each thread
MOST_CACHED_FACTORS = 24  # about as many values of rho as a search visits


class Kkt(NamedTuple):
    """The matrix [[P + rho diag(S'S), A'], [A, -1 / (rho weight)]], short of its rho."""

    pattern: Pattern
    values: Floats
    diagonal: Floats


class KktFactors(NamedTuple):
    """One row of L for each of the last few values of rho. All starts on a thread share them."""

    rho: Floats
    L: Floats
    values: Floats
    work: ldl.Work


def analyze_kkt(splitting: Splitting, analyze: Analyze) -> Analysis:
    """The entries of P and A, as the upper triangle of the matrix."""
    P, A, n = splitting.P, splitting.A, splitting.n
    return analyze(n + splitting.m, np.append(P.row, A.column), np.append(P.column, n + A.row))


def kkt_system(layout: Layout, analysis: Analysis) -> Kkt:
    pattern, entry = analysis.pattern
    values = scatter(pattern.row.size, entry, np.append(layout.P.value, layout.A.value))
    return Kkt(pattern, values, layout.diagonal)


class KktStep:
    def __init__(self, layout: Layout, kkt: Kkt) -> None:
        self.slots, self.kkt = layout.slots, kkt
        entries = kkt.pattern.entries
        count = min(max(CACHED_FACTOR_ENTRIES // entries, 1), MOST_CACHED_FACTORS)
        work = ldl.work(kkt.pattern)
        self.halt = ldl.halt_flag(kkt.pattern, work)
        self.factors = KktFactors(
            np.zeros(count), np.empty((count, entries)), kkt.values.copy(), work
        )

    def begin(self, x: Floats) -> None:
        pass

    def solve(self, it: AdmmIterate, state: Any) -> bool:
        return _exposed_x_step(self.slots, self.kkt, self.factors, it, state)

    def multipliers(self, it: AdmmIterate, rho: float) -> tuple[Floats, Floats]:
        weight = self.slots.weight
        return rho * weight * it.u[: weight.size], np.zeros(0)


@inner
def _x_step(slots: Slots, kkt: Kkt, factors: KktFactors, it: AdmmIterate, state: Any) -> bool:
    n, size, rho = kkt.diagonal.size, it.x.size, state.rho
    cached = int(math.log2(rho) + 2048.5) % factors.rho.size
    L = factors.L[cached]
    if factors.rho[cached] != rho:
        for j in range(size):
            pull = rho * kkt.diagonal[j] if j < n else -1 / (rho * slots.weight[j])
            factors.values[j] = kkt.values[j] + pull
        sound = factorize(kkt.pattern, factors.values, L, factors.work, size - n)
        factors.rho[cached] = rho if sound else 0.0
        if not sound:
            return False
    substitute(kkt.pattern, L, it.x, factors.work)
    for j in range(n, size):  # from a row's multiplier to its value
        it.x[j] = it.z[j] - it.u[j] + it.x[j] / (rho * slots.weight[j])
    return True


_exposed_x_step = kernel(_x_step)


@kernel
def iterate(
    slots: Slots,
    kkt: Kkt,
    factors: KktFactors,
    q: Floats,
    it: AdmmIterate,
    past: Any,
    state: Any,
    count: int,
) -> None:
    """Algorithm 1, for at most `count` iterations. `past` is what an acceleration remembers."""
    for _ in range(count):
        right_side(slots, q, state.rho, it)
        if not _x_step(slots, kkt, factors, it, state):
            state.status = FAILED
            return
        project_bounds(slots, it)
        accelerate(past, slots, it, state.rho)
        project_products(slots, it, int64(0), int64(1))
        update_duals(it, state)
        adapt(slots, it, state)
        if state.status != RUNNING:
            return
