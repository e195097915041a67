"""Apply the reformulation-linearization technique of Sherali and Adams.

A sum s = a'x, times a node y, gives s y = sum of a[i] (x[i] y): a linear equation among products.
Where s is a constraint with a range, the envelopes of s y are then the products of that constraint
with the bounds of y. Only equations that need next to no new products are added.
"""

from collections import Counter, defaultdict

from cvxpop.bounds.tree.builder import Builder, Sum
from cvxpop.model.tape import ONE

MOST_NEW_PRODUCTS = 1  # The most new products in one equation. Two could absorb whatever it says.
MOST_VISITS = 2_000_000  # The most products to visit in the search, for a fraction of a second.
LEAST_ROOM = 100  # The equations that any model may get. A larger one gets one for each product.


def add_products_of_rows(builder: Builder, constraints: set[int]) -> None:
    found, visits = [], 0
    for s, terms in builder.sums.items():
        lower, upper = builder.bounds.get(s, (-float("inf"), float("inf")))
        relation: Sum = defaultdict(float, terms)
        relation[ONE if lower == upper else s] -= lower if lower == upper else 1.0
        members = [j for j in relation if j != ONE]
        visits += sum(len(builder.partners.get(j, ())) for j in members)
        if visits > MOST_VISITS:
            break
        shared = Counter(y for j in members for y in builder.partners.get(j, ()))
        for y, count in shared.items():
            if count >= max(len(members) - MOST_NEW_PRODUCTS * (s in constraints), 2):
                found.append((len(members) - count, -count, s, y, relation))
    found.sort(key=lambda entry: entry[:4])
    for *_, y, relation in found[: max(LEAST_ROOM, len(builder.products))]:
        equation: Sum = defaultdict(float)
        for j, coef in relation.items():
            equation[builder.product(j, y)] += coef
        builder.require_zero(equation)
