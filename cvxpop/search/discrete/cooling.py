"""How hot and how long an annealing is."""

from typing import NamedTuple

COLD_SWEEPS = 2  # The last sweeps, at zero temperature. After them hardly a move gains.


class Cooling(NamedTuple):
    heat: float  # the first temperature, in mean moves
    sweeps: float  # a sweep tries a move from each variable
    most_work: float
