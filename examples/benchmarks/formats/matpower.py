"""A MATPOWER case, as the AC optimal power flow of PGLib-OPF in rectangular voltages.

The variables come in pairs, in per unit: each bus's voltage V = e + jf, each generator's power, and
the power that enters each branch at each end. With the series admittance y, the charging b and the
tap T, that power is
    at the near end i:  conj(y + jb/2) |V_i|^2 / |T|^2 - conj(y) V_i conj(V_j) / T,
    at the far end j:   conj(y + jb/2) |V_j|^2 - conj(y) V_j conj(V_i) / conj(T).
Power balances at each bus. Voltages, apparent powers and angle differences have bounds, and the
reference bus has the angle 0. The start is flat.
"""

import cmath
import math
import re
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace

from examples.benchmarks.formats.text import (
    FormatError,
    Polynomial,
    add,
    number,
    numbered_lines,
    row,
    terms,
)

_COLUMNS = {
    "bus": "id type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "near far r x b rateA rateB rateC ratio angle status angmin angmax",
    "gencost": "model startup shutdown count",
}
REFERENCE, ISOLATED = 3, 4  # types of bus
POLYNOMIAL_COST = 2
_STRING = re.compile(r"""(?<![\w\])])'[^']*'|"[^"]*\"""")  # after a name or a bracket, ' transposes
_ONLY_TABLES = "only tables are read, and no code that changes them."


def _pieces(path: Path) -> Iterator[tuple[int, str]]:
    """Yield each statement or row of a table with its line, without comments and strings.

    A block comment may hold another, and three dots join a line to the next. Octave's # is a %.
    """
    line, depth, begun = 1, 0, ""
    for line, text in numbered_lines(path):
        if text.strip() in ("%{", "#{"):
            depth += 1
        elif depth:
            depth -= text.strip() in ("%}", "#}")
        else:
            code, dots, _ = re.split("[%#]", _STRING.sub("''", text))[0].partition("...")
            *whole, begun = (begun + code + (" " if dots else ";")).split(";")
            yield from ((line, piece) for piece in whole)
    if depth:
        raise FormatError(path, line, "a block comment was not closed with '%}'.")
    yield line, begun


def _tables(path: Path) -> tuple[float, dict[str, list[SimpleNamespace]]]:
    """The base power, and each table's rows with their named columns, `rest` and `line`."""
    base, tables, name, line = None, {}, None, 1
    for line, text in _pieces(path):
        if found := re.match(r"\s*mpc\.baseMVA\s*=(.*)", text):
            base = number(found[1].strip(), path, line)
            if not 0 < base < math.inf:
                raise FormatError(path, line, "baseMVA must be positive.")
        elif found := re.match(r"\s*mpc\.(bus|gen|branch|gencost|dcline)\s*=\s*\[(.*)", text):
            if name:
                raise FormatError(path, line, f"mpc.{name} was not closed with ']'.")
            name, text = found.groups()
            tables[name] = []
        elif re.search(r"(^|,)\s*mpc\.(baseMVA|bus|gen|branch|gencost)\b", text):
            raise FormatError(path, line, _ONLY_TABLES)
        if name:
            entries, closed, after = text.partition("]")
            if after.strip(" \t,"):
                raise FormatError(path, line, _ONLY_TABLES)
            if words := entries.replace(",", " ").split():
                tables[name].append(_record(name, words, path, line))
            name = None if closed else name
    if name:
        raise FormatError(path, line, f"mpc.{name} was not closed with ']'.")
    missing = [each for each in _COLUMNS if each not in tables] + ["baseMVA"] * (base is None)
    if missing:
        raise FormatError(path, line, f"the file ends without mpc.{missing[0]}.")
    return base, tables


def _record(name: str, words: list[str], path: Path, line: int) -> SimpleNamespace:
    if name == "dcline":
        raise FormatError(path, line, "DC lines are not read.")
    columns, values = _COLUMNS[name].split(), [number(word, path, line) for word in words]
    if len(values) < len(columns):
        raise FormatError(path, line, f"a row of mpc.{name} needs {len(columns)} columns.")
    return SimpleNamespace(**dict(zip(columns, values)), rest=values[len(columns) :], line=line)


def _product(i: int, j: int, factor: complex = 1) -> Polynomial:
    """factor * z_i * conj(z_j), for the complex numbers whose real parts are at i and j."""
    product: Polynomial = {}
    for a, b, c in (i, j, 1), (i + 1, j + 1, 1), (i + 1, j, 1j), (i, j + 1, -1j):
        add(product, {(min(a, b), max(a, b)): c}, factor)
    return product


def _real(polynomial: Polynomial) -> Polynomial:
    return {monomial: c.real for monomial, c in polynomial.items()}


def _imaginary(polynomial: Polynomial) -> Polynomial:
    return {monomial: c.imag for monomial, c in polynomial.items()}


class _PowerFlow:
    def __init__(self, path: Path, base: float) -> None:
        self._path, self._base = path, base
        self.variables: list[tuple[float, float, float]] = []  # lower, upper and start
        self.cost: Polynomial = {}
        self.constraints: list[dict] = []
        self._voltage: dict[float, int] = {}  # by a bus's id
        self._inflow: dict[float, Polynomial] = {}

    def _pair(self, real: tuple[float, ...], imaginary: tuple[float, ...]) -> int:
        self.variables += [real, imaginary]
        return len(self.variables) - 2

    def _equate(self, polynomial: Polynomial, value: complex) -> None:
        self.constraints.append(row(_real(polynomial), value.real, value.real))
        self.constraints.append(row(_imaginary(polynomial), value.imag, value.imag))

    def _at(self, bus: float, record: SimpleNamespace) -> int:
        if bus not in self._voltage:
            raise FormatError(self._path, record.line, f"there is no bus {bus:g}.")
        return self._voltage[bus]

    def add_bus(self, bus: SimpleNamespace) -> None:
        if bus.id in self._voltage:
            raise FormatError(self._path, bus.line, f"bus {bus.id:g} is listed twice.")
        least, most = (0.0, 0.0) if bus.type == REFERENCE else (-bus.Vmax, bus.Vmax)
        v = self._voltage[bus.id] = self._pair((least, bus.Vmax, 1.0), (least, most, 0.0))
        self.constraints.append(row(_real(_product(v, v)), bus.Vmin**2, bus.Vmax**2))
        self._inflow[bus.id] = _product(v, v, -complex(bus.Gs, -bus.Bs) / self._base)

    def add_generator(self, unit: SimpleNamespace, cost: SimpleNamespace) -> None:
        self._at(unit.bus, unit)
        if cost.model != POLYNOMIAL_COST or not 0 <= cost.count <= len(cost.rest):
            raise FormatError(self._path, cost.line, "expected model 2, and all its coefficients.")
        ranges = [(unit.Pmin, unit.Pmax), (unit.Qmin, unit.Qmax)]
        ranges = [(low / self._base, high / self._base) for low, high in ranges]
        middles = [sum(ends) / 2 if math.isfinite(sum(ends)) else 0.0 for ends in ranges]
        p = self._pair(*((*ends, middle) for ends, middle in zip(ranges, middles)))
        add(self._inflow[unit.bus], {(p,): 1, (p + 1,): 1j})
        for power, c in enumerate(reversed(cost.rest[: int(cost.count)])):
            add(self.cost, {(p,) * power: c * self._base**power})

    def add_branch(self, branch: SimpleNamespace) -> None:
        i, j = self._at(branch.near, branch), self._at(branch.far, branch)
        if not (branch.r or branch.x):
            raise FormatError(self._path, branch.line, "the branch has no impedance.")
        series = (1 / complex(branch.r, branch.x)).conjugate()
        own = series - 0.5j * branch.b
        tap = cmath.rect(branch.ratio or 1.0, math.radians(branch.angle))
        rate = branch.rateA / self._base or math.inf
        near = add(_product(i, i, own / abs(tap) ** 2), _product(i, j, -series / tap))
        far = add(_product(j, j, own), _product(j, i, -series / tap.conjugate()))
        for bus, flow in (branch.near, near), (branch.far, far):
            s = self._pair((-rate, rate, 0.0), (-rate, rate, 0.0))
            leaving = {(s,): -1, (s + 1,): -1j}
            self._equate(add(flow, leaving), 0j)
            add(self._inflow[bus], leaving)
            if rate < math.inf:
                self.constraints.append(row(_real(_product(s, s)), None, rate**2))
        self._bound_angle(i, j, branch)

    def _bound_angle(self, i: int, j: int, branch: SimpleNamespace) -> None:
        """To MATPOWER, zero at both ends means no bound, and so does a full turn."""
        if not (branch.angmin or branch.angmax):
            return
        for angle, sides in (branch.angmin, (0.0, None)), (branch.angmax, (None, 0.0)):
            if abs(angle) < 90:
                turned = _product(i, j, complex(1, -math.tan(math.radians(angle))))
                self.constraints.append(row(_imaginary(turned), *sides))
            elif abs(angle) < 360:
                reason = "only angle bounds within 90 degrees are read."
                raise FormatError(self._path, branch.line, reason)

    def balance(self, bus: SimpleNamespace) -> None:
        self._equate(self._inflow[bus.id], complex(bus.Pd, bus.Qd) / self._base)


def read(path: Path) -> dict:
    base, tables = _tables(path)
    units, costs = tables["gen"], tables["gencost"]
    if len(units) != len(costs):
        reason = "mpc.gencost must have one row for each generator."
        raise FormatError(path, (costs or units)[-1].line, reason)
    isolated = {bus.id for bus in tables["bus"] if bus.type == ISOLATED}
    buses, flow = [bus for bus in tables["bus"] if bus.type != ISOLATED], _PowerFlow(path, base)
    for bus in buses:
        flow.add_bus(bus)
    for unit, cost in zip(units, costs):
        if unit.status > 0 and unit.bus not in isolated:
            flow.add_generator(unit, cost)
    for branch in tables["branch"]:
        if branch.status > 0 and isolated.isdisjoint((branch.near, branch.far)):
            flow.add_branch(branch)
    for bus in buses:
        flow.balance(bus)
    lower, upper, start = (
        [None if math.isinf(each[k]) else each[k] for each in flow.variables] for k in range(3)
    )
    return {
        "n": len(start),
        "sense": "min",
        "lower": lower,
        "upper": upper,
        "integer": [],
        "start": start,
        "objective": terms(flow.cost),
        "constraints": flow.constraints,
    }
