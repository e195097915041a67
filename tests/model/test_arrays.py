import cvxpy as cp
import numpy as np

from cvxpop.admm.splitting.splitting import EPIGRAPH, SQUARE, split
from cvxpop.api.compiled import Compiled
from cvxpop.model.intervals import propagate
from cvxpop.presolve.presolve import presolve
from tests.helpers import close


def presolved(objective, constraints=()):
    problem = cp.Problem(objective, list(constraints))
    return presolve(Compiled(problem).lift(problem).model(), eliminate=True)[0]


def test_propagated_limits_keep_every_feasible_point():
    rng = np.random.default_rng(0)
    for _ in range(30):
        x, inside, A = cp.Variable(4), rng.uniform(-2, 2, 4), rng.standard_normal((3, 4))
        sides = A @ cp.multiply(x, x[[1, 1, 3, 0]] + 1) + x[:3] ** 3
        x.value = inside
        limits = [x >= inside - rng.random(4), x[:3] <= inside[:3] + rng.random(3)]
        model = presolved(cp.Minimize(0), [sides == sides.value, *limits])
        box, point = propagate(model.tape, model.box), model.at(np.append(1, inside))
        assert np.all((box.lower <= point + 1e-9) & (point - 1e-9 <= box.upper))


def test_limits_pass_backward_through_a_product():
    x, y = cp.Variable(), cp.Variable()
    model = presolved(cp.Minimize(x + y), [x * y <= 6, x >= 2, y >= 1])
    assert propagate(model.tape, model.box).upper[1:3] == close([6, 3])


def test_fixed_and_aliased_variables_are_removed():
    x = cp.Variable(4)
    model = presolved(
        cp.Minimize(x[0] * x[1] + x[2] * x[3]), [x[0] == 2, x[2] == 3 * x[1], x[3] == x[2]]
    )
    assert model.free.size == 1


def test_a_convex_quadratic_written_as_products_stays_in_the_x_step():
    x, y = cp.Variable(), cp.Variable()
    assert split(presolved(cp.Minimize(x * x + x * y + y * y))).blocks.node.size == 0
    assert split(presolved(cp.Minimize(x * x + 3 * x * y + y * y))).blocks.node.size == 1


def test_a_sum_of_squares_is_relaxed_to_its_epigraph_only_where_that_is_safe():
    x = cp.Variable(3)
    assert split(presolved(cp.Minimize(x[0]), [x @ x <= 1])).blocks.kind.tolist() == [EPIGRAPH]
    assert split(presolved(cp.Minimize(x[0]), [x[1] - x @ x <= 1])).blocks.kind.tolist() == [SQUARE]
