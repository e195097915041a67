"""Climb from the cheapest relaxation to the strongest, until the gap closes."""

from collections.abc import Callable

import numpy as np

from cvxpop import tuning
from cvxpop.bounds.duality import Result
from cvxpop.bounds.mccormick import McCormick
from cvxpop.bounds.moment import Moment
from cvxpop.bounds.polynomials import Polynomials, model_degree
from cvxpop.errors import InfeasibleError, TooLargeError
from cvxpop.qop.intervals import propagate_below
from cvxpop.qop.model import Box
from cvxpop.search.multistart import Search
from cvxpop.search.prepared import Prepared
from cvxpop.search.watch import INTERRUPT, Watch

Tell = Callable[[str, float, float], None]  # a relaxation's name, the bound so far, the seconds


def refute(prepared: Prepared, watch: Watch) -> None:
    """Raise if the convex part, with the envelopes of the products, is infeasible."""
    if prepared.model.tape.coef.size <= tuning.REFUTE_TERMS and not watch.stopped():
        model = prepared.model.with_cost(np.zeros(prepared.model.size))
        if McCormick(model, prepared.stick.size).solve(watch).bound == np.inf:
            raise InfeasibleError(
                "its convex part, with the envelopes of its products, has no point"
            )


class Ladder:
    """Making one raises if a relaxation that was asked for by name is too large."""

    def __init__(self, prepared: Prepared, choice: bool | str | None, order: int | None) -> None:
        self._prepared, self._choice, self._box = prepared, choice, prepared.reachable
        self._bound, self._cutoff = -np.inf, np.inf
        self._search: Search | None = None
        terms = prepared.model.tape.coef.size
        self._fits = terms <= tuning.MCCORMICK_TERMS
        if choice == "mccormick" and not self._fits:
            raise TooLargeError(
                f"The McCormick relaxation is too large: the model has {terms:,} terms, and the "
                f"limit is {tuning.MCCORMICK_TERMS:,}. Bound a smaller part of the model."
            )
        natural = (model_degree(prepared.flat) + 1) // 2 if self._fits else 1
        self._orders = {
            True: range(1, (order or tuning.HIGHEST_ORDER) + 1),
            "shor": [1],
            "moment": [order or min(max(natural, 2), tuning.HIGHEST_ORDER)],
        }.get(choice or "", [])
        if choice in ("shor", "moment"):
            self._refuse_if_too_large(*self._orders)

    def climb(self, watch: Watch, search: Search | None, tell: Tell | None) -> float:
        """A lower bound. Each relaxation's first moments are one more start for `search`."""
        self._watch, self._search, self._tell = watch, search, tell
        if search is not None and search.has_escaped:
            return -np.inf
        try:
            if self._choice in (True, "mccormick") and self._fits:
                self._mccormick()
            for order in self._orders:
                before = self._best()
                if not self._is_open() or not self._moment(order):
                    break
                if self._is_open() and self._best() < before - tuning.CERTIFIED_GAP * abs(before):
                    self._moment(order)  # it is more accurate around the better point
        except KeyboardInterrupt:
            watch.stop(INTERRUPT)
        return self._bound

    def _mccormick(self) -> None:
        relaxation = McCormick(self._prepared.model, self._prepared.stick.size)
        rounds = int(
            min(
                tuning.TIGHTENING_ROUNDS,
                tuning.TIGHTENING_WORK / (1 + relaxation.tightening_work()),
            )
        )
        for done in range(rounds + 1):
            relaxation.cutoff = self._lower_cutoff()
            if done and not (self._is_open() and relaxation.tighten(self._watch)):
                break
            self._take(
                "McCormick, tightened" if done else "McCormick", relaxation.solve(self._watch)
            )
            self._box = relaxation.variable_box() or self._box

    def _moment(self, order: int) -> bool:
        """False if this order does not fit."""
        try:
            moment = self._plan(order, self._lower_cutoff() if self._choice is True else np.inf)
        except TooLargeError:
            return False
        if moment is not None and moment.seconds() > self._patience():
            return False
        result = Result(np.inf) if moment is None else moment.solve(self._watch)
        self._take("Shor" if order == 1 else f"moment, order {order}", result)
        return True

    def _patience(self) -> float:
        """The longest relaxation to begin. A solver cannot be stopped within one of its steps."""
        remaining = self._watch.remaining()
        if self._choice is not True:
            return 10 * remaining
        return remaining if remaining < np.inf else tuning.LADDER_SECONDS

    def _plan(self, order: int, cutoff: float) -> Moment | None:
        """None if the limits alone leave no point."""
        flat, model = self._prepared.flat, self._prepared.flat.model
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
        search = self._search
        guess = search.best.point.x if search and search.is_feasible else np.zeros(model.size)
        return Moment(Polynomials(flat, box, self._prepared.stick.size, guess, 2 * order), order)

    def _refuse_if_too_large(self, order: int) -> None:
        try:
            self._plan(order, np.inf)
        except TooLargeError as error:
            name = "Shor relaxation" if order == 1 else f"moment relaxation of order {order}"
            smaller = {1: '"mccormick"', 2: '"shor"'}.get(order, "a lower order")
            raise TooLargeError(
                f"The {name} is too large: {error}. Choose {smaller}, or True for the strongest "
                "that fits."
            ) from None

    def _best(self) -> float:
        search = self._search
        return search.best.point.objective if search is not None and search.is_feasible else np.inf

    def _lower_cutoff(self) -> float:
        """Points worse than the best one found need no bound."""
        best = self._best()
        self._cutoff = min(self._cutoff, best + tuning.CUTOFF_MARGIN * max(1.0, abs(best)))
        return self._cutoff

    def _is_open(self) -> bool:
        best = self._best()
        closed = best - self._bound <= 0.9 * tuning.CERTIFIED_GAP * max(1.0, abs(best)) < np.inf
        return not closed and not self._watch.stopped()

    def _take(self, name: str, result: Result) -> None:
        if result.bound == np.inf and self._best() == np.inf:
            raise InfeasibleError(f"a relaxation of it ({name}) has no point")
        if result.bound < np.inf or self._cutoff < np.inf:
            self._bound = max(self._bound, min(result.bound, self._cutoff))
        if self._search is not None and result.w is not None and self._is_open():
            self._search.add_start(result.w)
        self._bound = min(self._bound, self._best())
        if self._tell is not None:
            self._tell(
                name,
                (self._search.job.sense if self._search else 1.0) * self._bound,
                self._watch.elapsed(),
            )
