"""Check the options of a solve, and turn them into `Settings`."""

import difflib
import math
import numbers
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpop.settings import Settings

RELAXATIONS = ("mccormick", "shor", "moment", "branch")
# The caps on counts and seconds. More would overflow in a kernel, a timer or a solver's options.
MOST_COUNT, MOST_SECONDS = 2**62, 1e9


_DEFAULTS = Settings._field_defaults


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_positive(value: Any) -> bool:
    return _is_number(value) and 0 < value < math.inf and int(value) <= sys.float_info.max


def _is_integer(value: Any) -> bool:
    return _is_number(value) and 0 <= value < math.inf and value % 1 == 0


def _is_flag(value: Any) -> bool:
    return isinstance(value, (numbers.Integral, np.bool_)) and value in (0, 1)


def _is_among(value: Any, names: tuple[str, ...]) -> bool:
    return isinstance(value, str) and value in names


def _count(value: Any) -> int:
    return min(int(value), MOST_COUNT)


def _seconds(value: Any) -> float:
    return math.inf if value == math.inf else float(min(value, MOST_SECONDS))


def _same(value: Any) -> Any:
    return value


_Rule = tuple[Callable[[Any], bool], Callable[[Any], Any], str]  # test, conversion, description
_POSITIVE: _Rule = _is_positive, float, "a positive number"
_COUNT: _Rule = lambda v: _is_integer(v) and v > 0, _count, "an integer, 1 or more"
_TOLERANCE: _Rule = (
    lambda v: _is_number(v) and (v == 0 or _is_positive(v)),
    float,
    "a number, 0 or more",
)
_FLAG: _Rule = _is_flag, bool, "True or False"
_RULES: dict[str, _Rule] = {
    "rho": (
        lambda v: _is_positive(v) or _is_among(v, ("guaranteed",)),
        lambda v: v if isinstance(v, str) else float(v),
        'a positive number, "guaranteed" or None',
    ),
    "solver": (lambda v: isinstance(v, str), str.upper, "a solver's name, such as cp.OSQP"),
    "solver_opts": (lambda v: isinstance(v, Mapping), dict, "a dict of the solver's options"),
    "time_limit": (lambda v: _is_number(v) and v > 0, _seconds, "a positive number of seconds"),
    "seed": (_is_integer, int, "an integer, 0 or more"),
    "executor": (
        lambda v: isinstance(v, Executor),
        _same,
        "a concurrent.futures.Executor, such as a Dask client's get_executor()",
    ),
    "bound": (
        lambda v: _is_flag(v) or _is_among(v, RELAXATIONS),
        lambda v: v if isinstance(v, str) else bool(v),
        'True, "mccormick", "shor", "moment" or "branch"',
    ),
    "best_of": (
        lambda v: _is_number(v) and v > 0 and (v == math.inf or _is_integer(v)),
        lambda v: math.inf if v == math.inf else _count(v),
        "an integer, 1 or more, or math.inf",
    ),
    "callback": (callable, _same, "a function of one argument"),
    **dict.fromkeys(["gamma", "feas_tol", "gap_tol"], _POSITIVE),
    **dict.fromkeys(["eps_abs", "eps_rel"], _TOLERANCE),
    **dict.fromkeys(["max_iter", "threads", "order"], _COUNT),
    **dict.fromkeys(["scaling", "polish", "warm_start", "verbose", "history"], _FLAG),
    **dict.fromkeys(["ignore_dpp", "decompose"], _FLAG),
}
# The other keywords of cvxpy's own solve(). Each has its harmless values, and advice for any other.
_PLAIN_KEYWORDS: dict[str, tuple[tuple[Any, ...], str]] = {
    "nlp": ((False, True), "Leave it out."),
    "gp": ((False,), "Leave it out, since products need no change of variables."),
    "qcp": ((False,), "Leave it out, since ratios need no bisection."),
    "enforce_dpp": ((False,), "Leave it out, since Parameters need not follow the DPP rules."),
    "requires_grad": ((False, True), "Leave it out."),
    "canon_backend": ((None,), "Leave it out, since the back end is chosen to fit the model."),
    "solver_verbose": ((False,), "Use verbose=True, or the solver's own option in solver_opts."),
    "bibtex": ((False,), "The README names the paper to cite."),
}


def parse(options: Mapping[str, Any]) -> Settings:
    checked = {}
    for name, value in options.items():
        if name in _PLAIN_KEYWORDS:
            harmless, way_out = _PLAIN_KEYWORDS[name]
            if value not in harmless:
                raise ValueError(f"admm4pop does not take {name}={value!r}. {way_out}")
            continue
        if name not in _RULES:
            (nearest,) = difflib.get_close_matches(name, _RULES, n=1, cutoff=0)
            raise TypeError(
                f"admm4pop has no option {name!r}. Did you mean {nearest!r}? "
                "Options of the x-step's solver go in solver_opts."
            )
        if value is None and _DEFAULTS[name] is None:
            continue
        is_valid, convert, description = _RULES[name]
        if not is_valid(value):
            raise ValueError(f"{name} must be {description}, and is {value!r}.")
        checked[name] = convert(value)
    settings = Settings(**checked)
    _check_together(settings)
    return settings


def chosen(settings: Settings, names: tuple[str, ...]) -> list[str]:
    """Return those of the named options that are not at their defaults."""
    return [name for name in names if getattr(settings, name) != _DEFAULTS[name]]


def _check_together(settings: Settings) -> None:
    if settings.best_of == math.inf and settings.time_limit in (None, math.inf):
        raise ValueError("best_of=math.inf searches until time_limit. Set a finite one as well.")
    if settings.rho == "guaranteed" and settings.gamma is None:
        raise ValueError('rho="guaranteed" holds for the relaxed variant only. Set gamma as well.')
    if settings.order is not None and settings.bound not in (True, "moment"):
        raise ValueError(
            'order belongs to the moment relaxation. Choose "moment", or leave it out.'
        )
    if settings.solver_opts and settings.solver is None:
        raise ValueError("solver_opts are the options of a solver. Name it with solver= as well.")
    if settings.solver in (None, cp.OSQP, cp.CLARABEL, cp.SCS):
        return
    nonlinear = {"IPOPT", "UNO", "KNITRO_IPM", "KNITRO_SQP", "KNITRO_ALM", "UNO_IPM", "UNO_SQP"}
    usable = sorted(set(cp.installed_solvers()) - nonlinear)
    if settings.solver not in usable:
        raise ValueError(
            f"solver must be an installed convex solver, and is {settings.solver!r}. "
            f"Choose from {', '.join(usable)}."
        )
