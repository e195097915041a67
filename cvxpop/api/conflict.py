"""This module explains why a problem is infeasible, by a few constraints that cannot all hold."""

import contextlib
import re
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.api.compiled import compiled_for
from cvxpop.api.options import parse
from cvxpop.api.set_up import StoppedInSetUpError, in_time
from cvxpop.errors import NotPolynomialError
from cvxpop.jit import Ints
from cvxpop.modeling.graph import dense, leaf_value
from cvxpop.modeling.parametric import ParametricModel
from cvxpop.modeling.refusals import describe
from cvxpop.modeling.source import Source
from cvxpop.runtime.deadline import Deadline
from cvxpop.search.sampler import Hints
from cvxpop.solver.feasibility import Feasibility, FeasibilityTests
from cvxpop.solver.filters import Filters

MOST_SHOWN = 12  # So many runs of entries are printed for a constraint.
LONGEST_LINE = 200  # A constraint of more characters is shortened.
ATTRIBUTES = "nonneg", "nonpos", "pos", "neg", "boolean", "integer", "PSD", "NSD"


class Conflict(list):
    """This is a list of constraints, and of Variables for their attributes, that cannot all hold.

    Attributes
    ----------
    proven : bool
        Whether that is proven. Otherwise a search found no point at which they hold.
    irreducible : bool
        Whether none can be dropped, which is False only if the time ran out.
    entries : list
        For each member, a boolean array of its shape that marks the entries that take part.
    """

    def __init__(self, members: Any = (), proven: bool = False, irreducible: bool = True) -> None:
        super().__init__(members)
        self.proven, self.irreducible = proven, irreducible
        self.entries = [np.ones(getattr(member, "shape", ()), dtype=bool) for member in self]
        self._places: dict[int, int] = {}  # of the constraints in the problem, by cvxpy's id

    def __contains__(self, item: object) -> bool:
        return any(item is member for member in self)  # a Variable's == makes a constraint

    def __repr__(self) -> str:
        if not self:
            return "No conflict: the problem is feasible."
        if self.proven:
            lines = ["These cannot all hold, which is proven:"]
        else:
            lines = ["No point was found at which these all hold, but that is not proven:"]
        lines += [f"  {self._text(*each)}" for each in zip(self, self.entries)]
        if not self.irreducible:
            lines.append("The time limit cut the search short, so some may take no part.")
        return "\n".join(lines)

    def _text(self, member: Any, entries: Any) -> str:
        if isinstance(member, cp.Variable):
            names = [name for name in ATTRIBUTES if member.attributes[name]]
            if member.bounds is not None:
                names.append(_bounds(member, entries))
            text = f"variable {member.name()}: {', '.join(names)}"
        elif isinstance(member, cp.Constraint):
            place, label = self._places.get(member.id), f" ({member.label})" * bool(member.label)
            text = "an inner constraint" if place is None else f"constraint {place}"
            text += f"{label}: {_written(member).removeprefix(f'{member.label}: ')}"
        else:
            return f"the domain of the objective: {describe(member.expr)}"
        return text if entries.size <= 1 else f"{text}, {_listed(entries)}"


def _written(constraint: cp.Constraint) -> str:
    """Return a constraint as cvxpy prints it, or if that is long without its arrays' numbers."""
    short = describe(constraint)
    whole = short if short.endswith(("...", "(...)")) else " ".join(str(constraint).split())
    whole = re.sub(r"np\.float64\((.*?)\)", r"\1", whole)  # as cvxpy prints a sparse matrix
    return whole if len(whole) <= LONGEST_LINE else short


def _bounds(variable: cp.Variable, entries: Any) -> str:
    """Return a variable's bounds in words, with their values if those entries all have the same."""
    ends = (dense(cp.Expression.cast_to_const(end).value) for end in variable.bounds)
    lower, upper = (np.unique(np.broadcast_to(end, entries.shape)[entries]) for end in ends)
    return f"bounds [{lower[0]:g}, {upper[0]:g}]" if lower.size == upper.size == 1 else "bounds"


def _listed(entries: Any) -> str:
    """Return the marked entries in words, with those of a vector joined into runs."""
    if entries.all() or not entries.any():
        return "in all its entries" if entries.any() else "in no single entry"
    if entries.ndim == 1:
        runs = np.flatnonzero(np.diff(entries, prepend=False, append=False)).reshape(-1, 2)
        words = [str(a) if b == a + 1 else f"{a} to {b - 1}" for a, b in runs]
    else:
        words = [str(tuple(index)) for index in np.argwhere(entries).tolist()]
    shown = ", ".join(words[:MOST_SHOWN]) + ", ..." * (len(words) > MOST_SHOWN)
    return f"in entry {shown}" if entries.sum() == 1 else f"in entries {shown}"


def conflict(problem: cp.Problem, **options: Any) -> Conflict:
    """Find a few constraints of a problem that cannot all hold, of which none can be dropped.

    The problem stays as it was. Print the result to see each constraint and its entries at fault.

    Parameters
    ----------
    problem : cvxpy.Problem
    **options
        Those of `solve`, such as `time_limit`, `feas_tol` and `seed`. `best_of` sets the starts
        before a conflict is reported without a proof, and `bound=True` looks longer for a proof.

    Returns
    -------
    list
        The problem's constraints that take part, and the Variables whose attributes do. If a
        function's domain in the objective does, the list holds the objective too. It is empty for
        a feasible problem. Its attributes are `proven`, `irreducible` and `entries`.

    Examples
    --------
    >>> x, y = cp.Variable(name="x", nonneg=True), cp.Variable(name="y")
    >>> conflict(cp.Problem(cp.Minimize(x), [y <= 9, x * y <= -1, y >= 2]))
    These cannot all hold, which is proven:
      constraint 1: x * y <= -1.0
      constraint 2: 2.0 <= y
      variable x: nonneg
    """
    settings, source = parse(options), compiled_for(problem).source
    deadline = Deadline(settings.time_limit)
    source.check_data()
    found: list[Any] = []  # what a large model has got to when its time is up

    def work(begin: Callable[[str], None]) -> None:
        lifted = _lifted(problem, source)
        model, (owners, parts) = lifted.model(), lifted.requirements()
        x = lifted.point([leaf_value(v) for v in source.variables] * settings.warm_start)
        hints = Hints(settings.seed, np.where(np.isinf(x), np.nan, x), None, lifted.sample_box())
        filters = Filters(model, parts, FeasibilityTests(model, hints, settings, deadline))
        found.extend([lifted, owners, parts, filters])
        filters.run()

    with np.errstate(all="ignore"), contextlib.suppress(StoppedInSetUpError):
        in_time(problem, compiled_for(problem), deadline, work, lambda stage: None)
    result = _result(problem, *found) if found else Conflict(problem.constraints, irreducible=False)
    result._places = {c.id: k for k, c in reversed(list(enumerate(problem.constraints)))}
    return result


def _lifted(problem: cp.Problem, source: Source) -> ParametricModel:
    """Lift a problem so that its variables' signs can be dropped, unless it needs them."""
    try:
        return ParametricModel(problem, source, hides_signs=True)
    except NotPolynomialError:
        return ParametricModel(problem, source)


def _result(
    problem: cp.Problem, lifted: ParametricModel, owners: list[Any], parts: Any, filters: Filters
) -> Conflict:
    kept, takes_part = filters.kept.tolist(), ~filters.left_out
    members = [problem.objective if owners[k] is None else owners[k] for k in kept]
    result = Conflict(members, filters.verdict == Feasibility.DISPROVEN, filters.is_irreducible)
    nodes: Any = {id(v): real for v, (real, _) in zip(lifted.source.variables, lifted.placements)}
    model = lifted.model()
    node_of_entry = np.append(model.rows.node, model.integer)
    for member, k, entries in zip(members, kept, result.entries):
        own: Ints = parts[k].entries
        if isinstance(member, cp.Variable) and not (member.is_complex() or parts[k].cones.size):
            entries[...] = np.isin(nodes[id(member)], node_of_entry[own[takes_part[own]]])
        elif own.size == entries.size and not isinstance(member, cp.Variable):
            entries[...] = takes_part[own].reshape(entries.shape)
    return result
