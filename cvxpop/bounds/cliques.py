"""Group the variables into cliques, so that any that meet in a monomial share a clique."""

import heapq
from collections import defaultdict
from collections.abc import Iterable

from cvxpop.errors import TooLargeError


def chordal_cliques(groups: Iterable[set[int]], largest: int) -> list[set[int]]:
    """Return the maximal cliques of a chordal graph in which each group is a clique.

    The graph is made chordal by eliminating in the order of minimum degree.
    """
    neighbors: dict[int, set[int]] = defaultdict(set)
    for group in groups:
        _check(len(group), largest)
        for i in group:
            neighbors[i] |= group
    heap = [(len(adjacent), i) for i, adjacent in neighbors.items()]
    heapq.heapify(heap)
    cliques: list[set[int]] = []
    holding: dict[int, list[set[int]]] = defaultdict(list)
    while heap:
        size, i = heapq.heappop(heap)
        if i not in neighbors or size != len(neighbors[i]):
            continue
        clique = neighbors.pop(i)
        _check(size, largest)
        for j in clique - {i}:
            neighbors[j] |= clique
            neighbors[j].remove(i)
            heapq.heappush(heap, (len(neighbors[j]), j))
        if not any(clique <= other for other in holding[i]):
            cliques.append(clique)
            for j in clique:
                holding[j].append(clique)
    return cliques


def _check(size: int, largest: int) -> None:
    if size > largest:
        raise TooLargeError(f"it ties {size:,} or more variables together in one matrix")
