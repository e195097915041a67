import numpy as np
import pytest

from cvxpop.bounds.estimators import closest_lines
from cvxpop.model.function_ranges import domain, values
from cvxpop.model.functions import FUNCTIONS, power, signed_power
from cvxpop.model.table import STANDARD, FunctionArray, TableBuilder
from cvxpop.modeling.curve_atom import Curve

CASES = FUNCTIONS | {"root": power(0.5), "power": power(1.7), "reciprocal": power(-1.0)}
CASES |= {"friction": signed_power(1.852)}
XP, FP = np.linspace(-4, 5, 90), np.cos(np.arange(90.0) ** 2)
CASES |= {kind: Curve(XP, FP, kind).function for kind in ("linear", "cubic", "pchip")}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("side", [1.0, -1.0])
@np.errstate(all="ignore")
def test_a_line_stays_on_its_side_and_closes_in_on_a_short_interval(name, side):
    rng, builder = np.random.default_rng(0), TableBuilder(STANDARD)
    places = np.full(40, builder.add(CASES[name]))
    function = FunctionArray(builder.table(), places)
    first, last = domain(function)
    low, high = np.sort(np.clip(rng.normal(0, 3, (2, 40)), first, last), axis=0)
    low[0], high[0] = 0.4, 0.401
    which, _, slope, intercept = closest_lines(function, low, high, (low + high) / 2, side)
    x = np.linspace(low[which], high[which], 1001)
    room = side * (values(function[which], x) - slope * x - intercept)
    assert not np.any(room < 0)
    assert which[0] == 0 and room[500, 0] < 1e-5
