"""This module tells which variables are at a knot, and chooses their next windows."""

import numpy as np

from cvxpop.jit import Floats, Mask
from cvxpop.model.model import Box
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.optimality import Point
from cvxpop.polish.corners.knots import BrokenLines, Slopes
from cvxpop.polish.corners.window import Windows

NEAR = 5e-2  # No variable is at a knot that is farther off than this share of its piece.
TOUCHING = 1e-6  # Within this share it is there, however little presses it.
LEAST_JUMP = 1e-12  # A corner is straight if it moves the cost by less than this share in a piece.


class Contact:
    """This class says how each variable stands to its nearest knot, at a point `within` windows.

    `own` holds the variables' bounds in the model.
    """

    def __init__(self, flat: Flat, lines: BrokenLines, own: Box, point: Point, within: Box) -> None:
        v, self._own = point.x[lines.variables], own
        self._knots, self._slopes = knots, slopes = lines.knots(v), Slopes(lines, flat, point)
        has_left, has_right = (
            own.lower < knots.at - knots.corner,
            own.upper > knots.at + knots.corner,
        )
        inward = v + TOUCHING * ((within.lower + within.upper) / 2 - v)
        self._side = side = np.where(has_left & ((inward < knots.at) | ~has_right), -1.0, 1.0)
        self._is_inside = has_left & has_right & (knots.corner > 0)
        piece = np.minimum(knots.at - knots.before, knots.after - knots.at)
        piece = np.minimum(piece, own.upper - own.lower)
        distance = abs(v - knots.at) / piece
        left, right = (slope * piece / point.scale for slope in slopes.beside(knots))
        toward, beyond = np.where(side < 0, (-left, -right), (right, left))  # how fast it falls
        # As at a bound, a variable is at a knot if its distance is smaller than its multiplier.
        is_near = distance < toward.clip(TOUCHING, NEAR)
        self._is_convex = right - left > LEAST_JUMP
        margin = (np.minimum(-left, right) / (right - left)).clip(0.0, NEAR)
        self._is_held = self._is_convex & (margin > 0) & (is_near | (distance < margin))
        self.crosses = is_near & (beyond > LEAST_JUMP) & self._is_inside
        self.is_at_knot = self._is_held | self.crosses

    def next_windows(self, may_split: Mask) -> Windows:
        """Return windows on both sides of a convex corner, and else on the side that is lower."""
        side = np.where(self.crosses, -self._side, self._side)
        is_split = self._is_convex & self._is_inside & may_split
        return Windows(self._box(np.where(is_split, 0.0, side)), self._knots, side, is_split)

    def last_windows(self) -> Windows:
        """Return windows that hold the variables at convex corners.

        One that still seems to cross is kept at its knot by the constraints. Its window has no end
        there, so that they get its multiplier.
        """
        side = np.where(self.crosses, 0.0, self._side)
        box = Box(*np.where(self._is_held, self._own.clip(self._knots.at), self._box(side)))
        return Windows(box, self._knots, side, np.zeros_like(self._is_held))

    def placed(self, v: Floats) -> Floats:
        """Return v with each variable that is at a knot put where the slopes balance."""
        return np.where(self.is_at_knot, self._own.clip(self._slopes.roots(self._knots)), v)

    def _box(self, side: Floats) -> Box:
        """Return the piece on a side of each knot, or both pieces where the side is zero."""
        (before, at, after, corner), own = self._knots, self._own
        side = side * (corner > 0)  # A straight line has only one piece.
        return Box(
            own.clip(np.where(side > 0, at, before)), own.clip(np.where(side < 0, at, after))
        )
