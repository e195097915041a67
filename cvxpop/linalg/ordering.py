"""This module finds an order of elimination that keeps a factor sparse, in linear time.

The method is the approximate minimum degree of Amestoy, Davis and Duff (SIAM J. Matrix Anal. Appl.
17, 1996). An eliminated node becomes an element, which stands for the clique of its neighbours, so
the fill is never formed. A node's list holds its elements, and then the nodes that it still touches
directly. Nodes with the same list merge into one of a greater weight.
"""

import math
from typing import Any

import numpy as np

from cvxpop.jit import Ints, inner, kernel, record
from cvxpop.linalg.arrays import pointers

# A hub is a node with this many times the mean degree, or the square root of the number of nodes.
# Hubs are ordered last, because a hub's list would be read again for each of its neighbours.
HUB_RATIO = 10
LEAST_HUB_DEGREE = 100  # the least degree of a hub, since a shorter list is cheap to read
# The ordering may read this many list entries for each entry of the matrix, and then takes the rest
# by degree. A mesh needs under 8, and a list just short of a hub's needs about 50.
READS_PER_ENTRY = 100
ROOM_PER_ENTRY = 8  # the storage for lists, per entry of the matrix; a mesh needs far less
# In a clique of over WIDE_CLIQUE nodes each read counts WIDE_READ times, which ends the work soon.
# Meshes merge their nodes long before that. Elsewhere the rest of the factor is dense in any order.
WIDE_CLIQUE, WIDE_READ = 200, 30

_NONE = -1
_NODE = record(
    "",
    "start length elements weight degree step twin "  # `twin` is the node that it merged into
    "earlier later "  # its neighbours among the nodes of its degree, or of its checksum
    "reached outside checksum tag",
)


def minimum_degree(ptr: Ints, neighbours: Ints) -> Ints:
    """Return the nodes of a symmetric graph without loops, in their order of elimination."""
    size, degree, entries = ptr.size - 1, np.diff(ptr), neighbours.size
    ordinary = HUB_RATIO * min(entries / size, math.sqrt(size))
    hub = degree > max(ordinary, LEAST_HUB_DEGREE)
    if hub.any():
        first, kept = np.flatnonzero(~hub), ~(hub.repeat(degree) | hub[neighbours])
        if first.size:
            number = np.cumsum(~hub, dtype=np.int32) - 1
            ends = pointers(kept)[ptr[np.append(first, size)]]
            first = first[minimum_degree(ends, number[neighbours[kept]])]
        return np.append(first, np.flatnonzero(hub))

    nodes = np.zeros(size, dtype=_NODE)
    nodes["start"], nodes["length"], nodes["degree"] = ptr[:-1], degree, degree
    nodes["weight"], nodes["twin"] = 1, np.arange(size)
    lists = np.empty(ROOM_PER_ENTRY * entries + 2 * size, dtype=np.int32)
    lists[:entries] = neighbours
    reads = READS_PER_ENTRY * (entries + size)
    _eliminate(nodes, lists, entries, reads, *np.full((2, size), _NONE))
    twin = nodes["twin"]
    while np.any(twin != twin[twin]):
        twin = twin[twin]
    step = np.where(nodes["step"] > 0, nodes["step"], size + 1 + nodes["degree"])
    return np.argsort(step[twin], kind="stable")


@kernel
def _eliminate(
    nodes: Any, lists: Ints, free: int, reads: int, by_degree: Ints, by_checksum: Ints
) -> None:
    """Number the nodes by their step of elimination, until the reads or the room run out."""
    left, least, step = nodes.size, 0, 0
    for i in range(nodes.size):
        _link(nodes, by_degree, i)
    while left > 0 and reads > 0 and free + left <= lists.size:
        while by_degree[least] == _NONE:
            least += 1
        p, step = by_degree[least], step + 1
        pivot = nodes[p]
        _unlink(nodes, by_degree, p)
        left -= pivot.weight
        pivot.weight, pivot.step = 0, step
        _form_element(nodes, lists, by_degree, pivot, free)
        clique = lists[free : free + pivot.length]
        for i in clique:
            reads -= nodes[i].length * (WIDE_READ if clique.size > WIDE_CLIQUE else 1)
            left -= _update_list(nodes, lists, i, p)
        _merge_twins(nodes, lists, by_checksum, clique)

        pivot.length = pivot.degree = 0
        for i in clique:
            if nodes[i].weight > 0:
                clique[pivot.length] = i
                pivot.length += 1
                pivot.degree += nodes[i].weight
        for k in range(pivot.length):
            node = nodes[clique[k]]
            node.degree = min(node.degree + pivot.degree, left) - node.weight
            least = min(least, node.degree)
            _link(nodes, by_degree, np.int64(clique[k]))
        free += pivot.length


@inner
def _link(nodes: Any, by_degree: Ints, i: Any) -> None:
    """Insert node i into the doubly linked list of the nodes of its degree."""
    node = nodes[i]
    node.earlier, node.later = _NONE, by_degree[node.degree]
    if node.later != _NONE:
        nodes[node.later].earlier = i
    by_degree[node.degree] = i


@inner
def _unlink(nodes: Any, by_degree: Ints, i: Any) -> None:
    """Remove node i from the doubly linked list of the nodes of its degree."""
    node = nodes[i]
    if node.later != _NONE:
        nodes[node.later].earlier = node.earlier
    if node.earlier != _NONE:
        nodes[node.earlier].later = node.later
    else:
        by_degree[node.degree] = node.later


@inner
def _form_element(nodes: Any, lists: Ints, by_degree: Ints, pivot: Any, free: int) -> None:
    """Turn the pivot into an element, by listing its neighbours from place `free` on.

    For each older element that holds one of them, also count the weight outside the new one.
    """
    end = free
    for k in range(pivot.elements + 1):
        first, last = pivot.start + pivot.elements, pivot.start + pivot.length
        if k < pivot.elements:
            absorbed = nodes[lists[pivot.start + k]]
            first, last, absorbed.length = absorbed.start, absorbed.start + absorbed.length, 0
        for q in range(first, last):
            node = nodes[lists[q]]
            if node.weight > 0 and node.reached != pivot.step:
                node.reached, lists[end], end = pivot.step, lists[q], end + 1
                _unlink(nodes, by_degree, np.int64(lists[q]))
                for r in range(node.start, node.start + node.elements):
                    element = nodes[lists[r]]
                    if element.reached != pivot.step:
                        element.reached, element.outside = pivot.step, element.degree
                    element.outside -= node.weight
    pivot.start, pivot.length = free, end - free


@inner
def _update_list(nodes: Any, lists: Ints, i: int, p: int) -> int:
    """Replace by element p all that it covers in node i's list, and count the degree outside p.

    A node with nothing outside is eliminated along with p. Return its weight then, and otherwise 0.
    """
    node, step = nodes[i], nodes[p].step
    end, elements, degree, checksum = node.start, 0, 0, 0
    for q in range(node.start, node.start + node.length):
        other = nodes[lists[q]]
        if q < node.start + node.elements:
            gain = other.outside if other.length > 0 else 0
            elements += gain > 0
        else:
            gain = other.weight if other.reached != step else 0
        if gain > 0:
            degree, checksum = degree + gain, checksum + lists[q]
            lists[end], end = lists[q], end + 1
    if degree == 0:
        weight, node.weight, node.step = node.weight, 0, step
        return weight
    lists[end] = lists[node.start + elements]  # there is room, since p covers at least one entry
    lists[node.start + elements] = p
    node.elements, node.length = elements + 1, end + 1 - node.start
    node.degree, node.checksum = min(node.degree, degree), checksum % nodes.size
    return 0


@inner
def _merge_twins(nodes: Any, lists: Ints, by_checksum: Ints, clique: Ints) -> None:
    """Merge the nodes of a clique that have the same list. Checksums find the candidates."""
    for i in clique:
        node = nodes[i]
        j = by_checksum[node.checksum] if node.weight > 0 else _NONE
        tag = node.reached * nodes.size + i
        if j != _NONE:
            for q in range(node.start, node.start + node.length):
                nodes[lists[q]].tag = tag
        while j != _NONE:
            other = nodes[j]
            same = other.length == node.length
            for q in range(other.start, other.start + other.length if same else other.start):
                same &= nodes[lists[q]].tag == tag
            if same:
                other.weight, node.weight, node.twin = other.weight + node.weight, 0, j
                break
            j = other.later
        if node.weight > 0:
            node.later, by_checksum[node.checksum] = by_checksum[node.checksum], i
    for i in clique:
        by_checksum[nodes[i].checksum] = _NONE
