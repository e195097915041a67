"""These classes describe a solve to the user, while it runs and after it has ended."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Start(NamedTuple):
    """This tuple tells where one start ended, and how many ADMM iterations it took."""

    objective: float
    violation: float
    iterations: int


class Iteration(NamedTuple):
    """This tuple describes one iteration of a start.

    In the stage "polish", the residuals are the violation and the relative KKT error, and `rho` is
    NaN.
    """

    stage: str
    iteration: int
    objective: float
    primal_residual: float
    dual_residual: float
    rho: float


class Progress(NamedTuple):
    """The callback receives this tuple after each iteration of the first start.

    It also receives one with the stage "start" at the end of every start. There `objective` and
    `primal_residual` are those of the best point so far. From `solve_many` it receives one with the
    stage "case" after each case, with the case's number as `start` and its value as `objective`.
    """

    stage: str
    start: int
    iteration: int
    objective: float
    primal_residual: float
    dual_residual: float
    rho: float
    seconds: float


class BoundProgress(Progress):
    """The callback receives this in the stage "bound". It also has the fields of a `BoundStep`."""

    method: str
    nodes: int
    bound: float
    gap: float


class BoundStep(NamedTuple):
    """This tuple gives the incumbent and the bound after a relaxation or a part of the tree."""

    method: str
    nodes: int
    objective: float
    bound: float
    gap: float
    seconds: float


@dataclass(frozen=True, repr=False, eq=False)
class LocalOptimum:
    """This is one of a report's `solutions`. ``solution[variable]`` gives a variable's value.

    Attributes
    ----------
    objective : float
        The value of the objective there.
    """

    objective: float
    _values: list[tuple[Any, Any]]  # Each is beside its variable, whose id changes in a deep copy.

    def __getitem__(self, variable: Any) -> Any:
        for own, value in self._values:
            if own.id == getattr(variable, "id", None):
                return value.copy()
        raise KeyError(f"{variable} is not a Variable of the problem.")

    def __repr__(self) -> str:
        return f"LocalOptimum(objective={self.objective:.8g})"


@dataclass(frozen=True, repr=False)
class Report:
    """A report holds the details of a solve. It is in ``problem.solver_stats.extra_stats``.

    Attributes
    ----------
    message : str
        Why the solve ended, and what to try if it did not end well.
    violation : float
        The largest violation of the user's own constraints at the returned point.
    primal_residual, dual_residual : float
        ADMM's residuals when the best start left it, in the scaled problem.
    iterations : int
        ADMM iterations, summed over the starts.
    starts : tuple
        For each start, its ``objective``, ``violation`` and ``iterations``.
    objectives : tuple
        The objective of each start, or the worst infinity where it ended infeasible. As under
        ``nlp=True``, ``report["all_objs_from_best_of"]`` gives them as an array.
    history : tuple
        With ``history=True``, for each iteration of the best start its ``stage``, ``iteration``,
        ``objective``, ``primal_residual``, ``dual_residual`` and ``rho``. Otherwise empty.
    bound : float or None
        With ``bound=``, a lower bound on the global minimum or an upper one on the maximum.
        It is infinite where the relaxation gives none.
    gap : float or None
        ``abs(value - bound) / abs(value)``, or infinity without a feasible point. A value that
        cannot be told from 0 is replaced by a small share of the objective's variation.
    certified : bool
        Whether the point is feasible and the gap at most ``gap_tol``.
    nodes : int
        The nodes of branch and bound, or 0 without a tree.
    bound_history : tuple
        With ``bound=`` and ``history=True``, for each step its ``method``, ``nodes``,
        ``objective``, ``bound``, ``gap`` and ``seconds``. Otherwise empty.
    time : dict
        Seconds spent in each stage: "lift", "presolve", "admm", "polish", "bound" and "check".
        Those of "admm" and "polish" are summed over the starts, on whichever thread they ran.
    subproblems : int
        The number of subproblems into which the model was split, or 1 without a split.
    solutions : tuple
        The distinct local optima that the search found, the best first and at most 20. Each has an
        ``objective``, and ``solution[variable]`` is a variable's value there.
    """

    message: str
    violation: float
    primal_residual: float = 0.0
    dual_residual: float = 0.0
    iterations: int = 0
    starts: tuple[Start, ...] = ()
    history: tuple[Iteration, ...] = ()
    bound: float | None = None
    gap: float | None = None
    certified: bool = False
    time: dict[str, float] = field(default_factory=dict)
    objectives: tuple[float, ...] = ()
    nodes: int = 0
    bound_history: tuple[BoundStep, ...] = ()
    subproblems: int = 1
    solutions: tuple[LocalOptimum, ...] = ()

    def keys(self) -> tuple[str, ...]:
        """Return the one key that programs written for ``nlp=True`` read from `extra_stats`."""
        return ("all_objs_from_best_of",)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __getitem__(self, key: str) -> np.ndarray:
        if key not in self.keys():
            raise KeyError(f"{key}. The other results are attributes, such as .violation.")
        return np.array(self.objectives or [start.objective for start in self.starts])

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self.keys() else default

    def __repr__(self) -> str:
        lines = {
            "violation": f"{self.violation:.1e}",
            "residuals": f"primal {self.primal_residual:.1e}, dual {self.dual_residual:.1e}",
            "starts": f"{len(self.starts):,}",
            "iterations": f"{self.iterations:,}",
        }
        if self.subproblems > 1:
            lines["split into"] = f"{self.subproblems:,} subproblems"
        if self.bound is not None:
            verdict = "certified" if self.certified else "not certified"
            lines["bound"] = f"{self.bound:.8g} (gap {self.gap:.1e}, {verdict})"
        if self.nodes:
            lines["nodes"] = f"{self.nodes:,}"
        lines["time"] = ", ".join(f"{name} {t:.3g} s" for name, t in self.time.items() if t)
        return "\n".join([self.message, *(f"  {name:<11}{text}" for name, text in lines.items())])


@dataclass(frozen=True, repr=False, eq=False)
class CaseResults:
    """This holds the answers of `solve_many`. The first axis of each array runs over the cases.

    ``results[variable]`` gives a variable's values, which are NaN in a case without a point.

    Attributes
    ----------
    status : numpy.ndarray
        The status of each case, as a string. It is "solver_error" if the case raised an error.
    value : numpy.ndarray
        The objective of each case.
    """

    status: np.ndarray
    value: np.ndarray
    _values: dict[int, np.ndarray]  # by the id that cvxpy gives a variable

    def __getitem__(self, variable: Any) -> np.ndarray:
        if getattr(variable, "id", None) not in self._values:
            raise KeyError(f"{variable} is not a Variable of the problem.")
        return self._values[variable.id]

    def __repr__(self) -> str:
        return f"CaseResults({count_statuses(self.status)})"


def count_statuses(status: np.ndarray) -> str:
    """Return a text such as "2 infeasible, 98 optimal"."""
    names, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{count:,} {name}" for name, count in zip(names, counts)) or "no cases"
