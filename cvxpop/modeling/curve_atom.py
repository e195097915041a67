"""This module makes an atom of a measured curve."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy  # which imports `interpolate` on its first use

from cvxpop.jit import Floats
from cvxpop.model.interpolation import cubic_curve, linear_curve
from cvxpop.model.records import Function
from cvxpop.modeling.function_atoms import FunctionAtom

SPLINES = {"linear": None, "cubic": "CubicSpline", "pchip": "PchipInterpolator"}
# An argument that is outside the knots by this share of their size is only rounded.
EDGE_ROUNDING = 1e-12


def interp(x: Any, xp: Any, fp: Any, kind: str = "linear") -> cp.Expression:
    """Return the curve through the points ``(xp, fp)`` at each entry of x.

    It confines x to the range of `xp`, outside which its value is NaN.

    Parameters
    ----------
    x : Expression or array
    xp, fp : array, shape (knots,)
        At least two finite points, of which `xp` must rise strictly.
    kind : {"linear", "cubic", "pchip"}, default "linear"
        The curve of `numpy.interp`, or of scipy's `CubicSpline` or `PchipInterpolator`. The last is
        monotone between the points, so it never overshoots them.

    Returns
    -------
    Expression
        With the shape of x.

    Examples
    --------
    >>> interp(cp.Variable(2, value=[0.5, 2]), [0, 1, 3], [0, 10, 0]).value
    array([5., 5.])
    """
    if not isinstance(kind, str) or kind not in SPLINES:
        raise ValueError(f'interp\'s kind must be "linear", "cubic" or "pchip", and is {kind!r}.')
    xp, fp = _numbers("xp", xp), _numbers("fp", fp)
    if xp.size != fp.size or xp.size < 2:
        raise ValueError(
            f"interp needs two or more points, with an fp for each xp, and has {xp.size} in xp "
            f"and {fp.size} in fp."
        )
    for k in np.flatnonzero(np.diff(xp) <= 0)[:1]:
        fault = "repeated. Keep one point for it" if xp[k] == xp[k + 1] else "unsorted. Sort them"
        raise ValueError(
            f"interp needs knots that are strictly increasing, and xp[{k}] = {xp[k]:g} and "
            f"xp[{k + 1}] = {xp[k + 1]:g} are {fault}."
        )
    return Interpolant(x, Curve(xp, fp, kind))


def _numbers(name: str, given: Any) -> Floats:
    """Return a copy of the knots or the values, once they are known to be finite real numbers."""
    try:
        array = np.array(given.value if isinstance(given, cp.Constant) else given)
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"interp's {name} must hold real numbers, and no Variable or Parameter.")
    if array.ndim != 1:
        raise ValueError(f"interp's {name} must be a vector, and has shape {array.shape}.")
    for k in np.flatnonzero(~np.isfinite(array))[:1]:
        value = "NaN" if np.isnan(array[k]) else "infinite"
        raise ValueError(f"interp needs finite points, and {name}[{k}] is {value}. Leave it out.")
    return array.astype(float)


class Curve:
    """This class holds a curve as numpy or scipy evaluates it, and as a tape's function."""

    def __init__(self, xp: Floats, fp: Floats, kind: str) -> None:
        self.xp, self.fp, self.kind, spline = xp, fp, kind, SPLINES[kind]
        self._spline = spline and getattr(scipy.interpolate, spline)(xp, fp)
        self.function = cubic_curve(self._spline) if spline else linear_curve(xp, fp)

    def __call__(self, x: Floats) -> Any:
        inside = np.clip(x, self.xp[0], self.xp[-1])
        y = self._spline(inside) if self._spline else np.interp(inside, self.xp, self.fp)
        return np.where(abs(x - inside) <= EDGE_ROUNDING * self.function.width, y, np.nan)

    def __reduce__(self) -> tuple[Any, ...]:
        return Curve, (self.xp, self.fp, self.kind)


class Interpolant(FunctionAtom):
    """This atom is a curve of each entry of x."""

    def __init__(self, x: Any, curve: Curve) -> None:
        self.curve = curve
        super().__init__(x)

    @property
    def function(self) -> Function:
        return self.curve.function

    def get_data(self) -> list[Curve]:
        return [self.curve]

    def name(self) -> str:
        return f"interp({self.args[0].name()}, {self.curve.xp.size} points, {self.curve.kind})"

    def evaluate(self, x: Floats) -> Any:
        return self.curve(x)

    def sign_from_args(self) -> tuple[bool, bool]:
        extremes = np.append(self.function.extremes, self.curve.fp[[0, -1]])
        return bool(extremes.min() >= 0), bool(extremes.max() <= 0 > extremes.min())
