"""Each function of the table against scipy, finite differences and fine grids."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.special

from cvxpop.admm.graph_projection import project_graph
from cvxpop.jit import kernel
from cvxpop.jit.kernels import USES_INTERNALS
from cvxpop.model.curves import broken_line
from cvxpop.model.function_ranges import convexity, domain, image, interval_preimage, values
from cvxpop.model.functions import FUNCTIONS, power, signed_power
from cvxpop.model.records import SPACING
from cvxpop.model.table import STANDARD, FunctionArray, TableBuilder
from cvxpop.modeling.curve_atom import Curve

REFERENCE = {
    "entr": scipy.special.entr,
    "logistic": lambda x: np.logaddexp(0, x),
    "normcdf": scipy.special.ndtr,
    "erf": scipy.special.erf,
}
CASES = {name: (each, REFERENCE.get(name) or getattr(np, name)) for name, each in FUNCTIONS.items()}
CASES |= {f"power {p}": (power(p), lambda x, p=p: x**p) for p in (-1.73, -2.0, 0.4, 1.3, 2.6, 3.0)}
CASES |= {
    f"signed power {p}": (signed_power(p), lambda x, p=p: np.sign(x) * abs(x) ** p)
    for p in (1.852, 2)
}
_XP, _FP = np.sort(np.random.default_rng(3).uniform(-2.5, 4, 12)), np.cos(np.arange(12.0) ** 2)
_FP[5] = _FP[6]  # a plateau
for kind in ("linear", "cubic", "pchip"):
    CASES[kind] = (curve := Curve(_XP, _FP, kind)).function, curve
    CASES[f"{kind} of two points"] = (curve := Curve(_XP[-2:], _FP[-2:], kind)).function, curve
_builder = TableBuilder(STANDARD)
_places = [_builder.add(function) for function, _ in CASES.values()]
_all = FunctionArray(_builder.table(), _places)
each_function = pytest.mark.parametrize(
    ("code", "f"), [(_all[k], f) for k, (_, f) in enumerate(CASES.values())], ids=list(CASES)
)
_project_graph, _preimage = kernel(project_graph), kernel(interval_preimage)


def inside(code, shape, reach=8.0):
    lower, upper = np.clip(domain(code), -reach, reach)
    return lower + (upper - lower) * np.random.default_rng(0).uniform(0.01, 0.99, shape)


def intervals(code):
    """Ends, and a fine grid between them."""
    low, high = np.sort(inside(code, (2, 200)), axis=0)
    return low, high, np.linspace(low, high, 2001)


@each_function
def test_derivatives(code, f):
    x, h = inside(code, 100), 1e-6
    assert values(code, x) == pytest.approx(f(x), rel=1e-12)
    for order in (1, 2):
        slope = (values(code, x + h, order - 1) - values(code, x - h, order - 1)) / (2 * h)
        assert values(code, x, order) == pytest.approx(slope, rel=1e-6, abs=1e-8)


@each_function
def test_the_image_of_an_interval_is_valid_and_tight(code, f):
    low, high, grid = intervals(code)
    least, most = image(code, low, high)
    assert np.all((least <= f(grid)) & (f(grid) <= most))
    if code.are(broken_line):  # a grid misses a corner by far more than a smooth turn
        grid = np.vstack([grid, _XP[:, None].clip(low, high)])
    assert np.array([least, most]) == pytest.approx(
        np.array([f(grid).min(axis=0), f(grid).max(axis=0)]), abs=1e-4
    )
    least, most = image(code, -np.inf, np.inf)
    assert least <= f(grid).min() and f(grid).max() <= most


@each_function
def test_a_preimage_keeps_every_point_whose_value_is_allowed(code, f):
    grid, rng = np.linspace(*np.clip(domain(code), -8, 8), 20_001)[1:-1], np.random.default_rng(2)
    for ends in np.sort(inside(code, (30, 2), reach=3.0)):
        least, most = np.sort(f(ends))
        low, high = _preimage(code.record(), -np.inf, np.inf, least, most)
        assert low <= ends[0] and ends[1] <= high
        part = grid[rng.integers(grid.searchsorted(ends[0])) :]
        low, high = _preimage(code.record(), part[0], part[-1], least, most)
        allowed = np.append(part[(least <= f(part)) & (f(part) <= most)], ends)
        assert low <= allowed.min() and allowed.max() <= high
        for end, given in (low, part[0]), (high, part[-1]):  # an end that has moved is tight
            assert end == given or min(abs(f(end) - f(ends))) < 1e-7 * max(1, abs(f(end)))
        assert code.fact(SPACING) < np.inf or least - 1e-7 <= f(low) <= most + 1e-7


@each_function
def test_convexity_is_that_of_the_second_differences(code, f):
    low, high, grid = intervals(code)
    bends, sign = np.diff(f(grid[::50]), 2, axis=0), convexity(code, low, high)
    assert np.all(sign * bends >= -1e-12 * abs(f(grid)).max(axis=0))
    signs = np.sign(values(code, grid, 2))
    is_curved = signs.all(axis=0)  # a straight part may have either sign
    assert np.mean((sign == np.trunc(signs.mean(axis=0))) | ~is_curved) > 0.98


@each_function
@pytest.mark.parametrize("or_above", [False, True])
def test_no_point_of_the_graph_is_nearer_than_the_projection(code, f, or_above):
    rng = np.random.default_rng(1)
    for a, c, width, height in rng.normal(size=(100, 4)) * [2, 3, 0.7, 2]:
        width, x = np.exp(width), np.linspace(*np.clip(domain(code), -60, 60), 20_001)[1:-1]
        height += 0.5 * np.sign(height)  # or the nearest point is closer to a pole than floats go
        u, v = _project_graph(code.record(), width, height, a, c, or_above)
        level, curve = height * values(code, np.clip(width * u, *domain(code))), height * f(x)
        assert v == pytest.approx(max(level, v) if or_above else level)
        curve = np.maximum(curve, c) if or_above else curve
        assert np.hypot(u - a, v - c) <= np.hypot(x / width - a, curve - c).min() + 1e-9


@pytest.mark.skipif(not USES_INTERNALS, reason="this numba compiles all functions at once")
def test_ctrl_c_while_a_function_compiles_is_raised_and_spoils_no_value():
    code = """
import numba, pytest
from cvxpop.model.function_ranges import values
from cvxpop.model.table import CODES, STANDARD, FunctionArray
exp, cosh = (FunctionArray(STANDARD, CODES[name]) for name in ('exp', 'cosh'))
values(exp, 0.0)
original = numba.njit
def interrupted(**options):
    numba.njit = original
    raise KeyboardInterrupt
numba.njit = interrupted
with pytest.raises(KeyboardInterrupt):
    values(cosh, 0.0)
assert values(cosh, 0.0) == 1
"""
    subprocess.run([sys.executable, "-c", code], check=True)
