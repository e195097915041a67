"""The builder turns normalized expressions into the nodes of a tape.

Every atom is replaced by its stand-in, an expression that is affine in nodes. The atom's rule (see
`rules/`) may add products, new variables and constraints to make it. The affine expressions that
need nodes of their own are only collected here, and cvxpy canonicalizes them all in one call
afterwards.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpop.jit import Floats, Ints, Mask
from cvxpop.model.cones import PSD, Cone
from cvxpop.model.table import STANDARD, TableBuilder
from cvxpop.model.tape import ONE, Tape
from cvxpop.modeling import internals
from cvxpop.modeling.graph import arguments, walk
from cvxpop.modeling.limits import check_products
from cvxpop.modeling.needs import Need, below, has_domain, is_curved, is_product, propagate

# An affine expression gets nodes of its own if it is shared and has more atoms than this, or is
# deeper than this. cvxpy walks a shared subtree once for each use, and it walks by recursion.
SHARED_TREE_SIZE = 8
AFFINE_DEPTH = 30
# A sum of this many elementwise products or more is lifted as inner products. A node for each
# product lets presolve merge equal ones, but here it would double the time of the set-up.
LEAST_SUMMED_PRODUCTS = 100_000


class ProductSums(NamedTuple):
    """The nodes from `first` on are the sums of `coef * x[left] * x[right]` over the last axis.

    The nodes run through the other axes in Fortran order. The factors may be broadcast views, so
    that a product of matrices takes no memory until it is written to the tape.
    """

    first: int
    left: Ints
    right: Ints
    coef: Any
    function: Any = None  # of all the nodes or of each, which then replaces the product

    def write(self, tape: Tape) -> None:
        """Write the terms into their place on a tape, whose pointers are set."""
        start, (*shape, count) = tape.ptr[self.first], self.left.shape
        terms, axes = slice(start, start + self.left.size), (*range(len(shape))[::-1], -1)
        left, right, coef = (
            a[terms].reshape(*shape[::-1], count).transpose(axes) for a in tape[1:4]
        )
        np.minimum(self.left, self.right, out=left)
        np.maximum(self.left, self.right, out=right)
        coef[...] = self.coef
        if self.function is not None:
            tape.function[terms] = np.ravel(self.function, order="F")


class Bounds(NamedTuple):
    """These require `lower <= x[nodes] <= upper`. A bound may be a constant expression."""

    nodes: Ints
    lower: Any
    upper: Any


class _Shape(NamedTuple):
    """This tuple measures an affine expression as the tree that cvxpy will traverse."""

    size: int
    depth: int
    parametric: bool


class InnerProducts:
    """This is the key of the rule for a sum of products, whose arguments are the two factors."""


Rule = Callable[["TapeBuilder", Any, list[Any], int], Any]
Counts = tuple[int, int, int]  # the lengths of a builder's `bounds`, `cones` and `integer`
_LEAF = _Shape(1, 1, False)


class TapeBuilder:
    """A builder collects the nodes, terms, rows and cones of a model while it is lifted."""

    def __init__(self, rules: Mapping[type, Rule], skew: set[int], largest_root: int) -> None:
        self._rules, self._skew = dict(rules), skew
        self.largest_root = largest_root  # the largest denominator lifted to products
        self.size = 1  # node 0 is ONE
        self.offsets: dict[int, int] = {}  # the first node of each variable, by cvxpy's id
        self.affine: list[tuple[int, Any]] = []  # the first node of each named expression
        self.sums: list[ProductSums] = []
        self.functions = TableBuilder(STANDARD)
        self.linear: list[Sequence[Any]] = []  # the owners, nodes and coefficients
        self.domains: list[Ints] = []  # the arguments of atoms that are undefined below zero
        self.bounds: list[Bounds] = []
        self.cones: list[tuple[Ints, Floats, list[Cone]]] = []
        self.integer: list[Ints] = []
        self.guesses: list[tuple[Ints, Callable[[Floats], Floats]]] = []
        self.has_kinks = False  # whether an added variable may jump, or float above its atom
        self.row_count = self.cone_row_count = self._product_count = 0
        self.plain, self.in_objective, self._tracks_signs = True, False, False
        self.sign_matters = False  # whether an atom above the one being lifted may rely on its sign
        self.in_product = False  # whether an atom above it multiplies it by a variable
        # These are keyed by `id`. Each value keeps its key's object alive, so that no id is reused.
        self._lifted: dict[int, tuple[Any, Any]] = {}
        self.spans: dict[int, tuple[Counts, Counts]] = {}  # around each rule that added to them
        self._shapes: dict[int, _Shape] = {}
        self._nodes: dict[int, tuple[Any, Ints]] = {}

    def lift(self, roots: Sequence[Any], needs: Sequence[int], top: bool = False) -> list[Any]:
        """Return an affine stand-in for each root. With `top`, the first root is the objective."""
        nodes = walk(roots, self._lifted)
        need = propagate(nodes, roots, needs)
        self._tracks_signs |= bool(need)
        uses = Counter(id(arg) for node in nodes for arg in arguments(node))
        self.in_objective |= top and id(roots[0]) not in self._lifted
        outer = self.sign_matters, self.in_product
        signed, factors = (below(nodes if need else [], kind) for kind in (is_curved, is_product))
        summed = {
            id(n.args[0]) for n in nodes if _sums_many_products(n) and uses[id(n.args[0])] == 1
        }
        summed -= set(map(id, roots))
        for node in (node for node in nodes if id(node) not in summed):
            self.sign_matters = outer[0] or id(node) in signed
            self.in_product = outer[1] or id(node) in factors
            is_inner = type(node) is cp.Sum and id(node.args[0]) in summed
            args = [
                self._lifted[id(arg)][1] for arg in arguments(node.args[0] if is_inner else node)
            ]
            rule = self._rule(InnerProducts if is_inner else type(node))
            before = self.counts()
            result = rule(self, node, args, need.get(id(node), Need.EXACT))
            if before != self.counts():
                self.spans[id(node)] = before, self.counts()
            if id(node) in need and has_domain(node):
                self.domains += [self.nodes(arg).ravel() for arg in args if not arg.is_constant()]
            if result.shape != node.shape:  # cvxpy is loose about axes of length 1
                result = cp.reshape(result, node.shape, order="F")
            shape = self._shape(result)
            costly = uses[id(node)] > 1 and shape.size > SHARED_TREE_SIZE
            if costly or shape.depth > AFFINE_DEPTH:
                result = self.name(result, self.is_nonneg(result))
            self._lifted[id(node)] = node, result
            self._lifted.setdefault(id(result), (result, result))
            if top and node is roots[0]:
                self.in_objective = False
        self.sign_matters, self.in_product = outer
        return [self._lifted[id(root)][1] for root in roots]

    def counts(self) -> Counts:
        return len(self.bounds), len(self.cones), len(self.integer)

    def exact(self, expression: Any) -> Any:
        """Return a stand-in that equals the expression, rather than bounding it on one side."""
        return self.lift([expression], [Need.EXACT])[0]

    def _rule(self, kind: type) -> Rule:
        if kind not in self._rules:
            self._rules[kind] = next(self._rules[k] for k in kind.__mro__ if k in self._rules)
        return self._rules[kind]

    def _shape(self, affine: Any) -> _Shape:
        if id(affine) not in self._shapes:
            below = [self._shape(arg) for arg in affine.args] or [_Shape(0, 0, False)]
            sizes, depths, parametric = zip(*below)
            parameter = isinstance(affine, cp.Parameter)
            self._shapes[id(affine)] = _Shape(
                1 + sum(sizes), 1 + max(depths), parameter or any(parametric)
            )
            self._lifted.setdefault(id(affine), (affine, affine))
            self.plain &= internals.is_plain(affine)
        return self._shapes[id(affine)]

    def is_parametric(self, affine: Any) -> bool:
        return self._shape(affine).parametric

    def is_nonneg(self, affine: Any) -> bool:
        """Tell whether the variables' bounds alone are known to keep a stand-in nonnegative.

        Only functions with a domain need the answer, so a polynomial model is spared the work.
        """
        return self._tracks_signs and affine.is_nonneg()

    def nodes(self, affine: Any) -> Ints:
        """Return the nodes that hold the entries of an affine expression, in its shape."""
        if id(affine) not in self._nodes:
            if isinstance(affine, internals.REARRANGEMENTS):
                moved = internals.numeric(affine)([self.nodes(arg) for arg in affine.args])
                nodes = np.asarray(moved, dtype=np.int64).reshape(affine.shape)
            else:
                nodes = self.nodes(self.name(affine))
            self._nodes[id(affine)] = affine, nodes
        return self._nodes[id(affine)][1]

    def name(self, affine: Any, nonneg: bool = False) -> cp.Variable:
        """Return a new variable whose nodes are defined to equal an affine expression."""
        self._shape(affine)
        if affine.size and not self._name_dense_product(affine):
            self.affine.append((self.size, affine))
        return self.variable(affine.shape, nonneg)

    def _name_dense_product(self, affine: Any) -> bool:
        """Define the next nodes as a dense matrix times nodes, if the expression is that.

        Tell whether it is. cvxpy would copy each of the matrix's entries many times.
        """
        if type(affine) is not internals.MulExpression or id(affine.args[1]) not in self._nodes:
            return False
        constant, nodes = affine.args[0], self.nodes(affine.args[1])
        matrix = constant.value if isinstance(constant, cp.Constant) else None
        is_dense = isinstance(matrix, np.ndarray) and matrix.size > 0 and matrix.all()
        if not (is_dense and constant.ndim == 2 and nodes.ndim in (1, 2)):
            return False
        rows = constant.value[:, None] if nodes.ndim == 2 else constant.value
        left, right, coef = np.broadcast_arrays(ONE, nodes.T, rows)
        self.sums.append(ProductSums(self.size, left, right, coef))
        return True

    def expression(self, nodes: Ints) -> cp.Variable:
        """Return an expression whose entries equal the given nodes. It undoes `nodes`."""
        result = self.variable(nodes.shape)
        self.define(self.nodes(result).ravel(), nodes.ravel(), 1.0)
        return result

    def variable(self, shape: tuple[int, ...], nonneg: bool = False) -> cp.Variable:
        """Return a variable of new nodes. `nonneg` only records what the caller ensures."""
        variable = cp.Variable(shape, nonneg=nonneg and self._tracks_signs)
        self._place(variable)
        return variable

    def _place(self, variable: cp.Variable) -> Ints:
        nodes = np.arange(self.size, self.size + variable.size).reshape(variable.shape, order="F")
        self.offsets[variable.id] = self.size
        self.size += variable.size
        self._nodes[id(variable)] = variable, nodes
        self._lifted[id(variable)] = variable, variable
        self._shapes[id(variable)] = _LEAF
        self.plain &= variable.ndim <= 2
        return nodes

    def products(
        self, left: Ints, right: Ints, shape: tuple[int, ...], coef: Any = 1.0, nonneg: bool = False
    ) -> Any:
        """Return new nodes that sum `coef * x[left] * x[right]` over the last axis."""
        if left.shape != right.shape:
            left, right = np.broadcast_arrays(left, right)
        self._product_count += left.size
        check_products(self._product_count)
        first, result, axes = self.size, self.variable(shape, nonneg), (*shape, left.shape[-1])
        if left.size:
            self.sums.append(ProductSums(first, left.reshape(axes), right.reshape(axes), coef))
        else:
            self.define(self.nodes(result).ravel(), ONE, 0.0)
        return result

    def function(self, function: Any, arguments: Ints, nonneg: bool = False) -> cp.Variable:
        """Return new nodes that hold the function at a place in the table, or at one each."""
        column = arguments[..., None]
        self.sums.append(ProductSums(self.size, column, column, 1.0, function))
        return self.variable(arguments.shape, nonneg)

    def define(self, nodes: Ints, source: Any, factor: Any) -> None:
        """Add the linear term `factor * x[source]` to each of `nodes`."""
        self.linear.append(np.broadcast_arrays(nodes, source, factor))

    def declare(self, variable: cp.Variable) -> None:
        """Give a variable its nodes, and impose its attributes other than definiteness."""
        nodes, flags = self._place(variable), variable.attributes
        source = nodes
        if flags["symmetric"] or flags["PSD"] or flags["NSD"] or variable.id in self._skew:
            source = np.minimum(nodes, nodes.swapaxes(-1, -2))
            sign = -1.0 if variable.id in self._skew else 1.0
            self.define(nodes[source < nodes], source[source < nodes], sign)
        zero = structural_zeros(variable)
        if variable.id in self._skew:
            diagonal = _diagonal(variable)
            zero = diagonal if zero is None else zero | diagonal
        if zero is not None:
            self.define(nodes[zero], ONE, 0.0)
        for lower, upper in attribute_bounds(variable):
            self.bound(nodes, lower, upper)
        for entries, boolean in integer_masks(variable):
            chosen = source.T[entries.T]
            self.integer.append(chosen if zero is None else np.setdiff1d(chosen, nodes[zero]))
            if boolean:
                self.bound(chosen, 0.0, 1.0)

    def bound(self, nodes: Ints, lower: Any, upper: Any) -> slice:
        """Add rows, and return their place among all rows."""
        self.bounds.append(Bounds(nodes, lower, upper))
        self.row_count += nodes.size
        return slice(self.row_count - nodes.size, self.row_count)

    def cone(self, nodes: Ints, cones: list[Cone], gain: Any = 1.0) -> slice:
        """Put each row of `nodes` in its cone, and return their place among all cone entries."""
        # The polish writes a semidefinite matrix as the square of another.
        self._product_count += sum(cone.size * cone.order for cone in cones if cone.kind == PSD)
        check_products(self._product_count)
        self.cones.append((nodes.ravel(), np.broadcast_to(gain, nodes.shape).ravel(), cones))
        self.cone_row_count += nodes.size
        return slice(self.cone_row_count - nodes.size, self.cone_row_count)

    def guess(
        self, variable: cp.Variable, value: Callable[[Floats], Floats], has_kink: bool = False
    ) -> None:
        """Record how a start from the user's values computes a new variable from earlier nodes."""
        self.has_kinks |= has_kink
        self.guesses.append((self.nodes(variable), value))


def _sums_many_products(node: Any) -> bool:
    if type(node) is not cp.Sum or type(product := node.args[0]) is not cp.multiply:
        return False
    return product.size >= LEAST_SUMMED_PRODUCTS and not any(a.is_constant() for a in product.args)


def attribute_bounds(variable: cp.Variable) -> list[tuple[Any, Any]]:
    """Return the pairs of bounds that a variable's sign and `bounds` attributes impose."""
    flags, bounds = variable.attributes, []
    if flags["nonneg"] or flags["pos"]:
        bounds.append((0.0, np.inf))
    if flags["nonpos"] or flags["neg"]:
        bounds.append((-np.inf, 0.0))
    if variable.bounds is not None:
        bounds.append(tuple(variable.bounds))
    return bounds


def structural_zeros(variable: cp.Variable) -> Mask | None:
    """Return the entries that `diag` or `sparsity` holds at zero, or None without either."""
    if variable.attributes["diag"]:
        return ~_diagonal(variable)
    if variable.sparse_idx is None:
        return None
    zero = np.ones(variable.shape, dtype=bool)
    zero[variable.sparse_idx] = False
    return zero


def _diagonal(variable: cp.Variable) -> Mask:
    return np.broadcast_to(np.eye(variable.shape[-1], dtype=bool), variable.shape)


def integer_masks(variable: cp.Variable) -> list[tuple[Mask, bool]]:
    """Return the boolean entries and the integer ones, each with whether they are the boolean."""
    masks = []
    for index, boolean in ((variable.boolean_idx, True), (variable.integer_idx, False)):
        if len(index) and variable.size:  # cvxpy lists one entry even of an empty variable
            entries = np.zeros(variable.shape, dtype=bool)
            np.atleast_1d(entries)[internals.integer_entries(variable, index)] = True
            masks.append((entries, boolean))
    return masks
