"""These atoms take two arguments or a matrix, and are lifted to products and simpler functions."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpop.jit import Floats
from cvxpop.modeling import internals
from cvxpop.modeling.function_atoms import CurvedAtom
from cvxpop.modeling.graph import constant_value, dense


class atan2(CurvedAtom, internals.Elementwise):
    """Return the angle of each point (x, y), in [-pi, pi]. The origin is left out.

    Parameters
    ----------
    y, x : Expression or array
    """

    def __init__(self, y: Any, x: Any) -> None:
        super().__init__(y, x)

    def evaluate(self, y: Floats, x: Floats) -> Any:
        return np.arctan2(y, x)

    def slopes(self, y: Floats, x: Floats) -> list[Any]:
        return [x / (x * x + y * y), -y / (x * x + y * y)]


def power(x: Any, p: Any) -> cp.Expression:
    """Return each entry of x to the power of that of p, with broadcasting.

    An exponent that holds a variable confines its base to positive values, and one that is no
    integer confines it to those that are not negative.

    Parameters
    ----------
    x, p : Expression or array

    Returns
    -------
    Expression
        What `numpy.power` gives for their values as floats.

    Examples
    --------
    >>> power(cp.Variable(2, value=[-2, 4]), [3, 0.5]).value
    array([-8.,  2.])
    """
    atom = OpenPower(x, p)
    x, p = atom.args
    if p.variables():
        if not (x.variables() or x.parameters() or np.all(dense(constant_value(x)) >= 0)):
            raise ValueError("power cannot take a negative base if its exponent holds a variable.")
        is_integer = all(v.attributes["integer"] or v.attributes["boolean"] for v in p.variables())
        if is_integer and x.variables() and not np.all(dense(x.get_bounds()[0]) >= 0):
            raise ValueError(
                "power cannot take a base that may be negative if its exponent holds an integer "
                "variable. Give the base's variables bounds= or nonneg=True that rule it out."
            )
        return atom
    if p.parameters():  # which stay open if that loses no point
        is_open = not x.variables() or np.all(dense(x.get_bounds()[0]) > 0)
        return atom if is_open else ArrayPower(x, p)
    exponent = np.asarray(dense(constant_value(p)), dtype=float)
    if not np.isfinite(exponent).all():
        raise ValueError("power needs finite exponents, and has NaN or an infinity.")
    if not exponent.ndim and exponent > 0 and x.variables():  # DCP may know this one
        return cp.power(x, float(exponent), approx=False)
    return ArrayPower(x, exponent)


class OpenPower(CurvedAtom, internals.Elementwise):
    """This atom is exp(p * log(x)), in which both may vary."""

    def name(self) -> str:
        return f"power({self.args[0].name()}, {self.args[1].name()})"

    def sign_from_args(self) -> tuple[bool, bool]:
        return bool(self.variables()), False

    def ends(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def evaluate(self, x: Floats, p: Floats) -> Any:
        return np.power(x, p)

    def slopes(self, x: Floats, p: Floats) -> list[Any]:
        return [p * x ** (p - 1), np.log(x) * x**p]


class ArrayPower(CurvedAtom, internals.Elementwise):
    """This atom is a power whose exponents are built into the lifted model, as those of ``**``."""

    def __init__(self, x: Any, p: Any) -> None:
        self.p = cp.Expression.cast_to_const(p)
        super().__init__(x)

    @property
    def exponents(self) -> Floats:
        return np.asarray(dense(self.p.value), dtype=float)

    def get_data(self) -> list[Any]:
        return [self.p]

    def parameters(self) -> list[cp.Parameter]:
        return list({p.id: p for p in self.args[0].parameters() + self.p.parameters()}.values())

    def name(self) -> str:
        return f"power({self.args[0].name()}, {self.p.name()})"

    def shape_from_args(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.args[0].shape, self.p.shape)

    def is_symmetric(self) -> bool:
        return self.is_scalar()

    def ends(self) -> tuple[Any, Any]:
        return np.where(self.exponents % 1, 0.0, -np.inf), np.inf

    def evaluate(self, x: Floats) -> Any:
        return np.power(x, self.exponents)

    def slopes(self, x: Floats) -> list[Any]:
        return [self.exponents * x ** (self.exponents - (self.exponents != 0))]


class _OfMatrix(CurvedAtom):
    """This atom takes a real square matrix, or a stack of them on the last two axes."""

    def __init__(self, X: Any) -> None:
        super().__init__(X)

    def validate_arguments(self) -> None:
        super().validate_arguments()
        name, shape = type(self).__name__, self.args[0].shape
        if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
            raise ValueError(f"{name} needs a square matrix, and has shape {shape}.")

    def _grad(self, values: list[Any]) -> list[Any]:
        X = np.asarray(dense(values[0]), dtype=float)
        has_slopes = X.ndim == 2 and np.isfinite(self.evaluate(X)).all()
        return [sp.csc_array(self.slopes(X)[0]) if has_slopes else None]


class det(_OfMatrix):
    """Return the determinant of a square matrix X, or of each in a stack.

    Parameters
    ----------
    X : Expression or array, shape (..., n, n)
    """

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape[:-2]

    def evaluate(self, X: Floats) -> Any:
        return np.linalg.det(X)

    def slopes(self, X: Floats) -> list[Any]:
        U, s, Vt = np.linalg.svd(X)  # which gives the cofactors of a singular matrix too
        others = np.where(np.eye(s.size), 1.0, s).prod(axis=1)
        return [np.linalg.det(U @ Vt) * (U * others @ Vt).reshape(-1, 1, order="F")]


class inv(_OfMatrix):
    """Return the inverse of a square matrix X, or of each in a stack. It keeps X regular.

    Parameters
    ----------
    X : Expression or array, shape (..., n, n)
    """

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def is_symmetric(self) -> bool:
        return self.args[0].is_symmetric()

    def evaluate(self, X: Floats) -> Any:
        is_regular = np.isfinite(np.linalg.slogdet(X)[1])[..., None, None]
        inverse = np.linalg.inv(np.where(is_regular, X, np.eye(X.shape[-1])))
        return np.where(is_regular, inverse, np.nan)

    def slopes(self, X: Floats) -> list[Any]:
        Y = self.evaluate(X)
        return [-np.kron(Y, Y.T)]
