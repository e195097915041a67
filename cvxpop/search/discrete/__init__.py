"""Local search over integers, and over the corners of a box."""
