"""Find groups of nodes whose products all exist, for triangle and eigenvector cuts."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cvxpop.bounds.tree.builder import Builder
from cvxpop.jit import Ints
from cvxpop.model.tape import ONE

MOST_PAIRS = 20_000  # The most products to look at, since each is searched for a third node.
MOST_TRIANGLES = 100_000  # The most triangles, since all are tested in each round of cuts.
LARGEST_CLIQUE = 8  # The most nodes in a clique. Its cuts are dense, and slow the simplex method.
MOST_CLIQUES = 300  # The most cliques, since each costs an eigendecomposition in each round.


class Groups(NamedTuple):
    triangles: Ints  # rows of three nodes, and the products that each is not a factor of
    cliques: list[Ints]  # for each size, a stack of the matrices of the products of ONE and nodes


def groups_of(builder: Builder) -> Groups:
    partners, product = builder.partners, builder.existing_product
    pairs = [(a, b) for a, b in builder.products.values() if a < b][:MOST_PAIRS]
    triples = ((a, b, c) for a, b in pairs for c in sorted(partners[a] & partners[b]) if c > b)
    triangles = [
        (a, b, c, product(b, c), product(a, c), product(a, b))
        for a, b, c in itertools.islice(triples, MOST_TRIANGLES)
    ]

    squared = {j for j, others in partners.items() if j in others}
    covered: set[tuple[int, int]] = set()
    matrices = defaultdict(list)
    open_pairs = (pair for pair in pairs if pair not in covered and squared.issuperset(pair))
    for a, b in itertools.islice(open_pairs, MOST_CLIQUES):
        clique, common = [a, b], partners[a] & partners[b] & squared - {a, b}
        while common and len(clique) < LARGEST_CLIQUE:
            c = min(common, key=lambda c: (sum((j, c) in covered for j in clique), c))
            clique.append(c)
            common = common & partners[c] - {c}
        covered.update(itertools.permutations(clique, 2))
        matrices[len(clique)].append(
            [[product(i, j) for j in (ONE, *clique)] for i in (ONE, *clique)]
        )
    return Groups(
        np.array(triangles, dtype=np.int64).reshape(-1, 6), [np.array(m) for m in matrices.values()]
    )
