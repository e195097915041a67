"""This module finds which rows, cones and integers of a lifted model each constraint made."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpop.jit import Ints
from cvxpop.modeling.builder import Counts, TapeBuilder
from cvxpop.modeling.graph import walk
from cvxpop.solver.filters import Requirement

_COMPARISONS = (cp.constraints.Equality, cp.constraints.Inequality, cp.Zero, cp.NonNeg, cp.NonPos)


class Owner(NamedTuple):
    """This holds a constraint, a variable or the objective, and where lifting dealt with it."""

    source: Any
    roots: list[Any]  # its expressions, as they were lifted
    spans: list[tuple[Counts, Counts]]  # the builder's counts before and after it was stated


def requirements(builder: TapeBuilder, owners: list[Owner]) -> list[Requirement]:
    """Return what each owner has put into the model, itself or through its atoms."""
    sizes = (
        [bounds.nodes.size for bounds in builder.bounds],
        [len(cones) for _, _, cones in builder.cones],
        [nodes.size for nodes in builder.integer],
    )
    starts = [np.cumsum([0, *each]) for each in sizes]

    def places(spans: list[tuple[Counts, Counts]], kind: int) -> Ints:
        ranges = (np.arange(starts[kind][a[kind]], starts[kind][b[kind]]) for a, b in spans)
        return np.concatenate([np.zeros(0, dtype=np.int64), *ranges])

    found = []
    for source, roots, own in owners:
        is_variable = isinstance(source, cp.Variable)
        nodes = [node for node in walk(roots) if isinstance(node, cp.Variable) == is_variable]
        spans = own + [builder.spans[id(node)] for node in nodes if id(node) in builder.spans]
        is_comparison = isinstance(source, _COMPARISONS)
        rows, cones, integers = (places(spans, kind) for kind in range(3))
        entries = places(own if is_comparison else [], 0)
        entries = np.append(rows, starts[0][-1] + integers) if is_variable else entries
        found.append(Requirement(rows, cones, integers, entries, is_comparison))
    return found
