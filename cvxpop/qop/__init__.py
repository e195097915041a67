"""The lifted problem as plain arrays, with presolve and scaling. Nothing here uses cvxpy."""
