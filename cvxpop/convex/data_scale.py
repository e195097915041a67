"""Tell whether a convex solver's absolute tolerances suit the data that cvxpy made for it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

# The ranges of data that tolerances of 1e-5 to 1e-8 cope with, given the solvers' own scaling by at
# most 1e4.
COST_RANGE = 1e-3, 1e6
COEFFICIENT_RANGE = 1e-4, 1e5
CONSTANT_RANGE = 1e-4, 1e6
# A linear cost in this range is more than rounding, but may be lost in the dual tolerance.
LOST_COSTS = 1e-13, 1e-7

# The keys of cvxpy's data, both for the solvers of cone programs and for those of quadratic ones.
_COSTS, _MATRICES = ("c", "q", "P"), ("A", "F")
_CONSTANTS = "b", "G", "lower_bounds", "upper_bounds"
Data = dict[str, Any]


def _largest(data: Data, keys: tuple[str, ...]) -> float:
    arrays = [data[key] for key in keys if data.get(key) is not None]
    sizes = [abs(each.data if sp.issparse(each) else np.asarray(each)) for each in arrays]
    return max((size[size < np.inf].max(initial=0.0) for size in sizes), default=0.0)


def _within(sizes: Any, ends: tuple[float, float]) -> bool:
    return bool(np.all((sizes == 0) | ((ends[0] <= sizes) & (sizes <= ends[1]))))


def _matrices(data: Data) -> list[Any]:
    return [data[key] for key in _MATRICES if sp.issparse(data.get(key)) and data[key].nnz]


def is_well_scaled(data: Data) -> bool:
    if not _within(_largest(data, _COSTS), COST_RANGE):
        return False
    costs = (abs(data[key]) for key in ("c", "q") if data.get(key) is not None)
    if any(np.any((LOST_COSTS[0] < cost) & (cost < LOST_COSTS[1])) for cost in costs):
        return False
    if not _within(_largest(data, _CONSTANTS), CONSTANT_RANGE):
        return False
    if all(_within(abs(matrix.data), COEFFICIENT_RANGE) for matrix in _matrices(data)):
        return True
    sizes = abs(sp.vstack(_matrices(data), "coo"))  # a small entry is harmless beside a usual one
    return all(_within(sizes.max(axis=axis).toarray(), COEFFICIENT_RANGE) for axis in (0, 1))


def is_far_out(values: list[Any]) -> bool:
    """Tell whether a point is so large that tolerances relative to it could hide a descent."""
    return any(np.max(abs(value), initial=0.0) > CONSTANT_RANGE[1] for value in values)


def entry_count(data: Data) -> int:
    return sum(data[key].nnz for key in (*_MATRICES, "P") if sp.issparse(data.get(key)))


def without_cost(data: Data) -> Data:
    return data | {key: 0 * data[key] for key in _COSTS if data.get(key) is not None}


def normalize_cost(data: Data) -> float:
    """Bring a cost that is out of range near 1, by a power of two, and return that factor."""
    size = _largest(data, _COSTS)
    if _within(size, COST_RANGE):
        return 1.0
    factor = 2.0 ** -round(np.log2(size))
    data.update({key: factor * data[key] for key in _COSTS if data.get(key) is not None})
    return factor
