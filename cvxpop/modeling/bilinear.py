"""This module defines the constraint a * b == c. Pickles name it, so it must keep its path."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality


class Bilinear(Equality):
    """This constraint requires ``a * b == c``, elementwise, with numpy broadcasting.

    It is an ordinary cvxpy equality, so it also works under ``nlp=True``, and under plain
    ``solve()`` when a factor is constant. Its dual goes with ``f + y * (a * b - c)``.

    Parameters
    ----------
    a, b, c : Expression, array or number
        Variables, slices, affine expressions, Parameters or constants.

    Raises
    ------
    ValueError
        If the three shapes do not broadcast.

    Examples
    --------
    >>> x, y, z = cp.Variable(name="x"), cp.Variable(name="y"), cp.Variable(name="z")
    >>> print(Bilinear(x, y, z))
    Bilinear(x, y, z)
    """

    def __init__(self, a: Any, b: Any, c: Any, *, constr_id: int | None = None) -> None:
        self.a, self.b, self.c = (cp.Expression.cast_to_const(e) for e in (a, b, c))
        try:
            np.broadcast_shapes(self.a.shape, self.b.shape, self.c.shape)
        except ValueError:
            raise ValueError(
                f"Bilinear(a, b, c) needs shapes that broadcast, but they are {self.a.shape}, "
                f"{self.b.shape} and {self.c.shape}. For a matrix product write a @ b == c."
            ) from None
        super().__init__(cp.multiply(self.a, self.b), self.c, constr_id)

    def name(self) -> str:
        return f"Bilinear({self.a}, {self.b}, {self.c})"

    def __repr__(self) -> str:
        return f"Bilinear({self.a!r}, {self.b!r}, {self.c!r})"

    def copy(self, args: list[Any] | None = None, id_objects: Any = None) -> Equality:
        """Copy the constraint. cvxpy's reductions pass two new sides, and get an equality."""
        if args is None:
            return Bilinear(self.a, self.b, self.c, constr_id=self.id)
        return Equality(*args, self.id)
