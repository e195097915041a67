"""Answer questions about a problem without changing it."""

import cvxpy as cp
import numpy as np

from cvxpop.admm.splitting.standard_form import Qop, standard_form, with_copies
from cvxpop.api.compiled import compiled_for
from cvxpop.api.options import parse
from cvxpop.api.translation import Translation
from cvxpop.bounds.ladder import Ladder
from cvxpop.bounds.standing import Standing
from cvxpop.errors import InfeasibleError, NotPolynomialError, TooLargeError
from cvxpop.modeling.lifting import lift
from cvxpop.modeling.parametric import ParametricModel
from cvxpop.presolve.presolve import check_rows, presolve
from cvxpop.runtime.deadline import INTERRUPT, Deadline
from cvxpop.settings import Settings
from cvxpop.solver.pipeline import Context, global_bound, new_multistart, subject_of

# The share of the time in which `bound` searches for a point for the bound to meet.
SEARCH_SHARE = 0.25


def is_pop(problem: cp.Problem) -> bool:
    """Tell whether ``problem.solve(method="admm4pop")`` accepts the form of a problem.

    Parameters
    ----------
    problem : cvxpy.Problem

    Returns
    -------
    bool
        False if it holds what cannot be lifted, or is beyond the limits on size. Unset Parameters
        and NaN are faults of the data, not of the form, and do not count.
    """
    compiled = compiled_for(problem)
    if compiled.is_convex:
        return True
    try:
        with np.errstate(all="ignore"):
            lift(problem, compiled.source)
    except (NotPolynomialError, TooLargeError):
        return False
    except (cp.error.ParameterError, ValueError):
        return True
    return True


def to_qop(problem: cp.Problem) -> Qop:
    """Lift a problem to the quadratic form (2) of the paper, at its Parameters' present values.

    Parameters
    ----------
    problem : cvxpy.Problem
        Without smooth functions, cones or integers. Maximize is negated.

    Returns
    -------
    Qop
        With the attributes ``A, a, B, b, C, c, triples, offset, columns``. It means: minimize
        ``x @ A @ x / 2 + a @ x + offset`` subject to ``B @ x <= b``, ``C @ x == c``, and
        ``x[i] * x[j] == x[k]`` for each of the disjoint triples. ``columns[variable.id]`` gives
        the indices in x of a real variable's entries.
    """
    compiled = compiled_for(problem)
    with np.errstate(all="ignore"):
        compiled.source.check_data()
        parametric = ParametricModel(problem, compiled.source, as_polynomial=True)
        model, presolved = presolve(parametric.model(), eliminate=False)
        if model.cones.cones or model.integer.size or model.tape.function.any():
            raise ValueError(
                "The form (2) holds only linear constraints and products, and this problem has "
                'smooth functions, cones or integers. problem.solve(method="admm4pop") takes it.'
            )
        try:
            check_rows(model, Settings().feas_tol)
        except InfeasibleError as proof:
            raise ValueError(f"The problem is infeasible as it stands: {proof}.") from None
        placed = zip(compiled.source.variables, parametric.placements)
        base = presolved.aliases.base
        columns = {v.id: base[nodes] - 1 for v, (nodes, _) in placed if not v.is_complex()}
        return standard_form(with_copies(model), model, columns)


def bound(
    problem: cp.Problem,
    relaxation: bool | str = True,
    *,
    order: int | None = None,
    time_limit: float | None = None,
) -> float:
    """Bound the global optimum of a problem, without changing its values or status.

    Parameters
    ----------
    problem : cvxpy.Problem
    relaxation : {True, "mccormick", "shor", "moment", "branch"}, default True
        True combines them all, and "branch" is branch and bound. Both stop when the bound meets a
        point that they have searched for, or without a time limit after about 30 seconds.
    order : int, optional
        The order of the moment relaxation.
    time_limit : float, optional
        Seconds for the whole call.

    Returns
    -------
    float
        A lower bound under Minimize: -inf if none was found, and inf if the problem is proven
        infeasible. Under Maximize, an upper bound.

    Raises
    ------
    ValueError
        If the relaxation is too large, with its size and a smaller choice.
    """
    if not relaxation:
        raise ValueError('relaxation must be True, "mccormick", "shor", "moment" or "branch".')
    settings = parse({"bound": relaxation, "order": order, "time_limit": time_limit})
    deadline, compiled = Deadline(settings.time_limit), compiled_for(problem)
    with np.errstate(all="ignore"):
        parametric = compiled.lift(problem)
        try:
            instance = compiled.instance(settings)
            ladder = Ladder(subject_of(instance), settings.bound, settings.order)
            if settings.bound not in (True, "branch"):
                standing = Standing(ladder.subject, settings.gap_tol)
                ladder.climb(standing, deadline)
                return parametric.readout.shown(standing.bound)
            translation = Translation(parametric, compiled.judge, instance.presolved)
            context = Context(settings, deadline, parametric.readout, None, translation.original())
            for_search = context._replace(deadline=Deadline(SEARCH_SHARE * deadline.remaining()))
            multistart = new_multistart(instance, translation.hints(0, True, None), for_search)
            multistart.run(None, None, lambda: None)
            if multistart.deadline.reason == INTERRUPT:
                raise KeyboardInterrupt
            multistart.deadline = deadline
            return parametric.readout.shown(global_bound(ladder, multistart, context).value)
        except InfeasibleError:
            return compiled.source.sense * np.inf
