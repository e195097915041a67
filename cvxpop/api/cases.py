"""Check the cases of `solve_many`, and make the copies of a problem on which they are solved."""

import io
import pickle
import types
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.modeling import internals
from cvxpop.modeling.graph import dense, has_structure
from cvxpop.modeling.source import Source

Columns = dict[int, np.ndarray]  # the values of the cases, by the Parameter's place in the source


def checked_cases(source: Source, values: Mapping[cp.Parameter, Any]) -> Columns:
    """Return the values as arrays, or raise an error that names what is wrong with them."""
    if not isinstance(values, Mapping) or not values:
        raise TypeError(
            "values must be a dict from one or more Parameters to arrays, whose first axis runs "
            "over the cases."
        )
    for parameter in source.parameters:
        if isinstance(parameter, cp.CallbackParam):
            raise ValueError(
                f"solve_many cannot tell the value of the CallbackParam {parameter.name()} in each "
                "case. Write it as an expression of Parameters, or solve in a loop."
            )
    places, columns = {id(p): place for place, p in enumerate(source.parameters)}, {}
    for parameter, given in values.items():
        if not isinstance(parameter, cp.Parameter):
            raise TypeError(f"The keys of values must be Parameters, and {parameter!r} is not.")
        if id(parameter) not in places:
            raise ValueError(
                f"The Parameter {parameter.name()} is not in this problem. Leave it out of values."
            )
        columns[places[id(parameter)]] = _checked(parameter, given)
    if len({len(column) for column in columns.values()}) > 1:
        counts = (f"{source.parameters[k].name()} has {len(c)}" for k, c in columns.items())
        raise ValueError(f"Each Parameter needs the same number of cases, but {', '.join(counts)}.")
    return columns


def _checked(parameter: cp.Parameter, given: Any) -> np.ndarray:
    name = parameter.name()
    try:
        array = np.asarray([*map(dense, given)] if isinstance(given, (list, tuple)) else given)
        array = array.astype(complex if np.iscomplexobj(array) else float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The values of {name} must form one array of numbers.") from error
    if array.shape == (0,):
        array = array.reshape(0, *parameter.shape)
    if array.ndim == 0 or array.shape[1:] != parameter.shape:
        wanted = ", ".join(["cases", *map(str, parameter.shape)]) + "," * (not parameter.shape)
        raise ValueError(
            f"The values of {name} have the shape {array.shape}, and need the shape ({wanted})."
        )
    if np.isnan(array).any():
        case = np.argwhere(np.isnan(array))[0, 0]
        raise ValueError(f"The Parameter {name} holds NaN in case {case}. Check its values.")
    # Bounds hold for all cases if they hold for the least and the greatest of each entry.
    is_interval = not has_structure(parameter) and array.dtype == float and len(array)
    if is_interval and not any(_fault(parameter, end(axis=0)) for end in (array.min, array.max)):
        return array
    for case, value in enumerate(array):
        if fault := _fault(parameter, value):
            raise ValueError(f"The value of {name} in case {case} does not suit it. {fault}")
    return array


def _fault(parameter: cp.Parameter, value: Any) -> str | None:
    """Return what cvxpy would say to this value of a Parameter, or None if it would take it."""
    try:
        internals.validate(parameter, value)
    except ValueError as error:
        return str(error)
    return None


class Copier:
    """This class makes copies of a problem as it is now, on any thread or worker.

    `copy.deepcopy` would not do: cvxpy's writes to the original, and recurses as deep as the
    expressions are nested. The copies share constants and functions with the original.
    """

    def __init__(self, problem: cp.Problem, source: Source) -> None:
        self._shared: list[Any] = []
        pickler = pickle.Pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
        pickler.persistent_id = self._share  # type: ignore[method-assign]
        pickler.dump((source.graph.nodes, problem.objective, problem.constraints))
        self._pickled = file.getvalue()

    def copy(self) -> cp.Problem:
        unpickler = pickle.Unpickler(io.BytesIO(self._pickled))
        unpickler.persistent_load = self._shared.__getitem__  # type: ignore[method-assign]
        return cp.Problem(*unpickler.load()[1:])

    def _share(self, part: Any) -> int | None:
        if not isinstance(part, (cp.Constant, types.FunctionType, type)):
            return None
        self._shared.append(part)
        return len(self._shared) - 1
