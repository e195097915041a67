"""From a cvxpy problem to plain arrays, and from a point back to the problem."""
