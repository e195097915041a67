"""This package writes a model as a convex program and its products, as the paper does."""
