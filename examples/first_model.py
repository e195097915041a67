"""The point nearest to (2, 3) whose coordinates have a product of at most 1."""

import cvxpy as cp

from cvxpop import Bilinear  # importing cvxpop registers the method

x, y, z = cp.Variable(), cp.Variable(), cp.Variable()
cost = (x - 2) ** 2 + (y - 3) ** 2
problem = cp.Problem(cp.Minimize(cost), [Bilinear(x, y, z), z <= 1])  # or just x * y <= 1
problem.solve(method="admm4pop")
print(problem.status, x.value.round(3), y.value.round(3))  # optimal 0.359 2.789
