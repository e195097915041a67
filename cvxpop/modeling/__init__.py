"""This package lifts a cvxpy problem to plain arrays, and maps a point back to the problem."""
