"""These modules find global bounds from convex relaxations."""
