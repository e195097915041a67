"""These modules hold what users call: the solve method, its cache, and its answer."""
