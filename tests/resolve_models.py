"""Small models with Parameters in every place, each of which has one minimal value, or none.

Each function takes a Parameter with three entries, which may have any finite values.
"""

import cvxpy as cp

MODELS = {}


def model(function):
    MODELS[function.__name__] = function
    return function


def bent(x):
    """Return a term that is least at x = 0 alone, and that cvxpy does not take for convex."""
    return cp.sum(cp.multiply(x, x))


@model
def linear_cost(p):
    x = cp.Variable(3, bounds=[-1, 2])
    return cp.Minimize(bent(x) + p @ x), []


@model
def target(p):
    x = cp.Variable(3)
    return cp.Minimize(bent(x - p) + 1), [x[0] <= 1]


@model
def row_offsets(p):
    x = cp.Variable(3)
    return cp.Minimize(bent(x)), [x[0] - p[0] == 0, x[1] + x[2] >= p[1], x[2] - p[2] <= 0]


@model
def crossing_rows(p):
    x = cp.Variable(2)
    return cp.Minimize(bent(x - p[2])), [x[0] >= p[0], x[0] <= p[1]]


@model
def crossing_sums(p):
    x = cp.Variable(2, bounds=[-2, 2])
    return cp.Minimize(bent(x)), [x[0] + x[1] >= p[0], x[0] - x[1] == p[1]]


@model
def bounds_attribute(p):
    x = cp.Variable(bounds=[p[0], p[1]])
    return cp.Minimize(bent(x - p[2])), []


@model
def coefficients(p):
    x = cp.Variable(2)
    return cp.Minimize(bent(x)), [p[0] * x[0] + p[1] * x[1] == p[2]]


@model
def aliases(p):
    x = cp.Variable(3)
    return cp.Minimize(bent(x - 1)), [x[0] == p[0] * x[1], p[1] * x[2] == 0, x[1] <= p[2]]


@model
def curvature(p):
    """A negative weight turns the minimum at zero into a saddle, and the model unbounded."""
    x = cp.Variable(2)
    return cp.Minimize(p[0] * x[0] * x[0] + x[1] * x[1] + p[1] * x[1]), []


@model
def pitchfork(p):
    x = cp.Variable(2)
    return cp.Minimize(x[0] ** 4 + p[0] * x[0] * x[0] + bent(x[1] - p[1])), []


@model
def saddle_in_a_box(p):
    x = cp.Variable(2, bounds=[-1, 1])
    return cp.Minimize(p[0] * x[0] * x[0] + p[1] * x[1] * x[1]), []


@model
def ray(p):
    x, y = cp.Variable(nonneg=True), cp.Variable()
    return cp.Minimize(p[0] * x + bent(y - p[1])), []


@model
def hyperbola(p):
    x = cp.Variable(2, nonneg=True)
    return cp.Minimize(x[0] + (1 + cp.abs(p[1])) * x[1]), [x[0] * x[1] >= p[0]]


@model
def circle(p):
    x = cp.Variable(2)
    return cp.Minimize(p[:2] @ x), [bent(x) == p[2]]


@model
def denominator(p):
    x = cp.Variable(2, bounds=[-3, 3])
    return cp.Minimize(bent(x - 1) + x[0] / p[0]), [p[1] * p[2] * x[1] <= 1]


@model
def functions(p):
    x = cp.Variable(2, bounds=[0.5, 2])
    return cp.Minimize(bent(x) + cp.exp(p[0] / (1 + cp.abs(p[0])) * x[0]) + p[1] * cp.log(x[1])), []


@model
def kinks(p):
    x = cp.Variable(2)
    return cp.Minimize(bent(x) + cp.abs(x[0] - p[0]) + cp.maximum(p[1] * x[1], p[2])), []


@model
def concave_kink(p):
    x = cp.Variable(bounds=[-1, 1])
    return cp.Minimize(bent(x) + p[0] * cp.abs(x)), []


@model
def ball(p):
    x = cp.Variable(2)
    return cp.Minimize(bent(x - 1)), [cp.norm(x - p[:2]) <= p[2]]


@model
def cone(p):
    x = cp.Variable(2)
    return cp.Minimize(bent(x - 1)), [cp.SOC(p[2] + x[0], cp.multiply(p[:2], x))]


@model
def semidefinite(p):
    x = cp.Variable(2)
    return cp.Minimize(bent(x)), [cp.bmat([[x[0] + p[1], p[0]], [p[0], x[1] + p[2]]]) >> 0]


@model
def complex_target(p):
    z = cp.Variable(complex=True)
    return cp.Minimize(cp.abs(z - (p[0] + 1j * p[1])) ** 2), [cp.real(z * cp.conj(z)) <= p[2]]


@model
def integers(p):
    n, x = cp.Variable(integer=True, bounds=[-3, 3]), cp.Variable()
    return cp.Minimize(bent(n - p[0]) + bent(x - n)), [n >= p[1], n - p[2] <= 0]


@model
def switches(p):
    on, x = cp.Variable(2, boolean=True), cp.Variable(2, bounds=[0, 2])
    return cp.Minimize(bent(x - 1) + p[:2] @ on), [x <= 2 * on, cp.sum(x) >= p[2]]


@model
def weighted_pitchfork(p):
    """The saddle may lie in a part of the cost that is far lighter than the rest."""
    x = cp.Variable(2)
    return cp.Minimize(x[0] ** 4 + p[0] * x[0] * x[0] + (1 + cp.abs(p[2])) * bent(x[1] - p[1])), []


@model
def shifted_pitchfork(p):
    x = cp.Variable(2)
    d = x[0] - x[1] - 1
    return cp.Minimize(d**4 + p[0] * d * d + bent(x[0] + x[1] - p[1])), []


@model
def convolution(p):
    x = cp.Variable(2, bounds=[-1, 1])
    return cp.Minimize(bent(x) + cp.convolve(p, x)[1] + cp.kron(p[None, :], x[:, None])[1, 2]), []


@model
def pitchfork_beside_a_cone(p):
    x = cp.Variable(3)
    cost = x[0] ** 4 + p[0] * x[0] * x[0] + x[2]
    return cp.Minimize(cost), [cp.SOC(x[2], cp.hstack([x[1] - p[1], 1]))]
