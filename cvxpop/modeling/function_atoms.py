"""These atoms apply a function of one variable to each entry of an expression."""

from typing import Any

import numpy as np
import scipy.special

from cvxpop.jit import Floats
from cvxpop.model.function_ranges import values
from cvxpop.model.functions import FUNCTIONS
from cvxpop.model.records import Function
from cvxpop.model.table import STANDARD, FunctionArray, TableBuilder
from cvxpop.modeling import internals
from cvxpop.modeling.graph import dense


class CurvedAtom(internals.Atom):
    """This is an atom of which DCP knows nothing, so a problem that holds it is lifted."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*(np.asarray(a) if isinstance(a, (list, tuple)) else a for a in args))

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def ends(self) -> tuple[Any, Any]:
        """Return the least and the greatest values of the first argument's domain."""
        return -np.inf, np.inf

    def numeric(self, values: list[Any]) -> Any:
        return self.evaluate(*(np.asarray(dense(value), dtype=float) for value in values))[()]

    def evaluate(self, *args: Any) -> Any:
        """Return the atom's value, given those of its arguments as arrays of floats."""
        raise NotImplementedError

    def _domain(self) -> list[Any]:
        (lower, upper), x = self.ends(), self.args[0]
        sides = (x >= lower, lower), (x <= upper, upper)
        return [constraint for constraint, end in sides if np.isfinite(end).any()]

    def _grad(self, values: list[Any]) -> list[Any]:
        args = [np.asarray(dense(value), dtype=float) for value in values]
        return [internals.jacobian(self, arg, by) for arg, by in zip(args, self.slopes(*args))]

    def slopes(self, *args: Any) -> list[Any]:
        """Return the derivative of each entry by that of each argument."""
        raise NotImplementedError


class FunctionAtom(CurvedAtom, internals.Elementwise):
    """This atom is the entry of `FUNCTIONS` that has its name, unless it has its own `function`."""

    @property
    def function(self) -> Function:
        return FUNCTIONS[type(self).__name__]

    def ends(self) -> tuple[Any, Any]:
        return self.function.lower, self.function.upper

    def evaluate(self, x: Floats) -> Any:
        name = type(self).__name__
        return (getattr(np, name, None) or getattr(scipy.special, name))(x)

    def slopes(self, x: Floats) -> list[Any]:
        builder = TableBuilder(STANDARD)
        place = builder.add(self.function)
        return [values(FunctionArray(builder.table(), place), x, 1)]


class _Sigmoid(FunctionAtom):
    """This function rises on all of the line, and has its argument's sign."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.args[0].is_nonneg(), self.args[0].is_nonpos()

    def is_incr(self, idx: int) -> bool:
        return True


class atan(_Sigmoid):
    """Return the inverse tangent of each entry of x, in radians.

    Parameters
    ----------
    x : Expression or array
    """


class erf(_Sigmoid):
    """Return the error function of each entry of x.

    Parameters
    ----------
    x : Expression or array
    """


class asin(FunctionAtom):
    """Return the inverse sine of each entry of x, in radians. It confines x to [-1, 1].

    Parameters
    ----------
    x : Expression or array
    """


class acos(FunctionAtom):
    """Return the inverse cosine of each entry of x, in radians. It confines x to [-1, 1].

    Parameters
    ----------
    x : Expression or array
    """

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False


class cosh(FunctionAtom):
    """Return the hyperbolic cosine of each entry of x.

    Parameters
    ----------
    x : Expression or array
    """

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_incr(self, idx: int) -> bool:
        return self.args[0].is_nonneg()

    def is_decr(self, idx: int) -> bool:
        return self.args[0].is_nonpos()
