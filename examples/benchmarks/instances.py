"""Polynomial problems as tables, from the files of docs/reference/benchmark-runner.md."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxpop
from examples.benchmarks import formats

FEASIBLE = 1e-6  # of a row's largest term, or absolute below 1
AT_BEST = 1e-4  # of the best known value, or absolute below 1


@dataclass
class Instance:
    """Row 0 of `coefficients` is the objective, to be minimized, and the others are constraints."""

    name: str
    exponents: sp.csr_array
    coefficients: sp.csr_array
    limits: np.ndarray  # lower and upper, of the constraints
    bounds: np.ndarray  # lower and upper, of the variables
    integer: list[int]
    start: np.ndarray | None
    best: float  # as minimized, or NaN if none is known
    sign: float = 1.0  # -1 if its file maximizes

    @property
    def n(self) -> int:
        return self.exponents.shape[1]

    def problem(self) -> tuple[cp.Problem, cp.Variable]:
        x = cp.Variable(self.n, integer=(self.integer,) if self.integer else False)
        if self.start is not None:
            x.value = x.project(self.start)
        values = cvxpop.polynomial(x, self.exponents, self.coefficients)
        constraints = [x >= self.bounds[0], x <= self.bounds[1]]
        if self.limits.size:
            constraints += [values[1:] >= self.limits[0], values[1:] <= self.limits[1]]
        return cp.Problem(cp.Minimize(values[0]), constraints), x

    def in_other_units(self, seed: int | None) -> tuple["Instance", np.ndarray | float, float]:
        """Each continuous variable times up to 1e±4, and each row times up to 1e±6.

        It also returns the factors of the variables and of the objective.
        """
        if seed is None:
            return self, 1.0, 1.0
        rng = np.random.default_rng([seed, self.n])
        digits, row_unit = (
            rng.uniform(-4, 4, self.n),
            10 ** rng.uniform(-6, 6, self.coefficients.shape[0]),
        )
        digits[self.integer] = 0.0
        unit, monomial_unit = 10**digits, 10 ** (self.exponents @ digits)
        changed = replace(
            self,
            coefficients=sp.csr_array(self.coefficients * row_unit[:, None] / monomial_unit),
            limits=self.limits * row_unit[1:],
            bounds=self.bounds * unit,
            start=None if self.start is None else self.start * unit,
            best=self.best * row_unit[0],
        )
        return changed, unit, row_unit[0]

    def judge(self, x: np.ndarray | None) -> tuple[bool, bool]:
        """Whether x is feasible, and whether it is also at the best known value."""
        value = self.value(x)
        return value < math.inf, excess(value, self.best) <= AT_BEST

    def value(self, x: np.ndarray | None) -> float:
        """The objective at x, or infinity if x is not feasible."""
        if x is None or not np.isfinite(x).all():
            return math.inf
        table, monomials = self.exponents.tocoo(), np.ones(self.exponents.shape[0])
        np.multiply.at(monomials, table.row, x[table.col] ** table.data)
        terms = self.coefficients * monomials
        values, largest = terms.sum(axis=1), abs(terms).max(axis=1).toarray().ravel()
        errors = [
            np.maximum(self.limits[0] - values[1:], values[1:] - self.limits[1])
            / np.maximum(largest[1:], 1),
            np.maximum(self.bounds[0] - x, x - self.bounds[1]) / np.maximum(abs(x), 1),
            abs(x - x.round())[self.integer],
        ]
        return float(values[0]) if np.all(np.concatenate(errors) <= FEASIBLE) else math.inf


def excess(value: float, best: float) -> float:
    """By how much a value is above the best one, relative to that or to 1."""
    return (value - best) / max(1, abs(best))


def load(path: Path, best_values: dict[str, float] | None = None) -> Instance:
    data = formats.read(path)
    best = (best_values or {}).get(data["name"], data["best"])
    sign, constraints = 1 if data["sense"] == "min" else -1, data["constraints"]
    polynomials = [
        [(sign * c, m) for c, m in data["objective"]],
        *(c["terms"] for c in constraints),
    ]
    columns: dict[tuple[int, ...], int] = {(): 0}
    entries = [(0.0, 0, 0)]
    for row, terms in enumerate(polynomials):
        entries += [(c, row, columns.setdefault(tuple(sorted(m)), len(columns))) for c, m in terms]
    values, *places = zip(*entries)
    pairs = [(k, i) for monomial, k in columns.items() for i in monomial]
    factors = np.array(pairs, dtype=int).reshape(-1, 2).T
    return Instance(
        data["name"],
        sp.csr_array((np.ones(factors.shape[1]), tuple(factors)), (len(columns), data["n"])),
        sp.csr_array((values, places), (len(polynomials), len(columns))),
        _sides([c["lower"] for c in constraints], [c["upper"] for c in constraints]),
        _sides(data["lower"], data["upper"]),
        data["integer"],
        np.nan_to_num(np.array(data["start"], dtype=float)) if data["start"] else None,
        math.nan if best is None else sign * best,
        sign,
    )


def paths_in(path: Path) -> list[Path]:
    """The instances in a folder, or else the file itself."""
    return sorted(filter(formats.is_instance, path.iterdir())) if path.is_dir() else [path]


def load_folder(folder: Path, integer: bool = False) -> list[Instance]:
    instances = [load(path) for path in paths_in(folder)]
    if not instances:
        raise SystemExit(f"There are no instances in {folder}.")
    return [instance for instance in instances if bool(instance.integer) == integer]


def box_qp(n: int, seed: int) -> Instance:
    """A dense indefinite quadratic over the unit box, whose best value is not known."""
    rng, (i, j) = np.random.default_rng(seed), np.triu_indices(n)
    variable = sp.identity(n, format="csr")
    exponents = sp.csr_array(sp.vstack([variable, variable[i] + variable[j]]))
    coefficients = sp.csr_array(rng.integers(-50, 51, (1, exponents.shape[0])).astype(float))
    bounds = np.array([np.zeros(n), np.ones(n)])
    return Instance(
        f"box_qp_{n}_{seed}", exponents, coefficients, np.zeros((2, 0)), bounds, [], None, np.nan
    )


def _sides(lower: list, upper: list) -> np.ndarray:
    sides = np.array([lower, upper], dtype=float)
    return np.where(np.isnan(sides), [[-np.inf], [np.inf]], sides)
