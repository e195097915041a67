"""Which polish a model gets: the barrier method on factors, or the matrix-free one.

The barrier takes some tens of steps whatever the conditioning, and each costs a factorization. The
matrix-free polish takes thousands of Hessian-vector products, and far more under many constraints.
So the barrier is chosen unless its step costs as much as a great many products. Should the other
then spend all that the barrier would have cost, the barrier takes over.
"""

from functools import cached_property

from cvxpop.linalg.ldl import Analysis, Analyze, Cost
from cvxpop.nlp.flatten import Flat
from cvxpop.polish.barrier import newton
from cvxpop.polish.matrix_free.sweeps import Sweeps

CHEAP_STEP = 5e6  # nanoseconds; the barrier then ends within about a second
FEW_CONSTRAINTS = 20  # each adds one large eigenvalue, and so about one step to each solve
PRODUCTS_PER_STEP = 20  # that do the work of a barrier step, with few constraints
CONSTRAINED_PRODUCTS_PER_STEP = 2000  # and with many
BARRIER_STEPS = 100  # a hard model's
MOST_TERMS = 10_000_000  # the Newton matrix and its analysis take 400 bytes for each


class Choice:
    """With `sweeps` the polish begins matrix-free. What the barrier needs is made on demand."""

    def __init__(self, flat: Flat, analyze: Analyze) -> None:
        self._flat, self._analyze, self.sweeps = flat, analyze, None
        model = flat.model
        self._least_step_work = 500 + 100 * model.size + 20 * model.tape.coef.size
        if not self._step_is_within(CHEAP_STEP):
            sweeps = Sweeps(model.tape, flat.first_inner)
            few = model.size - 1 - flat.first_output <= FEW_CONSTRAINTS
            products = PRODUCTS_PER_STEP if few else CONSTRAINED_PRODUCTS_PER_STEP
            if not self._step_is_within(products * sweeps.work()):
                self.sweeps = sweeps
        if self.sweeps is None:
            _ = self.system  # within the set-up's time, and once for all threads and workers
        vars(self).pop("_structure", None)  # it is as large as the system
        self._analyze = Analysis  # what is kept between solves need not travel to a worker

    def barrier_is_within(self, work: float) -> bool:
        """Whether a whole run of the barrier method should cost no more than this."""
        return self._step_is_within(work / BARRIER_STEPS)

    @cached_property
    def system(self) -> newton.NewtonSystem:
        return self._structure.system()

    @cached_property
    def step_work(self) -> float:
        """Of the barrier method, in nanoseconds, fitted to timings."""
        pattern = self.system.pattern
        return self._work_with(Cost(pattern.entries, pattern.flops))

    def describe(self) -> str:
        if self.sweeps is None:
            return f"barrier method by {self.system.pattern.describe()}"
        products = len(self.sweeps.products)
        return "Newton-CG, matrix-free" + f", dense products on BLAS: {products}" * (products > 0)

    def _step_is_within(self, work: float) -> bool:
        if self._least_step_work > work or self._flat.model.tape.coef.size > MOST_TERMS:
            return False
        return self._work_with(self._cost) <= work and self._cost.fits_in_memory()

    def _work_with(self, cost: Cost) -> float:
        return self._least_step_work + 6 * cost.entries + cost.work()

    @cached_property
    def _structure(self) -> newton.NewtonStructure:
        return newton.NewtonStructure(self._flat, self._analyze)

    @cached_property
    def _cost(self) -> Cost:
        return self._structure.analysis.cost
