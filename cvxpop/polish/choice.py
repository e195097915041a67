"""This module chooses a model's polish: the barrier method on factors, or the matrix-free one.

The barrier takes some tens of steps whatever the conditioning, and each costs a factorization. The
matrix-free polish takes thousands of Hessian-vector products, and far more under many constraints.
So the barrier is chosen unless its step costs as much as a great many products. Should the other
then spend all that the barrier would have cost, the barrier takes over.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxpop.linalg.ldl import Analysis, Analyze, Cost
from cvxpop.nlp.flatten import Flat
from cvxpop.polish.barrier import newton
from cvxpop.polish.matrix_free.sweeps import Sweeps

CHEAP_STEP = 5e6  # With steps of fewer nanoseconds, the barrier ends within about a second.
FEW_CONSTRAINTS = 20  # So many are few. Each adds about one step to a conjugate-gradient solve.
PRODUCTS_PER_STEP = 20  # With few constraints, so many products gain as much as a barrier step.
CONSTRAINED_PRODUCTS_PER_STEP = 2000  # With many constraints, it takes so many.
BARRIER_STEPS = 100  # The barrier takes about this many steps on a hard model.
MOST_TERMS = 10_000_000  # The Newton matrix and its analysis take 400 bytes a term, so no more fit.
# With few constraints, this share of the terms is analyzed first. If the factor is dense, that of
# this part is mostly too dear as well, and the longer analysis of the whole is saved.
FIRST_SHARE = 0.2


class Choice:
    """This is the choice for one model. If it has `sweeps`, the polish begins matrix-free.

    The barrier's system is then built only on demand.
    """

    def __init__(self, flat: Flat, analyze: Analyze) -> None:
        self._flat, self._analyze, self.sweeps = flat, analyze, None
        model, self._tries_part = flat.model, False
        self._least_step_work = 500 + 100 * model.size + 20 * model.tape.coef.size
        if not self._step_is_within(CHEAP_STEP):
            sweeps = Sweeps(model.tape, flat.first_inner)
            self._tries_part = few = model.size - 1 - flat.first_output <= FEW_CONSTRAINTS
            products = PRODUCTS_PER_STEP if few else CONSTRAINED_PRODUCTS_PER_STEP
            if not self._step_is_within(products * sweeps.work()):
                self.sweeps = sweeps
        if self.sweeps is None:
            _ = self.system  # Build it in the set-up's time, once for all threads and workers.
        vars(self).pop("_structure", None)  # It is as large as the system.
        self._analyze = Analysis  # The cache of analyses need not travel to a worker.

    def barrier_is_within(self, work: float) -> bool:
        """Tell whether a whole run of the barrier method should cost no more than this."""
        return self._step_is_within(work / BARRIER_STEPS)

    @cached_property
    def system(self) -> newton.NewtonSystem:
        return self._structure.system()

    @cached_property
    def step_work(self) -> float:
        """Return the nanoseconds of one step of the barrier method, as fitted to timings."""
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
        if self._tries_part and self._work_with(self._cost_of_part) > work:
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

    @cached_property
    def _cost_of_part(self) -> Cost:
        """Return the cost of the factor for the first terms, which the others can only raise."""
        model, first_inner, first_output = self._flat
        count = int(FIRST_SHARE * model.tape.coef.size)
        last = int(model.tape.ptr.searchsorted(count, "right")) - 1
        part = model.tape.first_terms(np.append(model.tape.ptr[: last + 1], count))
        flat = Flat(replace(model, tape=part), first_inner, min(first_output, last))
        return newton.NewtonStructure(flat, Analysis).analysis.cost
