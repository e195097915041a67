"""Sparse factorizations and iterative methods."""
