"""Write products and powers as monomials, and test inequalities between them for convexity.

Such an inequality is convex if its bases b are nonnegative, and it can be written as a mean:

    b[1]^p[1] * ... * b[n]^p[n] >= gain * |c|,    with p >= 0 and sum(p) <= 1.

That covers the convex and the concave signomial terms, a square over a positive denominator, and
rows such as x * y >= 1. A sum of squares below a product of two such bases is a second-order cone.
"""

import math

import numpy as np

from cvxpop.bounds.tree.builder import Builder, exponents, summed
from cvxpop.jit import Mask
from cvxpop.model.table import FunctionArray
from cvxpop.model.tape import ONE

LOW, HIGH = 1, 2  # Flags for whether too low a value of a node could help, and too high a one.
ROUNDING = 1e-15  # A sum of exponents may exceed 1 by this, as thirds may. Tangents allow for it.
MOST_BASES = 200  # A monomial of more bases is a base itself, since each level would copy them all.

Monomial = dict[int, float]  # the exponent of each base
Mean = tuple[Monomial, int, float]  # the p, c and gain of the inequality above
Norm = list[tuple[int, float]]  # the nodes and gains of a second-order cone


class Monomials:
    """This class holds the monomials. The nodes in `is_nonneg` are so at every feasible point."""

    def __init__(self, builder: Builder, is_nonneg: Mask) -> None:
        self._builder, self.is_nonneg = builder, is_nonneg
        self._monomials: dict[int, Monomial] = {}
        self.beyond_polynomials = set(builder.functions)
        places = [function for function, _ in builder.functions.values()]
        powers = dict(
            zip(builder.functions, exponents(FunctionArray(builder.table, places)).tolist())
        )
        for j in sorted([*builder.products, *builder.functions]):
            if j in builder.products:
                a, b = builder.products[j]
                if a in self.beyond_polynomials or b in self.beyond_polynomials:
                    self.beyond_polynomials.add(j)
                found = _combined(self.of(a), self.of(b), 1.0)
            elif power := powers[j]:
                found = self.of(argument := builder.functions[j][1])
                if power % 1 and not is_nonneg[list(found)].all():  # the root of x^2 is not x
                    found = {argument: 1.0}
                found = _combined({}, found, power)
            else:
                continue
            if len(found) <= MOST_BASES:
                self._monomials[j] = found
        # Lifting writes a root that may be too low as t^n <= x. So t is at most gain * x^(1 / n).
        self._roots: dict[int, tuple[Monomial, float]] = {}
        for j, levels in builder.bounds.items():
            for sign, level in zip((1.0, -1.0), levels):
                if level == 0 and len(builder.sums.get(j, ())) == 2:
                    self._note_root(*self._sides(j, sign, level))

    def _note_root(self, above: list[tuple[int, float]], below: list[tuple[int, float]]) -> None:
        if len(above) == 1 and len(power := self.of(below[0][0])) == 1:
            ((t, n),), radicand = power.items(), self.of(above[0][0])
            if n > 1 and self.is_nonneg[[t, *radicand]].all():
                gain = (above[0][1] / below[0][1]) ** (1 / n)
                self._roots[t] = _combined({}, radicand, 1 / n), gain

    def _sides(self, j: int, sign: float, level: float) -> list[list[tuple[int, float]]]:
        """Return the terms on the greater side of `sign * (x[j] - level) >= 0`, and the others."""
        row = summed([*self._builder.sums.get(j, {j: 1.0}).items(), (ONE, -level)])
        return [[(i, abs(c)) for i, c in row.items() if side * c > 0] for side in (sign, -sign)]

    def of(self, j: int) -> Monomial:
        return {} if j == ONE else self._monomials.get(j, {j: 1.0})

    def is_exact(self, j: int, mean: Mean) -> bool:
        """Tell whether the mean of a node says all that it does, since no root was replaced."""
        bases = (base for i in self._builder.sums.get(j, [j]) for base in self.of(i))
        return {*mean[0], mean[1]}.issuperset(bases)

    def convex_term(self, j: int, need: int) -> tuple[Mean, int] | None:
        """Return the inequality that holds a node on a side where it is convex, and that side."""
        builder, monomial = self._builder, self._monomials.get(j)
        if not monomial or builder.root_of(j) in monomial:
            return None
        if j in builder.functions and builder.functions[j][1] in monomial:
            return None  # a plain power has tangents already
        if not all(self.is_nonneg[i] or p % 2 == 0 for i, p in monomial.items()):
            return None
        for flag, sign in ((LOW, -1.0), (HIGH, 1.0)):
            if need & flag and (mean := self._mean(_combined({j: -sign}, monomial, sign), 1.0, j)):
                return mean, flag
        return None

    def convex_row(self, j: int, sign: float, level: float) -> Mean | Norm | None:
        """Return a convex form of `sign * (x[j] - level) >= 0`: a mean or a cone."""
        builder, (above, below) = self._builder, self._sides(j, sign, level)
        if len(above) != 1 or not below or above[0][0] not in builder.products:
            return None
        ((product, weight),), monomial = above, self.of(above[0][0])
        if not self.is_nonneg[list(monomial)].all():
            return None
        if len(below) == 1:
            ((i, coef),) = below
            # A base that both sides share could be zero, so it must not be cancelled.
            if any(k in monomial or not self.is_nonneg[k] and p % 2 for k, p in self.of(i).items()):
                return None
            ratio = _combined(monomial, self.of(i), -1.0)
            is_new = len(ratio) > 2 or len(ratio) == 2 and min(ratio.values()) > 0
            return self._mean(ratio, coef / weight) if is_new else None
        roots = {ONE if i == ONE else builder.root_of(i): coef for i, coef in below}
        y, z = builder.products[product]
        if None in roots or not self.is_nonneg[[y, z]].all():
            return None
        entries = [(i, math.sqrt(coef / weight)) for i, coef in roots.items() if i is not None]
        if y == z:
            return [(y, 1.0), *entries]
        halves = [builder.sum({y: 0.5, z: 0.5 * side}) for side in (1, -1)]
        return [(half, 1.0) for half in halves] + entries

    def _mean(self, monomial: Monomial, level: float, nonneg: int = ONE) -> Mean | None:
        """Return `monomial >= level` as a mean if that is convex. `nonneg` is known to be so."""
        if found := self._plain_mean(monomial, level, nonneg):
            return found
        for t in [t for t, p in monomial.items() if p > 0 and t in self._roots]:
            p, (root, gain) = monomial[t], self._roots[t]
            if not self.is_nonneg[[j for j, own in monomial.items() if own > 0]].all():
                break
            if all(monomial.get(j, 0) * own >= 0 for j, own in root.items()):
                monomial, level = _combined(monomial | {t: 0.0}, root, p), level / gain**p
        return self._plain_mean(monomial, level, nonneg)

    def _plain_mean(self, monomial: Monomial, level: float, nonneg: int) -> Mean | None:
        above = {j: p for j, p in monomial.items() if p > 0}
        below = [(j, -p) for j, p in monomial.items() if p < 0]
        if len(below) > 1 or not above or not all(self.is_nonneg[j] or j == nonneg for j in above):
            return None
        total = math.fsum(above.values())
        c, degree = below[0] if below else (ONE, total)
        gain = float(np.float64(level) ** (1 / degree))
        if total > degree * (1 + ROUNDING) or not 0 < gain < np.inf:
            return None
        return {j: p / degree for j, p in above.items()}, c, gain


def _combined(first: Monomial, second: Monomial, power: float) -> Monomial:
    """Return the first monomial times a power of the second."""
    total = summed([*first.items(), *((j, power * p) for j, p in second.items())])
    return {j: p for j, p in total.items() if p}
