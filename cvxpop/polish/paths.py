"""This module names the first parameters of the barrier method. Each leads to other minima."""

from typing import NamedTuple


class Path(NamedTuple):
    """This says where the barrier method enters its central path."""

    mu: float  # the first barrier parameter
    delta: float  # the first inverse of the penalty parameter
    warm: bool = False  # whether to keep the multipliers, which mislead far from the path's end
    # In sizing a product, each factor counts as at least this share of its own size, since one
    # that begins near zero will not stay there.
    least_factor: float = 0.15


SOFT_PATH = Path(mu=3e-2, delta=4e-2)  # This passes through infeasible regions to better minima.
STIFF_PATH = Path(mu=3e-2, delta=1e-9)  # This keeps long chains of constraints nearly exact.
NEWTON_PATH = Path(mu=1e-3, delta=1e-13)  # This keeps even second differences, from a fair start.
LOW_PATH = Path(mu=1e-3, delta=1e-3)  # Its low barrier keeps the region that ADMM chose.
NEAR_PATH = Path(mu=1e-2, delta=3e-4)  # This stays in the region of the start.
WARM_PATH = Path(mu=1e-4, delta=1e-4, warm=True)  # This suits a re-solve, which is near its end.
CLOSE_PATH = Path(mu=1e-6, delta=1e-6, warm=True)  # This stays at a point that is already good.
# This scales each row by its true gradient, so that one whose factors all vanish is still enforced.
EXACT_PATH = Path(mu=1e-6, delta=1e-6, least_factor=1e-14)
LOW_EXACT_PATH = EXACT_PATH._replace(mu=1e-10, delta=1e-9)  # This also stays nearer to the bounds.
# This goes on from the minimum for other Parameter values. A smaller delta would upset the inertia.
RESOLVE_PATH = Path(mu=1e-4, delta=1e-7, warm=True)
