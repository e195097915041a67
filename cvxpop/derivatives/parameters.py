"""Treat the Parameters as one real vector, and differentiate the lifted model's numbers by it."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpop.derivatives.constants import Jacobians, as_real, from_real, real_size, typical_sizes
from cvxpop.derivatives.sensitivity import DataJacobian
from cvxpop.jit import Floats, Ints
from cvxpop.model.model import Model
from cvxpop.modeling.graph import dense, leaf_value
from cvxpop.modeling.parametric import Dependence


def data_jacobian(
    model: Model, dependence: Dependence, parameters: list[cp.Parameter]
) -> DataJacobian:
    jacobians = Jacobians(parameters)
    sources = [jacobians.substitute(*source) for source in dependence.sources]
    entries = sp.vstack([*sources, sp.csr_array((1, jacobians.width))], "csr")  # the last is 1

    def linear_map(size: int, place: Ints, entry: Ints, factor: Floats) -> sp.csr_array:
        return (
            sp.csr_array((factor, (place, entry % entries.shape[0])), (size, entries.shape[0]))
            @ entries
        )

    terms, rows = model.tape.coef.size, model.rows.node.size
    coef = linear_map(terms, np.arange(terms), *dependence.coef)
    places, parts = [np.zeros(0, dtype=np.int64)], [sp.csr_array((0, jacobians.width))]
    for (side, span), shape, bound in dependence.bounds:
        entry = np.broadcast_to(np.arange(bound.size).reshape(bound.shape, order="F"), shape)
        places.append(side * rows + np.arange(span.start, span.stop))
        parts.append(jacobians.of(bound)[entry.ravel()])
    place = np.concatenate(places)
    spread = sp.csr_array(
        (np.ones(place.size), (place, np.arange(place.size))), (2 * rows, place.size)
    )
    bounds = spread @ sp.vstack(parts, "csr")
    return DataJacobian(
        coef, linear_map(model.size, *dependence.cost), bounds[:rows], bounds[rows:]
    )


def joined(parameters: list[cp.Parameter], values: list[Any]) -> Floats:
    return np.concatenate([np.zeros(0), *map(as_real, values, parameters)])


def parted(parameters: list[cp.Parameter], vector: Floats) -> list[Any]:
    """Split a vector into a value for each Parameter, with the structure that it declares."""
    parts = np.split(vector, np.cumsum([real_size(p) for p in parameters], dtype=int))
    return [structured(p, from_real(part, p)) for p, part in zip(parameters, parts)]


def sizes(parameters: list[cp.Parameter]) -> Floats:
    return np.concatenate([[], *(typical_sizes(as_real(leaf_value(p), p)) for p in parameters)])


def structured(parameter: cp.Parameter, value: Any) -> Any:
    """Return the nearest value with the symmetry and the zeros that a Parameter declares."""
    flags, value = parameter.attributes, np.asarray(dense(value))
    if flags["hermitian"] or flags["PSD"] or flags["NSD"]:
        value = (value + value.swapaxes(-1, -2).conj()) / 2
    if flags["symmetric"]:
        value = (value + value.swapaxes(-1, -2)) / 2
    if flags["diag"]:
        value = value * np.eye(value.shape[-1])
    if parameter.sparse_idx is not None:
        pattern = np.zeros(value.shape)
        pattern[parameter.sparse_idx] = 1.0
        value = value * pattern
    return 1j * value.imag if flags["imag"] else value
