"""This package holds the lifted problem as plain arrays, free of cvxpy's objects."""
