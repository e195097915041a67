"""Every use of a part of cvxpy that its documentation does not promise."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy import settings
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.conv import conv, convolve
from cvxpy.atoms.affine.diag import diag_mat
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.prod import Prod
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.cvxcore.python.canonInterface import get_problem_matrix
from cvxpy.lin_ops.lin_op import CONSTANT_ID
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as COMPLEX_RULES
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS as CONE_RULES
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.defines import INSTALLED_MI_SOLVERS, MI_SOCP_SOLVERS
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxpop.jit import Floats, Ints

__all__ = [
    "AddExpression",
    "AffAtom",
    "Atom",
    "DivExpression",
    "GeoMean",
    "MulExpression",
    "PartialProblem",
    "Pnorm",
    "Power",
    "Prod",
    "Promote",
    "QuadForm",
    "Wrap",
    "indicator",
]

# Atoms that only move entries about, so that they can act on node numbers as well as on values.
REARRANGEMENTS = (
    *(index, special_index, cp.reshape, cp.transpose, Promote, broadcast_to),
    *(Hstack, Vstack, Concatenate, diag_mat, cp.upper_tri, Wrap),
)
# Affine atoms whose constant argument cvxpy cannot keep as a Parameter.
RIGID_ATOMS = (cp.kron, conv, convolve)
# From this many Parameter entries cvxpy itself leaves its C++ back end, which loops over them.
_MANY_PARAMETERS = 1000


def cone_rule(node: Any) -> Callable[..., tuple[Any, list[Any]]] | None:
    """cvxpy's own canonicalizer for a convex or concave atom, or for an approximated cone."""
    if isinstance(node, cp.Constraint):
        return ApproxCone2Cone.CANON_METHODS.get(type(node))
    return None if isinstance(node, special_index) else CONE_RULES.get(type(node))


def split_complex(atom: Any, real: list[Any], imaginary: list[Any]) -> tuple[Any, Any] | None:
    """The real and imaginary part of an atom from those of its arguments; None means zero."""
    rule = COMPLEX_RULES.get(type(atom))
    return rule(atom, real, imaginary, {}) if rule else None


def numeric(node: Any) -> Callable[[list[Any]], Any]:
    """The function that gives the value of a node from those of its arguments."""
    # The commonest atoms, without the conversions that make up most of cvxpy's time on them.
    if isinstance(node, cp.multiply):
        return lambda values: values[0] * values[1]
    if isinstance(node, Power) and isinstance(node.p, cp.Constant):
        exponent = float(node.p.value)
        return lambda values: np.power(values[0], exponent)
    if isinstance(node, Atom) and not isinstance(node, cp.atoms.suppfunc.SuppFuncAtom):
        return node.numeric
    return lambda values: node.copy([cp.Constant(value) for value in values]).value


def hidden_parameters(node: Any) -> list[cp.Parameter]:
    """Parameters that a node holds outside its arguments, such as an exponent."""
    data = () if isinstance(node, AffAtom) else node.get_data() or ()
    return [p for item in data if isinstance(item, cp.Expression) for p in item.parameters()]


class Coefficients(NamedTuple):
    """Entry (row, column) of an affine map holds `value` times entry `parameter` of the
    Parameters' vector. That vector ends in a 1, and column 0 is the constant term."""

    row: Ints
    column: Ints
    parameter: Ints
    value: Floats


def coefficients(
    expressions: Sequence[cp.Expression],
    offsets: dict[int, int],
    columns: int,
    parameters: Sequence[cp.Parameter],
    plain: bool,
) -> Coefficients:
    """Canonicalize affine expressions in one call. `plain`: the C++ back end knows every atom."""
    sizes = {p.id: p.size for p in parameters} | {CONSTANT_ID: 1}
    starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist()))
    backend = settings.CPP_CANON_BACKEND if plain else settings.SCIPY_CANON_BACKEND
    if sum(sizes.values()) > _MANY_PARAMETERS:
        backend = settings.COO_CANON_BACKEND
    rows = sum(e.size for e in expressions)
    done: dict[int, Any] = {}
    trees = [_linear_operator(e, done) for e in expressions]
    tensor = get_problem_matrix(trees, columns, dict(offsets), sizes, starts, rows, backend).tocoo()
    column, row = np.divmod(tensor.row.astype(np.int64), rows)
    return Coefficients(row, column % columns, tensor.col, tensor.data)


def _linear_operator(node: Any, done: dict[int, Any]) -> Any:
    """What `canonical_form` gives, without its cache: after a deepcopy that holds stale ids."""
    if id(node) not in done:
        if not node.args or (node.is_constant() and not node.parameters()):
            done[id(node)] = node.canonicalize()[0]
        else:
            args = [_linear_operator(arg, done) for arg in node.args]
            done[id(node)] = node.graph_implementation(args, node.shape, node.get_data())[0]
    return done[id(node)]


def has_conic_mip_solver() -> bool:
    """Whether an installed solver takes integers in more than a linear program."""
    return not set(INSTALLED_MI_SOLVERS).isdisjoint(MI_SOCP_SOLVERS)


def is_plain(node: Any) -> bool:
    return node.ndim <= 2 and not isinstance(node, (broadcast_to, Concatenate))


def store_result(
    problem: cp.Problem,
    status: str,
    value: float,
    variables: list[tuple[cp.Variable, Any]],
    duals: list[tuple[cp.Constraint, Any]],
    stats: dict[str, Any],
) -> None:
    """Do what `Problem.unpack_results` does, short of evaluating the objective once more.

    cvxpy evaluates it as a tree, by recursion: exponentially slow where nodes are shared, and
    impossible where they are deeply nested.
    """
    for variable, result in variables:
        variable.save_value(result)
    for constraint, dual in duals:
        if dual is not None:
            constraint.save_dual_value(dual)
            continue
        for dual_variable in constraint.dual_variables:
            dual_variable.save_value(None)
    primal = {variable.id: result for variable, result in variables}
    dual = {constraint.id: result for constraint, result in duals if result is not None}
    problem._solution = Solution(status, value, primal, dual, stats)
    problem._status, problem._value = status, value
    problem._solver_stats = SolverStats(**stats)


def store_stats(problem: cp.Problem, attributes: dict[str, Any], solver: str) -> None:
    """What `Problem.unpack_results` does beyond `Problem.unpack`, less its warnings."""
    problem._solver_stats = SolverStats.from_dict(attributes, solver)
