"""This package polishes a model with piecewise linear functions, which have corners."""
