"""Algorithm 1 of the paper: the iteration, the projection, the penalty and the x-steps."""
