"""This module holds the options of a solve, with their defaults."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple


class Settings(NamedTuple):
    """This holds the checked options of a solve. `cvxpop.solve` says what each means."""

    rho: float | str | None = None
    gamma: float | None = None
    solver: str | None = None
    solver_opts: Mapping[str, Any] | None = None
    max_iter: int | None = None
    time_limit: float | None = None
    eps_abs: float | None = None
    eps_rel: float | None = None
    feas_tol: float = 1e-6
    scaling: bool = True
    polish: bool = True
    best_of: float | None = None
    seed: int = 0
    warm_start: bool = True
    threads: int | None = None
    executor: Executor | None = None
    bound: bool | str | None = None
    order: int | None = None
    gap_tol: float = 1e-4
    verbose: bool = False
    callback: Callable[[Any], Any] | None = None
    history: bool = False
    ignore_dpp: bool = False
    decompose: bool = True

    @property
    def asks_for_admm(self) -> bool:
        """Tell whether any option says how ADMM is to run."""
        of_admm = self.rho, self.gamma, self.solver, self.max_iter, self.eps_abs, self.eps_rel
        return not (self.polish and self.scaling and of_admm.count(None) == len(of_admm))
