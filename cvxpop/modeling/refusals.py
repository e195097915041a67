"""Say which of the user's expressions could not be lifted, and where it stands."""

from typing import Any

import cvxpy as cp

from cvxpop.errors import NotPolynomialError
from cvxpop.modeling.graph import arguments, walk

_LONGEST = 200  # characters of one expression in a message
_MOST_NODES = 300  # cvxpy prints by recursion, and a shared node once for each use


class UnliftableError(Exception):
    """A node, perhaps a rewritten one, that has no rule where it stands."""

    def __init__(self, node: Any, reason: str) -> None:
        self.node, self.reason = node, reason

    def explain(self, problem: cp.Problem, origins: list[dict[int, Any]]) -> NotPolynomialError:
        """`origins` lead from rewritten nodes back to the user's, last rewriting first."""
        node = self.node
        for origin in origins:
            node = origin.get(id(node), node)
        place = "the model"
        parts = [("the objective", problem.objective)]
        parts += [(f"constraint {i}", c) for i, c in enumerate(problem.constraints)]
        for name, part in parts:
            if any(node is other for other in walk([part])):
                place = f"{name}, {_describe(part)}"
                break
        return NotPolynomialError(
            f"{_describe(node)} {self.reason}. It is in {place}. Rewrite it with sums, products "
            "and ratios, or try problem.solve(nlp=True), which takes other smooth functions."
        )


def _describe(node: Any) -> str:
    sizes: dict[int, int] = {}
    for each in walk([node]):
        sizes[id(each)] = 1 + sum(sizes[id(arg)] for arg in arguments(each))
    if sizes[id(node)] > _MOST_NODES:
        return f"{type(node).__name__}(...)"
    text = " ".join(str(node).split())
    return text if len(text) <= _LONGEST else text[:_LONGEST] + "..."
