"""These rules lift functions of a matrix's eigenvalues and singular values.

Each convex one is a maximum over orthonormal vectors, so with those as variables it is bounded from
below. Its epigraph bounds it from above, and it is exact where the two bounds meet.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.model.table import CODES
from cvxpop.modeling.builder import Rule, TapeBuilder
from cvxpop.modeling.constraints import require
from cvxpop.modeling.needs import Need, fits
from cvxpop.modeling.rules.basic import convex, keep_sign

FromBelow = Callable[[TapeBuilder, Any, Ints], Any]  # bounds an atom, given the nodes of one matrix


def _either_side(from_below: FromBelow) -> Rule:
    """Return the rule of a convex atom, given the function that bounds it from below."""

    def rule(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
        if fits(node, need):
            return convex(builder, node, args, need)
        matrices = builder.nodes(args[0]).reshape(-1, *args[0].shape[-2:])
        each = cp.hstack([from_below(builder, node, matrix) for matrix in matrices])
        result = builder.exact(cp.reshape(each, node.shape, order="C"))
        if need == Need.EXACT:
            require(builder, [convex(builder, node, args, Need.UPPER) <= result])
        return keep_sign(builder, node, result, need)

    return rule


def _orthonormal(
    builder: TapeBuilder, matrix: Ints, shape: tuple[int, int], value: Callable[[Floats], Floats]
) -> cp.Variable:
    """Return a variable with orthonormal columns, which a start sets to `value` of the matrix."""
    V = builder.variable(shape)
    builder.guess(V, lambda x: _or_nan(value, x[matrix], shape), has_kink=True)
    upper = np.triu_indices(shape[1])
    require(builder, [(V.T @ V)[upper] == np.eye(shape[1])[upper]])
    return V


def _or_nan(value: Callable[[Floats], Floats], matrix: Floats, shape: tuple[int, ...]) -> Floats:
    try:
        return value(matrix) if np.isfinite(matrix).all() else np.full(shape, np.nan)
    except np.linalg.LinAlgError:
        return np.full(shape, np.nan)


def _eigenvalues(builder: TapeBuilder, node: Any, matrix: Ints) -> Any:
    """Bound the sum of the k largest eigenvalues from below, by Ky Fan's maximum principle."""
    A, n = builder.expression(matrix), len(matrix)
    k = min(getattr(node, "k", 1), n)
    count = int(np.ceil(k))
    V = _orthonormal(
        builder, matrix, (n, count), lambda M: np.linalg.eigh(M)[1][:, ::-1][:, :count]
    )
    if n > 1:  # its domain in cvxpy
        require(builder, [cp.upper_tri(A) == cp.upper_tri(A.T)])
    return cp.sum(cp.multiply(V, A @ V), axis=0) @ np.minimum(k - np.arange(count), 1)


def _singular_values(builder: TapeBuilder, node: Any, matrix: Ints) -> Any:
    """Bound the largest singular value, or the sum of all, from below by trace(U' A V)."""
    (m, n), k = matrix.shape, 1 if isinstance(node, cp.sigma_max) else min(matrix.shape)
    U = _orthonormal(builder, matrix, (m, k), lambda M: np.linalg.svd(M)[0][:, :k])
    V = _orthonormal(builder, matrix, (n, k), lambda M: np.linalg.svd(M)[2][:k].T)
    return cp.sum(cp.multiply(U, builder.expression(matrix) @ V))


def _log_det(builder: TapeBuilder, node: Any, args: list[Any], need: int) -> Any:
    """Lift `log_det` by a Cholesky factor, which is exact and smaller than cvxpy's cone."""
    (A,), n = args, args[0].shape[0]
    matrix, (row, column) = builder.nodes(A), np.tril_indices(n)
    factor = builder.variable(row.shape)

    def cholesky(M: Floats) -> Any:
        return np.linalg.cholesky((M + M.T) / 2)[row, column]

    builder.guess(factor, lambda x: _or_nan(cholesky, x[matrix], row.shape))
    L = np.zeros((n, n), dtype=np.int64)
    L[row, column] = builder.nodes(factor)
    for j in range(n):
        entries = builder.products(L[j:, : j + 1], L[j, : j + 1], (n - j,))
        twice = builder.expression(matrix[j:, j]) + builder.expression(matrix[j, j:])
        require(builder, [2 * entries == twice])
    builder.bound(np.diagonal(L), 0.0, np.inf)
    return 2 * cp.sum(builder.function(CODES["log"], np.diagonal(L)))


RULES: dict[type, Rule] = {
    cp.lambda_max: _either_side(_eigenvalues),
    cp.lambda_sum_largest: _either_side(_eigenvalues),
    cp.sigma_max: _either_side(_singular_values),
    cp.normNuc: _either_side(_singular_values),
    cp.log_det: _log_det,
}
