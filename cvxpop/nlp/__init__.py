"""The model as a smooth nonlinear program, with its scaling and its measures of optimality."""
