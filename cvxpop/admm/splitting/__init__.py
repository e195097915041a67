"""The model as a convex program and its products, which is the form that the paper uses."""
