"""This module writes a model's broken lines without corners, within a window of each variable.

Around a knot k, a line is `value + slope * (v - k) + jump * p`, with a new variable p >= 0 and the
row p >= v - k. Where the corner is convex in the Lagrangian, that presses p down to its bounds, and
the barrier method finds the corner as it finds any bound. Elsewhere the window is a single piece.
"""

from typing import NamedTuple

import numpy as np

from cvxpop.jit import Floats, Mask
from cvxpop.model.model import Box, Duals, Model, Rows, changed
from cvxpop.model.tape import ONE, from_terms
from cvxpop.nlp.flatten import Flat
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import Point, Tolerances
from cvxpop.polish.corners.knots import BESIDE, BrokenLines, Knots

# A variable p that is above its least value by this share of its window is not pressed down.
FLOATING = 1e-2
# The ends of a short window are so near that the barrier's usual last push would spoil the slopes.
GAP_WEIGHT = 1e5


class Windows(NamedTuple):
    """This holds the bounds of each variable, and which slopes its lines have within them."""

    box: Box
    knots: Knots
    side: Floats  # -1 for the slope before the knot, 1 for that after it, and 0 for their mean
    is_split: Mask  # whether the slope jumps at the knot, from the one before it


class WindowForm:
    """This is the flat model with the variables p and their rows. Each window has its numbers."""

    def __init__(self, flat: Flat) -> None:
        self.source, self.lines = flat.model, (lines := BrokenLines(flat))
        model, first, count = flat.model, flat.first_inner, lines.variables.size
        nodes, own = np.arange(model.size), np.arange(count)
        new = nodes + count * (nodes >= first) + count * (nodes == model.size - 1)
        self._p, self._r = first + own, model.size - 1 + count + own
        self._new = new
        owner, left, right, coef, function = (
            np.delete(a, lines.terms) for a in model.tape.columns()
        )
        of_lines = np.tile(new[lines.owner], 3), lines.variables[lines.group], self._p[lines.group]
        added = np.concatenate([of_lines[0], np.tile(self._r, 3)])
        factors = [0 * lines.owner, *of_lines[1:], 0 * own, lines.variables, self._p]
        owner, none = np.append(added, new[owner]), np.full(added.size, ONE)
        tape = from_terms(
            model.size + 2 * count,
            owner,
            np.append(none, new[left]),
            np.concatenate([*factors, new[right]]),
            np.append(np.ones(added.size), coef),
            np.append(none, function),
            table=model.tape.table,
        )
        self._added = owner.argsort(kind="stable").argsort()[: added.size]
        of_p = self._r, np.ones(count), np.zeros(count), np.full(count, np.inf)
        rows = Rows(*map(np.append, model.rows._replace(node=new[model.rows.node]), of_p))
        wider = Model(tape, self._widened(model.cost, 0.0, 0.0), rows, model.cones, model.integer)
        self.flat = Flat(wider, first + count, flat.first_output + count)

    def within(self, nlp: Nlp, held: Tolerances, windows: Windows) -> Nlp:
        """Return the program for these windows, with the other bounds of `held`."""
        lines, (box, knots, side, is_split), model = self.lines, windows, self.flat.model
        v, step, group = lines.variables, BESIDE * knots.corner, lines.group
        slope = lines.term_values(knots.at + np.where(is_split, -1.0, side) * step, 1)
        jump = (lines.term_values(knots.at + step, 1) - slope) * is_split[group]
        constant = lines.term_values(knots.at) - slope * knots.at[group]
        size, width, coef = held.size[v], box.upper - box.lower, model.tape.coef.copy()
        knot = np.where(is_split, knots.at, box.upper + size)  # which leaves the row idle
        ones = np.ones(v.size)
        coef[self._added] = np.concatenate([constant, slope, jump, knot, -ones, ones])
        lower, upper = held.lower.copy(), held.upper.copy()
        lower[v], upper[v] = box
        tolerances = held._replace(
            cost=self._widened(held.cost, 0.0, 0.0),
            lower=self._widened(lower, 0.0, 0.0),
            upper=self._widened(upper, 2 * width * is_split, np.inf),
            gain=self._widened(held.gain, 1.0, 1.0),
            floor=self._widened(held.floor, held.floor[v], held.floor[v]),
            size=np.append(held.size, size),
            balanced=np.append(held.balanced, held.balanced[v]),
            gap_weight=GAP_WEIGHT,
        )
        flat = self.flat._replace(model=changed(model, tape=model.tape._replace(coef=coef)))
        reachable = Box(*(np.append(ends, 0 * size) for ends in nlp.reachable))
        return Nlp(flat, reachable, self._widened(nlp.sizes, size, size), tolerances, nlp.feas_tol)

    def start(self, nlp: Nlp, point: Point, windows: Windows) -> Point:
        """Return a point of the model as one of the program for these windows."""
        x, variables = point.x[: self._p[0]].copy(), self.lines.variables
        x[variables] = windows.box.clip(x[variables])
        p = self._least(x, windows)
        return nlp.measure(np.append(x, p), Duals(np.append(point.duals.rows, 0 * p), p[:0]))

    def floats(self, point: Point, windows: Windows) -> Mask:
        """Mark the variables whose lines are off at a point, since their p is too high."""
        excess = point.x[self._p] - self._least(point.x, windows)
        return excess > FLOATING * (windows.box.upper - windows.box.lower)

    def _least(self, x: Floats, windows: Windows) -> Floats:
        return np.maximum(x[self.lines.variables] - windows.knots.at, 0.0) * windows.is_split

    def _widened(self, of_nodes: Floats, of_p: Floats | float, of_rows: Floats | float) -> Floats:
        result = np.empty(of_nodes.size + 2 * self._p.size)
        result[self._new], result[self._p], result[self._r] = of_nodes, of_p, of_rows
        return result
