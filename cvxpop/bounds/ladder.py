"""Choose which relaxations to solve, and when, until the gap closes.

With `True` the tree and the semidefinite relaxations take turns. Before each of those, the tree
gets as much time as that relaxation is expected to take, so neither can waste more than about half.
"""

from typing import TYPE_CHECKING

import numpy as np

from cvxpop.admm.splitting.convexity import convex_cost
from cvxpop.bounds.duality import ProvenBound
from cvxpop.bounds.mccormick import McCormick
from cvxpop.bounds.moment import Moment
from cvxpop.bounds.polynomials import model_degree
from cvxpop.bounds.semidefinite import confined, plan
from cvxpop.bounds.standing import Standing, Subject
from cvxpop.errors import InfeasibleError, TooLargeError
from cvxpop.jit import Floats
from cvxpop.model.function_ranges import convexity
from cvxpop.model.intervals import propagate
from cvxpop.model.model import changed
from cvxpop.runtime.deadline import INTERRUPT, Deadline, Interval

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from cvxpop.bounds.tree.tree import Tree

MCCORMICK_TERMS = 1_000_000  # The largest model for McCormick, which has several million rows.
TREE_TERMS = 200_000  # The largest model for the tree. Beyond it the root alone takes minutes.
SET_UP_WORK = 2e-5  # The seconds for each term to set up the tree, which cannot be stopped.
# The seconds for the first lines around a function that bends both ways, which cannot be stopped
# either, and by how much they may overrun the time limit.
LINES_WORK, LINES_GRACE = 4e-3, 0.4
REFUTE_TERMS = 50_000  # The largest model for a proof that nobody asked for: about a second.
REFUTE_TREE_TERMS, REFUTE_WORK = 2_000, 0.3  # The same for the tree, and the seconds that it gets.
HIGHEST_ORDER = 8  # The highest order of moments. Beyond it monomials are too ill-conditioned.
DEFAULT_SECONDS = 30.0  # The time for True and "branch" when there is no time limit.
FIRST_WORK = 0.05  # The seconds for the tree before any other relaxation is even planned.
FAST_CLOSING = 0.3  # A turn that leaves only this share of the gap earns the tree another.
NEARLY_CLOSED = 1e-2  # A gap so small that the error of a semidefinite solve may be its cause.
# The share of the time left that a relaxation may take while the tree can grow.
LONGEST_SHARE = 0.4
# The same for a relaxation that was asked for by name. It is limited at all because a solver cannot
# stop within a step.
NAMED_SHARE = 10.0
TIGHTENING_ROUNDS = 8  # The most rounds of bound tightening. Later ones gain little.
TIGHTENING_WORK = 3e6  # The matrix entries of all its linear programs, for a few seconds.


def refute(subject: Subject, deadline: Deadline) -> None:
    """Raise InfeasibleError if McCormick's relaxation or a short tree proves it."""
    terms = subject.model.tape.coef.size
    if terms <= REFUTE_TERMS and not deadline.stopped():
        model = changed(subject.model, cost=np.zeros(subject.model.size))
        if McCormick(model, subject.sizes).solve(deadline).bound == np.inf:
            raise InfeasibleError(
                "its convex part, with the envelopes of its products, has no point"
            )
    if subject.model.integer.size and terms <= REFUTE_TREE_TERMS and not deadline.stopped():
        from cvxpop.bounds.tree.tree import PROOF, has_no_point  # HiGHS is slow to import

        if has_no_point(subject, REFUTE_WORK, deadline):
            raise InfeasibleError(PROOF)


class Ladder:
    """This class runs the relaxations that `bound=` asks for, from the cheapest up.

    Making one raises if a relaxation that was asked for by name is too large.
    """

    def __init__(self, subject: Subject, choice: bool | str | None, order: int | None) -> None:
        self.subject, self._choice, self._box = subject, choice, subject.box
        self._terms = terms = subject.model.tape.coef.size
        for name, called, most in (
            ("mccormick", "The McCormick relaxation", MCCORMICK_TERMS),
            ("branch", "The relaxation for branch and bound", TREE_TERMS),
        ):
            if choice == name and terms > most:
                raise TooLargeError(
                    f"{called} is too large: the model has {terms:,} terms, and the "
                    f"limit is {most:,}. Bound a smaller part of the model."
                )
        self._fits = terms <= MCCORMICK_TERMS
        natural = (model_degree(subject.flat) + 1) // 2 if self._fits else 1
        self._orders = {
            True: range(1, (order or HIGHEST_ORDER) + 1),
            "shor": [1],
            "moment": [order or min(max(natural, 2), HIGHEST_ORDER)],
        }.get(choice or "", [])
        if choice in ("shor", "moment"):
            self._refuse_if_too_large(*self._orders)

    def limited(self, deadline: Deadline) -> Deadline:
        """Return the deadline for a bound. A tree gets a limit even if the solve has none."""
        is_endless = self._choice in (True, "branch") and deadline.remaining() == np.inf
        return Interval(deadline, DEFAULT_SECONDS) if is_endless else deadline

    def climb(
        self,
        standing: Standing,
        deadline: Deadline,
        threads: int = 1,
        executor: "Executor | None" = None,
    ) -> None:
        """Raise the bound of `standing`, and offer it the relaxations' points as starts."""
        self._standing, self._deadline = standing, self.limited(deadline)
        if standing.x is not None:  # a size is a guess, and a point is evidence
            sizes = self.subject.sizes
            self.subject = self.subject._replace(
                sizes=np.fmax(sizes, abs(standing.x[: sizes.size]))
            )
        if self._lines_seconds() > self._deadline.remaining() + LINES_GRACE:
            return
        try:
            most = min(TREE_TERMS, max(self._deadline.remaining() / SET_UP_WORK, REFUTE_TREE_TERMS))
            if self._choice in (True, "branch") and self._terms <= most and self._is_open():
                self._workers = threads, executor
                (self._in_turns() if self._choice is True else self._tree()).grow(np.inf)
                return
            if self._choice in (True, "mccormick") and self._fits:
                self._mccormick(TIGHTENING_ROUNDS)
            for order in self._orders:
                if not self._moment(order, 1.0 if self._choice is True else NAMED_SHARE):
                    break
        except KeyboardInterrupt:
            deadline.stop(INTERRUPT)

    def _lines_seconds(self) -> float:
        """Return the time to draw the first lines around the functions that bend both ways."""
        model = self.subject.model
        tape, terms = model.tape, np.flatnonzero(model.tape.function)
        if terms.size * LINES_WORK <= LINES_GRACE:
            return 0.0
        lower, upper = (side[tape.right[terms]] for side in propagate(tape, model.box) or model.box)
        bends = (convexity(tape.functions(terms), lower, upper) == 0) & (upper - lower < np.inf)
        return LINES_WORK * int(bends.sum())

    def _tree(self) -> "Tree":
        from cvxpop.bounds.tree.tree import Tree  # HiGHS is slow to import

        return Tree(self._narrowed(), self._standing, self._deadline, *self._workers)

    def _in_turns(self) -> "Tree":
        """Let the tree and the moments take turns, and return the tree for the time left."""
        model = self.subject.model
        convex = convex_cost(model)
        is_approximated = model.cones.cones or convex.any()  # by the tree's tangents
        # Where other products are left, the root of a small tree is the likelier to close the gap.
        is_later = self._terms <= REFUTE_TREE_TERMS and (model.tape.products() & ~convex).any()
        if is_approximated and not is_later:
            self._mccormick(0)
        tree = self._tree()
        tree.grow(FIRST_WORK)
        if is_approximated and is_later and self._is_open():
            self._mccormick(0)
        for order in () if tree.needs_only_integer_splits else self._orders:
            seconds = self._seconds(order) if self._is_open() else np.inf
            if seconds > self._deadline.remaining():
                break
            gap = np.inf
            while self._standing.gap <= FAST_CLOSING * gap and self._is_open() and tree.can_grow:
                gap = min(self._standing.gap, np.finfo(float).max)
                tree.grow(tree.work + seconds)
            self._box = tree.box
            self._standing.leave_out_above_target()
            if not self._moment(order, LONGEST_SHARE if tree.can_grow else 1.0):
                break
            if tree.bound == -np.inf < self._standing.bound and self._confine(order):
                tree = self._tree()
        return tree

    def _confine(self, order: int) -> bool:
        """Try to bound the unbounded factors by the moments, and tell whether that gained any.

        The tree needs bounds on its factors.
        """
        standing, before = self._standing, np.isinf(self._box).sum()
        if self._is_open() and standing.x is not None and before:
            self._box = confined(
                self._narrowed(), order, standing.cutoff, standing.x, self._deadline
            )
        return np.isinf(self._box).sum() < before

    def _mccormick(self, most_rounds: int) -> None:
        relaxation = McCormick(self.subject.model, self.subject.sizes)
        rounds = int(min(most_rounds, TIGHTENING_WORK / (1 + relaxation.tightening_work())))
        for done in range(rounds + 1):
            relaxation.cutoff = self._standing.cutoff
            if done and not (self._is_open() and relaxation.tighten(self._deadline)):
                break
            self._take(
                "McCormick, tightened" if done else "McCormick", relaxation.solve(self._deadline)
            )
            self._box = relaxation.variable_box() or self._box

    def _seconds(self, order: int) -> float:
        try:
            moment = self._plan(order, self._standing.cutoff, self._standing.x)
        except TooLargeError:
            return np.inf
        return moment.seconds() if moment else 0.0

    def _moment(self, order: int, share: float) -> bool:
        """Solve the moment relaxation of an order, and tell whether to go on to the next.

        It is not solved if the gap is closed, or if it would take over `share` of the time left.
        """
        standing, guess = self._standing, self._standing.x
        for _ in range(2):
            if not self._is_open():
                return False
            try:
                moment, before = self._plan(order, standing.cutoff, guess), standing.value
            except TooLargeError:
                return False
            if moment is not None and moment.seconds() > share * self._deadline.remaining():
                return False
            allowed = Interval(self._deadline, share * self._deadline.remaining())
            result = ProvenBound(np.inf) if moment is None else moment.solve(allowed)
            self._take("Shor" if order == 1 else f"moment, order {order}", result)
            # Unbounded moments are more accurate around a better point, or amid several minima.
            if standing.value < before - standing.tolerance:
                guess = standing.x
            elif (
                result.w is not None and standing.gap < NEARLY_CLOSED and np.isinf(self._box).any()
            ):
                guess = self.subject.flat.model.at(result.w)
            else:
                break
        return True

    def _plan(self, order: int, cutoff: float, guess: Floats | None) -> Moment | None:
        if not self._fits:
            raise TooLargeError(f"the model has {self._terms:,} terms")
        return plan(self._narrowed(), order, cutoff, guess)

    def _narrowed(self) -> Subject:
        return self.subject._replace(box=self._box)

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

    def _take(self, name: str, result: ProvenBound) -> None:
        standing, proof = self._standing, f"a relaxation of it ({name}) has no point"
        standing.raise_bound(result.bound, proof)
        if result.w is not None and self._is_open():
            standing.start_from(result.w)
        standing.tell(name)
