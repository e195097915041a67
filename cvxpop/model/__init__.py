"""The lifted problem as plain arrays. Nothing here or in the folders built on it uses cvxpy."""
