"""This module guards against signs and curvatures that cvxpy gets wrong or the user only asserts.

Lifting relaxes an atom to its epigraph on the strength of these, and a convex solver trusts them
outright, so each is either verified or forgotten.
"""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpop.linalg.ldl import is_semidefinite
from cvxpop.modeling import internals


class Unsigned(internals.Wrap):
    """This atom equals its argument, and hides the sign that cvxpy reports for that."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False


class CheckedQuadForm(internals.QuadForm):
    """This quadratic form is convex only if its matrix is verified to be semidefinite.

    cvxpy believes `psd_wrap`, and takes every matrix with small enough entries for semidefinite.
    """

    def validate_arguments(self) -> None:
        """Accept a matrix that is not symmetric, since only its symmetric part counts."""

    @cached_property
    def definiteness(self) -> int:
        matrix = self.args[1]
        if isinstance(matrix, cp.Parameter):
            return matrix.attributes["PSD"] - matrix.attributes["NSD"]
        return definiteness(matrix.value) if isinstance(matrix, cp.Constant) else 0

    def is_atom_convex(self) -> bool:
        return self.definiteness > 0

    def is_atom_concave(self) -> bool:
        return self.definiteness < 0


def definiteness(matrix: Any) -> int:
    """Return 1 if a matrix's Hermitian part is positive semidefinite, -1 if negative, else 0."""
    matrix = sp.coo_array(matrix)
    if np.iscomplexobj(matrix):
        matrix = sp.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    matrix = sp.coo_array(matrix + matrix.T, dtype=float)
    sign = -1 if matrix.trace() < 0 else 1
    return sign if np.isfinite(matrix.data).all() and is_semidefinite(sign * matrix) else 0


def has_doubtful_sign(node: Any) -> bool:
    """Tell whether cvxpy may report a wrong sign for a node whose arguments' signs are true."""
    if isinstance(node, internals.SIGN_WRAPS):
        return True
    if isinstance(node, cp.cumprod):
        return not node.args[0].is_nonneg()
    if isinstance(node, internals.SIGNED_BY_DEFINITENESS):
        return bool(node.args[0].args) and (node.is_nonneg() or node.is_nonpos())
    return False


def rebuilt(node: Any, args: list[Any]) -> Any:
    """Return a node on other arguments, with a sign that can be trusted."""
    if isinstance(node, internals.SIGN_WRAPS):
        return args[0]
    if isinstance(node, internals.QuadForm):
        return CheckedQuadForm(*args)
    node = internals.with_arguments(node, args)
    return Unsigned(node) if has_doubtful_sign(node) else node
