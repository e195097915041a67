"""This module chooses the move of the next start and its strength, both by what has paid.

It is stride scheduling (Waldspurger and Weihl): each move gets work in proportion to its weight,
and the weight grows with the move's recent rewards for each unit of work.
"""

import math
from typing import NamedTuple

from cvxpop.search.plan import Move

LEAST_WEIGHT = 0.1  # Each move keeps this share of the best's weight, in case it pays only later.
FRESH_WEIGHT = 2.0  # Fresh starts weigh this much more, since they are one move against many.
MEMORY = 1 / 3  # A reward fades to 1 / e over this share of all the work so far.
PRIOR_REWARD = 0.3  # Each move is credited with this, so that one success starves no other move.
# The factors by which a move's strength changes. It settles where 3 in 10 starts are too weak.
GROWTH, DECLINE = 1.3, 1 / 1.12
# The factor after a search that was cut off. It is steep, since those are few and costly.
STEEP_DECLINE = 1 / 1.5
IDLENESS_RATE = 0.3  # At this rate, three idle starts in a row take two thirds off a weight.


class Strength(NamedTuple):
    """These are the first strength of a move and its limits."""

    first: float
    least: float
    most: float


class Account:
    """This records what one move has cost and earned."""

    def __init__(self, move: Move, strengths: Strength, progress: float = 0.0) -> None:
        self.move, self.strength, self._strengths = move, strengths.first, strengths
        self.progress = progress  # the work that it has had, each part over its weight at the time
        self.starts, self.work = 0, 0.0
        self.recent_work = self.recent_reward = self.idleness = 0.0

    def note(self, is_idle: bool) -> None:
        """Record whether a start came back to its own point. At full strength, that is idle."""
        is_idle = is_idle and self.strength == self._strengths.most
        self.idleness += IDLENESS_RATE * (is_idle - self.idleness)

    def adapt(self, too_weak: bool, by_much: bool = False) -> None:
        strength = self.strength * (GROWTH if too_weak else STEEP_DECLINE if by_much else DECLINE)
        self.strength = min(max(strength, self._strengths.least), self._strengths.most)


class Schedule:
    """This shares the work among the moves' accounts."""

    def __init__(self, *accounts: Account) -> None:
        self.accounts, self.work, self._starts = list(accounts), 0.0, 0

    def expected_work(self, starts: int) -> float:
        """Return the work of this many starts, going by those that have ended."""
        return starts * self.work / max(self._starts, 1)

    def choose(self) -> tuple[Account, float]:
        """Return the move that is furthest behind, and its charge until its start has ended."""
        account = min(self.accounts, key=lambda each: each.progress)
        usual = account.work / account.starts if account.starts else self.expected_work(1)
        charge = usual / self._weight(account)
        account.progress += charge
        return account, charge

    def settle(self, account: Account, charge: float, work: float, reward: float) -> None:
        """Replace a start's charge with its true work, and credit its reward.

        A start that was not chosen here has no charge, and only shows what a start costs.
        """
        self.work, self._starts = self.work + work, self._starts + 1
        account.work, account.starts = account.work + work, account.starts + 1
        if not charge:
            return
        fading = math.exp(-work / (MEMORY * self.work))
        for each in self.accounts:
            each.recent_work *= fading
            each.recent_reward *= fading
        account.recent_work += work
        account.recent_reward += reward
        account.progress += work / self._weight(account) - charge

    def _weight(self, account: Account) -> float:
        prior_work = MEMORY * self.work / len(self.accounts)

        def rate(each: Account) -> float:
            return (each.recent_reward + PRIOR_REWARD) / (each.recent_work + prior_work)

        weight = (rate(account) / max(map(rate, self.accounts))) ** 2 * (1 - account.idleness)
        weight = max(weight, LEAST_WEIGHT)
        return FRESH_WEIGHT * weight if account.move in (Move.FRESH, Move.SCREEN) else weight
