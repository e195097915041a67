"""Where the barrier method enters its path. Each choice leads to other minima."""

from typing import NamedTuple


class Path(NamedTuple):
    mu: float  # the first barrier parameter
    delta: float  # the first inverse of the penalty parameter
    warm: bool = False  # whether to keep the multipliers, which mislead far from the path's end
    least_factor: float = 0.15  # of its size; at first, a factor near zero will not stay there


SOFT_PATH = Path(mu=3e-2, delta=4e-2)  # passes through infeasible regions to better minima
STIFF_PATH = Path(mu=3e-2, delta=1e-9)  # nearly exact constraints, for long chains of them
NEWTON_PATH = Path(mu=1e-3, delta=1e-13)  # exact even for second differences, from a fair start
LOW_PATH = Path(mu=1e-3, delta=1e-3)  # a low barrier, which keeps the region that ADMM chose
NEAR_PATH = Path(mu=1e-2, delta=3e-4)  # stays in the region of the start
WARM_PATH = Path(mu=1e-4, delta=1e-4, warm=True)  # a re-solve is near the path's end already
CLOSE_PATH = Path(mu=1e-6, delta=1e-6, warm=True)  # stays at a point that is already good
# Scales each row by its true gradient, so that one whose factors all vanish is still enforced.
EXACT_PATH = Path(mu=1e-6, delta=1e-6, least_factor=1e-14)
LOW_EXACT_PATH = EXACT_PATH._replace(mu=1e-10, delta=1e-9)  # stays nearer to the bounds
# Goes on from the minimum for other values of the Parameters, at the very end of the path.
RESOLVE_PATH = Path(mu=1e-9, delta=1e-8, warm=True)
