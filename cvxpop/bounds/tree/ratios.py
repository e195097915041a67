"""Rewrite the products that hold a denominator or its reciprocal, so that their convexity shows.

A denominator s cancels against its own reciprocal, and turns f(a / s) into the perspective
s f(a / s), which is as convex as f is. A ratio is split over the squares in its numerator. Each
rule is an identity wherever the model is defined.
"""

import numpy as np

from cvxpop.bounds.tree.builder import Builder, Perspective, Sum, summed
from cvxpop.jit import Ints
from cvxpop.model.function_ranges import convexity
from cvxpop.model.table import CODES, FunctionArray
from cvxpop.model.tape import ONE

DEEPEST = 6  # The most nodes between a denominator and its reciprocal. A perspective has four.


def rewritten(builder: Builder, a: int, b: int) -> Sum | None:
    """Return a better form of the product of two nodes, or None if there is none."""
    for s, other in ((a, b), (b, a)):
        if s in builder.denominators and (found := _divided(builder, other, s)):
            return found
        if s in builder.reciprocals and (found := _cleared(builder, s, other, DEEPEST)):
            return found
        if found := _entropy(builder, s, other):
            return found
    return None


def add_cleared_ratios(builder: Builder) -> Ints:
    """Add w * d == n for each ratio w = n / d, and return the new products.

    A bound on w is then a linear inequality in n and d, as it is in Dinkelbach's method.
    """
    products = []
    for w, (a, b) in list(builder.products.items()):
        for n, reciprocal in ((a, b), (b, a)):
            d = builder.denominators.get(reciprocal)
            if d is not None and n not in (d, reciprocal):
                products.append(builder.product(w, d))
                builder.require_zero({products[-1]: 1.0, n: -1.0})
    return np.array(products, dtype=np.int64)


def add_reciprocal_products(builder: Builder) -> None:
    """Fix each product of a denominator and its own reciprocal at 1."""
    for pair in builder.reciprocals.items():
        if (product := builder.existing_product(*pair)) is not None:
            builder.bound(product, 1.0, 1.0)


def _divided(builder: Builder, n: int, reciprocal: int) -> Sum | None:
    """Split a ratio whose numerator is affine in its denominator, or is a sum of squares."""
    d = builder.denominators[reciprocal]
    top, bottom = (builder.sums.get(j, {j: 1.0}) for j in (n, d))
    varying = set(top) - {ONE}
    if len(varying) == 1 and varying == set(bottom) - {ONE}:
        (j,) = varying
        slope = top[j] / bottom[j]
        return {ONE: slope, reciprocal: top.get(ONE, 0.0) - slope * bottom.get(ONE, 0.0)}
    is_squares = all(builder.root_of(j) is not None for j in varying)
    if n in builder.sums and is_squares and len({coef > 0 for coef in top.values()}) == 1:
        return summed((builder.product(j, reciprocal), coef) for j, coef in top.items())
    return None


def _cleared(builder: Builder, s: int, node: int, depth: int) -> Sum | None:
    """Return s times a node, if the reciprocal of s within that node cancels."""
    reciprocal = builder.reciprocals[s]
    if node == reciprocal:
        return {ONE: 1.0}
    if not depth or node < reciprocal:
        return None
    if node in builder.sums:
        terms = builder.sums[node]
        parts = {j: _cleared(builder, s, j, depth - 1) for j in terms}
        if not any(parts.values()):
            return None
        return summed(
            (k, coef * own)
            for j, coef in terms.items()
            for k, own in (parts[j] or _multiplied(builder, s, j)).items()
        )
    if node in builder.functions:
        function, argument = builder.functions[node]
        if not (inner := _cleared(builder, s, argument, depth - 1)):
            return None
        top, product = builder.sum(inner), builder.product(s, node)
        if side := float(convexity(FunctionArray(builder.table, function), -np.inf, np.inf)):
            builder.perspectives[product] = Perspective(function, s, top, side, 1.0)
        return {product: 1.0}
    a, b = builder.products.get(node, (ONE, ONE))
    for first, second in {(a, b), (b, a)}:
        if inner := _cleared(builder, s, first, depth - 1):
            top, coef = next(iter(inner.items())) if len(inner) == 1 else (builder.sum(inner), 1.0)
            if a == b:
                return {builder.product(builder.product(top, top), reciprocal): coef * coef}
            return {builder.product(top, second): coef}
    return None


def _multiplied(builder: Builder, s: int, j: int) -> Sum:
    """Return s times a node. That is linear if s is affine in the node, and that is a boolean."""
    terms = builder.sums.get(s, {s: 1.0})
    if j in builder.booleans and set(terms) <= {ONE, j}:
        return {j: sum(terms.values())}
    return {builder.product(s, j): 1.0}


def _entropy(builder: Builder, s: int, node: int) -> Sum | None:
    """Recognize s log(s) and s log(s / y), which are minus the perspective of log at 1 or y."""
    function, argument = builder.functions.get(node, (0, ONE))
    if function != CODES["log"]:
        return None
    factors = builder.products.get(argument, ())
    y = (
        ONE
        if argument == s
        else builder.denominators.get(sum(factors) - s if s in factors else ONE)
    )
    if y is None:
        return None
    product = builder.product(s, node)
    builder.perspectives[product] = Perspective(function, s, y, -1.0, -1.0)
    return {product: 1.0}
