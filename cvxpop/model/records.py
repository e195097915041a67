"""This module says what is known of a function, and lays that out as a record of floats.

A kernel takes a function as a view of its record, and reads the facts at the places named here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxpop.jit import Floats

KIND, LOWER, UPPER, MIDDLE, SPACING, ERROR, REACH, DEGREE, WIDTH, HEIGHT, SPREAD, FLOOR = range(12)
# These places hold where the lists after the data begin. `END` holds the record's length.
TURNS, EXTREMES, INFLECTIONS, BENDS, END, DATA = range(12, 18)


class Function(NamedTuple):
    """This tuple gives a function's derivatives, its domain, its pieces and its sizes."""

    derivative: Callable[[Any, float, int], float]  # takes the record, x, and the order
    bends: Any  # between the inflections: 1 if convex, -1 if concave, and 0 if not known
    inflections: Any = ()
    turns: Any = ()  # between which it is monotone
    extremes: Any = ()  # its values at the turns
    data: Any = ()
    lower: float = -np.inf  # the ends of its domain
    upper: float = np.inf
    middle: float = 0.5  # a point well inside the domain
    spacing: float = np.inf  # the distance at which its one turn and its one inflection recur
    error: float = 0.0  # the most that a value is off besides its last digits; inf if not known
    reach: float = np.inf  # a cap on the argument's size, where the function's size is estimated
    degree: float = 0.0  # Its size is about `height` times its argument's size to this power.
    width: float = 1.0  # its argument's natural size, as an angle has, or 0 if there is none
    height: float = 1.0  # 0 if not known
    spread: float = 0.0  # the range of its values, if they are given as data
    floor: float = 0.1  # the least that it is taken to move, as a share of its usual size

    def record(self, kind: int) -> Floats:
        """Return the record, given the number by which kernels call `derivative`."""
        lists = self.data, self.turns, self.extremes, self.inflections, self.bends
        ends = DATA + np.cumsum([len(each) for each in lists])
        return np.concatenate([[kind], self[self._fields.index("lower") :], ends, *lists])
