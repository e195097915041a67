"""Climb from the cheapest relaxation to the strongest, until the gap closes."""

from collections.abc import Callable

import numpy as np

from cvxpop.bounds.duality import Result
from cvxpop.bounds.mccormick import McCormick
from cvxpop.bounds.moment import Moment
from cvxpop.bounds.polynomials import Polynomials, model_degree
from cvxpop.bounds.standing import Standing, Subject
from cvxpop.deadline import INTERRUPT, Deadline
from cvxpop.errors import InfeasibleError, TooLargeError
from cvxpop.jit import Floats
from cvxpop.model.intervals import propagate_below
from cvxpop.model.model import Box

MCCORMICK_TERMS = 1_000_000  # a linear program of several million rows
REFUTE_TERMS = 50_000  # a proof that nobody asked for should take a second or so
HIGHEST_ORDER = 8  # beyond it monomials are too ill-conditioned
LADDER_SECONDS = 30.0  # the longest relaxation that bound=True begins without a time limit
TIGHTENING_ROUNDS = 8  # later rounds gain little
TIGHTENING_WORK = 3e6  # matrix entries, summed over the linear programs: a few seconds

Tell = Callable[[str, float, float], None]  # a relaxation's name, the bound so far, the seconds


def refute(subject: Subject, deadline: Deadline) -> None:
    """Raise if the convex part, with the envelopes of the products, is infeasible."""
    if subject.model.tape.coef.size <= REFUTE_TERMS and not deadline.stopped():
        model = subject.model.with_cost(np.zeros(subject.model.size))
        if McCormick(model, subject.sizes).solve(deadline).bound == np.inf:
            raise InfeasibleError(
                "its convex part, with the envelopes of its products, has no point"
            )


class Ladder:
    """Making one raises if a relaxation that was asked for by name is too large."""

    def __init__(self, subject: Subject, choice: bool | str | None, order: int | None) -> None:
        self.subject, self._choice, self._box = subject, choice, subject.box
        terms = subject.model.tape.coef.size
        self._fits = terms <= MCCORMICK_TERMS
        if choice == "mccormick" and not self._fits:
            raise TooLargeError(
                f"The McCormick relaxation is too large: the model has {terms:,} terms, and the "
                f"limit is {MCCORMICK_TERMS:,}. Bound a smaller part of the model."
            )
        natural = (model_degree(subject.flat) + 1) // 2 if self._fits else 1
        self._orders = {
            True: range(1, (order or HIGHEST_ORDER) + 1),
            "shor": [1],
            "moment": [order or min(max(natural, 2), HIGHEST_ORDER)],
        }.get(choice or "", [])
        if choice in ("shor", "moment"):
            self._refuse_if_too_large(*self._orders)

    def climb(self, standing: Standing, deadline: Deadline, tell: Tell | None = None) -> None:
        """Raise the bound of `standing`, and offer it each relaxation's point as a start."""
        self._standing, self._deadline, self._tell = standing, deadline, tell
        try:
            if self._choice in (True, "mccormick") and self._fits:
                self._mccormick()
            for order in self._orders:
                before = standing.value
                if not self._is_open() or not self._moment(order):
                    break
                if self._is_open() and standing.value < before - standing.tolerance:
                    self._moment(order)  # it is more accurate around the better point
        except KeyboardInterrupt:
            deadline.stop(INTERRUPT)

    def _mccormick(self) -> None:
        relaxation = McCormick(self.subject.model, self.subject.sizes)
        rounds = int(min(TIGHTENING_ROUNDS, TIGHTENING_WORK / (1 + relaxation.tightening_work())))
        for done in range(rounds + 1):
            relaxation.cutoff = self._standing.cutoff
            if done and not (self._is_open() and relaxation.tighten(self._deadline)):
                break
            self._take(
                "McCormick, tightened" if done else "McCormick", relaxation.solve(self._deadline)
            )
            self._box = relaxation.variable_box() or self._box

    def _moment(self, order: int) -> bool:
        """False if this order does not fit."""
        try:
            moment = self._plan(order, self._standing.cutoff, self._standing.x)
        except TooLargeError:
            return False
        if moment is not None and moment.seconds() > self._patience():
            return False
        result = Result(np.inf) if moment is None else moment.solve(self._deadline)
        self._take("Shor" if order == 1 else f"moment, order {order}", result)
        return True

    def _patience(self) -> float:
        """The longest relaxation to begin. A solver cannot be stopped within one of its steps."""
        remaining = self._deadline.remaining()
        if self._choice is not True:
            return 10 * remaining
        return remaining if remaining < np.inf else LADDER_SECONDS

    def _plan(self, order: int, cutoff: float, guess: Floats | None) -> Moment | None:
        """None if the bounds alone leave no point."""
        flat, model = self.subject.flat, self.subject.flat.model
        if not self._fits:
            raise TooLargeError(f"the model has {model.tape.coef.size:,} terms")
        lower, upper = model.box.lower.copy(), model.box.upper.copy()
        lower[: flat.first_inner], upper[: flat.first_inner] = self._box
        box = propagate_below(model, Box(lower, upper), cutoff)
        if box is None:
            return None
        box.lower[model.integer] = np.ceil(box.lower[model.integer] - 1e-6)
        box.upper[model.integer] = np.floor(box.upper[model.integer] + 1e-6)
        if np.any(box.lower > box.upper):
            return None
        guess = np.zeros(model.size) if guess is None else guess
        return Moment(Polynomials(flat, box, self.subject.sizes, guess, 2 * order), order)

    def _refuse_if_too_large(self, order: int) -> None:
        try:
            self._plan(order, np.inf, None)
        except TooLargeError as error:
            name = "Shor relaxation" if order == 1 else f"moment relaxation of order {order}"
            smaller = {1: '"mccormick"', 2: '"shor"'}.get(order, "a lower order")
            raise TooLargeError(
                f"The {name} is too large: {error}. Choose {smaller}, or True for the strongest "
                "that fits."
            ) from None

    def _is_open(self) -> bool:
        return self._standing.is_open and not self._deadline.stopped()

    def _take(self, name: str, result: Result) -> None:
        standing = self._standing
        standing.raise_bound(result.bound, f"a relaxation of it ({name}) has no point")
        if result.w is not None and self._is_open():
            standing.start_from(result.w)
        if self._tell is not None:
            self._tell(name, standing.bound, self._deadline.elapsed())
