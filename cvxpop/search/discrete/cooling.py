"""Compute the schedule of simulated annealing (Kirkpatrick, Gelatt and Vecchi).

The temperature falls to zero from a share of the mean change that the moves at the first point make
in the objective. So it has no units, and the last sweeps are a plain descent.
"""

from typing import NamedTuple

COLD_SWEEPS = 2  # The last sweeps, at zero temperature. After them hardly a move gains.


class Cooling(NamedTuple):
    heat: float  # the first temperature, in mean moves
    sweeps: float  # a sweep tries a move from each variable
    most_work: float
