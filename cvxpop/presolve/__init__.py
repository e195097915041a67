"""This package rewrites a model as a smaller one near the origin, and undoes that afterwards."""
