"""Interfaces to the convex solvers that cvxpy ships."""
