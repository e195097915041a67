"""Global bounds from convex relaxations."""
