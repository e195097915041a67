"""How the objective that is minimized relates to the one that the user wrote."""

import math
from typing import NamedTuple


class Readout(NamedTuple):
    """The user's objective times `sense` is minimized or, if that is a norm, its square."""

    sense: float = 1.0  # -1 under Maximize
    squared: bool = False

    def root(self, minimized: float) -> float:
        """The value without the square. A bound that says nothing stays infinite."""
        return (
            math.sqrt(max(minimized, 0.0)) if self.squared and minimized > -math.inf else minimized
        )

    def shown(self, minimized: float) -> float:
        return self.sense * self.root(minimized)

    def minimized(self, shown: float) -> float:
        return shown * shown if self.squared else self.sense * shown
