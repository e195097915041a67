"""This module writes a model's cones as smooth equalities, which is how the polish sees them.

Each cone's vector s is set equal to a map of new variables w whose range is the cone:

    second-order    s = (w0^2 + |w|^2, 2 w0 w), the square of (w0, w) in the Jordan algebra
    semidefinite    s = W W, with W symmetric
    exponential     s = (y a, y, y exp(a) + q), with y, q >= 0
    power           s = (u^(1 / alpha) + p, c prod(u)), with u, p >= 0 and |c| <= 1

These equalities have multipliers everywhere, also at a tip and at low rank, and those are the
cone's duals. But the maps have stationary points that the cone has not. They show as duals outside
the dual cone, so a point is always judged in the model that has the cones.

A Cholesky factor has a third of the terms of W W, but on bilinear matrix inequalities it reached
the minimum from fewer starts, and in more steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.model.cones import EXP, POWER, PSD, SOC, Cones, triangle
from cvxpop.model.functions import power
from cvxpop.model.model import Duals, Model, Rows
from cvxpop.model.table import CODES, TableBuilder
from cvxpop.model.tape import ONE, from_terms
from cvxpop.presolve.simplify import simplify

# An exponential cone is entered with a no lower than minus this, so that exp(a) keeps a slope.
_STEEPEST = 30.0


class _Additions:
    """This class collects nodes to follow those of a model, with their terms and bounds."""

    def __init__(self, model: Model) -> None:
        self.size, self.functions = model.size, TableBuilder(model.tape.table)
        self.terms: list[tuple[Any, ...]] = []
        self.bounds: list[tuple[Any, ...]] = []

    def nodes(self, shape: tuple[int, ...], lower: float = -np.inf, upper: float = np.inf) -> Ints:
        nodes = self.size + np.arange(np.prod(shape)).reshape(shape)
        self.size += nodes.size
        if upper - lower < np.inf or lower > -np.inf:
            self.bounds.append(_flat(nodes, 1.0, lower, upper))
        return nodes

    def add(self, owner: Ints, left: Any, right: Any, coef: Any = 1.0, function: Any = 0) -> None:
        self.terms.append(_flat(owner, left, right, coef, function))


def _flat(*arrays: Any) -> tuple[Any, ...]:
    return tuple(array.ravel() for array in np.broadcast_arrays(*arrays))


# Each `_map` below takes the exponents of some cones of one size, a row for each cone, and gives
# the nodes of its values. Each `_root` gives its new variables from vectors s, moved inside the
# cone by a share `margin` of their size or of `usual`, the size that their entries usually have.


def _second_order_map(new: _Additions, exponents: Floats) -> Ints:
    w, s = new.nodes(exponents.shape), new.nodes(exponents.shape)
    new.add(s[:, :1], w, w)
    new.add(s[:, 1:], w[:, :1], w[:, 1:], 2.0)
    return s


def _second_order_root(s: Floats, usual: Floats, exponents: Floats, margin: float) -> Floats:
    t, norm = s[:, :1], np.linalg.norm(s[:, 1:], axis=1, keepdims=True)
    least = margin * np.maximum(abs(t) + norm, margin * usual.max(axis=1, keepdims=True))
    large, small = np.sqrt(np.maximum(t + norm, least)), np.sqrt(np.maximum(t - norm, least))
    return np.hstack([large + small, s[:, 1:] * (large - small) / np.maximum(norm, 1e-300)]) / 2


def _semidefinite_map(new: _Additions, exponents: Floats) -> Ints:
    order = int(np.sqrt(2 * exponents.shape[1]))
    row, column, weight = triangle(order)
    W, s = new.nodes(exponents.shape), new.nodes(exponents.shape)
    entry = np.empty((order, order), dtype=np.int64)
    entry[row, column] = entry[column, row] = np.arange(row.size)
    new.add(s[:, :, None], W[:, entry[row]], W[:, entry[column]], weight[:, None])
    return s


def _semidefinite_root(s: Floats, usual: Floats, exponents: Floats, margin: float) -> Floats:
    order = int(np.sqrt(2 * s.shape[1]))
    row, column, weight = triangle(order)
    S = np.empty((len(s), order, order))
    S[:, row, column] = S[:, column, row] = s / weight
    d = np.sqrt(np.maximum(abs(s), margin * usual)[:, row == column, None])
    values, vectors = np.linalg.eigh(S / d / d.swapaxes(1, 2))
    half = d * vectors * np.sqrt(np.maximum(values, margin))[:, None, :]
    U, roots, _ = np.linalg.svd(half)
    return (U * roots[:, None, :] @ U.swapaxes(1, 2))[:, row, column]


def _exponential_map(new: _Additions, exponents: Floats) -> Ints:
    count = len(exponents)
    a, (y, q) = new.nodes((count,)), new.nodes((2, count), lower=0.0)
    e, s = new.nodes((count,)), new.nodes((count, 3))
    new.add(e, a, a, function=CODES["exp"])
    new.add(s, y[:, None], np.column_stack([a, np.full(count, ONE), e]))
    new.add(s[:, 2], ONE, q)
    return s


def _exponential_root(s: Floats, usual: Floats, exponents: Floats, margin: float) -> Floats:
    y = np.maximum(s[:, 1], margin * np.maximum(abs(s[:, 1]), margin * usual[:, 1]))
    a = np.minimum(s[:, 0] / y, 1 + np.log(np.maximum(s[:, 2], margin * usual[:, 2]) / y))
    a = np.maximum(a, -_STEEPEST)
    return np.concatenate([a, y, np.maximum(s[:, 2] - y * np.exp(a), 0.0)])


def _power_map(new: _Additions, exponents: Floats) -> Ints:
    count, size = exponents.shape
    u, p = new.nodes((2, count, size - 1), lower=0.0)
    product = new.nodes((count,), -1.0, 1.0)
    for factor in u.T:
        earlier, product = product, new.nodes((count,))
        new.add(product, earlier, factor)
    s = new.nodes((count, size))
    new.add(s[:, :-1], u, u, function=new.functions.add_each(power, 1 / exponents[:, :-1]))
    new.add(s, ONE, np.column_stack([p, product]))
    return s


def _power_root(s: Floats, usual: Floats, exponents: Floats, margin: float) -> Floats:
    u = np.maximum(s, margin**2 * usual)[:, :-1] ** exponents[:, :-1]
    c = np.clip(s[:, -1] / u.prod(axis=1), -1.0, 1.0)
    return np.concatenate([u.ravel(), np.zeros(u.size), c])


_FORMS: dict[str, tuple[Callable[..., Ints], Callable[..., Floats]]] = {
    SOC: (_second_order_map, _second_order_root),
    PSD: (_semidefinite_map, _semidefinite_root),
    EXP: (_exponential_map, _exponential_root),
    POWER: (_power_map, _power_root),
}


class _Group(NamedTuple):
    """This holds the cones of one kind and size, with a row for each."""

    kind: str
    entries: Ints  # their places in the cones' vector
    exponents: Floats


class ConeMaps(NamedTuple):
    """This maps a model's points and duals to those of its smooth form, and back."""

    groups: list[_Group]
    rows: int  # of the model

    def roots(self, s: Floats, usual: Floats, margin: float) -> Floats:
        """Return the new variables at which the cones' vector is s, moved inside by `margin`."""
        roots = [
            _FORMS[kind][1](s[entries], usual[entries], exponents, margin).ravel()
            for kind, entries, exponents in self.groups
        ]
        return np.concatenate(roots)

    def smooth_duals(self, duals: Duals, rows: int) -> Duals:
        """Return the duals of the smooth form, which has this many rows, from the model's."""
        rest = np.zeros(rows - self.rows - duals.cones.size)
        return Duals(np.concatenate([duals.rows, -duals.cones, rest]), np.zeros(0))

    def duals(self, smooth: Duals) -> Duals:
        """Return the model's duals from those of the smooth form."""
        count = sum(group.entries.size for group in self.groups)
        return Duals(smooth.rows[: self.rows], -smooth.rows[self.rows : self.rows + count])


def smooth_cones(model: Model) -> tuple[Model, ConeMaps]:
    """Return the smooth form of a model, and the maps to it.

    Its variables and rows are the model's, followed by those that stand for the cones.
    """
    tape, cones, new = model.tape, model.cones, _Additions(model)
    groups, mapped = _groups(model), np.zeros_like(cones.node)
    for kind, entries, exponents in groups:
        mapped[entries] = _FORMS[kind][0](new, exponents)
    difference = new.nodes(mapped.shape, 0.0, 0.0)
    new.add(difference, ONE, cones.node, cones.gain)
    new.add(difference, ONE, mapped, -1.0)
    terms = zip(tape.columns(), *new.terms)
    rows = zip(model.rows, new.bounds[-1], *new.bounds[:-1])
    smooth = Model(
        from_terms(new.size, *map(np.concatenate, terms), table=new.functions.table()),
        np.append(model.cost, np.zeros(new.size - model.size)),
        Rows(*map(np.concatenate, rows)),
        Cones(cones.node[:0], cones.gain[:0], ()),
        model.integer,
    )
    return simplify(smooth)[0], ConeMaps(groups, model.rows.node.size)


def _groups(model: Model) -> list[_Group]:
    starts: dict[tuple[str, int], list[int]] = {}
    for cone, start in zip(model.cones.cones, model.cone_table.ptr):
        starts.setdefault((cone.kind, cone.size), []).append(start)
    entries = {key: np.add.outer(each, np.arange(key[1])) for key, each in starts.items()}
    return [_Group(kind, at, model.cone_table.exponents[at]) for (kind, _), at in entries.items()]
