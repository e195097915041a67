"""Find the terms and rows that are convex, though they are built of nonconvex products.

These are the perspectives of `ratios.py`, and the means and cones of `monomials.py`. A term that is
needed only on its convex side is then held by tangents alone, and the products within it leave the
linear program.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cvxpop.bounds.tree.builder import Builder, Perspective
from cvxpop.bounds.tree.formulation import Means, Perspectives
from cvxpop.bounds.tree.monomials import HIGH, LOW, Mean, Monomial, Monomials, Norm
from cvxpop.bounds.tree.rows import rows_of_sums
from cvxpop.jit import Mask
from cvxpop.linalg.arrays import pointers
from cvxpop.model.cones import SOC, Cone, Cones
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box
from cvxpop.model.table import CODES, FunctionArray
from cvxpop.model.tape import ONE

BOTH = LOW | HIGH
LEAST_SEPARATED = 3  # The fewest bases of a mean that is stated by logarithms too.
ROUNDING = 1e-12  # That row is relaxed by this much, for the rounding of its weights.

Needs = defaultdict[int, int]  # the flags of each node


class Recognized(NamedTuple):
    means: Means
    perspectives: Perspectives
    cones: Cones  # the model's, and then the new ones
    too_low: Mask  # the nodes of which too low a value could help the objective or a constraint
    too_high: Mask


def recognize(
    builder: Builder, objective: int, cones: Cones, known: dict[int, tuple[float, float]]
) -> Recognized:
    """Return what is convex, and retire the nodes that it makes needless.

    `known` has bounds that are no constraints, but hold at every feasible point.
    """
    tape, stated = builder.tape(), builder.box(known)
    ranges, is_free = propagate(tape, stated) or stated, tape.term_counts() == 0
    inputs = Box(np.where(is_free, ranges.lower, -np.inf), np.where(is_free, ranges.upper, np.inf))
    monomials, need = Monomials(builder, ranges.lower >= 0), Needs(int, {objective: LOW})
    means, norms = _of_rows(builder, monomials, propagate(tape, inputs, 1) or inputs, need)
    entries = [entry for norm in norms for entry in norm]
    cones = Cones(
        np.append(cones.node, [j for j, _ in entries]).astype(np.int64),
        np.append(cones.gain, [gain for _, gain in entries]),
        (*cones.cones, *(Cone(SOC, len(norm)) for norm in norms)),
    )
    need |= dict.fromkeys([*cones.node.tolist(), *(j for p, c, _ in means for j in (*p, c))], BOTH)
    terms, perspectives = _of_terms(builder, monomials, need)
    for mean in means + terms:
        need |= _add_logarithms(builder, *mean)
    flags = np.array([need[j] for j in range(builder.size)])
    table = np.array([(j, *each) for j, each in perspectives.items()]).reshape(-1, 6).T
    node, function, scale, top = table[:4].astype(np.int64)
    return Recognized(
        _table_of(means + terms, len(means)),
        Perspectives(node, FunctionArray(builder.table, function), scale, top, *table[4:]),
        cones,
        flags & LOW > 0,
        flags & HIGH > 0,
    )


def _of_rows(
    builder: Builder, monomials: Monomials, implied: Box, need: Needs
) -> tuple[list[Mean], list[Norm]]:
    """Return the convex forms of rows, and note the needs of those that the box does not imply."""
    means, norms = [], []
    for j, levels in list(builder.bounds.items()):
        for flag, sign, level, reach in zip((HIGH, LOW), (1.0, -1.0), levels, implied):
            if sign * level > sign * reach[j]:
                found = monomials.convex_row(j, sign, level) if j >= builder.count else None
                if isinstance(found, list):
                    norms.append(found)
                elif found:
                    means.append(found)
                # Beside a cone the squares stay, since it takes far more tangents than they do.
                if not (isinstance(found, tuple) and monomials.is_exact(j, found)):
                    need[j] |= flag
    return means, norms


def _of_terms(
    builder: Builder, monomials: Monomials, need: Needs
) -> tuple[list[Mean], dict[int, Perspective]]:
    """Pass the needs down the tape, and return the convex forms of the terms that are needed."""
    needless, means, perspectives = [], [], {}
    for j in range(builder.size - 1, builder.count - 1, -1):
        if j in builder.sums:
            for i, coef in builder.sums[j].items():
                need[i] |= need[j] if coef > 0 else (0, HIGH, LOW, BOTH)[need[j]]
            continue
        held, operands, outer = 0, [], builder.perspectives.get(j)
        if need[j] and outer and outer.top < j and monomials.is_nonneg[outer.scale]:
            held, operands = LOW if outer.side * outer.gain > 0 else HIGH, [outer.scale, outer.top]
            perspectives[j] = outer
        elif need[j] and (term := monomials.convex_term(j, need[j])):
            (weights, c, _), held = term
            operands = [i for i in (*weights, c) if i != j]
            held *= monomials.is_exact(j, term[0])
            means.append(term[0])
        # The products within a polynomial stay, since other cuts and RLT make use of them.
        if not need[j] or need[j] == held and j in monomials.beyond_polynomials:
            needless.append(j)
        else:
            operands += builder.products.get(j) or builder.functions[j][1:]
        need |= dict.fromkeys(operands, BOTH)
    builder.retire(needless, {j for j in builder.sums if not need[j]})
    return means, perspectives


def _add_logarithms(builder: Builder, weights: Monomial, c: int, gain: float) -> dict[int, int]:
    """State a long mean above a constant by logarithms too, and return the needs of the new nodes.

    That row is separable, so a few tangents of each term do what takes thousands of the whole.
    """
    if c != ONE or len(weights) < LEAST_SEPARATED:
        return {}
    size, level = builder.size, math.log(gain)
    row = builder.sum({builder.function(CODES["log"], j): p for j, p in weights.items()})
    builder.bound(row, level - ROUNDING * (1 + abs(level)), np.inf)
    return {j: HIGH if j >= size else BOTH for j in (row, *builder.sums[row])}


def _table_of(means: list[Mean], first_term: int) -> Means:
    """Return the means as arrays. Those from `first_term` on hold a node, and not a row."""
    rows = [{**p, c: 0.0, ONE: max(1 - math.fsum(p.values()), 0.0)} for p, c, _ in means]
    weights = rows_of_sums(rows)
    place = pointers(weights.lengths)[:-1] + np.array([len(p) for p, _, _ in means], dtype=int)
    is_term = [k >= first_term and next(iter(p)) > c for k, (p, c, _) in enumerate(means)]
    return Means(weights, place, np.array([mean[2] for mean in means]), np.array(is_term, bool))
