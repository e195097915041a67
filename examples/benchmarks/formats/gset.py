"""A graph of Gset, as max-cut: maximize the sum of w * (x[i] + x[j] - 2 x[i] x[j]) over booleans.

The first line counts the nodes and the edges. Each other has an edge's two nodes, numbered from 1,
and its weight.
"""

import math
from pathlib import Path

from examples.benchmarks.formats.text import (
    FormatError,
    Polynomial,
    add,
    number,
    numbered_lines,
    terms,
)


def read(path: Path) -> dict:
    lines = [(line, text.split()) for line, text in numbered_lines(path) if text.strip()]
    (line, counts), *edges = lines or [(1, [])]
    if len(counts) != 2 or not all(map(str.isdecimal, counts)):
        raise FormatError(path, line, "expected the numbers of nodes and of edges.")
    n, count = map(int, counts)
    cut: Polynomial = {}
    for line, words in edges:
        if len(words) != 3 or not all(w.isdecimal() and 1 <= int(w) <= n for w in words[:2]):
            raise FormatError(path, line, f"expected two nodes from 1 to {n}, and a weight.")
        i, j = sorted(int(word) - 1 for word in words[:2])
        weight = number(words[2], path, line)
        if math.isinf(weight):
            raise FormatError(path, line, "a weight must be finite.")
        if i != j:
            add(cut, {(i,): 1.0, (j,): 1.0, (i, j): -2.0}, weight)
    if len(edges) != count:
        raise FormatError(path, line, f"there are {len(edges)} edges, and {count} were announced.")
    return {
        "n": n,
        "sense": "max",
        "lower": [0.0] * n,
        "upper": [1.0] * n,
        "integer": list(range(n)),
        "start": None,
        "objective": terms(cut),
        "constraints": [],
    }
