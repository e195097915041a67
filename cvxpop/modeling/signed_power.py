"""This module recognizes x * abs(x)**p, the law of friction in pipes and of drag.

That product has a continuous slope, although `abs` has a kink. Lifted as one function, it needs no
variable to choose a side of the kink.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpop.jit import Floats
from cvxpop.model.functions import signed_power
from cvxpop.model.records import Function
from cvxpop.modeling import internals
from cvxpop.modeling.function_atoms import FunctionAtom

MOST_COMPARED = 30  # the most nodes compared; users name a larger expression, so it is one object


class SignedPower(FunctionAtom):
    """This atom is sign(x) * abs(x)**exponent, for an exponent above 1."""

    def __init__(self, x: Any, exponent: float) -> None:
        self.exponent = exponent
        super().__init__(x)

    def get_data(self) -> list[float]:
        return [self.exponent]

    @property
    def function(self) -> Function:
        return signed_power(self.exponent)

    def evaluate(self, x: Floats) -> Any:
        return np.sign(x) * abs(x) ** self.exponent

    def is_incr(self, idx: int) -> bool:
        return True


def as_signed_power(a: Any, b: Any) -> Any:
    """Return the product of two normalized expressions by a `SignedPower`, or else None."""
    (a, of_a), (b, of_b) = _without_factors(a), _without_factors(b)
    for x, other in ((a, b), (b, a)):
        exponent = float(other.p.value) if isinstance(other, internals.Power) else 1.0
        modulus = other.args[0] if isinstance(other, internals.Power) else other
        if not (isinstance(modulus, cp.abs) and exponent > 0) or x.is_nonneg() or x.is_nonpos():
            continue  # with a known sign, the product has a sign and a monotonicity that DCP uses
        if _is_same(x, modulus.args[0]):
            result = SignedPower(x, 1 + exponent)
            for factor in of_a + of_b:
                result = cp.multiply(factor, result)
            return result
    return None


def _without_factors(node: Any) -> tuple[Any, list[Any]]:
    """Return a node without the constants that multiply it, and those constants."""
    factors: list[Any] = []
    while True:
        if isinstance(node, internals.NegExpression):
            factor, node = -1.0, node.args[0]
        elif isinstance(node, cp.multiply) and any(map(_is_constant, node.args)):
            factor, node = node.args if _is_constant(node.args[0]) else node.args[::-1]
        else:
            return node, factors
        factors.append(factor)


def _is_constant(node: Any) -> bool:
    leaf = node.args[0] if isinstance(node, internals.Promote) else node
    return isinstance(leaf, (cp.Constant, cp.Parameter))


def _is_same(a: Any, b: Any) -> bool:
    """Tell whether two expressions are one object, or the same affine expression written twice."""
    pairs = [(a, b)]
    for _ in range(MOST_COMPARED):
        a, b = pairs.pop()
        if a is not b:
            if type(a) is not type(b) or a.shape != b.shape or len(a.args) != len(b.args):
                return False
            if not _is_same_atom(a, b):
                return False
            pairs += zip(a.args, b.args)
        if not pairs:
            return True
    return False


def _is_same_atom(a: Any, b: Any) -> bool:
    if isinstance(a, cp.Constant):
        differs = a.value != b.value
        return not (differs.nnz if sp.issparse(differs) else np.any(differs))
    if isinstance(a, internals.REARRANGEMENTS) and len(a.args) == 1:
        shape = a.args[0].shape
        places = [np.arange(a.args[0].size).reshape(shape)]
        moved = (internals.numeric(each)(places) for each in (a, b))
        return shape == b.args[0].shape and np.array_equal(*moved)
    arithmetic = (internals.AddExpression, internals.NegExpression, internals.MulExpression)
    return isinstance(a, arithmetic)
