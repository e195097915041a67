"""Split a model into subproblems, and solve and bound it through them."""
