"""What users call: the solve method, its cache between solves, and its answer."""
