"""This package holds the sparse factorizations and the iterative linear solvers."""
