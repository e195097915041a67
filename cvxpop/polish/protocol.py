"""This module states what the polisher needs of the barrier and of the matrix-free method."""

from typing import Protocol

from cvxpop.jit import Floats, Ints, Mask
from cvxpop.runtime.monitor import Method


class PolishMethod(Method, Protocol):
    """This is one run of a local method on a flat model, which can be advanced in stretches."""

    @property
    def halt(self) -> Mask | None:
        """Return the flag that cuts a long step short, if the method has one."""

    def point(self) -> tuple[Floats, Floats]:
        """Return the nodes and their multipliers: the present ones, or at the end the best."""

    def runaway(self) -> Ints | None:
        """Return the variable that diverged, if one did."""
