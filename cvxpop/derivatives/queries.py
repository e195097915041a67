"""`backward` and `derivative` read and write the same attributes as cvxpy's own methods."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.api.compiled import Compiled, compiled_for
from cvxpop.api.lifted_route import LiftedRoute
from cvxpop.api.translation import Solution
from cvxpop.derivatives import parameters as vectors
from cvxpop.derivatives import refusals
from cvxpop.derivatives.refusals import NoDerivativeError
from cvxpop.derivatives.sensitivity import Sensitivity
from cvxpop.jit import Floats, Mask
from cvxpop.linalg.arrays import mask
from cvxpop.model.model import Duals
from cvxpop.modeling.graph import dense, leaf_value
from cvxpop.modeling.parametric import ParametricModel
from cvxpop.runtime.deadline import Deadline
from cvxpop.settings import Settings

# The asymmetry that is allowed in the delta of a symmetric Parameter, since rounding may leave it.
ASYMMETRY = 1e-10

# The factors of the last solution, beside the record of the solve that they belong to.
_FACTORED: "weakref.WeakKeyDictionary[Compiled, tuple[object, Sensitivity]]" = (
    weakref.WeakKeyDictionary()
)


def backward(problem: cp.Problem) -> None:
    """Find the gradient by the Parameters of a function of the last solution.

    Each variable's ``.gradient`` holds the function's gradient by that variable, where None means
    all ones. Each Parameter's ``.gradient`` is set. Integer variables are held fixed.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its last solve must have been by ``method="admm4pop"``, and have ended ``optimal``.

    Raises
    ------
    ValueError
        If the solution has no derivative, with the reason. No attribute is then changed.

    Examples
    --------
    >>> area, x = cp.Parameter(value=4.0), cp.Variable(2, nonneg=True)
    >>> problem = cp.Problem(cp.Minimize(cp.sum(x)), [x[0] * x[1] == area])
    >>> _ = problem.solve(method="admm4pop")
    >>> backward(problem)  # of sum(x), which is 2 * sqrt(area)
    >>> round(float(area.gradient), 9)
    0.5
    """
    compiled = last_solve(problem, "a derivative")
    variables, parameters = compiled.source.variables, compiled.source.parameters
    gradients = [_read(variable, "gradient", 1.0) for variable in variables]
    if not parameters:
        return
    with _explained(problem, compiled):
        sensitivity, parametric = _sensitivity(problem, compiled), compiled.lift(problem)
        by_node = np.zeros(sensitivity.size)
        for (real, imaginary), gradient in zip(parametric.placements, gradients):
            for nodes, part in (real, gradient.real), (imaginary, gradient.imag):
                if nodes is not None:
                    by_node[nodes] += part
        sizes = vectors.sizes(parameters)
        probe = vectors.parted(parameters, sizes * np.random.default_rng(0).normal(size=sizes.size))
        _forward(parametric, sensitivity, vectors.joined(parameters, probe), by_node != 0)
        found = vectors.parted(parameters, sensitivity.backward(by_node))
    for parameter, gradient in zip(parameters, found):
        parameter.gradient = gradient[()]


def derivative(problem: cp.Problem) -> None:
    """Find how the last solution changes with the Parameters, to first order.

    Each Parameter's ``.delta`` holds its change, where None means zero. Each variable's ``.delta``
    is set. Integer variables are held fixed.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its last solve must have been by ``method="admm4pop"``, and have ended ``optimal``.

    Raises
    ------
    ValueError
        If the solution has no derivative in that direction, with the reason. No attribute is then
        changed.
    """
    compiled = last_solve(problem, "a derivative")
    variables, parameters = compiled.source.variables, compiled.source.parameters
    deltas = [_read(parameter, "delta", 0.0) for parameter in parameters]
    for parameter, delta in zip(parameters, deltas):
        if abs(vectors.structured(parameter, delta) - delta).max(initial=0) > ASYMMETRY * abs(
            delta
        ).max(initial=0):
            raise ValueError(
                f"The delta of {parameter.name()} must have the symmetry and the zeros that the "
                "Parameter's attributes ask for."
            )
    dp = vectors.joined(parameters, deltas)
    if not dp.any():
        for variable in variables:
            variable.delta = np.zeros(variable.shape)[()]
        return
    with _explained(problem, compiled):
        sensitivity, parametric = _sensitivity(problem, compiled), compiled.lift(problem)
        nodes = [
            part.ravel() for pair in parametric.placements for part in pair if part is not None
        ]
        dx = _forward(parametric, sensitivity, dp, mask(sensitivity.size, np.concatenate(nodes)))
    for variable, delta in zip(variables, by_variable(parametric, dx)):
        variable.delta = delta


def _read(leaf: Any, attribute: str, default: float) -> Any:
    given = getattr(leaf, attribute)
    try:
        value = np.broadcast_to(default if given is None else dense(given), leaf.shape)
        value = value.astype(complex if leaf.is_complex() else float, casting="same_kind")
    except (TypeError, ValueError):
        value = np.array(np.nan)
    if not np.isfinite(value).all():
        kind = "complex" if leaf.is_complex() else "real"
        raise ValueError(
            f"The {attribute} of {leaf.name()} must be None, or finite {kind} numbers of shape "
            f"{leaf.shape}."
        )
    return value


def last_solve(problem: cp.Problem, wanted: str) -> Compiled:
    """Return a problem's caches, or raise if its last solve cannot give what is `wanted`."""
    compiled = compiled_for(problem)
    solved, stats = compiled.solved, problem.solver_stats
    if solved is None or stats is None or stats.extra_stats is not solved.report:
        raise NoDerivativeError(
            f'For {wanted}, the last solve of this problem must be by method="admm4pop". A copy '
            "or an unpickled problem must be solved again."
        )
    if problem.status != cp.OPTIMAL:
        raise NoDerivativeError(
            f"Only an optimal solution has {wanted}, and the last solve ended "
            f"{problem.status}. {solved.report.message}"
        )
    for parameter, value in zip(compiled.source.parameters, solved.parameters):
        if not np.array_equal(leaf_value(parameter), value):
            raise NoDerivativeError(
                f"The Parameter {parameter.name()} has changed since the last solve. Solve again, "
                "or give it back its value."
            )
    return compiled


def _sensitivity(problem: cp.Problem, compiled: Compiled) -> Sensitivity:
    if compiled in _FACTORED and _FACTORED[compiled][0] is compiled.solved:
        return _FACTORED[compiled][1]
    parametric = compiled.lift(problem)
    model, dependence = parametric.model(), parametric.dependence()
    if dependence is None:
        raise NoDerivativeError(refusals.BUILT_IN)
    data = vectors.data_jacobian(model, dependence, compiled.source.parameters)
    sensitivity = Sensitivity(model, last_solution(problem, compiled), data)
    if parametric.adds_variables:
        sensitivity.check_kinks(lambda x: parametric.point(by_variable(parametric, x)))
    _FACTORED[compiled] = compiled.solved, sensitivity
    return sensitivity


def last_solution(problem: cp.Problem, compiled: Compiled) -> Solution:
    """Return the point of the lifted model. After a convex solver, one start finds it."""
    assert compiled.solved is not None
    if compiled.solved.solution:
        return compiled.solved.solution
    solution = LiftedRoute(problem, compiled, Settings(best_of=1), Deadline(None)).answer().solution
    parametric = compiled.lift(problem)
    found = [dense(problem.solution.primal_vars[v.id]) for v in compiled.source.variables]
    integer = parametric.model().integer
    if solution is None or np.any(abs(parametric.point(found) - solution.x)[integer] > 0.5):
        raise NoDerivativeError(refusals.NOT_FOUND_AGAIN)
    return solution


def by_variable(parametric: ParametricModel, x: Floats | Mask) -> list[Any]:
    """Return each variable's part of a vector by node."""
    values = []
    for real, imaginary in parametric.placements:
        value = 0.0 if real is None else x[real]
        values.append(value if imaginary is None else value + 1j * x[imaginary])
    return values


def _forward(
    parametric: ParametricModel, sensitivity: Sensitivity, dp: Floats, wanted: Mask
) -> Floats:
    source = parametric.source
    for variable, loose in zip(
        source.variables, by_variable(parametric, sensitivity.loose & wanted)
    ):
        if np.any(loose):
            raise NoDerivativeError(refusals.NOT_UNIQUE.format(name=variable.name()))
    size = abs(dp / vectors.sizes(source.parameters)).max(initial=0.0)
    return sensitivity.forward(dp, size, wanted)


@contextmanager
def _explained(problem: cp.Problem, compiled: Compiled) -> Iterator[None]:
    """Add to a refusal the user's constraint that it is about."""
    try:
        with np.errstate(all="ignore"):
            yield
    except NoDerivativeError as error:
        if not (len(error.rows) or len(error.cone_entries)):
            raise
        rows, cones = compiled.lift(problem).model().no_duals()
        rows[np.asarray(error.rows, dtype=int)] = cones[
            np.asarray(error.cone_entries, dtype=int)
        ] = 1.0
        duals = compiled.lift(problem).duals(Duals(rows, cones))
        marked = {id(constraint) for constraint, dual in duals if dual is not None and np.any(dual)}
        places = [str(i) for i, each in enumerate(problem.constraints) if id(each) in marked]
        where = f"problem.constraints[{places[0]}]" if places else "the bounds and the atoms"
        raise NoDerivativeError(f"{error} Look at {where}.") from None
