"""These modules are the interfaces to the convex solvers that cvxpy ships."""
