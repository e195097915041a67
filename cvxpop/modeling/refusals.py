"""This module tells the user which expression could not be lifted, and where it stands."""

from typing import Any

import cvxpy as cp

from cvxpop.errors import NotPolynomialError
from cvxpop.model.model import changed
from cvxpop.modeling import internals
from cvxpop.modeling.bilinear import Bilinear
from cvxpop.modeling.graph import arguments, walk

_LONGEST = 200  # the most characters of one expression in a message
# The largest tree printed: cvxpy recurses, and repeats a shared node for each use.
_MOST_NODES = 300


class UnliftableError(Exception):
    """A node, which may be a rewritten one, has no rule where it stands."""

    def __init__(self, node: Any, reason: str) -> None:
        self.node, self.reason = node, reason

    def explain(self, problem: cp.Problem, origins: list[dict[int, Any]]) -> NotPolynomialError:
        """Return the error for the user. `origins` undo the rewritings, the last one first."""
        node = self.node
        for origin in origins:
            node = origin.get(id(node), node)
        place = "the model"
        parts = [("the objective", problem.objective)]
        parts += [(f"constraint {i}", c) for i, c in enumerate(problem.constraints)]
        for name, part in parts:
            if any(node is other for other in walk([part])):
                place = f"{name}, {describe(part)}"
                break
        advice = "Rewrite it with sums, products, ratios and smooth functions"
        advice += ", or try problem.solve(nlp=True)." if _takes_nlp(problem) else "."
        return NotPolynomialError(f"{describe(node)} {self.reason}. It is in {place}. {advice}")


def _takes_nlp(problem: cp.Problem) -> bool:
    """Tell whether to suggest `nlp=True`, which ignores integers and drops unknown constraints."""
    known = (cp.constraints.Equality, cp.constraints.Inequality)
    parts = [problem.objective, *problem.constraints]
    if max(map(_printed_nodes, parts)) > _MOST_NODES or problem.is_mixed_integer():
        return False
    return all(isinstance(c, known) for c in problem.constraints) and internals.takes_nlp(problem)


class _Array(cp.Parameter):
    """This leaf replaces a constant array in a message, and prints only its shape."""

    def name(self) -> str:
        return f"array{self.shape}".replace(",)", ")")


def _printed_nodes(node: Any) -> int:
    sizes: dict[int, int] = {}
    for each in walk([node]):
        sizes[id(each)] = 1 + sum(sizes[id(arg)] for arg in arguments(each))
    return sizes[id(node)]


def describe(node: Any) -> str:
    """Return a short text for an expression or a constraint, however large it is."""
    if _printed_nodes(node) > _MOST_NODES:
        return f"{type(node).__name__}(...)"
    shown: dict[int, Any] = {}
    for each in walk([node]):
        args = [shown[id(arg)] for arg in arguments(each)]
        if isinstance(each, cp.Constant) and each.ndim:
            shown[id(each)] = _Array(each.shape)
        elif isinstance(each, (internals.PartialProblem, internals.indicator)):
            shown[id(each)] = cp.Variable(name=f"{type(each).__name__}(...)")
        elif isinstance(each, Bilinear):
            shown[id(each)] = each.copy(args)
        else:  # a copy that is not validated
            shown[id(each)] = changed(each, args=args) if args else each
    text = " ".join(str(shown[id(node)]).split())
    return text if len(text) <= _LONGEST else text[:_LONGEST] + "..."
