"""Decide when a model is split, and whether that pays, from a short search of the whole."""

from functools import cached_property

from cvxpop.decomposition.partition import LEAST_LINKED, Partition, linked, separate
from cvxpop.decomposition.rewriting import as_it_is, without_reciprocals
from cvxpop.nlp.nlp import Nlp
from cvxpop.nlp.optimality import SAME_MINIMUM
from cvxpop.search.multistart import Multistart
from cvxpop.search.sampler import FIRST_ROUND
from cvxpop.settings import Settings

LEAST_VARIABLES = 4  # A smaller model's minima are few enough for a search of the whole.
# A split would begin the search anew, which does not pay if one subproblem has more than this share
# of the model and there are at most so many in all.
LARGEST_SHARE, MOST_SMALL = 0.9, 8
MOST_LINKED_TERMS = 2_000_000  # The largest model in which to look for links, in a second or two.
# The work of the short search. It may take five times as much to get its third start.
SHORT_WORK, LONGEST_SHORT_WORK, LEAST_STARTS = 1e8, 5e8, 3
# If this share of the first starts end at the incumbent, there is no need to split.
AGREEMENT = 0.5
# So many separate subproblems are split even so, since a small one's error would not show.
FEW_SUBPROBLEMS = 64
# The least work of a subproblem's search, and the most times the short search's for all of them.
SUBPROBLEM_WORK, MOST_WORK_RATIO = 1e6, 100.0


class Decision:
    """This class judges one search. `variables` counts the model's, without those of lifting."""

    def __init__(self, nlp: Nlp, settings: Settings, search: Multistart, variables: int) -> None:
        self._nlp, self._settings, self._search, self._variables = nlp, settings, search, variables
        is_wanted = settings.decompose and not settings.asks_for_admm
        is_of_use = settings.best_of != 1 or settings.bound
        self._may_split = is_wanted and is_of_use and variables >= LEAST_VARIABLES

    @cached_property
    def partition(self) -> Partition | None:
        """Return the partition of the model, if it has one and the options allow a split."""
        nlp = self._nlp
        if not self._may_split:
            return None
        if self._components:
            return separate(without_reciprocals(nlp))
        if nlp.flat.model.tape.coef.size <= MOST_LINKED_TERMS:
            found = linked(without_reciprocals(nlp.without_cones))
            # If most of the user's variables link them, the subproblems are only lifting's.
            if found and LEAST_LINKED * found.variables.size <= self._variables:
                return found
        return None

    def is_due(self) -> bool:
        """Tell whether the short search is spent, and more starts could not change the decision."""
        search = self._search
        if search.work < SHORT_WORK or not self._may_split:
            return False
        could_agree = (
            search.visits(FIRST_ROUND) == search.count < LEAST_STARTS
            and not self._has_few_separate()
        )
        return search.work >= LONGEST_SHORT_WORK or not could_agree

    def pays(self) -> bool:
        """Tell whether to search the subproblems."""
        if self._settings.best_of == 1 or not self._may_split:
            return False
        # A bound would find a small subproblem's error, and an earlier solve has looked for it.
        is_checked = self._settings.bound or self._search.job.hints.duals is not None
        if self._has_few_separate() and not is_checked:
            return True
        if self._starts_agree() or self.partition is None:
            return False
        most_work = MOST_WORK_RATIO * max(self._search.work, SHORT_WORK)
        return self.partition.number * SUBPROBLEM_WORK <= most_work

    @cached_property
    def _components(self) -> Partition | None:
        """Return the separate subproblems, unless the model is one with a few small additions."""
        found = separate(as_it_is(self._nlp.flat.model))
        is_even = found.largest_share <= LARGEST_SHARE
        return found if is_even or found.nonlinear > MOST_SMALL else None

    def _has_few_separate(self) -> bool:
        return self._components is not None and self._components.number <= FEW_SUBPROBLEMS

    def _starts_agree(self) -> bool:
        """Tell whether many of the first starts have found the incumbent, or none can be lower."""
        search, best = self._search, self._search.incumbent.point
        is_exact = best.objective - self._nlp.tolerances.infimum <= SAME_MINIMUM * best.scale
        enough = max(LEAST_STARTS, AGREEMENT * min(search.count, FIRST_ROUND))
        return is_exact and search.is_feasible or search.visits(FIRST_ROUND) >= enough
