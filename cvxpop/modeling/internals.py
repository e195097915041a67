"""This module holds every use of a part of cvxpy that its documentation does not promise."""

import contextlib
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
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
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap, hermitian_wrap, nonneg_wrap, nonpos_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.logic import LogicExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.prod import Prod
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.cvxcore.python.canonInterface import get_problem_matrix
from cvxpy.lin_ops import lin_utils
from cvxpy.lin_ops.lin_op import CONSTANT_ID
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.problems.problem import SolverStats
from cvxpy.problems.problem_form import make_problem_form, pick_default_solver
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as COMPLEX_RULES
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS as CONE_RULES
from cvxpy.reductions.dnlp2smooth.canonicalizers import SMOOTH_CANON_METHODS as SMOOTH_RULES
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers import defines
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL, dims_to_solver_cones
from cvxpy.reductions.solvers.solving_chain import _validate_problem_data
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxpop.jit import Floats, Ints
from cvxpop.linalg.arrays import pointers

__all__ = [
    "AddExpression",
    "AffAtom",
    "Atom",
    "DivExpression",
    "Elementwise",
    "GeoMean",
    "LogicExpression",
    "MulExpression",
    "NegExpression",
    "PartialProblem",
    "Pnorm",
    "Power",
    "Prod",
    "Promote",
    "QuadForm",
    "SuppFuncAtom",
    "Wrap",
    "indicator",
]

# These atoms only move entries about, so they can act on node numbers as well as on values.
REARRANGEMENTS = (
    *(index, special_index, cp.reshape, cp.transpose, Promote, broadcast_to),
    *(Hstack, Vstack, Concatenate, diag_mat, cp.upper_tri, Wrap),
)
# cvxpy cannot keep the constant argument of these affine atoms as a Parameter.
RIGID_ATOMS = (cp.kron, conv, convolve)
# These atoms assert a sign without proof.
SIGN_WRAPS = (nonneg_wrap, nonpos_wrap)
# These take their sign from a definiteness that cvxpy passes through any affine atom, even a slice.
SIGNED_BY_DEFINITENESS = (cp.Trace, diag_mat)
# From cvxpy 1.10 on `huber` is a function, and this is the atom that it gives without a scale.
Huber: Any = type(cp.huber(0.0))
# From 1.10 on a list for `boolean` or `integer` always holds coordinates, as documented. Before, it
# was read as one sequence of indices for each axis.
_LISTS_HOLD_COORDINATES = tuple(map(int, cp.__version__.split(".")[:2])) >= (1, 10)
# From this many Parameter entries cvxpy itself leaves its C++ back end, which loops over them.
_MANY_PARAMETERS = 1000
# A dense matrix of this size reaches cvxpy's back end sooner than scipy can make a sparse one.
_FEW_ENTRIES = 10_000


class InnerConstraints(indicator):
    """This indicator stands for the constraints of a partial problem, which may have none."""

    def is_constant(self) -> bool:
        return False


def inner_constraints(node: Any) -> list[cp.Constraint]:
    """Return the constraints that an indicator or a partial problem brings with it."""
    if isinstance(node, PartialProblem):
        return node.args[0].constraints
    return node.args if isinstance(node, indicator) else []


def with_arguments(node: Any, args: list[Any]) -> Any:
    """Return a node on other arguments. A partial problem becomes objective plus indicator."""
    if isinstance(node, PartialProblem):
        barrier = InnerConstraints([])
        is_minimum = isinstance(node.args[0].objective, cp.Minimize)
        return args[0] + barrier if is_minimum else args[0] - barrier
    if all(new is old for new, old in zip(args, node.args)):
        return node
    return node._parent(args[0]) if isinstance(node, SuppFuncAtom) else node.copy(args)


def with_present_data(node: Any, args: list[Any]) -> Any:
    """Return a node on other arguments, with its `hidden_parameters` replaced by their values."""
    if isinstance(node, cp.perspective):  # its canonicalizer reads the values itself
        return node
    data = [d.value if isinstance(d, cp.Expression) else d for d in node.get_data()]
    return type(node)(*args, *data)


def cone_rule(node: Any) -> Callable[..., tuple[Any, list[Any]]] | None:
    """Return cvxpy's canonicalizer for an atom or an approximated cone, or None if it has none."""
    if isinstance(node, cp.Constraint):
        return ApproxCone2Cone.CANON_METHODS.get(type(node))
    return None if isinstance(node, special_index) else CONE_RULES.get(type(node))


def geo_mean_factors(atom: Any, argument: Any) -> tuple[Any, list[float]]:
    """Return an expression with a row for each factor that has a weight, and those weights."""
    return atom._aligned_arg(argument), [float(weight) for weight in atom.w]


def split_complex(atom: Any, real: list[Any], imaginary: list[Any]) -> tuple[Any, Any] | None:
    """Return an atom's real and imaginary part (None for zero), or None if cvxpy has no rule."""
    is_hermitian_wrap = isinstance(atom, Wrap) and atom.is_hermitian()
    rule = COMPLEX_RULES.get(hermitian_wrap if is_hermitian_wrap else type(atom))
    return rule(atom, real, imaginary, {}) if rule else None


_BY_NUMPY: dict[type, Callable[..., Any]] = {
    **{NegExpression: operator.neg, cp.multiply: operator.mul, DivExpression: np.divide},
    **{cp.exp: np.exp, cp.log: np.log, cp.abs: np.abs, cp.nlp.sin: np.sin, cp.nlp.cos: np.cos},
}


def numpy_function(node: Any) -> Callable[..., Any] | None:
    """Return a function of a common atom's dense arguments, which gives its value in its shape.

    It skips the conversions that make up most of cvxpy's time.
    """
    kind, shape = type(node), node.shape
    if kind is AddExpression:
        return operator.add if len(node.args) == 2 else lambda *terms: reduce(operator.add, terms)
    if isinstance(node, Power) and isinstance(node.p, cp.Constant):
        exponent = float(node.p.value)
        return np.square if exponent == 2 else lambda base: np.power(base, exponent)
    if kind is Promote and not node.args[0].shape:
        return partial(np.multiply, np.ones(shape))  # its own __mul__ may overwrite a large one
    if kind is index and np.broadcast_to(0, node.args[0].shape)[node._orig_key].shape == shape:
        return operator.itemgetter(node._orig_key)
    if kind is cp.Sum and not shape:
        return partial(np.add.reduce, axis=None)
    if kind is cp.reshape:
        return lambda value: np.asarray(value).reshape(shape, order=node.order)
    return _BY_NUMPY.get(kind)


def numeric(node: Any) -> Callable[[list[Any]], Any]:
    """Return the function that computes the value of a node from those of its arguments."""
    if function := numpy_function(node):
        return lambda values: function(*values)
    if type(node) is cp.quad_over_lin and node.axis is None and not node.args[0].is_complex():
        return lambda values: np.vdot(values[0], values[0]) / values[1]
    if isinstance(node, PartialProblem):  # its own variables are among the model's
        return lambda values: values[0]
    if isinstance(node, SuppFuncAtom):
        return lambda values: _support(node, values[0])
    if isinstance(node, cp.perspective):
        return lambda values: _perspective(node, values[0].item(), values[1:])
    if isinstance(node, Atom):
        return node.numeric
    return lambda values: node.copy([cp.Constant(value) for value in values]).value


@contextlib.contextmanager
def _values_restored(variables: Iterable[cp.Variable]) -> Iterator[None]:
    """Restore some variables' values on exit. cvxpy overwrites them to evaluate some atoms."""
    saved = [(variable, variable._value) for variable in variables]
    try:
        yield
    finally:
        for variable, value in saved:
            variable._value = value


def _support(atom: Any, direction: Floats) -> float:
    """Evaluate a support function, by solving its convex problem."""
    if not np.isfinite(direction).all():
        return np.nan
    point, constraints = atom._parent.x, atom._parent.constraints
    height = np.ravel(direction, order="F") @ cp.vec(point, order="F")
    problem = cp.Problem(cp.Maximize(height), constraints)
    duals = [dual for constraint in constraints for dual in constraint.dual_variables]
    with _values_restored(problem.variables() + duals):
        return problem.solve(solver=cp.CLARABEL)


def _perspective(atom: Any, scale: float, point: list[Floats]) -> Any:
    """Evaluate `scale * f(point / scale)`, or the recession function where the scale is zero."""
    f = atom.f
    if scale <= 0:
        if atom.f_recession is None:
            return np.nan if any(np.any(x) for x in point) else 0.0
        f, scale = atom.f_recession, 1.0
    with _values_restored(atom.args[1:]):
        for variable, x in zip(atom.args[1:], point):
            variable._value = x / scale
        return scale * f.value


def jacobian(atom: Any, argument: Floats, slopes: Any) -> Any:
    """Return an elementwise atom's gradient as cvxpy holds it, or None if a slope is not finite."""
    places = np.arange(argument.size).reshape(argument.shape, order="F")
    rows, slopes = (np.broadcast_to(each, atom.shape).ravel("F") for each in (places, slopes))
    matrix = sp.csc_array((slopes, (rows, np.arange(atom.size))), (argument.size, atom.size))
    return matrix if np.isfinite(slopes).all() else None


def hidden_parameters(node: Any) -> list[cp.Parameter]:
    """Return the Parameters that a node holds outside its arguments, such as an exponent."""
    if isinstance(node, (AffAtom, PartialProblem)):
        return []
    data = (node.f, node.f_recession) if isinstance(node, cp.perspective) else node.get_data()
    return [p for item in data or () if isinstance(item, cp.Expression) for p in item.parameters()]


def validate(leaf: Any, value: Any) -> None:
    """Raise the ValueError that giving a leaf this value would raise, but leave it as it is."""
    leaf._validate_value(value)


def reserve_ids(owners: Iterable[Any]) -> None:
    """Advance cvxpy's counter past the given objects' ids, which may be from another process."""
    ID_COUNTER.count = max(ID_COUNTER.count, 1 + max((each.id for each in owners), default=0))


def holds_coordinates(variable: cp.Variable, index: Any) -> bool:
    """Tell whether a variable's `boolean_idx` or `integer_idx` lists entries rather than axes."""
    if not isinstance(index, list) or not index:
        return False
    return _LISTS_HOLD_COORDINATES or len(index) != max(variable.ndim, 1)


def integer_entries(variable: cp.Variable, index: Any) -> tuple[Ints, ...]:
    """Convert a variable's `boolean_idx` or `integer_idx` to a numpy index."""
    if holds_coordinates(variable, index):
        return tuple(np.reshape(index, (-1, max(variable.ndim, 1))).T)
    return tuple(np.asarray(axis) for axis in index)


class Coefficients(NamedTuple):
    """These are the entries of an affine map, as linear functions of the Parameters.

    Row i has the entries from `ptr[i]` to `ptr[i + 1]`. Each is `value` times entry `parameter` of
    the Parameters' vector. That vector ends in a 1, and column 0 is the constant term.
    """

    ptr: Ints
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
    """Canonicalize affine expressions in one call. `plain` says that all nodes pass `is_plain`."""
    sizes = {p.id: p.size for p in parameters} | {CONSTANT_ID: 1}
    starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist()))
    backend = settings.CPP_CANON_BACKEND if plain else settings.SCIPY_CANON_BACKEND
    if sum(sizes.values()) > _MANY_PARAMETERS:
        backend = settings.COO_CANON_BACKEND
    rows = sum(e.size for e in expressions)
    done: dict[int, Any] = {}
    trees = [_linear_operator(e, done) for e in expressions]
    tensor = get_problem_matrix(trees, columns, dict(offsets), sizes, starts, rows, backend).tocoo()
    row = (tensor.row.astype(np.int64, copy=False) % rows).astype(np.min_scalar_type(rows))
    order = row.argsort(kind="stable")  # numpy sorts short integers in linear time
    column = tensor.row[order].astype(np.int64, copy=False)
    column //= rows
    column[column == columns] = 0
    ptr = pointers(np.bincount(row, minlength=rows))
    return Coefficients(ptr, column, tensor.col[order], tensor.data[order])


def _linear_operator(node: Any, done: dict[int, Any]) -> Any:
    """Return a node's `canonical_form`, but not from its cache, which a deepcopy makes stale."""
    if id(node) not in done:
        if type(node) is cp.Constant and sp.issparse(node.value) and node.size <= _FEW_ENTRIES:
            done[id(node)] = lin_utils.create_const(node.value.toarray(order="F"), node.shape)
        elif not node.args or (node.is_constant() and not node.parameters()):
            done[id(node)] = node.canonicalize()[0]
        elif type(node) is special_index and node.size * node.args[0].size <= _FEW_ENTRIES:
            done[id(node)] = _selection(node, _linear_operator(node.args[0], done))
        else:
            args = [_linear_operator(arg, done) for arg in node.args]
            done[id(node)] = node.graph_implementation(args, node.shape, node.get_data())[0]
    return done[id(node)]


def _selection(node: Any, argument: Any) -> Any:
    """Return the operator of an index by arrays, as a dense 0-1 matrix times its argument."""
    (whole,) = node.args
    places = np.arange(whole.size)
    chosen = np.ravel(node.numeric([places.reshape(whole.shape, order="F")]), order="F")
    matrix = lin_utils.create_const(1.0 * (chosen[:, None] == places), (node.size, whole.size))
    entries = lin_utils.mul_expr(matrix, lin_utils.reshape(argument, (whole.size,)), (node.size,))
    return lin_utils.reshape(entries, node.shape)


def has_mip_solver(problem: cp.Problem) -> bool:
    """Tell whether cvxpy can read a problem's integers, and a solver takes them with its cones."""
    for x in () if _LISTS_HOLD_COORDINATES else problem.variables():
        if holds_coordinates(x, x.boolean_idx) or holds_coordinates(x, x.integer_idx):
            return False
    form = make_problem_form(problem, False, True)  # building a chain would warn if there is none
    if pick_default_solver(form) is not None:
        return True
    free = set(defines.INSTALLED_SOLVERS) - set(defines.COMMERCIAL_SOLVERS)
    tables = defines.SOLVER_MAP_CONIC, defines.SOLVER_MAP_QP
    return any(table[name].can_solve(form) for table in tables for name in free & set(table))


def forget_stale_forms(problem: cp.Problem, nodes: list[Any]) -> None:
    """Drop what cvxpy has cached under ids that a deepcopy has since renewed."""
    problem._cache.invalidate()
    cached = [(node, key) for node in nodes for key in list(vars(node)) if "canonical_form" in key]
    named = (cp.Variable, cp.Parameter)
    if any(isinstance(n, named) and vars(n)[key][0].data != n.id for n, key in cached):
        for node, key in cached:
            vars(node).pop(key, None)


def check_solver_data(data: Any) -> None:
    """Refuse NaN and misplaced infinities, as plain `solve()` does."""
    _validate_problem_data(data)


def for_clarabel(data: Any, verbose: bool, options: dict[str, Any]) -> tuple[list[Any], Any]:
    """Return the cones and the settings that cvxpy would give to Clarabel."""
    return dims_to_solver_cones(data["dims"]), CLARABEL.parse_solver_opts(verbose, options)


def objective_offset(inverse_data: list[Any]) -> float:
    """Return the constant that cvxpy leaves out of the cost that it gives to the solver."""
    return float(inverse_data[-1][settings.OFFSET])


def takes_nlp(problem: cp.Problem) -> bool:
    """Tell whether `nlp=True` has a smooth form for each atom, on the side where it stands."""
    smooth = (AffAtom, cp.Variable, cp.Constant, cp.Parameter, *SMOOTH_RULES)
    return all(issubclass(atom, smooth) for atom in problem.atoms()) and problem.is_dnlp()


def is_plain(node: Any) -> bool:
    """Tell whether cvxpy's C++ back end can canonicalize a node."""
    return node.ndim <= 2 and not isinstance(node, (broadcast_to, Concatenate))


def store_result(
    problem: cp.Problem,
    status: str,
    value: float,
    variables: list[tuple[cp.Variable, Any]],
    duals: list[tuple[cp.Constraint, Any]],
    stats: dict[str, Any],
) -> None:
    """Store a result in a problem as `Problem.unpack_results` does, but evaluate no objective.

    cvxpy evaluates the objective as a tree, by recursion. That is exponentially slow where nodes
    are shared, and fails where they are deeply nested.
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
