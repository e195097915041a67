"""Find the variables that an equation defines as a function of earlier ones.

Lifting writes a reciprocal as a variable r with r * d == 1, a root as t with t^n == x, and gives
the argument of a logarithm a variable of its own. Such equations hide whatever convexity the user's
expression had, so the tree puts the functions back in their place.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.bounds.tree.builder import exponents
from cvxpop.jit import Ints
from cvxpop.linalg.arrays import mask
from cvxpop.model.intervals import propagate
from cvxpop.model.model import Box, Model
from cvxpop.model.tape import ONE
from cvxpop.nlp.flatten import Flat

Term = tuple[int, int, float, int]  # two nodes, a coefficient and a function


class Definition(NamedTuple):
    """This class says that a variable is `gain` times a sum of flat terms, to a power."""

    row: int  # the node of the equation, which is then needless
    terms: list[Term]
    exponent: float
    gain: float = 1.0


def definitions_of(flat: Flat, box: Box) -> tuple[dict[int, Definition], list[int]]:
    """Return the definitions by variable, and an order of the nodes in which they can be applied.

    That order leaves out their equations and the objective. `box` holds all feasible points.
    """
    model, tape, found = flat.model, flat.model.tape, dict[int, Definition]()
    rows = np.flatnonzero(model.box.lower == model.box.upper)
    rows = np.setdiff1d(rows[(rows >= flat.first_output) & tape.products()[rows]], model.cones.node)
    if not rows.size:
        return found, list(range(model.size - 1))
    ranges = propagate(tape, box) or box
    last, powers = _last_variables(model, flat.first_inner), _pure_powers(flat)
    nonlinear = tape.left != ONE
    # The uses as a factor or an argument, other than in a pure power of the node itself.
    mixed = nonlinear & (powers.base[tape.left] != powers.base[tape.right])
    in_product = mask(model.size, powers.base[np.append(tape.left[mixed], tape.right[mixed])])
    is_argument = mask(model.size, tape.right[tape.function != 0])
    is_integer = mask(model.size, model.integer)
    for row in rows.tolist():
        v, span = int(last[row]), np.arange(tape.ptr[row], tape.ptr[row + 1])
        own = span[np.maximum(last[tape.left[span]], last[tape.right[span]]) == v]
        if v in found or is_integer[v] or own.size != 1:
            continue
        t, level = int(own[0]), float(model.box.lower[row])
        a, b, coef = int(tape.left[t]), int(tape.right[t]), float(tape.coef[t])
        rest = span[span != t]
        terms = [
            (int(tape.left[k]), int(tape.right[k]), -tape.coef[k] / coef, int(tape.function[k]))
            for k in rest
        ] + [(ONE, ONE, level / coef, 0)]
        d, degree = a + b - v, powers.of_term[t]
        if v in (a, b) and d > ONE and last[d] < v and not rest.size and level:
            if sign := _sign(ranges, d) or _sign(ranges, v) * np.sign(level / coef):
                terms = [(ONE, d, sign, 0)]
                found[v] = Definition(row, terms, -1.0, sign * level / coef)
        elif (a, b) == (ONE, v) and is_argument[v]:
            found[v] = Definition(row, terms, 1.0)
        elif degree > 1 and powers.base[b] == v and ranges.lower[v] >= 0 and rest.size:
            is_plain = rest.size == 1 and not level or not nonlinear[rest].any()
            if is_plain and (in_product[v] or degree > 2 or powers.is_raised[v] > 1):
                found[v] = Definition(row, terms, 1 / degree)
    order = np.argsort(last, kind="stable") if found else np.arange(model.size)
    left_out = {model.size - 1, *(definition.row for definition in found.values())}
    return found, [j for j in order.tolist() if j not in left_out]


def _sign(ranges: Box, j: int) -> float:
    return float(ranges.lower[j] >= 0) - float(ranges.upper[j] <= 0)


def _last_variables(model: Model, count: int) -> Ints:
    """Return the last variable on which each node depends."""
    tape, last = model.tape, np.arange(model.size)
    for j in range(count, model.size):
        span = slice(tape.ptr[j], tape.ptr[j + 1])
        last[j] = np.maximum(last[tape.left[span]], last[tape.right[span]]).max(initial=ONE)
    return last


class _PurePowers(NamedTuple):
    base: Ints  # the variable of which each node is a power, or else the node itself
    of_term: np.ndarray  # the exponent of each term that is a power of one base, or else zero
    is_raised: Ints  # how many different powers of each base there are


def _pure_powers(flat: Flat) -> _PurePowers:
    tape, size = flat.model.tape, flat.model.size
    base, degree, own = np.arange(size), np.ones(size), exponents(tape.functions(slice(None)))

    def of_terms(t: int | slice) -> np.ndarray:
        a, b = tape.left[t], tape.right[t]
        total = np.where(tape.function[t] != 0, own[t] * degree[b], degree[a] + degree[b])
        return np.where(a == ONE, degree[b], np.where(base[a] == base[b], total, 0.0))

    for j in range(flat.first_inner, flat.first_output):
        t = tape.ptr[j]
        if tape.ptr[j + 1] == t + 1 and tape.coef[t] == 1 and (power := of_terms(t)):
            base[j], degree[j] = base[tape.right[t]], power
    every = of_terms(slice(None))
    pairs = np.unique([base[tape.right][every > 1], every[every > 1]], axis=1)
    return _PurePowers(base, every, np.bincount(pairs[0].astype(int), minlength=size))
