"""A readout converts between the objective that is minimized and the one that the user wrote."""

import math
from typing import Any, NamedTuple


class Readout(NamedTuple):
    """The solver minimizes `sense` times the user's objective or, if `squared`, its square."""

    sense: float = 1.0  # -1 under Maximize
    squared: bool = False

    def root(self, minimized: float) -> float:
        """Undo the square, if there is one. A bound of minus infinity stays as it is."""
        return (
            math.sqrt(max(minimized, 0.0)) if self.squared and minimized > -math.inf else minimized
        )

    def shown(self, minimized: float) -> float:
        """Convert a value of the minimized objective to one of the user's objective."""
        return self.sense * self.root(minimized)

    def minimized(self, shown: Any) -> Any:
        """Convert values of the user's objective to those of the minimized objective."""
        return shown * shown if self.squared else self.sense * shown
