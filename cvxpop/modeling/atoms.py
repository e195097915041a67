"""These functions build polynomials that cvxpy has no atom for, from atoms that it has."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpop.modeling.limits import check_products


def kron(a: Any, b: Any) -> cp.Expression:
    """Return the Kronecker product of two expressions, both of which may hold variables.

    Parameters
    ----------
    a, b : Expression or array
        Scalars, vectors or matrices.

    Returns
    -------
    Expression
        What `numpy.kron` gives for their values.
    """
    a, b = _expressions("kron", 2, a, b)
    check_products(a.size * b.size)
    from_a = np.kron(_positions(a), np.ones(b.shape, dtype=int))
    from_b = np.kron(np.ones(a.shape, dtype=int), _positions(b))
    product = cp.multiply(_flat(a)[from_a.ravel("F")], _flat(b)[from_b.ravel("F")])
    return cp.reshape(product, from_a.shape, order="F")


def convolve(a: Any, b: Any) -> cp.Expression:
    """Return the full convolution of two vectors, both of which may hold variables.

    Parameters
    ----------
    a, b : Expression or array
        Vectors of lengths m and n. A scalar counts as a vector of length 1.

    Returns
    -------
    Expression
        The vector of length m + n - 1 that `numpy.convolve` gives for their values.
    """
    a, b = _expressions("convolve", 1, a, b)
    check_products(a.size * b.size)
    pair = np.arange(a.size * b.size)
    i, j = np.divmod(pair, b.size)
    return sp.csr_array((np.ones(pair.size), (i + j, pair))) @ cp.multiply(_flat(a)[i], _flat(b)[j])


def polynomial(x: Any, exponents: Any, coefficients: Any) -> cp.Expression:
    """Return the polynomial ``sum(c * prod(x ** e) for e, c in zip(exponents, coefficients))``.

    Parameters
    ----------
    x : Expression
        A vector of length n, or a scalar.
    exponents : array or sparse matrix, shape (terms, n)
        Integers, none negative. For a scalar x a vector will do.
    coefficients : array or Expression, shape (terms,) or (m, terms)
        One per term. A matrix gives m polynomials in the same monomials.

    Returns
    -------
    Expression
        A scalar, or a vector of length m.

    Examples
    --------
    >>> x = cp.Variable(2, value=[2, -1])
    >>> float(polynomial(x, [[2, 1], [0, 3], [0, 0]], [3, 1, 5]).value)  # 3 x0^2 x1 + x1^3 + 5
    -8.0
    """
    x = _flat(*_expressions("polynomial", 1, x))
    table = _exponent_table(exponents, x.size)
    if not (isinstance(coefficients, cp.Expression) or sp.issparse(coefficients)):
        coefficients = np.atleast_1d(coefficients)
    if coefficients.ndim not in (1, 2) or coefficients.shape[-1] != table.shape[0]:
        raise ValueError(
            f"polynomial needs one coefficient for each of the {table.shape[0]} rows of "
            f"exponents, but coefficients has shape {coefficients.shape}."
        )
    return cp.Expression.cast_to_const(coefficients) @ _monomials(x, table)


def _monomials(x: cp.Expression, table: sp.csr_array) -> cp.Expression:
    """Return the vector of the monomials that the rows of `table` describe.

    Each power of x is formed once. Round k then multiplies in factor k of all monomials together.
    """
    powers, factor = [np.ones(1)], np.zeros(table.nnz, dtype=int)
    for exponent in np.unique(table.data):
        at = table.data == exponent
        used, which = np.unique(table.indices[at], return_inverse=True)
        factor[at] = sum(power.size for power in powers) + which
        powers.append(x[used] if exponent == 1 else cp.power(x[used], int(exponent), approx=False))
    pool, count = cp.hstack(powers), np.diff(table.indptr)
    order = np.argsort(-count, kind="stable")  # the terms that need one more factor are a prefix
    finished, product = [], pool[np.zeros(count.size, dtype=int)]
    for k in range(count.max()):
        longer = order[count[order] > k]
        if longer.size < product.size:
            finished.append(product[longer.size :])
        following = pool[factor[table.indptr[longer] + k]]
        product = cp.multiply(product[: longer.size], following) if k else following
    return cp.hstack([product, *reversed(finished)])[np.argsort(order)]


def _exponent_table(exponents: Any, n: int) -> sp.csr_array:
    """Check the exponents for n variables, and return them as a sparse matrix."""
    if not sp.issparse(exponents):
        exponents = np.asarray(exponents, dtype=float)
        if exponents.ndim == 1:
            exponents = exponents[:, None] if n == 1 else exponents[None, :]
    if exponents.ndim != 2 or exponents.shape[1] != n or not exponents.shape[0]:
        raise ValueError(
            f"polynomial needs a row of exponents per term and a column for each of the {n} "
            f"entries of x, but exponents has shape {exponents.shape}."
        )
    table = sp.csr_array(exponents, dtype=float, copy=True)
    table.sum_duplicates()
    table.eliminate_zeros()
    if not np.all(np.isfinite(table.data) & (table.data > 0) & (table.data == table.data.round())):
        raise ValueError("polynomial needs exponents that are integers and not negative.")
    return table


def _expressions(name: str, most_dimensions: int, *arguments: Any) -> list[cp.Expression]:
    """Convert the arguments of the function `name` to expressions, and check their dimensions."""
    cast = [np.asarray(e) if isinstance(e, (list, tuple)) else e for e in arguments]
    expressions = [cp.Expression.cast_to_const(e) for e in cast]
    for e in expressions:
        if e.ndim > most_dimensions:
            raise ValueError(
                f"{name} takes arguments of at most {most_dimensions} dimension(s), but one has "
                f"shape {e.shape}. Reshape it first."
            )
    return expressions


def _positions(e: cp.Expression) -> np.ndarray:
    return np.arange(e.size).reshape(e.shape, order="F")


def _flat(e: cp.Expression) -> cp.Expression:
    return e if e.ndim == 1 else cp.vec(e, order="F")
