"""This module says what one start is to do. A plan is plain data, so it can travel to a worker."""

import math
from enum import Enum, auto
from typing import NamedTuple

from cvxpop.jit import Ints
from cvxpop.search.sampler import InitialPoint


class Move(Enum):
    """A move is how a start gets from a known point to a new one. The manual describes each."""

    FRESH = auto()
    SCREEN = auto()
    RESCREEN = auto()
    SPLIT = auto()
    REDRAW = auto()
    SHAKE = auto()
    SWAP = auto()
    RELOCATE = auto()
    SIDES = auto()
    ANNEAL = auto()
    REHEAT = auto()
    NEIGHBOURHOOD = auto()
    RELEASE = auto()
    LINEAR_DIVE = auto()
    SWITCH = auto()


# These run ADMM from their initial point, and the others go straight to a search or the polish.
THROUGH_ADMM = {Move.FRESH, Move.REDRAW, Move.SHAKE, Move.SWAP, Move.RELOCATE}
ON_FIT = {Move.SCREEN, Move.RESCREEN, Move.SPLIT}  # These search a regression in its unknowns.
# Where these end does not depend on the pool.
FORGETFUL = {Move.FRESH, Move.SCREEN, Move.ANNEAL}
ON_HIGHS = {Move.NEIGHBOURHOOD, Move.RELEASE, Move.LINEAR_DIVE}  # These solve linear programs.


class AdmmSummary(NamedTuple):
    """This tells how a start's run of ADMM ended. The defaults are for a start without one."""

    converged: bool = False
    iterations: int = 0
    primal_residual: float = 0.0
    dual_residual: float = 0.0
    seconds: float = 0.0


class Plan(NamedTuple):
    """This is a start's move and initial point, with the limits of its search."""

    move: Move
    initial: InitialPoint
    strength: float = 1.0  # the share of the point that may change, or an annealing's heat
    work: float = 0.0  # that a search may take
    timed: bool = False  # whether it may go by the clock as well
    sides: Ints | None = None  # the variables that hold the chosen sides of kinks
    target: float = math.inf  # the objective above which a start on a regression needs no polish
